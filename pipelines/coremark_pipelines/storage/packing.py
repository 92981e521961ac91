"""Pack a bulky table's small files into full parts, which are never rewritten. Each key stays in one part."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.storage.merging import MOST_FILES, merge_into_parts
from coremark_pipelines.storage.parts import PART, TableFile, count_rows, new_id
from coremark_pipelines.storage.rewrites import Executor, Rewrite, Step, run_steps, same_tier
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.storage.threads import streaming

LOOSE_PARTS = 16  # full parts whose footers every compaction reads, before their keys go into the key table
_LOOKUP_KEYS = 2_000  # in one step
_ENTERED_PARTS = 64  # whose keys one step enters in the key table


@dataclass(frozen=True)
class _Footer:
    """What planning needs to know of a file."""

    file: TableFile
    keys: list[str]
    outdated: bool


def pack(rewrite: Rewrite, executor: Executor | None) -> None:
    """Replace the new files, and the small parts of their size tier, with parts."""
    table, half = rewrite.table, rewrite.table.format.part_rows // 2
    small: list[_Footer] = []
    moving: list[_Footer] = []
    full: list[TableFile] = []
    for each in streaming(partial(_footer, table), [file for file in rewrite.files if not file.settled]):
        if each.file.is_new or each.outdated:
            moving.append(each)
        elif (each.file.rows or 0) < half:
            small.append(each)
        else:
            full.append(each.file)
    if moving:
        full += _pack(rewrite, moving, small, full, executor)
    if len(full) > LOOSE_PARTS:
        _enter_keys(rewrite, full, executor)


def _pack(
    rewrite: Rewrite,
    moving: list[_Footer],
    small: list[_Footer],
    full: list[TableFile],
    executor: Executor | None,
) -> list[TableFile]:
    """Give each key to the first file that has it, write the parts, and return those that are full."""
    table, form = rewrite.table, rewrite.table.format
    small.sort(key=lambda each: each.file.rows or 0)
    joining = same_tier(count_rows(each.file for each in moving), ([each.file] for each in small), form)
    moving, staying = [*small[: len(joining)], *moving], small[len(joining) :]
    wanted = {key for each in (*moving, *staying) for key in each.keys}
    seen = _entered(rewrite, sorted({key for each in moving for key in each.keys}), executor)
    for keys in streaming(table.keys, full):
        seen.update(wanted.intersection(keys))
    for each in reversed(staying):
        if seen.isdisjoint(each.keys):
            seen.update(each.keys)
        else:  # a compaction was killed before it had deleted this part
            moving.append(each)
    batches: list[dict[TableFile, list[str]]] = []
    filled = form.part_rows
    for each in moving:
        if fresh := [key for key in each.keys if key not in seen]:
            if filled >= form.part_rows or len(batches[-1]) >= MOST_FILES:
                batches.append({})
                filled = 0
            batches[-1][each.file] = fresh
            seen.update(fresh)
            filled += (each.file.rows or 0) * len(fresh) // len(each.keys)
    if not batches and len(moving) == len(rewrite.files):
        batches.append({})  # other tools cannot read a table without a file
    steps = [Step(partial(_write_part, table, batch, new_id()), count_rows(batch)) for batch in batches]
    parts = run_steps(steps, form, executor)
    rewrite.replace([each.file for each in moving], parts)
    return [part for part in parts if (part.rows or 0) >= form.part_rows // 2]


def _footer(table: Table, file: TableFile) -> _Footer:
    parquet = table.open(file)
    return _Footer(replace(file, rows=parquet.rows), parquet.keys(), file.layout != table.format.layout)


def _write_part(table: Table, keys: dict[TableFile, list[str]], file_id: str) -> TableFile:
    first = table.format.key[0]
    pieces = (
        rows.filter(pc.is_in(rows[first], pa.array(wanted, pa.string())))
        for groups, wanted in zip(streaming(table.row_groups, keys), keys.values(), strict=True)
        for rows in groups
    )
    return table.write(pieces, PART, file_id)


def _entered(rewrite: Rewrite, keys: list[str], executor: Executor | None) -> set[str]:
    """Return those of these sorted keys that the key table knows to be in a part."""
    parts = {file.name for file in rewrite.files if file.settled}
    if not parts:
        return set()
    reader, form = rewrite.table.key_table.reader(), rewrite.table.key_table.format
    most = count_rows(reader.pin()) * _LOOKUP_KEYS // max(len(keys), _LOOKUP_KEYS)
    chunks = [keys[start : start + _LOOKUP_KEYS] for start in range(0, len(keys), _LOOKUP_KEYS)]
    steps = [
        Step(partial(reader.select, chunk, ["key", "part"]), min(most, len(chunk) * form.group_rows))
        for chunk in chunks
    ]
    found = (row for rows in run_steps(steps, form, executor) for row in rows.to_pylist())
    return {row["key"] for row in found if row["part"] in parts}


def _enter_keys(rewrite: Rewrite, parts: list[TableFile], executor: Executor | None) -> None:
    """Enter the keys of full parts in the key table, which settles those parts."""
    table, keys = rewrite.table, rewrite.of_keys
    assert keys is not None
    batches = [parts[start : start + _ENTERED_PARTS] for start in range(0, len(parts), _ENTERED_PARTS)]
    steps = [Step(partial(_write_keys, table, batch), len(batch) * _LOOKUP_KEYS) for batch in batches]
    keys.replace([], run_steps(steps, keys.table.format, executor))
    merge_into_parts(keys, executor)
    rewrite.settled += [part.path for part in parts]


def _write_keys(table: Table, parts: list[TableFile]) -> TableFile:
    found = zip(parts, streaming(table.keys, parts), strict=True)
    rows = [{"key": key, "part": part.name} for part, keys in found for key in keys]
    return table.key_table.write_new(rows, table.log.next_revision())
