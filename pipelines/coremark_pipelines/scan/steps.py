"""The units of a scan's work, and what every worker is told once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Self

from coremark_core.matching import Candidate
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import Index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Results
from coremark_pipelines.scan.staging import Staging
from coremark_pipelines.scan.verdict import Rules
from coremark_pipelines.sources import Source, opened
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location

SHORT_PAGES = 4  # a file with more is read page by page, by any number of workers
PHOTO_BYTES = 4_000_000  # a 12 MP photo: three times the work of a small screenshot
CONCLUDING_PAGES = 0.05  # judging and recording a page, as a share of reading it

Found = Mapping[int, Sequence[Candidate]]  # by page, where the index has been searched already


@dataclass(frozen=True)
class ScanContext:
    """One scan's settings. They hold the key."""

    suspects: Location  # a folder
    results: Results
    catalog: Catalog | None
    index: Index | None
    rules: Rules
    opening: OpenOptions
    basis: str  # a digest of all else that findings depend on

    @property
    def staging(self) -> Staging:
        return Staging(self.results.staging, self.rules.key, self.basis)


@dataclass(frozen=True)
class WholeFile:
    """A file that has not been opened yet."""

    entry: Entry
    found: Found = field(default_factory=dict)


@dataclass(frozen=True)
class LongFile:
    """A file that turned out to be long. As a step, it is concluded once all its pages are read."""

    entry: Entry
    sha256: str
    pages: int
    errors: dict[int, str] = field(default_factory=dict)  # by page

    def split(self, found: Found) -> list[OnePage]:
        pages = range(1, self.pages + 1)
        return [OnePage(self.entry, self.sha256, page, found.get(page)) for page in pages]


@dataclass(frozen=True)
class OnePage:
    """A page of a long file."""

    entry: Entry
    sha256: str
    page: int  # from 1
    candidates: Sequence[Candidate] | None


Step = WholeFile | OnePage | LongFile


def weight(step: Step) -> float:
    """Estimate a step's work, in pages."""
    if isinstance(step, LongFile):
        return step.pages * CONCLUDING_PAGES
    if isinstance(step, OnePage):
        return 1.0
    return min(SHORT_PAGES, 0.5 + step.entry.size / PHOTO_BYTES)


def group(step: Step) -> tuple[str, bool]:
    """Once a page has brought its worker down, the file's other unread pages are given up too."""
    return step.entry.name, isinstance(step, LongFile)


class Opener:
    """Opens suspects, and keeps the last one open, since a shard's pages mostly come from one file."""

    def __init__(self, scan: ScanContext) -> None:
        self._scan, self._stack = scan, ExitStack()
        self._last: tuple[Entry, Source] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def open(self, step: WholeFile | OnePage) -> Source:
        """Return a step's file. Raises NotADocument or DocumentError."""
        if self._last is None or self._last[0] != step.entry:
            self._last = None
            self._stack.close()
            sha256 = step.sha256 if isinstance(step, OnePage) else None
            file = opened(self._scan.suspects, step.entry, self._scan.opening, sha256)
            self._last = step.entry, self._stack.enter_context(file)
        return self._last[1]
