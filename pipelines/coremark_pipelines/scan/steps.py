"""The units of a scan's work, what comes of them, and what every worker is told once.

Each file begins as one step. A worker traces up to `SHORT_PAGES` pages in a step, and hands what is
beyond that back as further steps: the parts of a container, its staged members, the pages of a document.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from coremark_pipelines.containers import Member, Position
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Results
from coremark_pipelines.scan.handover import Staging
from coremark_pipelines.scan.new_pages import Generation
from coremark_pipelines.scan.outcomes import Findings, ReadPage, SuspectResult
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location
from coremark_pipelines.tracing.examining import Tracer

SHORT_PAGES = 4  # a document with more is read page by page, by any number of workers
PHOTO_BYTES = 4_000_000  # a 12 MP photo: three times the work of a small screenshot
CONCLUDING_PAGES = 0.05  # judging and recording a page, as a share of reading it

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """A mapping that keeps its most recently used values. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: OrderedDict[Hashable, _Value] = OrderedDict()

    def get(self, key: Hashable) -> _Value | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Hashable, value: _Value) -> None:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                self._values.popitem(last=False)

    def fetch(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value of a key, and make it if it is missing."""
        if (value := self.get(key)) is None:
            self.put(key, value := make())
        return value


class Duplicates:
    """What a worker remembers of the documents that it has traced, so that it traces none twice."""

    def __init__(self) -> None:
        self.findings: Recent[Findings] = Recent(50_000)  # by hash, once their evidence is written
        self.pages: Recent[list[ReadPage]] = Recent(8)  # by hash, for files with evidence of their own
        self.earlier: Recent[Mapping[str, Findings]] = Recent(2)  # by path: its members' findings, by hash

    def __reduce__(self) -> tuple[type[Duplicates], tuple[()]]:
        return Duplicates, ()


@dataclass(frozen=True)
class Basis:
    """All that findings depend on, besides the suspect."""

    options: str  # a digest of them, and of the release
    records: str  # and of who was given what, and all else in the catalogs
    generation: Generation  # of the pages that a suspect can be found among

    def __str__(self) -> str:
        return f"{self.options}-{self.records}-{self.generation.number}"


@dataclass(frozen=True)
class ScanContext:
    """One scan's settings. They hold the keys."""

    suspects: Location  # a folder
    results: Results
    tracer: Tracer
    opening: OpenOptions
    basis: Basis
    duplicates: Duplicates = field(default_factory=Duplicates)  # it travels empty

    @property
    def staging(self) -> Staging:
        return Staging(self.results.staging, self.tracer.keys[0], str(self.basis))

    def folder_of(self, file: StoredFile) -> Location:
        """Return the folder that a stored file's entry is relative to."""
        return self.results.staging / "members" if file.staged else self.suspects


@dataclass(frozen=True)
class StoredFile:
    """A document that any worker can open: a file in SUSPECTS, or one that was staged in the results."""

    entry: Entry
    staged: bool
    kind: str  # as `containers.Leaf` has it


@dataclass(frozen=True)
class OpenedSuspect:
    """A suspect document that has been opened and counted."""

    sha256: str  # of the suspect's own bytes, also where its pages are the stills of a film
    pages: int
    label: str  # of a file in SUSPECTS, which has evidence of its own; empty for a member
    frames: tuple[tuple[int, float], ...] | None = None  # of a film: each page's frame number and time
    film_damage: str | None = None
    film_unread: str | None = None

    @property
    def key(self) -> tuple[str, str]:
        """Documents with the same key have the same findings."""
        return self.sha256, self.label

    def page_number(self, index: int) -> int:
        """Return what the findings call a page that is counted from 0."""
        return index + 1 if self.frames is None else self.frames[index][0]


@dataclass(frozen=True, kw_only=True)
class Walk:
    """A step that opens a file in SUSPECTS, and goes through all that it holds."""

    entry: Entry
    unpacked: int = 0  # bytes, by the file's steps that have finished
    members: int = 0  # that those steps have found
    seen_before: bool = False  # an earlier scan has traced many of its members
    crashed: str | None = None  # why the first attempt failed; this one gives each member its own step

    @property
    def name(self) -> object:
        """What tells this step from the file's others."""
        return None


@dataclass(frozen=True, kw_only=True)
class WalkPart(Walk):
    """A step that goes through some of the members of a container."""

    number: int
    part: tuple[Member, ...]

    @property
    def name(self) -> object:
        return self.number


@dataclass(frozen=True, kw_only=True)
class WalkStored(Walk):
    """A step that takes up a document which another step has come across, once or many times."""

    file: StoredFile
    sha256: str
    positions: tuple[Position, ...]
    pages_done: bool = False  # only what it holds beside its pages is left

    @property
    def name(self) -> object:
        return self.sha256, self.positions[0].member, self.pages_done


@dataclass(frozen=True)
class OnePage:
    """A step that reads a page of a long document, and stages the reading."""

    document: OpenedSuspect
    file: StoredFile
    index: int  # from 0


@dataclass(frozen=True)
class Conclusion:
    """A step that decides on a long document, once all its pages are read."""

    document: OpenedSuspect
    errors: dict[int, str] = field(default_factory=dict)  # by index


@dataclass(frozen=True)
class LongDocument:
    """A document that a walk has left to be read page by page."""

    document: OpenedSuspect
    file: StoredFile
    position: Position
    has_appendix: bool  # which is walked once the pages are decided on


@dataclass
class Walked:
    """What came of a walk."""

    results: list[SuspectResult] = field(default_factory=list)
    parts: list[tuple[Member, ...]] = field(default_factory=list)
    staged: list[WalkStored] = field(default_factory=list)
    long: list[LongDocument] = field(default_factory=list)
    unpacked: int = 0  # bytes


Step = Walk | OnePage | Conclusion
# Of a walk; of a conclusion; and of a page, which is its error if it had one.
Outcome = Walked | Findings | str | None


def weight(step: Step) -> float:
    """Estimate a step's work, in pages."""
    if isinstance(step, Conclusion):
        return step.document.pages * CONCLUDING_PAGES
    if isinstance(step, OnePage):
        return 1.0
    if isinstance(step, WalkPart):
        return max(sum(map(member_weight, step.part)), 0.5)
    size = step.file.entry.size if isinstance(step, WalkStored) else step.entry.size
    return min(SHORT_PAGES, 0.5 + size / PHOTO_BYTES)


def member_weight(member: Member) -> float:
    """Guess at a member's work, in pages. Small ones are mostly icons and text, and so is most mail."""
    picture_bytes = 256_000 if member.internal else 16_000
    return min(max((picture_bytes if member.size is None else member.size) / picture_bytes, 1 / 64), 1.0)


def group(step: Step) -> object:
    """Once a page has brought its worker down, the document's other unread pages are given up too."""
    if isinstance(step, Walk):
        return step.entry.name, step.name, step.crashed
    return step.document.key, isinstance(step, Conclusion)
