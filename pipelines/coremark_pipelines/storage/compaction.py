"""Compact a table: turn its new files into few, well-sized parts with no superseded rows.

Files are written before those that they replace are deleted, so a kill at any point leaves only
repeated rows, which the next compaction drops. The caller holds the lock of the table's owner. Workers may
append meanwhile, and anybody may read.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial

from coremark_pipelines.storage.merging import merge_into_parts, merge_new_files
from coremark_pipelines.storage.packing import pack
from coremark_pipelines.storage.parts import PART
from coremark_pipelines.storage.steps import Executor
from coremark_pipelines.storage.summaries import Inventory
from coremark_pipelines.storage.tables import Table


def compact(
    table: Table,
    executor: Executor | None = None,
    *,
    thorough: bool = False,
    only: Collection[str] | None = None,
) -> None:
    """Compact a table, and give an empty one a file, so that other tools can read it.

    Large steps run on the executor's workers. `thorough` also looks at a table that has no new files: it
    rewrites the parts that lack a column, and makes a missing summary again. With `only`, the new files that
    it does not name are left for later.
    """
    inventory = Inventory.take(table)
    empty = not inventory.files
    files = inventory.files = [
        each for each in inventory.files if only is None or not each.is_new or each.name in only
    ]
    unfinished = any(file.is_new for file in files)
    if empty:
        table.write([], PART)
    elif table.format.bulky:
        if unfinished or thorough:
            pack(inventory, executor)
    elif unfinished or len(files) > 1 or (thorough and files and table.open(files[0]).outdated):
        merge_into_parts(inventory, executor)


def compact_all(tables: Iterable[Table], executor: Executor | None = None, *, thorough: bool = False) -> None:
    """Compact several tables side by side."""
    calls = [partial(compact, table, executor, thorough=thorough) for table in tables]
    for finish in [executor.in_background(call).result for call in calls] if executor else calls:
        finish()


def consolidate(table: Table, executor: Executor | None = None, spared: Collection[str] = ()) -> None:
    """Make a table's new files few, in the middle of a job. The files named in `spared` stay as they are.

    Unlike `compact`, this does not compare a sorted table's new rows with its parts, which is cheaper to
    do once, at the end.
    """
    inventory = Inventory.take(table)
    if not table.format.bulky:
        merge_new_files(inventory, executor, spared)
    elif any(file.is_new for file in inventory.files):
        pack(inventory, executor)
