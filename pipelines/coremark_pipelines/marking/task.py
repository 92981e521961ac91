"""The task that a worker runs on a shard: from source files to catalog rows and published copies."""

from __future__ import annotations

import hashlib
import logging
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, islice

from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.documents import Document, DocumentError, NotADocument
from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.marking.batch import Copy
from coremark_pipelines.marking.journal import NO_MARKED_PAGE, Journal
from coremark_pipelines.marking.pages import AlreadyMarked, mark_page
from coremark_pipelines.marking.settings import too_few_carriers
from coremark_pipelines.marking.staging import Spool, bundles, fetch_staged, spooling, staged_files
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
from coremark_pipelines.runner.worker import OUT_OF_MEMORY, heartbeat, storing
from coremark_pipelines.sources import Source, file_hash, opened
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.tables import Row

log = logging.getLogger(__name__)


def mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Do a shard's work, and write all that comes of it."""
    worker = _ShardWorker(job)
    for _, related in groupby(items, lambda work: (type(work), file_of(work))):
        with ExitStack() as open_files:
            worker.work_on(related, open_files)
    storing()
    worker.journal.flush()
    return worker.result


class _ShardWorker:
    def __init__(self, job: MarkingContext) -> None:
        self.job, self.journal = job, Journal(job)
        self.result = ShardResult(self.journal.summary)
        self._source: Source | None = None

    def work_on(self, related: Iterator[Work], open_files: ExitStack) -> None:
        """Do neighbouring items of one kind and one file, which is opened once for them all."""
        self._source, self._open_files = None, open_files
        for work in related:
            if isinstance(work, FileTask):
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
        try:
            source = self._open(task)
        except Exception as error:
            status = CopyStatus.SKIPPED if isinstance(error, NotADocument) else CopyStatus.ERROR
            self.journal.add_failure(task, status, _reason(error))
            return
        task = self._without_conflicts(task, source)
        if self.job.key is not None and not task.recipients:
            return
        document = source.document
        with spooling() as spool:
            try:
                self._refuse_own_copy(source)
                if self.job.quotation_finder and source.is_pdf:
                    held = self.job.quotation_finder.within_pdf(source.file, self.job.opening)
                    self.journal.add_quotations(task, source.sha256, None, held)
                if document.page_count > LONG_PAGES:
                    self.result.split_files.append(
                        SplitFile(task, secrets.token_hex(8), document.page_count, source.sha256)
                    )
                    self.result.finished -= task.share
                    return
                mark = partial(mark_page, self.job, self.journal, document)
                pages = [mark(index, task.recipients, spool.keep) for index in range(document.page_count)]
            except Exception as error:
                self._record_refused_quotations(task, source.sha256, error)
                self.journal.add_failure(task, CopyStatus.ERROR, _reason(error), task.recipients)
                return
            if self._record(task, source, pages):
                self._make_copies(task, task.recipients, source, pages, spool)

    def _encode(self, page_range: PageRangeTask) -> None:
        task = page_range.split.task
        try:
            mark = partial(mark_page, self.job, self.journal, self._reopen(page_range.split).document)
            with spooling() as spool:
                pages = [mark(index, task.recipients, spool.keep) for index in page_range.pages]
                for file, content in staged_files(self.job.catalog.staging, page_range, spool):
                    self.journal.add_staged(file, content)
            self.result.ranges.append((page_range, pages))
        except Exception as error:
            self._record_refused_quotations(task, page_range.split.sha256, error)
            self.result.ranges.append((page_range, _reason(error)))

    def _record_refused_quotations(self, task: FileTask, sha256: str, error: Exception) -> None:
        """A document that is refused for what it quotes stays in the archive, and can leak from there."""
        if isinstance(error, AlreadyMarked):
            self.journal.add_quotations(task, sha256, error.page, error.quotations)

    def _assemble(self, assembly: Assembly) -> None:
        task = assembly.task
        try:
            source = self._reopen(assembly.split)
        except Exception as error:
            self.journal.add_failure(task, CopyStatus.ERROR, _reason(error), task.recipients)
            return
        if not self._record(task, source, assembly.pages):
            return
        for bundle in bundles(task):
            with spooling() as spool:
                try:
                    fetch_staged(self.job.catalog.staging, assembly.split, bundle, spool)
                except DocumentError as error:
                    self.journal.add_failure(task, CopyStatus.ERROR, str(error), bundle)
                    continue
                self._make_copies(task, bundle, source, assembly.pages, spool)

    def _record(self, task: FileTask, source: Source, pages: list[Row]) -> bool:
        """Record a document's pages, and tell whether copies of it may be made."""
        self.journal.add_document(task, source.sha256, pages, _warning(self.job, source, pages))
        if self.job.policy.strict and not any(page["status"] == CopyStatus.MARKED for page in pages):
            self._withhold(task, f"withheld by --strict: {NO_MARKED_PAGE} ({pages[0]['reason']})")
            return False
        return True

    def _make_copies(
        self, task: FileTask, recipients: tuple[int, ...], source: Source, pages: list[Row], spool: Spool
    ) -> None:
        """Make each recipient's copy from its encoded pages."""
        warning = _warning(self.job, source, pages)
        unchecked: Document | None = source.document  # an outside decoder compares one copy with its source
        for recipient in recipients:
            heartbeat()
            try:
                content = source.document.assemble(spool.parts(recipient))
                rows = pages
                if self.job.policy.verify:
                    rows, unchecked = self._read_back(task, recipient, content, pages, unchecked), None
            except Exception as error:
                self.journal.add_failure(task, CopyStatus.ERROR, _reason(error), [recipient])
                continue
            sha256 = hashlib.sha256(content).hexdigest()
            self.journal.add_copy(Copy(task, recipient, content, sha256, source.sha256, rows, warning))

    def _read_back(
        self, task: FileTask, recipient: int, content: bytes, pages: list[Row], source: Document | None
    ) -> list[Row]:
        from coremark_pipelines.marking.verify import read_back  # only --verify pays for loading the readers

        who = self.job.recipients[recipient]
        return read_back(self.job, task.entry.label, who, content, pages, self.journal.reference, source)

    def _withhold(self, task: FileTask, reason: str) -> None:
        if task.replaces:  # a run without --strict has passed it through
            for recipient in task.recipients:
                self.job.copy_file(task.entry, recipient).remove()
        self.journal.add_failure(replace(task, replaces=False), CopyStatus.ERROR, reason, task.recipients)

    def _without_intact(self, task: FileTask) -> FileTask:
        """Leave out the copies that still have their recorded hash. Planning saw only their sizes."""
        intact, summary = set(), self.journal.summary
        for index, sha256 in task.hashes:
            with suppress(FileNotFoundError), self.job.copy_file(task.entry, index).open() as file:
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
            self.journal.add_failure(replace(task, replaces=False), CopyStatus.ERROR, reason, [index])
        return replace(task, recipients=tuple(index for index in task.recipients if index not in taken))

    def _refuse_own_copy(self, source: Source) -> None:
        if self.job.key is None or self.job.policy.allow_marked:
            return
        if recipient := self.job.catalog.recipient_of_file(source.sha256):
            raise AlreadyMarked(f"it is the copy that was made for {recipient}")

    def _open(self, task: FileTask, sha256: str | None = None) -> Source:
        if self._source is None:
            self._source = self._open_files.enter_context(
                opened(self.job.source, task.entry, self.job.opening, sha256)
            )
        return self._source

    def _reopen(self, split: SplitFile) -> Source:
        """Open a long file again. Pages of two versions of it must never meet in one copy."""
        entry = split.task.entry
        current = self._source or look_up(self.job.source, entry.name) == entry
        if not current:
            raise DocumentError("it changed while the job ran: run it again")
        return self._open(split.task, split.sha256)


def _warning(job: MarkingContext, source: Source, pages: list[Row]) -> str | None:
    """Return what the owner should know of a file that was marked, such as text that bears no mark."""
    warnings = list(source.document.warnings)
    if partly := [page for page in pages if page["caveat"]]:
        others = f" (and {len(partly) - 1:,} more)" if len(partly) > 1 else ""
        warnings.append(f"page {partly[0]['page']}{others}: {partly[0]['caveat']}")
    if short := too_few_carriers(job, pages):
        warnings.append(short)
    return "; ".join(warnings) or None


def _reason(error: Exception) -> str:
    """Return what to tell of one file's failure. Raise again what is the whole job's."""
    if isinstance(error, CoreMarkError):
        raise error
    if isinstance(error, DocumentError | NotADocument):
        return str(error)
    return OUT_OF_MEMORY if isinstance(error, MemoryError) else describe(error)
