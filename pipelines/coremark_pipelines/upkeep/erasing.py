"""Delete what a survey found. Each step can be repeated after a kill."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import remove_pages, repair_index
from coremark_pipelines.index.segment_list import DamagedIndex
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import remove_rows
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.quotations import nameless
from coremark_pipelines.upkeep.passes import Part, batches, on_workers, parts_of, stored_places
from coremark_pipelines.upkeep.repair import PLACE, remake_pages
from coremark_pipelines.upkeep.survey import Survey, tables_of_pages
from coremark_pipelines.upkeep.targets import Mask, Targets, among, whole_paths

log = logging.getLogger(__name__)

_TARGET_COLUMNS = ("source", "source_root", "recipient", "mark_id", "status", "reason")
_CANDIDATES = 3  # documents that are tried for each form's picture, in case some are no longer there


@dataclass(frozen=True)
class _Unwanted:
    """A test for the rows that go: those of the targets, and those that have one of `values` in a column."""

    targets: Targets
    values: Mapping[str, pa.Array]

    def __call__(self, rows: pa.Table) -> Mask:
        targets = self.targets
        mask = (
            targets.of_documents(rows) | targets.of_recipients(rows) | targets.errors_naming_recipients(rows)
        )
        for column, values in self.values.items():
            mask |= among(rows[column], values)
        return mask


def erase(catalog: Catalog, targets: Targets, survey: Survey, runner: Runner) -> None:
    """Delete the targets from every table, kept file and index file. All other writers are fenced off."""
    pages, sources = pa.array(survey.page_ids, pa.string()), pa.array(survey.source_hashes, pa.string())
    by_value = {table.format.name: {"page_id": pages} for table in tables_of_pages(catalog)} | {
        "outputs": {"output_sha256": pa.array(survey.output_hashes, pa.string())},
        "annotations": {"source_sha256": sources},
        "files": {"key": pa.concat_arrays([pages, sources])},
        "quotations": {"page_id": pages},
    }
    if survey.page_ids:
        log.info("Removing the pages from the index")
        _remove_from_index(catalog, survey.page_ids, runner)  # first, because that may need the references
    if keys := {*survey.page_ids, *survey.source_hashes}:
        paths = (place.path for place in stored_places(catalog) if place.key in keys)
        list(on_workers(runner, Location.remove_files, catalog.folder, batches(paths), catalog.folder))
    catalog.refresh()
    quoting = _Unwanted(Targets(targets.sources), {"page_id": pages})
    list(on_workers(runner, _keep_nameless, quoting, parts_of([catalog.quotations]), catalog.folder))

    # After a kill, the values are found again from the other tables, so those must go last.
    for table in sorted(catalog.compacted_tables, key=lambda table: table.format.name not in by_value):
        unwanted = _Unwanted(targets, by_value.get(table.format.name, {}))
        columns = [
            name for name in table.format.columns.names if name in (*_TARGET_COLUMNS, *unwanted.values)
        ]
        removed = remove_rows(table, unwanted, runner, columns or table.format.key)
        log.info("Rows removed from %s: %d", table.folder, removed)
    catalog.refresh()


def shared_forms(catalog: Catalog, targets: Targets, survey: Survey) -> list[Row]:
    """Return where the pages whose picture has to be replaced stand in documents that stay.

    A page id leaves out field values and stamps, but the page's one reference shows those of the first
    document that was catalogued. So the reference is made again from a document that stays.
    """
    places: list[Row] = []
    hashes = set(survey.source_hashes)
    for page_ids in batches(survey.shared_page_ids):
        filled = {
            row["page_id"] for row in catalog.annotations_of(page_ids) if row["source_sha256"] in hashes
        }
        rows = _places(catalog, page_ids)
        going = targets.of_documents(rows)
        # Version 1 recorded neither a method nor annotations, so any of its PDFs may be a form.
        filled |= {
            row["page_id"]
            for row in rows.filter(going).to_pylist()
            if row["source_sha256"] in hashes
            and row["method"] is None
            and row["source"].lower().endswith(".pdf")
        }
        staying = rows.filter(~going)
        staying = staying.select(PLACE).append_column("path", whole_paths(staying)).to_pylist()
        for page_id in sorted(filled):
            places += [row for row in staying if row["page_id"] == page_id][:_CANDIDATES]
    return places


def replace_pictures(
    catalog: Catalog, places: Sequence[Row], opening: OpenOptions, runner: Runner
) -> tuple[str, ...]:
    """Make these pages' references and features again. Return the documents for which that failed."""
    made = remake_pages(catalog, places, [], opening, runner)
    if made:
        catalog.refresh()
        _remove_from_index(catalog, sorted(made), runner)
        repair_index(catalog, runner, page_ids=sorted(made))
    return tuple(sorted({row["path"] for row in places if row["page_id"] not in made}))


def _places(catalog: Catalog, page_ids: list[str]) -> pa.Table:
    """Return where these pages stand now, followed by where they stood in any version that was issued."""
    columns = [*PLACE, "source_sha256", "method"]
    issued = catalog.issued.reader().select(page_ids, columns)
    current = pa.Table.from_pylist(catalog.sources(page_ids), issued.schema)
    return pa.concat_tables([current, issued]).group_by(columns, use_threads=False).aggregate([])


def _remove_from_index(catalog: Catalog, page_ids: list[str], runner: Runner) -> None:
    """Remove pages from the index. A damaged one is rebuilt, since `check` cannot run until `forget` ends."""
    try:
        remove_pages(catalog, page_ids, runner)
    except DamagedIndex:
        repair_index(catalog, runner)
        remove_pages(catalog, page_ids, runner)


def _keep_nameless(going: _Unwanted, part: Part) -> None:
    """Keep the fact that some strokes were passed on, without the page or the document that it names."""
    rows = part.table.read_file(part.file)
    part.table.append(nameless(rows.filter(going(rows)).to_pylist()))
