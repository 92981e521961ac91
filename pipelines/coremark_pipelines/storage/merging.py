"""Merge a sorted table's runs by size tier. Each step writes one part, from one range of keys.

Other tools read a table's files as they stand, so a finished table must hold each row once. The rows that a
new run supersedes in older ones are therefore dropped without merging those: only the key columns of row
groups that may hold a new key are read, and only a part that loses a row is rewritten.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from coremark_pipelines.storage.parquet import ParquetReader, holds_any, overlap
from coremark_pipelines.storage.parts import (
    HIGHEST,
    NEW,
    PART,
    Span,
    TableFile,
    count_rows,
    new_id,
    sorted_runs,
)
from coremark_pipelines.storage.rewrites import Executor, Rewrite, Step, run_steps, same_tier
from coremark_pipelines.storage.table_format import TableFormat
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.storage.threads import concurrently, streaming

FAN_IN = 16  # runs in one merge; each step reads a little of every one of them
MOST_FILES = 512  # in a merge whose files are so small that together they make one part
FEW_KEYS = 4_096  # up to here, the driver is told a new part's keys, and passes over the parts that have none
_POSITION = "_position"  # of a row in its file

_Positions = NDArray[np.int64]


@dataclass(frozen=True)
class _Merged:
    """What a step wrote."""

    file: TableFile
    keys: list[str] | None  # if there are few


def merge_new_files(rewrite: Rewrite, executor: Executor | None) -> None:
    """Merge new files with each other, and leave the parts alone. The result is still `new-*` files."""
    new = [file for file in rewrite.files if file.is_new]
    inputs = _counted(rewrite.table, [file for file in new if not file.settled])
    earlier = sorted_runs(file for file in new if file.settled)
    inputs += same_tier(count_rows(inputs), earlier, rewrite.table.format)
    if len(inputs) > 1:
        inputs = _reduce(rewrite, inputs, executor)
        rewrite.replace(inputs, [each.file for each in _merge(rewrite.table, [inputs], NEW, executor)])


def merge_into_parts(rewrite: Rewrite, executor: Executor | None) -> None:
    """Turn all that may repeat or supersede a row into one run of parts that do not."""
    table = rewrite.table
    settled = [file for file in rewrite.files if file.settled and not file.is_new]
    inputs = _counted(table, [file for file in rewrite.files if file.is_new or not file.settled])
    if not inputs:
        return
    joining = set(same_tier(count_rows(inputs), sorted_runs(settled), table.format))
    inputs = _reduce(rewrite, [*inputs, *joining], executor)
    merged = _merge(table, [inputs], PART, executor)
    outputs = {each.file: each.keys for each in merged}
    rewritten = _drop_superseded(table, outputs, [file for file in settled if file not in joining], executor)
    rewrite.replace([*inputs, *rewritten], [*outputs, *filter(None, rewritten.values())])


def _counted(table: Table, files: list[TableFile]) -> list[TableFile]:
    """Give a number of rows to the files whose names do not state it."""
    unknown = [file for file in files if file.rows is None]
    counted = concurrently(lambda file: replace(file, rows=table.open(file).rows), unknown)
    return [*(file for file in files if file.rows is not None), *counted]


def _reduce(rewrite: Rewrite, files: list[TableFile], executor: Executor | None) -> list[TableFile]:
    """Merge the smallest runs, in as many passes as it takes until one merge can take all that is left."""
    part_rows = rewrite.table.format.part_rows

    def fits(runs: int, rows: int) -> bool:
        return runs <= FAN_IN or (runs <= MOST_FILES and rows <= part_rows)

    while not fits(len(runs := sorted_runs(files)), count_rows(files)):
        batches: list[list[TableFile]] = [[]]
        count = rows = 0
        for index, run in enumerate(runs):
            if not fits(count + 1, rows + count_rows(run)):
                if len(batches) + len(runs) - index <= FAN_IN:
                    break
                batches.append([])
                count = rows = 0
            batches[-1] += run
            count, rows = count + 1, rows + count_rows(run)
        taken = {file for batch in batches for file in batch}
        outputs = [each.file for each in _merge(rewrite.table, batches, NEW, executor)]
        rewrite.replace(taken, outputs)
        files = [*(file for file in files if file not in taken), *outputs]
    return files


def _merge(
    table: Table, batches: list[list[TableFile]], kind: str, executor: Executor | None
) -> list[_Merged]:
    """Make one run of each batch of files."""
    steps = []
    for batch in batches:
        run, ranges = new_id()[-12:], list(_ranges(table, batch))
        for span, files in ranges:
            call = partial(_merge_range, table, files, span, kind, new_id(), run)
            steps.append(Step(call, count_rows(batch) // len(ranges)))
    return run_steps(steps, table.format, executor)


def _ranges(table: Table, files: list[TableFile]) -> Iterator[tuple[Span, list[TableFile]]]:
    """Cut the keys into ranges of about a part's rows, and give each its files. An upper end is exclusive."""
    total = count_rows(files)
    count = -(-total // table.format.part_rows)
    if count < 2:
        yield ("", HIGHEST), files
        return
    groups: list[tuple[str, int]] = []
    spans: dict[TableFile, Span] = {}
    for file, parquet in zip(files, streaming(table.open, files), strict=True):
        if parquet.rows:
            groups += zip((low for low, _ in parquet.spans), parquet.group_rows, strict=True)
            spans[file] = min(low for low, _ in parquet.spans), max(high for _, high in parquet.spans)
    cuts, filled = [""], 0
    for low, rows in sorted(groups):
        if filled >= total / count and low > cuts[-1]:
            cuts.append(low)
            filled = 0
        filled += rows
    waiting = sorted(spans, key=spans.__getitem__, reverse=True)
    active: list[TableFile] = []
    for span in pairwise([*cuts, HIGHEST]):
        while waiting and spans[waiting[-1]][0] < span[1]:
            active.append(waiting.pop())
        active = [file for file in active if overlap(spans[file], span)]
        yield span, list(active)


def _merge_range(
    table: Table, files: list[TableFile], span: Span, kind: str, file_id: str, run: str
) -> _Merged:
    form = table.format
    first = form.key[0]

    def read(file: TableFile) -> pa.Table:
        parquet = table.open(file, whole=span == ("", HIGHEST))
        rows = parquet.read(parquet.groups_within(span))
        return rows.filter(pc.and_(pc.greater_equal(rows[first], span[0]), pc.less(rows[first], span[1])))

    rows = form.current_rows(pa.concat_tables([form.schema.empty_table(), *streaming(read, files)]))
    file, keys = table.write([rows], kind, file_id, run), pc.unique(rows[first])
    del rows
    pa.default_memory_pool().release_unused()
    return _Merged(replace(file, settled=True), keys.to_pylist() if len(keys) <= FEW_KEYS else None)


def _drop_superseded(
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
        Step(partial(_without, table, file, np.concatenate(positions), new_id()), file.rows or 0)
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


def _without(table: Table, file: TableFile, lost: _Positions, file_id: str) -> TableFile | None:
    rows = table.read_file(file)
    kept = np.ones(len(rows), bool)
    kept[lost] = False
    if not kept.any():
        return None
    return replace(table.write([rows.filter(kept)], PART, file_id, file.run), settled=True)
