"""The files of a table, as far as their names and a listing describe them.

A name is `KIND-ID-ROWS.parquet` for what a worker appended, and `KIND-ID-ROWS-RUN.parquet` for the result of
a merge. Ids grow with time, so a listing in name order cannot miss both a file and the one that replaces it.
Version 1 wrote `KIND-ID.parquet`.
"""

from __future__ import annotations

import secrets
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from coremark_pipelines.storage.parquet import HIGHEST, Span

NEW = "new"  # a file of this kind may repeat or supersede the rows of others
PART = "part"
SUFFIX = ".parquet"


@dataclass(frozen=True, slots=True)
class TableFile:
    """One file of a table. It never changes under its name."""

    name: str
    size: int  # bytes
    rows: int | None = None  # None until its footer has been read
    span: Span = ("", HIGHEST)
    summarized: bool = False  # the table's summary lists it

    @classmethod
    def listed(cls, name: str, size: int) -> Self:
        """Return what a name and a size tell."""
        words = name.removesuffix(SUFFIX).split("-")
        return cls(name, size, int(words[2]) if len(words) > 2 and words[2].isdecimal() else None)

    @property
    def is_new(self) -> bool:
        return self.name.startswith(NEW)

    @property
    def run(self) -> str:
        """The sorted run that it belongs to. The files of one run hold separate ranges of keys."""
        words = self.name.removesuffix(SUFFIX).split("-")
        return words[3] if len(words) > 3 else self.name if self.is_new else PART

    @property
    def is_appended(self) -> bool:
        """Whether it is as a worker wrote it."""
        return self.run == self.name


def new_id() -> str:
    """Return an id for a file or a run."""
    return f"{time.time_ns():016x}{secrets.token_hex(4)}"


def file_name(kind: str, file_id: str, rows: int, run: str = "") -> str:
    """Return the name for a file."""
    return f"{kind}-{file_id}-{rows}{'-' if run else ''}{run}{SUFFIX}"


def count_rows(files: Iterable[TableFile]) -> int:
    """Return the rows in these files, as far as they are known."""
    return sum(file.rows or 0 for file in files)


def sorted_runs(files: Iterable[TableFile]) -> list[list[TableFile]]:
    """Return the files by run, the smallest run first."""
    runs: defaultdict[str, list[TableFile]] = defaultdict(list)
    for file in files:
        runs[file.run].append(file)
    return sorted(runs.values(), key=count_rows)
