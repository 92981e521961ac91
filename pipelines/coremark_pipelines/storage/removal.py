"""Remove rows from a table, so that no file holds them any longer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from coremark_pipelines.storage.compaction import compact
from coremark_pipelines.storage.parts import NEW, TableFile, new_id
from coremark_pipelines.storage.steps import Executor, Step, run_steps
from coremark_pipelines.storage.summaries import Inventory, drop_summary
from coremark_pipelines.storage.tables import Table

Unwanted = Callable[[pa.Table], Any]  # returns a boolean mask; a null in it counts as false


def remove_rows(
    table: Table, unwanted: Unwanted, executor: Executor | None = None, columns: Sequence[str] | None = None
) -> int:
    """Rewrite the files that have unwanted rows, and return how many rows went. Hold the owner's lock.

    `unwanted` is sent to workers, and gives the same answer for all the rows of one key. If it looks only
    at some `columns`, name them, and the rest of a file without such rows is not read. After a kill, call
    this again: until then, the rows may still be there.
    """
    compact(table, executor)  # first, or a row that an unwanted one superseded would come back
    inventory = Inventory.take(table)
    steps = [
        Step(partial(_without, table, file, unwanted, columns, new_id()), file.rows or table.format.part_rows)
        for file in inventory.files
    ]
    removed = run_steps(steps, table.format, executor)
    affected = [file for file, count in zip(inventory.files, removed, strict=True) if count]
    if not affected:
        return 0
    if table.format.bulky:  # its key table names the unwanted rows too
        drop_summary(table)
        inventory = Inventory.take(table)
    inventory.replace(affected, [])
    compact(table, executor, thorough=True)
    return sum(removed)


def _without(
    table: Table, file: TableFile, unwanted: Unwanted, columns: Sequence[str] | None, file_id: str
) -> int:
    """Count a file's unwanted rows. If there are any, write its other rows as a new file."""
    parquet = table.open(file, whole=not columns)
    stretches = list(parquet.stretches(parquet.groups))
    masks = [np.asarray(unwanted(parquet.read(groups, columns))).astype(bool) for groups in stretches]
    removed = sum(int(mask.sum()) for mask in masks)
    if 0 < removed < parquet.rows:
        pieces = (parquet.read(groups).filter(~mask) for groups, mask in zip(stretches, masks, strict=True))
        table.write(pieces, NEW, file_id)
    return removed
