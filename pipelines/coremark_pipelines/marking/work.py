"""What a marking job is, and the items that its work is cut into.

A file starts as one `FileTask` for each few recipients. A long one is then split: its `PageRangeTask`s
encode pages on any worker, its `Assembly`s join them into copies, and a `Cleanup` ends it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.marking.known_pages import KnownPages
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row

if TYPE_CHECKING:
    from coremark_pipelines.related.quoting import QuotationFinder

TASK_RECIPIENTS = 16  # few enough to balance; a worker joins neighbouring tasks and analyses once for all
JOINED_TASKS = 8  # at most; their encoded pages wait in a temporary file
LONG_PAGES = 12  # a file with more pages is split between workers
RANGE_PAGES = 4

_FIXED_BYTES = 20_000  # a file's fixed cost, as so many bytes of content
_COPY_COST = 0.3  # of one more copy, against decoding and analysing
_ASSEMBLY_COST = 0.1  # of joining encoded pages, against encoding them


@dataclass(frozen=True)
class Policy:
    """The settings with which copies are made."""

    strength: float = 1.0
    verify: bool = False
    strict: bool = False
    allow_marked: bool = False
    colluders: int = 1  # the most recipients who may compare their copies; 1 gives fair coins
    mark_id: bool = True  # false: strokes only shift, and the key alone reads nothing


@dataclass(frozen=True)
class MarkingContext:
    """All that a worker needs to know. Without a key, it only analyses."""

    source: Location  # a folder
    catalog: Catalog
    opening: OpenOptions
    key: Key | None = None
    output: Location | None = None
    recipients: tuple[Recipient, ...] = ()
    folders: tuple[str, ...] = ()  # one for each recipient
    policy: Policy = Policy()
    quotation_finder: QuotationFinder | None = None  # None if no copy had been issued when the job began

    @cached_property
    def known_pages(self) -> KnownPages:
        """The pages that are in the catalog, as far as this process knows."""
        return KnownPages(self.catalog)

    def copy_file(self, entry: Entry, recipient: int) -> Location:
        """Return where a recipient's copy goes."""
        assert self.output is not None
        return self.output / self.folders[recipient] / entry.name


@dataclass(frozen=True, slots=True)
class OutputConflict:
    """The document, from another source folder, whose copy lies where a new one would go."""

    source_root: str
    source_sha256: str


@dataclass(frozen=True, slots=True)
class FileTask:
    """Make one file's copies for some recipients."""

    entry: Entry
    recipients: tuple[int, ...] = ()  # indices into `MarkingContext.recipients`
    share: float = 1.0  # of the file's work, for the progress bar
    leads: bool = True  # one task of each file writes its `pages` rows and counts it
    replaces: bool = False  # something is already at one of its output paths
    conflicts: tuple[tuple[int, OutputConflict], ...] = ()
    hashes: tuple[tuple[int, str], ...] = ()  # of copies that look finished: made again only if they differ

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
    pages: list[Row] = field(repr=False)  # what the ranges found: see `pages.page_row`


@dataclass(frozen=True)
class Cleanup:
    """Delete a long file's staged pages."""

    token: str


Work = FileTask | PageRangeTask | Assembly | Cleanup


@dataclass
class ShardResult:
    """What a shard sends back to the driver: counts and small rows, never pixels."""

    summary: MarkingSummary
    split_files: list[SplitFile] = field(default_factory=list)  # tasks that turned out to be for long files
    # The pages of each range, or why it failed.
    ranges: list[tuple[PageRangeTask, list[Row] | str]] = field(default_factory=list)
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
