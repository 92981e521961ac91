"""Drop the rows that a new run repeats or supersedes in older ones, without merging them.

Other tools read a table's files as they stand, so a finished table must hold each row once. Only the key
columns of row groups that may hold a new key are read, and only a part that loses a row is rewritten.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from coremark_pipelines.storage.parquet import ParquetReader, holds_any
from coremark_pipelines.storage.parts import PART, TableFile, new_id
from coremark_pipelines.storage.steps import Executor, Step, run_steps
from coremark_pipelines.storage.table_format import TableFormat
from coremark_pipelines.storage.tables import Table

FEW_KEYS = 4_096  # up to here, the driver is told a new part's keys, and passes over the parts that have none
_POSITION = "_position"  # of a row in its file

_Positions = NDArray[np.int64]


def drop_superseded(
    table: Table,
    new: Mapping[TableFile, list[str] | None],
    older: list[TableFile],
    executor: Executor | None,
) -> dict[TableFile, TableFile | None]:
    """Return what replaces each part that loses rows: another part, or nothing if it loses them all.

    `new` holds the parts of one run, each with its sorted keys if they are few.
    """
    run = sorted((file for file in new if file.rows), key=lambda file: file.span)
    lows, highs = [file.span[0] for file in run], [file.span[1] for file in run]
    comparisons = []
    for old in older:
        near = run[bisect_left(highs, old.span[0]) : bisect_right(lows, old.span[1])]
        for file in near:
            keys, rows = new[file], old.rows or 0
            if keys is None or holds_any(old.span, keys):
                rows = rows if keys is None else min(rows, len(keys) * table.format.group_rows)
                comparisons.append(Step(partial(_compare, table, old, file), rows))
    losses: defaultdict[TableFile, list[_Positions]] = defaultdict(list)
    for lost in run_steps(comparisons, table.format, executor):
        for file, positions in lost.items():
            losses[file].append(positions)
    rewrites = [
        Step(partial(_rewrite, table, file, np.concatenate(positions), new_id()), file.rows or 0)
        for file, positions in losses.items()
    ]
    return dict(zip(losses, run_steps(rewrites, table.format, executor), strict=True))


def _compare(table: Table, old: TableFile, new: TableFile) -> dict[TableFile, _Positions]:
    """Return the positions of the rows that each of two parts loses to the other."""
    form, parquet = table.format, table.open(new)
    ours = _identities(parquet, parquet.groups_within(old.span), form)
    first = ours[form.key[0]]
    ours = ours.filter(pc.and_(pc.greater_equal(first, old.span[0]), pc.less_equal(first, old.span[1])))
    if not len(ours):
        return {}
    parquet = table.open(old)
    theirs = _with_rivals_in(
        ours, _identities(parquet, _groups_sharing(parquet, ours[form.key[0]], form), form), form
    )
    both = pa.concat_tables([theirs, _with_rivals_in(theirs, ours, form)])
    lost = np.ones(len(both), bool)
    lost[form.current_positions(both)] = False
    positions, is_old = both[_POSITION].to_numpy(), np.arange(len(both)) < len(theirs)
    losses = {old: positions[lost & is_old], new: positions[lost & ~is_old]}
    return {file: positions for file, positions in losses.items() if len(positions)}


def _groups_sharing(parquet: ParquetReader, keys: pa.ChunkedArray, form: TableFormat) -> list[int]:
    """Return the row groups that are worth comparing. Mostly the first key column shows that none is."""
    first, distinct = form.key[0], pc.unique(keys)
    stretches = parquet.stretches(parquet.groups_with(distinct.to_pylist()))
    shared = (
        some for some in stretches if pc.any(pc.is_in(parquet.read(some, [first])[first], distinct)).as_py()
    )
    return [group for some in shared for group in some]


def _identities(parquet: ParquetReader, groups: list[int], form: TableFormat) -> pa.Table:
    """Return the columns of some row groups that decide what is superseded, and each row's position."""
    starts = [0, *accumulate(parquet.group_rows)]
    positions = [np.arange(0), *(np.arange(starts[group], starts[group + 1]) for group in groups)]
    pieces = [parquet.read(stretch, form.identity) for stretch in ([], *parquet.stretches(groups))]
    return pa.concat_tables(pieces).append_column(_POSITION, pa.array(np.concatenate(positions)))


def _with_rivals_in(others: pa.Table, rows: pa.Table, form: TableFormat) -> pa.Table:
    """Leave out most of the rows that share their key with none of the others, since sorting costs more."""
    for name in form.key:
        if not (
            form.wildcard and name == form.key[-1] and (others[name].null_count or rows[name].null_count)
        ):
            rows = rows.filter(pc.is_in(rows[name], pc.unique(others[name])))
    return rows


def _rewrite(table: Table, file: TableFile, lost: _Positions, file_id: str) -> TableFile | None:
    rows = table.read_file(file)
    kept = np.ones(len(rows), bool)
    kept[lost] = False
    if not kept.any():
        return None
    return replace(table.write([rows.filter(kept)], PART, file_id, file.run), settled=True)
