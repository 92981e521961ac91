"""A shard's results: they become rows, and are written a batch at a time while the shard goes on."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import replace

import pyarrow as pa

from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.marking.batch import Batch, Copy
from coremark_pipelines.marking.settings import recorded
from coremark_pipelines.marking.summary import LEFT_OVER, MarkingSummary
from coremark_pipelines.marking.work import FileTask, MarkingContext
from coremark_pipelines.related.records import in_source
from coremark_pipelines.runner.worker import awaited
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row, table_time
from coremark_pipelines.storage.threads import in_background

log = logging.getLogger(__name__)

BATCH_BYTES = 48 << 20  # a batch of this size is written while the next one fills
NO_MARKED_PAGE = "no page can carry a mark"
_ROW_BYTES = 1_000  # about what a row takes in memory


class Journal:
    """A shard's rows and files, and the summary of them. `batch.py` gives the order of the writes."""

    def __init__(self, job: MarkingContext) -> None:
        self._job, self._source_root = job, str(job.source)
        self.summary = MarkingSummary()
        self._batch, self._previous = Batch(job), Batch(job)
        self._writing: Future[list[tuple[Copy, str | None]]] | None = None  # the previous batch
        self._asked: dict[str, Future[bool] | None] = {}

    def look_up(self, page_id: str) -> None:
        """Begin to find out whether a page is in the catalog, so that `knows` need not wait."""
        self._asked = {page_id: None if self._pending(page_id) else self._job.known_pages.ask(page_id)}

    def knows(self, page_id: str) -> bool:
        """Tell whether a page is in the catalog, or on its way there."""
        return bool(self._pending(page_id)) or self._job.known_pages.has(page_id, self._asked.get(page_id))

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference, whether it has been written yet or not."""
        return self._pending(page_id) or self._job.catalog.reference(page_id)

    def add_page(self, page_id: str, reference: bytes, features: bytes, characters: pa.Table) -> None:
        """Record a distinct page."""
        self._batch.references[page_id] = reference
        self._batch.rows["features"].append({"page_id": page_id, "features": features})
        self._batch.characters.append(characters)
        self._hold(len(reference) + len(features) + characters.nbytes)

    def add_staged(self, file: Location, content: bytes) -> None:
        """Record a file that a later task will read."""
        self._batch.staged.append((file, content))
        self._hold(len(content))

    def add_document(self, task: FileTask, sha256: str, pages: list[Row], warning: str | None) -> None:
        """Record the pages of a file, before any of its copies. The file's leading task also counts them."""
        label, summary, rows = task.entry.label, self.summary, self._batch.rows
        common = self._file_columns(task) | _page_counts(pages) | {"source_sha256": sha256}
        for page in pages:  # in every task, since any of them may be the first to publish a copy
            if patches := page.get("annotations"):
                rows["annotations"].append(page | common | {"patches": patches})
                self._batch.size += len(patches)
            self.add_quotations(task, sha256, page["page"], page.get("quotations") or [])
        if not task.leads:
            return
        rows["pages"] += [page | common for page in pages]
        rows["page_sources"] += [common | {"page_id": page["page_id"]} for page in pages if not page["blank"]]
        readable = [page["readable"] for page in pages]
        summary.documents += 1
        summary.blind_pages += readable.count("blind")
        summary.catalog_pages += readable.count("catalog")
        summary.pooled_pages += readable.count("pooled")
        summary.unmarked_pages += readable.count(None)
        if not common["marked_pages"] and not self._job.policy.strict:
            summary.unmarked.add(label, pages[0]["reason"])
        if warning:
            summary.warnings.add(label, warning)
        log.info("%s: %d of %d pages can be traced.", label, common["marked_pages"], len(pages))

    def add_quotations(self, task: FileTask, sha256: str, page: int | None, quotations: list[Row]) -> None:
        """Record the issued copies that a page shows. Without a page, the file holds them out of sight."""
        for each in quotations:
            self._batch.rows["quotations"].append(in_source(each, sha256, page) | self._file_columns(task))
            how = f"page {page} quotes" if page else "it holds, as a picture or an attachment,"
            note = f"{how} the copy of {each['quoted']} that was issued to {each['recipient']}"
            self.summary.quotations.add(task.entry.label, note)

    def add_copy(self, copy: Copy) -> None:
        """Record a copy, to be published after its rows."""
        batch, rows = self._batch, self._copy_rows(copy)
        batch.copies.append(copy)
        batch.rows["copies"] += rows
        batch.rows["issued"] += [row for row in rows if not row["blank"]]
        batch.rows["outputs"] += [row for row in rows[:1] if row["marked_pages"]]
        self._hold(len(copy.content) + _ROW_BYTES * len(rows))

    def add_failure(
        self, task: FileTask, status: CopyStatus, reason: str, recipients: Iterable[int] | None = None
    ) -> None:
        """Record that some recipients get no copy. None stands for a file that cannot be opened at all."""
        label = task.entry.label
        reason = reason.encode("utf-8", "backslashreplace").decode()
        if task.replaces and status == CopyStatus.SKIPPED:
            self.summary.warnings.add(label, LEFT_OVER)
        elif task.replaces:
            reason = f"{reason.rstrip('.')}; {LEFT_OVER}"
        if status == CopyStatus.SKIPPED:
            self.summary.skipped.add(label, reason)
            log.info("%s is skipped: %s", label, reason)
        else:
            self.summary.failed.add(label, reason)
            log.warning("%s failed: %s", label, reason)
        row = self._file_columns(task) | {"status": status, "reason": reason}
        if self._job.key is None:
            self._batch.rows["pages"].append(row)
        elif recipients is None:
            self._batch.rows["copies"].append(row)
        else:
            self._batch.rows["copies"] += [row | self._recipient_columns(index) for index in recipients]

    def flush(self) -> None:
        """Write all that is held, and wait for it."""
        for _ in range(2):  # the second time for the rows of copies that could not be written
            self._start_writing()
            self._finish_writing()

    def _pending(self, page_id: str) -> bytes | None:
        return self._batch.references.get(page_id) or self._previous.references.get(page_id)

    def _hold(self, size: int) -> None:
        self._batch.size += size
        if self._batch.size > BATCH_BYTES:
            self._start_writing()

    def _start_writing(self) -> None:
        self._finish_writing()
        self._previous, self._batch = self._batch, Batch(self._job)
        self._writing = in_background(self._previous.write)

    def _finish_writing(self) -> None:
        """Wait for the previous batch. If it failed, every later call raises too, so none follows it."""
        written = awaited(self._writing) if self._writing else []
        self._writing, self._previous = None, Batch(self._job)
        for copy, problem in written:
            if problem:
                self.add_failure(
                    replace(copy.task, replaces=False), CopyStatus.ERROR, problem, [copy.recipient]
                )
            else:
                self._count(copy)

    def _count(self, copy: Copy) -> None:
        self.summary.copies_written += 1
        for page in copy.pages:
            if page.get("verified") is False or page.get("demoted"):
                cases = self.summary.warnings if page["verified"] else self.summary.unverified
                cases.add(copy.task.entry.label, f"page {page['page']}: {page['reason']}")
            self.summary.verified_pages += bool(page.get("verified"))

    def _copy_rows(self, copy: Copy) -> list[Row]:
        job, checks = self._job, [page.get("verified") for page in copy.pages]
        common = self._file_columns(copy.task) | self._recipient_columns(copy.recipient)
        common |= _page_counts(copy.pages) | {
            **recorded(job.policy),
            "unverified_pages": checks.count(False) if job.policy.verify else None,
            "warning": copy.warning,
            "output_root": str(job.output),
            "output": f"{job.folders[copy.recipient]}/{copy.task.entry.label}",
            "output_bytes": len(copy.content),
            "output_sha256": copy.sha256,
            "source_sha256": copy.source_sha256,
        }
        return [page | common for page in copy.pages]

    def _file_columns(self, task: FileTask) -> Row:
        entry = task.entry
        return {
            "source": entry.label,
            "source_root": self._source_root,
            "source_stamp": entry.stamp,
            "time": table_time(),
        }

    def _recipient_columns(self, index: int) -> Row:
        recipient = self._job.recipients[index]
        return {"recipient": recipient.name, "mark_id": recipient.mark_id}


def _page_counts(pages: list[Row]) -> Row:
    return {"pages": len(pages), "marked_pages": sum(page["status"] == CopyStatus.MARKED for page in pages)}
