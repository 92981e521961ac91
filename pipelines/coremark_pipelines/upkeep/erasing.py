"""Delete what a survey found. Each step can be repeated after a kill."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import remove_pages, repair_index
from coremark_pipelines.index.manifest import DamagedIndex
from coremark_pipelines.related.records import nameless
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check
from coremark_pipelines.storage.removal import remove_rows
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.storage.threads import concurrently
from coremark_pipelines.upkeep.survey import Survey
from coremark_pipelines.upkeep.targets import Mask, Targets, among
from coremark_pipelines.upkeep.tasks import Part, batches, on_workers, parts_of

log = logging.getLogger(__name__)

_TARGET_COLUMNS = ("source", "source_root", "recipient", "mark_id", "status", "reason")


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


def erase(catalog: Catalog, targets: Targets, survey: Survey, check_lock: Check, runner: Runner) -> None:
    """Delete the targets from every table, reference and index file. The caller holds the catalog's lock."""
    pages = {"page_id": pa.array(survey.page_ids, pa.string())}
    by_value = {
        "outputs": {"output_sha256": pa.array(survey.output_hashes, pa.string())},
        "annotations": {"source_sha256": pa.array(survey.source_hashes, pa.string())},
        "characters": pages,
        "quotations": pages,
    }
    if survey.page_ids:
        log.info("Removing the pages from the index, and deleting their references")
        remove_from_index(catalog, survey.page_ids, runner)  # first, because that may need the references
        files = batches(map(catalog.reference_file, survey.page_ids))
        list(on_workers(runner, _remove_files, None, files, catalog.folder))
    quoting = _Unwanted(Targets(targets.sources), pages)
    list(on_workers(runner, _keep_nameless, quoting, parts_of([catalog.quotations]), catalog.folder))

    # After a kill, the values are found again from the other tables, so those must go last.
    for table in sorted(catalog.compacted_tables, key=lambda table: table.format.name not in by_value):
        check_lock()
        _remove(table, _Unwanted(targets, by_value.get(table.format.name, {})), runner)


def remove_from_index(catalog: Catalog, page_ids: list[str], runner: Runner) -> None:
    """Remove pages from the index. A damaged one is rebuilt, since `check` cannot run until `forget` ends."""
    try:
        remove_pages(catalog, page_ids, runner)
    except DamagedIndex:
        repair_index(catalog, runner)
        remove_pages(catalog, page_ids, runner)


def _remove(table: Table, unwanted: _Unwanted, runner: Runner) -> None:
    columns = [name for name in table.format.columns.names if name in (*_TARGET_COLUMNS, *unwanted.values)]
    removed = remove_rows(table, unwanted, runner, columns or table.format.key)
    log.info("Rows removed from %s: %d", table.folder, removed)


def _remove_files(_: None, files: list[Location]) -> None:
    concurrently(Location.remove, files)


def _keep_nameless(going: _Unwanted, part: Part) -> None:
    """Keep the fact that some strokes were passed on, without the page or the document that it names."""
    rows = part.table.read_file(part.file)
    part.table.append(nameless(rows.filter(going(rows)).to_pylist()))
