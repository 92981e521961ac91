"""The driver's side of a marking job: hand out the tasks, and all the work that follows from them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from coremark_pipelines.catalog.schemas import CopyStatus, marking_row
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import PageFacts
from coremark_pipelines.marking.work import (
    Assembly,
    Cleanup,
    FileTask,
    MarkingContext,
    PageRangeTask,
    ShardResult,
    SplitFile,
    Work,
    file_of,
    file_task_of,
    weight,
)
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.downloads import Download
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.upkeep.tidying import tidy

ROUND_SHARDS = 500  # after so many, their small files are merged while the marking goes on
LEFT_FILES = 16  # more small files than this, left by a killed job, are merged before anything is looked up


def _source_file(job: MarkingContext, work: Work) -> Download | None:
    if isinstance(work, Cleanup):
        return None
    task = file_task_of(work)
    only_hashing = len(task.hashes) == len(task.recipients) > 0  # it needs the source only if a copy is wrong
    return None if only_hashing or task.entry.refusal else (job.source / task.entry.name, task.entry.size)


def _look_up_hash(job: MarkingContext, content: bytes) -> None:
    """Fetch the rows that tell whether a source is one of our copies, so that the task need not wait."""
    job.catalog.recipient_of_file(hashlib.sha256(content).hexdigest())


def _mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Import the task where it runs: the driver has no use for the codecs and kernels."""
    from coremark_pipelines.marking.task import mark_shard

    return mark_shard(job, items)


class Driver:
    """Make it before planning, since it fixes the state of the tables that planning looks in."""

    def __init__(self, job: MarkingContext, runner: Runner) -> None:
        self._job, self._runner, self._journal = job, runner, Journal(job)
        self._split_files = _SplitFiles(self._fail)
        self.summary = self._journal.summary
        if sum(file.is_appended for file in job.catalog.issued.parts()) > LEFT_FILES:
            tidy(job.catalog, runner, wait=False, final=False)
        job.catalog.refresh()
        job.catalog.pin()  # planning and the workers look in the tables as they are now

    def mark(self, job: MarkingContext, tasks: Iterator[FileTask], tree: Tree) -> None:
        """Run the tasks, and all that follows from them."""
        backlog: Backlog[Work] = Backlog(tasks, weight, file_of)
        outcomes = self._runner.run(
            _mark_shard,
            job,
            backlog,
            needs=[tree.location],
            writes=[job.catalog.folder, *filter(None, [job.output])],
            secret=job.key is not None or job.opening.password is not None,
            reads=partial(_source_file, job),
            prepare=_look_up_hash if job.quotation_finder and job.catalog.folder.url else None,
        )
        merging: Future[None] | None = None
        shards = 0
        for outcome in outcomes:
            backlog.push(self._done(outcome) if isinstance(outcome, Done) else self._failed(outcome))
            shards += 1
            if merging and merging.done():
                merging = merging.result()
            if shards >= ROUND_SHARDS and not merging:
                merging, shards = self._runner.in_background(self._merge_small_files), 0
        self._journal.flush()
        self._record_markings()
        if merging:
            merging.result()

    def _record_markings(self) -> None:
        catalog = self._job.catalog
        used = {
            (name, each.strength, each.colluders, each.has_mark_id) for name, each in self._journal.markings
        }
        rows = [marking_row(*each) for each in sorted(used)]
        known = (
            catalog.readers["markings"].select(row["recipient"] for row in rows).to_pylist() if rows else []
        )
        pairs = {(row["recipient"], row["settings"]) for row in known}
        catalog.markings.append([row for row in rows if (row["recipient"], row["settings"]) not in pairs])

    def _merge_small_files(self) -> None:
        tidy(self._job.catalog, self._runner, wait=False, final=False)
        if self._job.receipt:
            self._job.receipt.update(self._job.catalog)

    def _done(self, done: Done[Work, ShardResult]) -> list[Work]:
        self.summary += done.result.summary
        self._journal.markings |= done.result.markings
        self._runner.progress.advance(done.result.finished)
        following = [work for split in done.result.split_files for work in self._split_files.begin(split)]
        for page_range, outcome in done.result.ranges:
            following += self._range_ended(page_range, outcome)
        for work in done.items:
            if isinstance(work, Assembly):
                following += self._split_files.assembly_ended(work)
        return following

    def _failed(self, failed: Failed[Work]) -> list[Work]:
        work = failed.item
        if isinstance(work, PageRangeTask):
            return self._range_ended(work, failed.reason)
        if isinstance(work, FileTask) and work.only_search:
            self._journal.add_unread(self._job.origin(work.entry), failed.reason)
        elif isinstance(work, FileTask):
            self._fail(work, failed.reason)
            self._runner.progress.advance(work.share)
            return [work.search()] if work.leads else []
        elif isinstance(work, Assembly):
            self._fail(work.task, failed.reason)
            return self._split_files.assembly_ended(work)
        return []

    def _fail(self, task: FileTask, reason: str) -> None:
        origin, recipients = self._job.origin(task.entry), self._job.among(task.recipients)
        self._journal.add_failure(origin, CopyStatus.ERROR, reason, recipients, left_over=task.replaces)

    def _range_ended(self, page_range: PageRangeTask, outcome: list[PageFacts] | str) -> list[Work]:
        self._runner.progress.advance(
            page_range.split.task.share * len(page_range.pages) / page_range.split.pages
        )
        return self._split_files.range_ended(page_range, outcome)


@dataclass
class _Unfinished:
    waiting: int  # ranges, and later assemblies
    pages: list[PageFacts] = field(default_factory=list)
    failure: tuple[int, str] | None = None  # the earliest page that failed, and why


class _SplitFiles:
    """The long files that are under way. Told of each item that ends, it returns the work that follows."""

    def __init__(self, fail: Callable[[FileTask, str], None]) -> None:
        self._fail = fail
        self._open: dict[str, _Unfinished] = {}

    def begin(self, split: SplitFile) -> list[Work]:
        ranges = split.ranges()
        self._open[split.token] = _Unfinished(len(ranges))
        return [*ranges]

    def range_ended(self, page_range: PageRangeTask, outcome: list[PageFacts] | str) -> list[Work]:
        """`outcome` is the range's pages, or why it failed. One failure means no copy at all."""
        split, state = page_range.split, self._open[page_range.split.token]
        state.waiting -= 1
        if isinstance(outcome, str):
            failure = page_range.pages.start, outcome
            state.failure = min(failure, state.failure or failure)
        else:
            state.pages += outcome
        if state.waiting:
            return []
        if state.failure:
            self._fail(split.task, state.failure[1])
            return [split.task.search(), *self._close(split)]
        pages, tasks = sorted(state.pages, key=lambda page: page.page), split.task.split()
        self._open[split.token] = _Unfinished(len(tasks))
        return [Assembly(split, task, pages) for task in tasks]

    def assembly_ended(self, assembly: Assembly) -> list[Work]:
        state = self._open[assembly.split.token]
        state.waiting -= 1
        return [] if state.waiting else self._close(assembly.split)

    def _close(self, split: SplitFile) -> list[Work]:
        del self._open[split.token]
        return [Cleanup(split.token)] if split.task.recipients else []
