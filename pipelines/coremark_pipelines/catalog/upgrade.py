"""Bring a catalog of version 1 up to date. After a kill, the next job does all of it again."""

from __future__ import annotations

from functools import partial

import pyarrow as pa

from coremark_pipelines.catalog.catalog import FORMAT, Catalog
from coremark_pipelines.catalog.schemas import marking_row
from coremark_pipelines.storage.compaction import compact_all
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.steps import Executor, Step, run_steps
from coremark_pipelines.storage.tables import Table


def upgrade(catalog: Catalog, executor: Executor | None) -> None:
    """Fill the tables that version 1 lacks, and give every file the columns that it lacks. Hold the lock."""
    if catalog.upgraded:
        return
    for source, fill, target in (
        (catalog.pages, _add_page_sources, catalog.page_sources),
        (catalog.issued, _add_markings, catalog.markings),
    ):
        steps = [
            Step(
                partial(fill, source, file, target),
                file.rows or min(file.size // 50, source.format.part_rows),
            )
            for file in source.listing()
        ]
        run_steps(steps, source.format, executor)
    compact_all(catalog.compacted_tables, executor, thorough=True)
    catalog.unsearched.write(b"", durable=True)
    FORMAT.finish_upgrade(catalog.folder)
    catalog.upgraded = True


def _add_page_sources(pages: Table, file: TableFile, page_sources: Table) -> None:
    rows = pages.read_file(file, page_sources.format.columns.names)
    page_sources.append(rows.drop_null())  # blank pages too, since version 1 did not record which they are


def _add_markings(issued: Table, file: TableFile, markings: Table) -> None:
    columns = ["recipient", "strength", "colluders", "has_mark_id"]
    distinct: pa.Table = issued.read_file(file, columns).group_by(columns, use_threads=False).aggregate([])
    markings.append([marking_row(**row) for row in distinct.to_pylist()])
