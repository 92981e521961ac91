"""Take a forgotten form's values out of the picture that it shares with other filled copies of that form.

A page id leaves out field values and stamps, but the page's one reference shows those of the first document
that was catalogued. So the reference is made again from a document that stays.
"""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import repair_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.upkeep.erasing import remove_from_index
from coremark_pipelines.upkeep.remaking import PLACE, remake_pages
from coremark_pipelines.upkeep.survey import Survey
from coremark_pipelines.upkeep.targets import Targets, whole_paths
from coremark_pipelines.upkeep.tasks import batches

_CANDIDATES = 3  # documents that are tried for each page, in case some are no longer there


def shared_forms(catalog: Catalog, targets: Targets, survey: Survey) -> list[Row]:
    """Return where the pages whose picture has to be replaced stand in documents that stay."""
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
        remove_from_index(catalog, sorted(made), runner)
        repair_index(catalog, runner, page_ids=sorted(made))
    return tuple(sorted({row["path"] for row in places if row["page_id"] not in made}))


def _places(catalog: Catalog, page_ids: list[str]) -> pa.Table:
    """Return where these pages stand now, followed by where they stood in any version that was issued."""
    columns = [*PLACE, "source_sha256", "method"]
    issued = catalog.issued.reader().select(page_ids, columns)
    current = pa.Table.from_pylist(catalog.sources(page_ids), issued.schema)
    return pa.concat_tables([current, issued]).group_by(columns, use_threads=False).aggregate([])
