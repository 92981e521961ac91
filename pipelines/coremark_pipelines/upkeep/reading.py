"""What `check` does on a worker: read one of the catalog's files to its end."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import concurrently
from coremark_pipelines.upkeep.rules import TableColumns
from coremark_pipelines.upkeep.sets import Values, row_hashes
from coremark_pipelines.upkeep.tasks import Part, page_id_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PartReading:
    """What one file of a table holds, or why it is damaged."""

    part: Part
    hashes: dict[TableColumns, Values] = field(default_factory=dict)
    damage: str | None = None


def read_part(selections: frozenset[TableColumns], part: Part) -> PartReading:
    """Decode every row of a file, and hash the selections of its table. A storage fault stops the job."""
    log.info("Checking %s", part)
    content = part.location.read()
    own = [each for each in selections if each.table == part.table.format.name]
    pieces = {each: [np.empty(0, np.uint64)] for each in own}
    try:
        for rows in _verified_rows(part, content):
            heartbeat()
            for each in own:
                pieces[each].append(np.unique(row_hashes(each.rows(rows).select(each.columns))))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        return PartReading(part, damage=" ".join(str(error).split()).rstrip("."))
    return PartReading(part, {each: np.unique(np.concatenate(pieces[each])) for each in own})


def _verified_rows(part: Part, content: bytes) -> Iterator[pa.Table]:
    """Yield a file's row groups. Its footer has no checksum, so what lookups trust in it is compared too."""
    form = part.table.format
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    except pa.ArrowInvalid:
        raise ValueError("it is cut short, or is not a Parquet file") from None
    found, first = file.schema_arrow, form.key[0]
    known = all(
        name in form.schema.names and found.field(name).type == form.schema.field(name).type
        for name in found.names
    )
    if not known or not set(form.identity) <= set(found.names):
        raise ValueError(f"its columns are not those of the table {form.name}")
    if part.file.rows not in {None, file.metadata.num_rows}:
        raise ValueError(f"it has {file.metadata.num_rows:,} rows, and its name says {part.file.rows:,}")
    leaf = [file.schema.column(index).path for index in range(len(file.schema))].index(first)
    for group in range(file.num_row_groups):
        rows = file.read_row_group(group, use_threads=False)
        rows.validate(full=True)
        stated, actual = (
            file.metadata.row_group(group).column(leaf).statistics,
            pc.min_max(rows[first]).as_py(),
        )
        if (
            len(rows)
            and stated
            and stated.has_min_max
            and (actual["min"] < stated.min or actual["max"] > stated.max)
        ):
            raise ValueError("its footer does not match its rows")
        yield form.widened(rows)


def damaged_references(folder: Location, names: list[str]) -> tuple[int, dict[str, str]]:
    """Decode these files of the folder `references`. Return their number, and the fault of each bad one."""
    from coremark_core.matching.reference import read_reference
    from coremark_core.matching.serialization import FormatError

    damage = {}
    for name, content in zip(names, concurrently(lambda name: (folder / name).read(), names), strict=True):
        log.info("Checking %s", folder / name)
        try:
            if read_reference(content).page_id != page_id_of(name):
                damage[name] = "it is the reference of another page"
        except FormatError as error:
            damage[name] = str(error) if content else "it is empty"
    return len(names), damage
