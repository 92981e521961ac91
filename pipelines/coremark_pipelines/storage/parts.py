"""The files of a table, as their names and the commits describe them.

A name is `KIND-ID-ROWS.EPOCH.TAG.parquet` for what a writer appended, and the result of a merge has `-RUN`
after its rows. The tag seals the name together with the content. So a file whose commit was never written
can still be told from a forged one. Earlier releases wrote no epoch and no tag, and the first no rows.
"""

from __future__ import annotations

import secrets
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from coremark_pipelines.storage.seals import Sealer, tag

NEW = "new"  # a file of this kind may repeat or supersede the rows of others
PART = "part"
SUFFIX = ".parquet"
HIGHEST = "\U0010ffff" * 2  # sorts after every key

Span = tuple[str, str]  # the lowest and the highest value of the first key column


@dataclass(frozen=True, slots=True)
class TableFile:
    """One file of a table. It never changes under its name."""

    table: str  # its folder, inside the catalog or the results
    name: str
    size: int  # bytes
    rows: int | None = None  # None if only a commit could tell, like the next four
    span: Span = ("", HIGHEST)
    sha256: str | None = None
    footer_sha256: str | None = None  # the footer has the digests of the file's blocks
    layout: str | None = None  # see `TableFormat.layout`
    settled: bool = False  # compaction has finished with it

    @classmethod
    def listed(cls, table: str, name: str, size: int) -> Self:
        """Return what a name and a size tell."""
        words = _words(name)
        return cls(table, name, size, int(words[2]) if len(words) > 2 and words[2].isdecimal() else None)

    @property
    def path(self) -> str:
        return f"{self.table}/{self.name}"

    @property
    def is_new(self) -> bool:
        return self.name.startswith(NEW)

    @property
    def run(self) -> str:
        """The sorted run that it belongs to. The files of one run hold separate ranges of keys."""
        words = _words(self.name)
        return words[3] if len(words) > 3 else self.name if self.is_new else PART

    @property
    def is_appended(self) -> bool:
        """Whether it is as a worker wrote it."""
        return self.run == self.name

    @property
    def states_rows(self) -> bool:
        """Whether its name gives its number of rows, as all do but those of the first release."""
        return len(_words(self.name)) > 2

    @property
    def epoch(self) -> int:
        """The epoch in which it was written. It is 0 if an earlier release, or another tool, wrote it."""
        fields = self.name.split(".")
        return int(fields[1]) if len(fields) == 4 and fields[1].isdecimal() else 0

    def is_tagged_by(self, sealer: Sealer | None, footer_sha256: str) -> bool:
        """Tell whether its name ends in the tag that this sealer gives to a file with this footer."""
        return self.name == tagged_name(
            self.table, self.name.partition(".")[0], self.epoch, footer_sha256, sealer
        )


def new_id() -> str:
    """Return an id for a file or a run."""
    return f"{time.time_ns():016x}{secrets.token_hex(4)}"


def tagged_name(table: str, stem: str, epoch: int, footer_sha256: str, sealer: Sealer | None) -> str:
    """Return the whole name of a file."""
    return f"{stem}.{epoch}.{tag(f'{table}/{stem}.{epoch} {footer_sha256}', sealer)}{SUFFIX}"


def count_rows(files: Iterable[TableFile]) -> int:
    """Return the rows in these files, as far as they are known."""
    return sum(file.rows or 0 for file in files)


def sorted_runs(files: Iterable[TableFile]) -> list[list[TableFile]]:
    """Return the files by run, the smallest run first."""
    runs: defaultdict[str, list[TableFile]] = defaultdict(list)
    for file in files:
        runs[file.run].append(file)
    return sorted(runs.values(), key=count_rows)


def _words(name: str) -> list[str]:
    return name.partition(".")[0].split("-")
