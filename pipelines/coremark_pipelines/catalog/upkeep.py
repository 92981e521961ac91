"""Bring a catalog's index and tables up to date with what workers have added."""

from __future__ import annotations

from collections.abc import Iterator

from coremark_pipelines.catalog.catalog import Catalog
from coremark_pipelines.errors import StorageError
from coremark_pipelines.index import grow_index
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.compaction import Merge, compact, merge


def settle(catalog: Catalog, runner: Runner) -> None:
    """Compact every table, and index the new pages. The caller holds the catalog's lock."""

    def on_workers(merges: list[Merge]) -> None:
        for outcome in runner.run(_merge_shard, None, merges, secret=False):
            if isinstance(outcome, Failed):
                raise StorageError(f"Cannot compact {outcome.item.table.folder}: {outcome.reason}.")

    for table in (catalog.recipients, catalog.pages, catalog.issued, catalog.outputs, catalog.copies):
        compact(table)
    compact(catalog.characters, on_workers)
    compact(catalog.features, on_workers)
    grow_index(catalog, runner)


def _merge_shard(_: None, merges: Iterator[Merge]) -> None:
    for each in merges:
        heartbeat()
        merge(each)
