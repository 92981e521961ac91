"""Compact tables: turn their new files into few, well-sized parts, with no superseded or unwanted rows.

One commit puts the new parts in place of the old files, which are deleted after it. So a kill at any point
leaves only repeated rows, which the next compaction drops. The caller holds the folder's lease. Anybody may
append and read meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.merging import merge_into_parts, merge_new_files
from coremark_pipelines.storage.packing import pack
from coremark_pipelines.storage.parts import NEW, PART, TableFile, new_id
from coremark_pipelines.storage.rewrites import Executor, Rewrite, Step, finish, run_steps
from coremark_pipelines.storage.tables import Table

Unwanted = Callable[[pa.Table], Any]  # returns a boolean mask; a null in it counts as false

_ROW_BYTES = 50  # about what a stored row takes, for judging the work on a file whose rows are not known


def adopt(tables: Sequence[Table], executor: Executor | None = None) -> None:
    """Commit the files that killed writers left, and delete those that count no longer."""
    log = tables[0].log
    log.clear_leftovers()
    owners = {each.path: each for table in tables for each in (table, table.key_table)}
    steps = [
        Step(partial(_examined, owners[file.table], file), file.size // _ROW_BYTES)
        for file in log.snapshot.pending
        if log.may_write(file.table)
    ]
    if found := list(filter(None, run_steps(steps, tables[0].format, executor))):
        log.observe(max(revision for _, revision in found))
        log.commit(Commit(added=tuple(it for it, _ in found), adopted=tuple(it.path for it, _ in found)))


def fence(tables: Sequence[Table], executor: Executor | None = None, **facts: Any) -> None:
    """Raise the epoch, and record some facts with it.

    What the other writers have written by now counts, and nothing that they write later does.
    """
    tables[0].log.commit(Commit(facts=facts), raising_epoch=True)
    adopt(tables, executor)
    tables[0].log.checkpoint()


def compact(table: Table, executor: Executor | None = None) -> None:
    """Compact a table, and give an empty one a file, so that other tools can read it.

    Large steps run on the executor's workers.
    """
    table.log.refresh()
    finish([_compacted(table, executor)])


def compact_only(table: Table, names: Collection[str], executor: Executor | None, **facts: Any) -> None:
    """Compact a table, but leave the new files that are not named. Record some facts in the same commit."""
    finish([_compacted(table, executor, names)], **facts)


def compact_all(tables: Iterable[Table], executor: Executor | None = None) -> None:
    """Compact what the snapshot has of several tables of one folder, side by side and in one commit."""
    _side_by_side(partial(_compacted, executor=executor), list(tables), executor)


def consolidate(tables: Iterable[Table], executor: Executor | None = None) -> None:
    """Make the new files of these tables few, in the middle of a job.

    Unlike `compact`, this does not compare a sorted table's new rows with its parts, which is cheaper to
    do once, at the end.
    """
    _side_by_side(partial(_consolidated, executor=executor), list(tables), executor)


def remove_rows(
    table: Table, unwanted: Unwanted, executor: Executor | None = None, columns: Sequence[str] | None = None
) -> int:
    """Rewrite the files that have unwanted rows, so that none holds them, and return how many rows went.

    `unwanted` is sent to workers, and gives the same answer for all the rows of one key. If it looks only
    at some `columns`, name them, and the rest of a file without such rows is not read. Nobody may append
    meanwhile. After a kill, call this again: until then, the rows may still be there.
    """
    compact(table, executor)  # first, or a row that an unwanted one superseded would come back
    files = table.parts()
    steps = [
        Step(partial(_without, table, file, unwanted, columns, new_id()), file.rows or table.format.part_rows)
        for file in files
    ]
    outcomes = dict(zip(files, run_steps(steps, table.format, executor), strict=True))
    if affected := [file for file, (removed, _) in outcomes.items() if removed]:
        if table.format.bulky and table.key_table.parts():  # which names the unwanted rows too
            staying = [file.name for file in files if file not in affected]
            remove_rows(table.key_table, partial(_in_other_parts, staying), executor)
        rewrite = Rewrite(table)
        rewrite.replace(affected, [rest for _, rest in outcomes.values() if rest])
        finish([rewrite])
        compact(table, executor)
    return sum(removed for removed, _ in outcomes.values())


def _examined(table: Table, file: TableFile) -> tuple[TableFile, int] | None:
    with suppress(FileNotFoundError):  # its writer has taken it back
        return table.examine(file)
    return None


def _side_by_side(
    rewrite: Callable[[Table], Rewrite], tables: list[Table], executor: Executor | None
) -> None:
    calls = [partial(rewrite, table) for table in tables if table.log.may_write(table.path)]
    finish([call() for call in ([executor.in_background(it).result for it in calls] if executor else calls)])


def _compacted(table: Table, executor: Executor | None, only: Collection[str] | None = None) -> Rewrite:
    rewrite = Rewrite(table)
    if not rewrite.files:
        rewrite.replace([], [replace(table.write([], PART), settled=not table.format.bulky)])
    rewrite.files = [it for it in rewrite.files if only is None or not it.is_new or it.name in only]
    if not table.format.bulky:
        merge_into_parts(rewrite, executor)
    elif any(file.is_new or file.layout != table.format.layout for file in rewrite.files):
        pack(rewrite, executor)
    return rewrite


def _consolidated(table: Table, executor: Executor | None) -> Rewrite:
    rewrite = Rewrite(table)
    if not table.format.bulky:
        merge_new_files(rewrite, executor)
    elif any(file.is_new for file in rewrite.files):
        pack(rewrite, executor)
    return rewrite


def _without(
    table: Table, file: TableFile, unwanted: Unwanted, columns: Sequence[str] | None, file_id: str
) -> tuple[int, TableFile | None]:
    """Count a file's unwanted rows. If there are any, write its other rows as a new file."""
    parquet = table.open(file, whole=not columns)
    stretches = list(parquet.stretches(parquet.groups))
    masks = [np.asarray(unwanted(parquet.read(groups, columns))).astype(bool) for groups in stretches]
    removed = sum(int(mask.sum()) for mask in masks)
    if not 0 < removed < parquet.rows:
        return removed, None
    pieces = (parquet.read(groups).filter(~mask) for groups, mask in zip(stretches, masks, strict=True))
    return removed, table.write(pieces, NEW, file_id)


def _in_other_parts(names: list[str], rows: pa.Table) -> pa.ChunkedArray:
    return pc.invert(pc.is_in(rows["part"], pa.array(names, pa.string())))
