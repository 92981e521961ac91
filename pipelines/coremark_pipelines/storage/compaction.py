"""Fold a table's new files into few, well-sized parts with no superseded rows.

Files are written before those that they replace are deleted, so a kill at any point leaves only
repeated rows, which the next compaction drops. The caller holds the lock of the table's owner.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.storage.tables import NEW, PART, Table, current_rows, file_name, footer

_THREADS = 8  # hides an object store's latency
_FILES_AT_ONCE = 8  # read ahead; more would only hold memory
_KEYS = b"coremark.keys"  # a bulky part lists its keys in its footer, so that planning reads none of its rows
_HIGHEST = "\U0010ffff"

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Merge:
    """Files of a bulky table that become one part, each with the keys that it contributes."""

    table: Table
    keys: dict[str, list[str]]


@dataclass(frozen=True)
class _Part:
    name: str
    rows: int
    low: str
    high: str


def compact(table: Table, run_merges: Callable[[list[Merge]], None] | None = None) -> None:
    """Compact a table, and give an empty one a file, so that other tools can read it.

    A bulky table's merges are independent: `run_merges` may spread them over workers, to call `merge` there.
    """
    names = table.files()
    new = [name for name in names if name.startswith(NEW)]
    if not names:
        table.write(file_name(PART), table.format.schema.empty_table())
    elif new and table.format.bulky:
        merges = _plan_merges(table, new)
        if run_merges and len(merges) > 1:
            run_merges(merges)
        else:
            for each in merges:
                merge(each)
    elif new:
        for batch, rows in _batches(table, new):
            _fold(table, rows)
            _remove(table, batch)


def merge(plan: Merge) -> None:
    """Write one part of a bulky table, and delete the files that it replaces."""
    table, first = plan.table, plan.table.format.key[0]
    # The name follows from the plan, so a second attempt after a crash finds the first one's part.
    part = file_name(PART, hashlib.blake2b(repr(plan.keys).encode(), digest_size=12).hexdigest())
    if not (table.folder / part).exists():
        pieces = (
            rows.filter(pc.is_in(rows[first], pa.array(keys, pa.string())))
            for name, keys in plan.keys.items()
            for rows in table.row_groups(name)
        )
        table.write(part, pieces, {_KEYS: json.dumps([key for keys in plan.keys.values() for key in keys])})
    _remove(table, plan.keys)


def _plan_merges(table: Table, new: list[str]) -> list[Merge]:
    """Group the new files and the small parts, giving each key to the first file that has it."""
    first, target = table.format.key[0], table.format.part_rows

    def keys_of(name: str) -> tuple[int, pa.Array]:
        if name.startswith(PART):
            metadata = footer(table, name)[0]
            if _KEYS in metadata.metadata:
                return metadata.num_rows, pa.array(json.loads(metadata.metadata[_KEYS]), pa.string())
        column = table.read_file(name, [first])[first]
        return len(column), pc.unique(column)

    parts = table.files(PART)
    counts = dict(zip(parts, _each(lambda name: footer(table, name)[0].num_rows, parts), strict=True))
    loose = [name for name in parts if counts[name] < target // 2] + new
    found = dict(zip(loose, _each(keys_of, loose), strict=True))
    moving = {key for _, keys in found.values() for key in keys.to_pylist()}
    seen: set[str] = set()
    for _, keys in _each(keys_of, [name for name in parts if name not in found]):
        seen.update(moving.intersection(keys.to_pylist()))
    merges, filled = [Merge(table, {})], 0
    for name, (rows, keys) in found.items():
        if filled >= target:
            merges.append(Merge(table, {}))
            filled = 0
        merges[-1].keys[name] = fresh = [key for key in keys.to_pylist() if key not in seen]
        seen.update(fresh)
        filled += rows * len(fresh) // max(len(keys), 1)
    return merges


def _batches(table: Table, names: list[str]) -> Iterator[tuple[list[str], pa.Table]]:
    """Yield new files, about a part's worth of rows at a time."""
    batch, pieces, count = [], [], 0
    for name, rows in zip(names, _each(table.read_file, names), strict=True):
        batch.append(name)
        pieces.append(rows)
        count += len(rows)
        if count >= table.format.part_rows or name == names[-1]:
            yield batch, pa.concat_tables(pieces)
            batch, pieces, count = [], [], 0


def _fold(table: Table, rows: pa.Table) -> None:
    """Merge rows into the parts, which hold separate ranges of the first key column."""
    first, ranges = table.format.key[0], _ranges(table)
    for index, parts in enumerate(ranges):
        mine = rows
        if index:
            mine = mine.filter(pc.greater_equal(mine[first], parts[0].low))
        if index + 1 < len(ranges):
            mine = mine.filter(pc.less(mine[first], ranges[index + 1][0].low))
        if len(mine) or len(parts) > 1:
            _rewrite(table, [part.name for part in parts], mine)
            pa.default_memory_pool().release_unused()


def _rewrite(table: Table, parts: list[str], added: pa.Table) -> None:
    form = table.format
    rows = current_rows(pa.concat_tables([*map(table.read_file, parts), added]), form)
    for piece in _split(rows, form.key[0], form.part_rows):
        table.write(file_name(PART), piece)
    _remove(table, parts)


def _ranges(table: Table) -> list[list[_Part]]:
    """Return the parts in key order. Those that overlap, which only a kill leaves, come together."""

    def describe(name: str) -> _Part:
        metadata, spans = footer(table, name)
        if not metadata.num_rows:
            return _Part(name, 0, "", "")
        known = [span or ("", _HIGHEST) for span in spans]
        return _Part(name, metadata.num_rows, min(low for low, _ in known), max(high for _, high in known))

    ranges: list[list[_Part]] = [[]]
    for part in sorted(_each(describe, table.files(PART)), key=lambda part: part.low):
        if any(each.rows for each in ranges[-1]) and part.low > max(each.high for each in ranges[-1]):
            ranges.append([])
        ranges[-1].append(part)
    return ranges


def _split(rows: pa.Table, column: str, most: int) -> Iterator[pa.Table]:
    """Cut sorted rows into even pieces of about `most` at the largest, between values of a column."""
    count, cuts = -(-len(rows) // most), [0, len(rows)]
    if count > 1:
        starts = np.flatnonzero(pc.not_equal(rows[column][1:], rows[column][:-1]).to_numpy()) + 1
        nearest = np.searchsorted(starts, np.arange(1, count) * len(rows) // count)
        cuts = sorted({*cuts, *starts[nearest[nearest < len(starts)]].tolist()})
    for start, end in pairwise(cuts):
        yield rows.slice(start, end - start)


def _remove(table: Table, names: Iterable[str]) -> None:
    """Delete parts before new files: while a new file is left, the next compaction tidies up."""
    for kind in (PART, NEW):
        list(_each(lambda name: (table.folder / name).remove(), [n for n in names if n.startswith(kind)]))


def _each(function: Callable[[str], _Value], names: list[str]) -> Iterator[_Value]:
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(names), _FILES_AT_ONCE):
            yield from pool.map(function, names[start : start + _FILES_AT_ONCE])
