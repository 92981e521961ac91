"""The task that a worker runs on a shard: from source files to catalog rows and published copies."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, islice

from coremark_pipelines.catalog.schemas import Status
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.marking.journal import NO_MARKED_PAGE, Copy, Journal
from coremark_pipelines.marking.pages import AlreadyMarked, mark_page
from coremark_pipelines.marking.parts import spooling, stage, staged_parts
from coremark_pipelines.marking.work import (
    JOINED_ORDERS,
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
from coremark_pipelines.runner.worker import OUT_OF_MEMORY, heartbeat
from coremark_pipelines.sources import Source, file_hash, opened
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.tables import Row


def mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Do a shard's work, and write all that comes of it."""
    worker = _ShardWorker(job)
    for _, related in groupby(items, lambda work: (type(work), file_of(work))):
        with ExitStack() as open_files:
            worker.work_on(related, open_files)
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
                more = [each for each in islice(related, JOINED_ORDERS - 1) if isinstance(each, FileTask)]
                self._fill(FileTask.join([work, *more]) if more else work)
            elif isinstance(work, PageRangeTask):
                self._encode(work)
            elif isinstance(work, Assembly):
                self._assemble(work)
            elif isinstance(work, Cleanup):
                (self.job.catalog.staging / work.token).remove_tree()

    def _fill(self, order: FileTask) -> None:
        self.result.finished += order.share
        if order.hashes and not (order := self._without_intact(order)).recipients:
            return
        try:
            source = self._open(order)
        except Exception as error:
            status = Status.SKIPPED if isinstance(error, NotADocument) else Status.ERROR
            self.journal.add_failure(order, status, _reason(error))
            return
        order = self._without_occupied(order, source)
        if self.job.key is not None and not order.recipients:
            return
        document = source.document
        with spooling() as spool:
            try:
                self._refuse_own_copy(source)
                if document.page_count > LONG_PAGES:
                    self.result.spreads.append(
                        SplitFile(order, secrets.token_hex(8), document.page_count, source.sha256)
                    )
                    self.result.finished -= order.share
                    return
                mark = partial(mark_page, self.job, self.journal, document)
                pages = [mark(index, order.recipients, spool.keep) for index in range(document.page_count)]
            except Exception as error:
                self.journal.add_failure(order, Status.ERROR, _reason(error), order.recipients)
                return
            self._finish(order, source, pages, spool.parts)

    def _encode(self, span: PageRangeTask) -> None:
        order = span.spread.order
        try:
            mark = partial(mark_page, self.job, self.journal, self._reopen(span.spread).document)
            with spooling() as spool:
                pages = [mark(index, order.recipients, spool.keep) for index in span.pages]
                stage(self.job.catalog.staging, span, spool)
            self.result.spans.append((span, pages))
        except Exception as error:
            self.result.spans.append((span, _reason(error)))

    def _assemble(self, assembly: Assembly) -> None:
        order = assembly.order
        try:
            source = self._reopen(assembly.spread)
        except Exception as error:
            self.journal.add_failure(order, Status.ERROR, _reason(error), order.recipients)
            return
        self._finish(
            order, source, assembly.pages, partial(staged_parts, self.job.catalog.staging, assembly.spread)
        )

    def _finish(
        self, order: FileTask, source: Source, pages: list[Row], parts: Callable[[int], Iterable[bytes]]
    ) -> None:
        """Make each recipient's copy from its encoded pages."""
        job, warning = self.job, _warning(source, pages)
        if order.leads:
            self.journal.add_document(order, source.sha256, pages, warning)
        if job.policy.strict and not any(page["status"] == Status.MARKED for page in pages):
            self._withhold(order, f"withheld by --strict: {NO_MARKED_PAGE} ({pages[0]['reason']})")
            return
        for recipient in order.recipients:
            heartbeat()
            try:
                content = source.document.assemble(parts(recipient))
                rows = self._read_back(order, recipient, content, pages) if job.policy.verify else pages
            except Exception as error:
                self.journal.add_failure(order, Status.ERROR, _reason(error), [recipient])
                continue
            sha256 = hashlib.sha256(content).hexdigest()
            self.journal.add_copy(Copy(order, recipient, content, sha256, source.sha256, rows, warning))

    def _read_back(self, order: FileTask, recipient: int, content: bytes, pages: list[Row]) -> list[Row]:
        from coremark_pipelines.marking.verify import read_back  # only --verify pays for loading the readers

        who = self.job.recipients[recipient]
        return read_back(self.job, order.entry.label, who, content, pages, self.journal.reference)

    def _withhold(self, order: FileTask, reason: str) -> None:
        if order.replaces:  # a run without --strict has passed it through
            for recipient in order.recipients:
                self.job.copy_file(order.entry, recipient).remove()
        self.journal.add_failure(replace(order, replaces=False), Status.ERROR, reason, order.recipients)

    def _without_intact(self, order: FileTask) -> FileTask:
        """Leave out the copies that still have their recorded hash. Planning saw only their sizes."""
        intact, summary = set(), self.journal.summary
        for index, sha256 in order.hashes:
            with suppress(FileNotFoundError), self.job.copy_file(order.entry, index).open() as file:
                if file_hash(file) == sha256:
                    intact.add(index)
                    continue
            summary.copies_up_to_date -= 1
            name = self.job.recipients[index].name
            summary.warnings.add(order.entry.label, f"the file in {name}'s folder was not their copy")
        left = tuple(index for index in order.recipients if index not in intact)
        return replace(order, recipients=left, replaces=order.replaces or len(intact) < len(order.hashes))

    def _without_occupied(self, order: FileTask, source: Source) -> FileTask:
        """Fail the copies that would overwrite those of another document. A moved archive is no other."""
        taken = {index: other for index, other in order.occupants if other.source_sha256 != source.sha256}
        for index, other in taken.items():
            reason = (
                f"its output path holds a copy of another document, from {other.source_root}: "
                "choose another OUTPUT, or delete that copy"
            )
            self.journal.add_failure(replace(order, replaces=False), Status.ERROR, reason, [index])
        return replace(order, recipients=tuple(index for index in order.recipients if index not in taken))

    def _refuse_own_copy(self, source: Source) -> None:
        if self.job.key is None or self.job.policy.allow_marked:
            return
        if recipient := self.job.catalog.recipient_of_file(source.sha256):
            raise AlreadyMarked(f"it is the copy that was made for {recipient}")

    def _open(self, order: FileTask, sha256: str | None = None) -> Source:
        if self._source is None:
            self._source = self._open_files.enter_context(
                opened(self.job.source, order.entry, self.job.opening, sha256)
            )
        return self._source

    def _reopen(self, spread: SplitFile) -> Source:
        """Open a long file again. Pages of two versions of it must never meet in one copy."""
        entry = spread.order.entry
        current = self._source or look_up(self.job.source, entry.name) == entry
        if not current:
            raise DocumentError("it changed while the job ran: run it again")
        return self._open(spread.order, spread.sha256)


def _warning(source: Source, pages: list[Row]) -> str | None:
    """Return what the owner should know of a file that was marked, such as text that bears no mark."""
    warnings = list(source.document.warnings)
    if partly := [page for page in pages if page["caveat"]]:
        others = f" (and {len(partly) - 1:,} more)" if len(partly) > 1 else ""
        warnings.append(f"page {partly[0]['page']}{others}: {partly[0]['caveat']}")
    return "; ".join(warnings) or None


def _reason(error: Exception) -> str:
    """Return what to tell of one file's failure. Raise again what is the whole job's."""
    if isinstance(error, CoreMarkError):
        raise error
    if isinstance(error, DocumentError | NotADocument):
        return str(error)
    return OUT_OF_MEMORY if isinstance(error, MemoryError) else describe(error)
