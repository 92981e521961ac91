"""The task that a worker runs on a shard: from source files to catalog rows and published copies."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import groupby, islice

from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.marking.document_marking import (
    NothingToMark,
    make_copies,
    mark_document,
    mark_pages,
    record_document,
    screened,
)
from coremark_pipelines.marking.intake import Source
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Copy, FailedCopy
from coremark_pipelines.marking.screening import screen_file
from coremark_pipelines.marking.staging import bundles, fetch_staged, spooling, staged_files
from coremark_pipelines.marking.work import (
    JOINED_TASKS,
    LONG_PAGES,
    Assembly,
    Cleanup,
    FileTask,
    MarkingContext,
    PageRangeTask,
    ShardResult,
    SplitFile,
    Work,
    file_of,
)
from coremark_pipelines.runner.worker import OUT_OF_MEMORY, storing
from coremark_pipelines.sources import CHANGED, DELETED, file_hash
from coremark_pipelines.storage.listing import look_up

log = logging.getLogger(__name__)


def mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Do a shard's work, and write all that comes of it."""
    worker = _ShardWorker(job)
    for _, related in groupby(items, _kind_and_file):
        with ExitStack() as open_files:
            worker.work_on(related, open_files)
    storing()
    worker.journal.flush()
    return worker.result


def _kind_and_file(work: Work) -> tuple[type, bool, str]:
    return type(work), isinstance(work, FileTask) and work.only_search, file_of(work)


class _ShardWorker:
    def __init__(self, job: MarkingContext) -> None:
        self.job, self.journal = job, Journal(job)
        self.result = ShardResult(self.journal.summary, self.journal.markings)
        self._source: Source | None = None

    def work_on(self, related: Iterator[Work], open_files: ExitStack) -> None:
        """Do neighbouring items of one kind and one file, which is opened once for them all."""
        self._source, self._open_files = None, open_files
        for work in related:
            if isinstance(work, FileTask) and work.only_search:
                self._search(work)
            elif isinstance(work, FileTask):
                more = [each for each in islice(related, JOINED_TASKS - 1) if isinstance(each, FileTask)]
                self._mark_file(FileTask.join([work, *more]) if more else work)
            elif isinstance(work, PageRangeTask):
                self._encode(work)
            elif isinstance(work, Assembly):
                self._assemble(work)
            elif isinstance(work, Cleanup):
                (self.job.catalog.staging / work.token).remove_tree()

    def _mark_file(self, task: FileTask) -> None:
        self.result.finished += task.share
        log.debug("Opening %s.", task.entry.label)
        if task.hashes and not (task := self._without_intact(task)).recipients:
            return
        job, journal, source = self.job, self.journal, None
        try:
            source = self._open(task)
            if not source.problem:
                task = self._without_conflicts(task, source)
                if job.output and not task.recipients:
                    self._search(task)
                    return
            if source.problem or source.document.page_count <= LONG_PAGES:
                recipients = job.among(task.recipients)
                self._deliver(task, mark_document(job, journal, source, recipients, leads=task.leads))
                return
            with screened(job, journal, source):
                split = SplitFile(
                    task, secrets.token_hex(8), source.document.page_count, source.sha256, source.conversion
                )
            self.result.split_files.append(split)
            self.result.finished -= task.share
        except Exception as error:
            if source is None:
                self._unread(task, error)
            self._fail(task, error, task.recipients if source and not source.problem else None)

    def _search(self, task: FileTask) -> None:
        """Record what a file can show, although no copy is made of it."""
        try:
            source = self._open(task)
            catalogued = not source.problem and self.job.has_catalogued(source.origin)
            screen_file(self.job, self.journal, source, pages_catalogued=catalogued)
        except Exception as error:
            self._unread(task, error)

    def _unread(self, task: FileTask, error: Exception) -> None:
        if (reason := _reason(error)) != DELETED and not isinstance(error, NotADocument):
            self.journal.add_unread(self.job.origin(task.entry), reason)

    def _encode(self, page_range: PageRangeTask) -> None:
        job, split = self.job, page_range.split
        try:
            source, recipients = self._reopen(split), job.among(split.task.recipients)
            with spooling() as spool:
                pages = mark_pages(job, self.journal, source, page_range.pages, recipients, spool)
                source.kept.save(self.journal)
                for file, content in staged_files(job, page_range, spool):
                    self.journal.add_staged(file, content)
            self.result.ranges.append((page_range, pages))
        except Exception as error:
            self.result.ranges.append((page_range, _reason(error)))

    def _assemble(self, assembly: Assembly) -> None:
        job, journal, task = self.job, self.journal, assembly.task
        try:
            source = self._reopen(assembly.split)
            document = record_document(job, journal, source, assembly.pages, leads=task.leads)
        except Exception as error:
            self._fail(task, error, task.recipients)
            return
        for bundle in bundles(task):
            with spooling() as spool:
                try:
                    fetch_staged(job, assembly.split, bundle, spool)
                except DocumentError as error:
                    self._fail(task, error, bundle)
                else:
                    self._deliver(task, make_copies(job, journal, source, document, job.among(bundle), spool))

    def _deliver(self, task: FileTask, copies: Iterable[Copy | FailedCopy]) -> None:
        indices = {self.job.recipients[index].name: index for index in task.recipients}
        for copy in copies:
            index = indices[copy.recipient.name]
            if isinstance(copy, Copy):
                self.journal.add_copy(copy, self.job.destination(task, index))
            else:
                self._fail(task, copy.error, [index])

    def _fail(self, task: FileTask, error: Exception, indices: Iterable[int] | None) -> None:
        """Record that some recipients get no copy. None stands for a file that cannot be opened at all."""
        reason, left_over = _reason(error), task.replaces
        if left_over and isinstance(error, NothingToMark):  # a run without --strict has passed it through
            for index in task.recipients:
                self.job.destination(task, index).file.remove()
            left_over = False
        status = CopyStatus.SKIPPED if isinstance(error, NotADocument) else CopyStatus.ERROR
        recipients = None if indices is None else self.job.among(indices)
        self.journal.add_failure(self.job.origin(task.entry), status, reason, recipients, left_over=left_over)

    def _without_intact(self, task: FileTask) -> FileTask:
        """Leave out the copies that still have their recorded hash. Planning saw only their sizes."""
        intact, summary = set(), self.journal.summary
        for index, sha256 in task.hashes:
            with suppress(FileNotFoundError), self.job.destination(task, index).file.open() as file:
                if file_hash(file) == sha256:
                    intact.add(index)
                    continue
            summary.copies_up_to_date -= 1
            name = self.job.recipients[index].name
            summary.warnings.add(task.entry.label, f"the file in {name}'s folder was not their copy")
        left = tuple(index for index in task.recipients if index not in intact)
        return replace(task, recipients=left, replaces=task.replaces or len(intact) < len(task.hashes))

    def _without_conflicts(self, task: FileTask, source: Source) -> FileTask:
        """Fail the copies that would overwrite those of another document. A moved archive is no other."""
        taken = {index: other for index, other in task.conflicts if other.source_sha256 != source.sha256}
        for index, other in taken.items():
            reason = (
                f"its output path holds a copy of another document, from {other.source_root}: "
                "choose another OUTPUT, or delete that copy"
            )
            self._fail(replace(task, replaces=False), DocumentError(reason), [index])
        return replace(task, recipients=tuple(index for index in task.recipients if index not in taken))

    def _open(self, task: FileTask, split: SplitFile | None = None) -> Source:
        if self._source is None:
            job, entry = self.job, task.entry
            # Of a file that is too large, the header is enough to say what it is.
            file = job.open(entry, whole=entry.size <= job.opening.limits.max_file_bytes)
            known = (split.sha256, split.conversion) if split else ()
            self._source = self._open_files.enter_context(
                Source(job, job.origin(entry), file, task.handling, *known)
            )
            self._source.marking = task.marking
        return self._source

    def _reopen(self, split: SplitFile) -> Source:
        """Open a long file again. Pages of two versions of it must never meet in one copy."""
        is_open, entry = self._source is not None, split.task.entry
        source = self._open(split.task, split)
        if not is_open and look_up(self.job.source, entry.name) != entry:
            self._source = None
            raise DocumentError(CHANGED)
        return source


def _reason(error: Exception) -> str:
    """Return what to tell of one file's failure. Raise again what is the whole job's."""
    if isinstance(error, CoreMarkError):
        raise error
    if isinstance(error, DocumentError | NotADocument):
        return str(error)
    return OUT_OF_MEMORY if isinstance(error, MemoryError) else describe(error)
