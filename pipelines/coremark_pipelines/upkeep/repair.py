"""Mend what an inspection found. Only files that can be derived again are ever deleted."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog.catalog import FORMAT
from coremark_pipelines.catalog.upgrade import upgrade
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import repair_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact_all
from coremark_pipelines.storage.summaries import drop_summary
from coremark_pipelines.storage.tables import Row, Table
from coremark_pipelines.upkeep.comparison import with_rows
from coremark_pipelines.upkeep.inspection import Inspection
from coremark_pipelines.upkeep.remaking import PLACE, remake_pages
from coremark_pipelines.upkeep.rules import HAS_CHARACTERS, HAS_FEATURES, HAS_REFERENCE, TableColumns
from coremark_pipelines.upkeep.sets import Values, row_hashes

log = logging.getLogger(__name__)

_PLACES = [TableColumns(table, ("page_id",)) for table in ("pages", "issued")]


def repair_catalog(inspection: Inspection, opening: OpenOptions, runner: Runner) -> None:
    """Repair the inspected catalog. The caller holds its lock. After a kill, inspect and repair it again."""
    catalog, parts = inspection.catalog, inspection.parts
    missing = {rule: comparison.missing for rule, comparison in inspection.comparisons.items()}
    tables = {table.format.name: table for table in catalog.tables}
    FORMAT.claim(catalog.folder, None)  # what follows writes in this release's format
    for file in inspection.damaged_features:
        file.remove()
    for name in inspection.to_summarize:
        drop_summary(tables[name])

    for rule in (rule for rule in missing if rule.rebuilds):
        list(
            with_rows(
                partial(_append, tables[rule.parent.table]), rule.children, missing[rule], parts, runner
            )
        )

    def places(hashes: Values) -> list[Row]:
        return [row for rows in with_rows(_places, _PLACES, hashes, parts, runner) for row in rows]

    damaged = row_hashes(pa.table({"page_id": pa.array(inspection.damaged_references, pa.string())}))
    references = places(np.concatenate([damaged, missing[HAS_REFERENCE]]))
    remade = remake_pages(catalog, references, places(missing[HAS_CHARACTERS]), opening, runner)
    still_lost = {row["page_id"] for row in references} - remade
    featureless = {row["page_id"] for row in places(missing[HAS_FEATURES])} - still_lost

    compact_all(catalog.compacted_tables, runner, thorough=True)
    upgrade(catalog, runner)
    try:
        repair_index(catalog, runner, page_ids=sorted(featureless))
    except CoreMarkError as error:
        if not still_lost:
            raise
        log.warning("The index could not be rebuilt. %s", error)  # the second inspection reports the cause


def _append(table: Table, _: TableColumns, rows: pa.Table) -> None:
    """Add rows to a table from the columns that they share with it."""
    if "folder" in table.format.columns.names:  # a copy's path begins with its recipient's folder
        rows = rows.append_column("folder", pc.list_element(pc.split_pattern(rows["output"], "/"), 0))
    table.append(rows)


def _places(_: TableColumns, rows: pa.Table) -> list[Row]:
    return list(rows.select(PLACE).to_pylist())
