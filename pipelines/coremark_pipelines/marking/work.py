"""What a marking job is, and the items that its work is cut into.

A file starts as one `FileTask` for each few recipients. A long one is then split: its `PageRangeTask`s
encode pages on any worker, its `Assembly`s join them into copies, and a `Cleanup` ends it.
If a page fails or a worker dies, a task that only searches the file follows, since it stays in the archive.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import BinaryIO, Self

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Receipt
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.marking.marker import Destination, Marker, Origin, PageFacts, copy_name
from coremark_pipelines.marking.settings import Handling, Marking
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.sources import open_file
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location

TASK_RECIPIENTS = 16  # few enough to balance; a worker joins neighbouring tasks and analyses once for all
JOINED_TASKS = 8  # at most; their encoded pages wait in a temporary file
LONG_PAGES = 12  # a file with more pages is split between workers
RANGE_PAGES = 4

_FIXED_BYTES = 20_000  # a file's fixed cost, as so many bytes of content
_COPY_COST = 0.3  # of one more copy, against decoding and analysing
_ASSEMBLY_COST = 0.1  # of joining encoded pages, against encoding them


@dataclass(frozen=True, kw_only=True)
class MarkingContext(Marker):
    """All that a worker needs to know: how to mark, what, and for whom."""

    source: Location  # a folder
    output: Location | None = None
    receipt: Receipt | None = None
    recipients: tuple[Recipient, ...] = ()
    folders: tuple[str, ...] = ()  # one for each recipient

    def origin(self, entry: Entry) -> Origin:
        """Return a listed file's place, as the tables say it."""
        return Origin(str(self.source), entry.label, entry.stamp)

    def open(self, entry: Entry, *, whole: bool) -> BinaryIO:
        """Open a listed file. Raises NotADocument or DocumentError."""
        if entry.refusal:
            status, reason = entry.refusal
            raise NotADocument(reason) if status == "skipped" else DocumentError(reason)
        return open_file(self.source, entry, whole=whole)

    def among(self, indices: Iterable[int]) -> list[Recipient]:
        """Return the recipients that a task names by their indices."""
        return [self.recipients[index] for index in indices]

    def destination(self, task: FileTask, recipient: int) -> Destination:
        """Return where a recipient's copy goes."""
        assert self.output is not None
        return Destination(
            self.output, f"{self.folders[recipient]}/{task.copy_name}", task.replaces, self.receipt
        )


@dataclass(frozen=True, slots=True)
class OutputConflict:
    """The document, from another source folder, whose copy lies where a new one would go."""

    source_root: str
    source_sha256: str


@dataclass(frozen=True, slots=True)
class FileTask:
    """Make one file's copies for some recipients."""

    entry: Entry
    handling: Handling
    recipients: tuple[int, ...] = ()  # indices into `MarkingContext.recipients`
    marking: Marking | None = None  # see `Source.marking`
    share: float = 1.0  # of the file's work, for the progress bar
    leads: bool = True  # one task of each file writes its `pages` rows and counts it
    replaces: bool = False  # something is already at one of its output paths
    conflicts: tuple[tuple[int, OutputConflict], ...] = ()
    hashes: tuple[tuple[int, str], ...] = ()  # of copies that look finished: made again only if they differ
    only_search: bool = False  # it makes no copy, and records what the file can show

    @property
    def copy_name(self) -> str:
        return copy_name(self.entry.name, converted=self.handling.convert)

    def search(self) -> FileTask:
        """Return the task that only searches this one's file."""
        return FileTask(self.entry, self.handling, share=0.0, leads=False, only_search=True)

    @classmethod
    def join(cls, tasks: list[Self]) -> Self:
        """Return one task for the recipients of several, all of the same file."""
        return replace(
            tasks[0],
            recipients=tuple(index for task in tasks for index in task.recipients),
            share=sum(task.share for task in tasks),
            leads=any(task.leads for task in tasks),
            replaces=any(task.replaces for task in tasks),
            conflicts=tuple(pair for task in tasks for pair in task.conflicts),
            hashes=tuple(pair for task in tasks for pair in task.hashes),
        )

    def split(self) -> list[Self]:
        """Return the same work as tasks of the usual size."""
        if len(self.recipients) <= TASK_RECIPIENTS:
            return [self]
        tasks = []
        for start in range(0, len(self.recipients), TASK_RECIPIENTS):
            some = self.recipients[start : start + TASK_RECIPIENTS]
            share, leads = self.share * len(some) / len(self.recipients), self.leads and not start
            conflicts = tuple(pair for pair in self.conflicts if pair[0] in some)
            hashes = tuple(pair for pair in self.hashes if pair[0] in some)
            task = replace(self, recipients=some, share=share, leads=leads)
            tasks.append(replace(task, conflicts=conflicts, hashes=hashes))
        return tasks


@dataclass(frozen=True)
class SplitFile:
    """A task for a long file."""

    task: FileTask
    token: str  # names its folder in the catalog's staging area
    pages: int
    sha256: str
    conversion: str | None  # see `Source.conversion`

    def ranges(self) -> list[PageRangeTask]:
        starts = range(0, self.pages, RANGE_PAGES)
        return [PageRangeTask(self, range(start, min(start + RANGE_PAGES, self.pages))) for start in starts]


@dataclass(frozen=True)
class PageRangeTask:
    """Analyse some pages of a long file, and stage them encoded for each recipient."""

    split: SplitFile
    pages: range  # from 0


@dataclass(frozen=True)
class Assembly:
    """Join a long file's staged pages into copies, for some of the file's recipients."""

    split: SplitFile
    task: FileTask
    pages: list[PageFacts] = field(repr=False)  # what the ranges found


@dataclass(frozen=True)
class Cleanup:
    """Delete a long file's staged pages."""

    token: str


Work = FileTask | PageRangeTask | Assembly | Cleanup


@dataclass
class ShardResult:
    """What a shard sends back to the driver: counts and small rows, never pixels."""

    summary: MarkingSummary
    markings: set[tuple[str, Marking]]  # see `Journal.markings`
    split_files: list[SplitFile] = field(default_factory=list)  # tasks that turned out to be for long files
    # The pages of each range, or why it failed.
    ranges: list[tuple[PageRangeTask, list[PageFacts] | str]] = field(default_factory=list)
    finished: float = 0.0  # files, from tasks that were not split


def file_task_of(work: FileTask | PageRangeTask | Assembly) -> FileTask:
    """Return the task that an item is part of."""
    return (
        work
        if isinstance(work, FileTask)
        else work.split.task
        if isinstance(work, PageRangeTask)
        else work.task
    )


def weight(work: Work) -> float:
    """Estimate an item's cost from its file's size and its number of copies."""
    if isinstance(work, Cleanup):
        return _FIXED_BYTES
    task = file_task_of(work)
    size, copies = task.entry.size, _COPY_COST * len(task.recipients)
    if isinstance(work, PageRangeTask):
        return (size / work.split.pages + _FIXED_BYTES) * len(work.pages) * (1 + copies)
    if isinstance(work, Assembly):
        return (size + _FIXED_BYTES * work.split.pages) * copies * _ASSEMBLY_COST + _FIXED_BYTES
    return (size + _FIXED_BYTES) * (task.leads + copies)


def file_of(work: Work) -> str:
    """Return a name that all the items of one file share."""
    return f"/{work.token}" if isinstance(work, Cleanup) else file_task_of(work).entry.name
