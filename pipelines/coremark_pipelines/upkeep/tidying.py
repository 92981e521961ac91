"""Index a catalog's new pages, compact its tables and fold its commits, while others go on adding to it."""

from __future__ import annotations

from functools import partial

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import grow_index
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact_all, consolidate


def tidy(catalog: Catalog, runner: Runner, *, wait: bool = True, final: bool = True) -> bool:
    """Tidy a catalog. Without `wait`, return false at once if another job is at it.

    Unless this is `final`, new rows are only merged with each other. That is enough to keep lookups quick,
    but other tools then still see the rows that they supersede.
    """
    with catalog.maintaining(runner, wait=wait) as held:
        if held:
            merge = compact_all if final else consolidate
            merging = runner.in_background(partial(merge, catalog.compacted_tables, runner))
            try:
                grow_index(catalog, runner)
            finally:
                merging.result()  # so that nothing is rewritten after the lease is given up
            catalog.fold()
            catalog.sweep()
    return held
