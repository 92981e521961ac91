"""What marking has made: it becomes rows here, and is written a batch at a time while the work goes on."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import fields
from typing import TYPE_CHECKING

import pyarrow as pa

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Place
from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.marking.batch import Batch
from coremark_pipelines.marking.marker import (
    Copy,
    Destination,
    DocumentFacts,
    Marker,
    Origin,
    PageFacts,
    code_digest,
)
from coremark_pipelines.marking.settings import RISK, Marking
from coremark_pipelines.marking.summary import LEFT_OVER, MarkingSummary, some_names
from coremark_pipelines.recipients import Enrolment
from coremark_pipelines.runner.worker import awaited
from coremark_pipelines.storage.location import Location, printable
from coremark_pipelines.storage.tables import Row, table_time
from coremark_pipelines.storage.threads import in_background
from coremark_pipelines.tracing.unsearched import changed_at, unread_version

if TYPE_CHECKING:
    from coremark_core.matching import PageRecord
    from coremark_pipelines.tracing.source_search import SearchedView

log = logging.getLogger(__name__)

BATCH_BYTES = 48 << 20  # a batch of this size is written while the next one fills
_ROW_BYTES = 1_000  # about what a row takes in memory
TAKEN = (
    "its output path holds a file that this catalog did not write, which may be another catalog's copy: "
    "choose another OUTPUT, or delete that file"
)


class Journal:
    """Rows and files that wait to be written, and the summary of them. `batch.py` gives the order."""

    def __init__(self, marker: Marker) -> None:
        self._marker = marker
        self.summary = MarkingSummary()
        self.markings: set[tuple[str, Marking]] = set()  # with which each recipient was given any page
        self._batch, self._previous = Batch(marker), Batch(marker)
        self._writing: Future[list[tuple[Copy, str | None]]] | None = None  # the previous batch
        self._asked: dict[str, Future[bool] | None] = {}

    def look_up(self, page_id: str) -> None:
        """Begin to find out whether a page is in the catalog, so that `knows` need not wait."""
        self._asked = {page_id: None if self._pending(page_id) else self._marker.known_pages.ask(page_id)}

    def knows(self, page_id: str) -> bool:
        """Tell whether a page is in the catalog, or on its way there."""
        return bool(self._pending(page_id)) or self._marker.known_pages.has(page_id, self._asked.get(page_id))

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference, whether it has been written yet or not."""
        return self._pending(page_id) or self._marker.catalog.reference(page_id)

    def add_page(self, page_id: str, record: PageRecord, characters: pa.Table | None = None) -> None:
        """Record a distinct page, or a view, which has no characters."""
        self._batch.references[page_id] = record.reference
        self._batch.rows["features"].append({"page_id": page_id, "features": record.features})
        self._batch.rows["bands"].append({"page_id": page_id, "bands": record.bands})
        if characters is not None:
            self._batch.characters.append(characters)
            self._batch.size += characters.nbytes
        self._hold(len(record.reference) + len(record.features))

    def add_recipients(self, enrolment: Enrolment) -> None:
        """Record new people, and what is new about known ones, together with their first copies."""
        self._batch.rows["recipients"] += enrolment.recipient_rows
        self._batch.rows["identifiers"] += enrolment.identifier_rows

    def add_kept(self, place: Place, content: bytes) -> None:
        """Record a file that the catalog keeps."""
        self._batch.files[place] = content
        self._hold(len(content))

    def add_staged(self, file: Location, content: bytes) -> None:
        """Record a file that a later task will read."""
        self._batch.staged.append((file, content))
        self._hold(len(content))

    def add_document(self, document: DocumentFacts, *, leads: bool) -> None:
        """Record the pages of a file, before any of its copies. The call that `leads` also counts them."""
        name, summary, rows = document.origin.name, self.summary, self._batch.rows
        common = _document_columns(document) | {
            "analysis": code_digest() if self._marker.keeps_analyses else None
        }
        for page in document.pages:  # in every call, since any of them may be the first to let out a copy
            if page.patches:
                rows["annotations"].append(_page_columns(page) | common)
                self._batch.size += len(page.patches)
        if not leads:
            return
        rows["pages"] += [_page_columns(page) | common for page in document.pages]
        rows["page_sources"] += [
            common | {"page_id": each.page_id}
            for page in document.pages
            for each in (page, *page.layers)
            if not each.blank
        ]
        readable = [page.readable for page in document.pages]
        summary.documents += 1
        summary.blind_pages += readable.count("blind")
        summary.catalog_pages += readable.count("catalog")
        summary.pooled_pages += readable.count("pooled")
        summary.unmarked_pages += readable.count(None)
        if not document.marked_pages and not self._marker.policy.strict:
            summary.unmarked.add(name, document.pages[0].reason or "")
        if document.warning:
            summary.warnings.add(name, document.warning)
        if document.left_out:
            summary.left_out.add(name, document.left_out)
        log.info("%s: %d of %d pages can be traced.", name, document.marked_pages, len(readable))

    def add_view(self, origin: Origin, sha256: str, view: SearchedView) -> None:
        """Record one view of a source, and the issued copies that it shows."""
        for table, rows in view.rows(_origin_columns(origin) | {"source_sha256": sha256}).items():
            self._batch.rows[table] += rows
        if view.view_id and view.record:  # last, since a view that the catalog has is not searched again
            self.add_page(view.view_id, view.record)
        for each in view.quotations:
            note = f"{view.label} quotes the copy of {each.quoted}, that was issued to {each.recipient}"
            self.summary.quotations.add(origin.name, note)

    def add_searched(self, origin: Origin, sha256: str) -> None:
        """Record that no doubt remains about a version of a source."""
        if self._records_doubts:
            self._batch.rows["unreadable"].append(_origin_columns(origin) | {"source_sha256": sha256})

    def add_unreadable(self, origin: Origin, sha256: str, reason: str) -> None:
        """Record what of a source could not be searched. Another catalog may have copies that are older."""
        if not self._records_doubts:
            warning = f"it could not be searched to its end ({reason}). Pass --key to have that recorded"
            self.summary.warnings.add(origin.name, warning)
            return
        changed = changed_at(origin.root, origin.stamp, self._marker.began)
        row = {"source_sha256": sha256, "reason": printable(reason), "changed": changed}
        self._batch.rows["unreadable"].append(_origin_columns(origin) | row)
        if any(file.rows != 0 for file in self._marker.catalog.readers["issued"].pin()):
            warning = (
                f"it could not be searched to its end ({reason}), so copies that are older than it name "
                "nobody. Run this again when it can be read, with its password or a higher limit, or "
                "`coremark forget` it if it quotes no copy"
            )
            self.summary.warnings.add(origin.name, warning)

    def add_unread(self, origin: Origin, reason: str) -> None:
        """Record a file that others may be able to read, and of which this job has seen nothing."""
        # What has no stamp is no file: a broken link, say, or a folder that cannot be listed.
        if origin.stamp and not self._marker.has_catalogued(origin):
            self.add_unreadable(origin, unread_version(origin.root, origin.name, origin.stamp), reason)

    def add_second_markings(self, origin: Origin, names: Sequence[str]) -> None:
        """Warn that these people now get other strokes for a page which they already hold."""
        if not names:
            return
        warning = (
            f"two different markings of a page have been issued to {some_names(names)}. "
            f"{RISK}: hand out only one of them"
        )
        if warning not in self.summary.warnings.examples.get(origin.name, ""):
            log.warning("%s: %s.", origin.name, warning)
        self.summary.warnings.add(origin.name, warning)

    def add_copy(self, copy: Copy, destination: Destination | str) -> None:
        """Record a copy, to be published after its rows. If the caller sends it, give just its path."""
        batch, pages, origin = self._batch, copy.document.pages, copy.document.origin
        if isinstance(destination, Destination) and destination.is_taken(
            self._marker.catalog, origin.name, copy.sha256
        ):
            self.add_failure(origin, CopyStatus.ERROR, TAKEN, [copy.recipient])
            return
        rows = self._copy_rows(copy, destination if isinstance(destination, str) else destination.path)
        self.markings.update((copy.recipient.name, page.marking) for page in pages if page.readable)
        batch.rows["issued"] += [row for row, page in zip(rows, pages, strict=True) if not page.blank]
        batch.rows["issued"] += [
            row | _page_columns(layer) | layer.marking.columns()
            for row, page in zip(rows, pages, strict=True)
            for layer in page.layers
        ]
        if copy.document.marked_pages:
            batch.rows["outputs"].append(rows[0])
        if isinstance(destination, Destination):
            batch.rows["copies"] += [row | {"output_root": str(destination.root)} for row in rows]
            batch.copies.append((copy, destination))
        self._hold(len(copy.content) + _ROW_BYTES * len(rows))

    def add_failure(
        self,
        origin: Origin,
        status: CopyStatus,
        reason: str,
        recipients: Sequence[Recipient] | None = None,
        *,
        left_over: bool = False,
    ) -> None:
        """Record that some recipients get no copy. None stands for a file that cannot be opened at all.

        `left_over` says that an earlier file lies where one of those copies would have gone.
        """
        name = origin.name
        reason = reason.encode("utf-8", "backslashreplace").decode()
        if left_over and status == CopyStatus.SKIPPED:
            self.summary.warnings.add(name, LEFT_OVER)
        elif left_over:
            reason = f"{reason.rstrip('.')}; {LEFT_OVER}"
        if status == CopyStatus.SKIPPED:
            self.summary.skipped.add(name, reason)
            log.info("%s is skipped: %s", name, reason)
        else:
            self.summary.failed.add(name, reason)
            log.warning("%s failed: %s", name, reason)
        row = _origin_columns(origin) | {"status": status, "reason": reason}
        if not self._marker.makes_copies:
            self._batch.rows["pages"].append(row)
        elif recipients is None:
            self._batch.rows["copies"].append(row)
        else:
            self._batch.rows["copies"] += [row | _recipient_columns(each) for each in recipients]

    def flush(self) -> None:
        """Write all that is held, and wait for it."""
        self._finish_writing()
        while not self._batch.is_empty:  # once more for the rows of copies that could not be written
            self._start_writing()
            self._finish_writing()

    @property
    def _records_doubts(self) -> bool:
        return self._marker.key is not None or not self._marker.catalog.sealed

    def _pending(self, page_id: str) -> bytes | None:
        return self._batch.references.get(page_id) or self._previous.references.get(page_id)

    def _hold(self, size: int) -> None:
        self._batch.size += size
        if self._batch.size > BATCH_BYTES:
            self._start_writing()

    def _start_writing(self) -> None:
        self._finish_writing()
        self._previous, self._batch = self._batch, Batch(self._marker)
        self._writing = in_background(self._previous.write)

    def _finish_writing(self) -> None:
        """Wait for the previous batch. If it failed, every later call raises too, so none follows it."""
        written = awaited(self._writing) if self._writing else []
        self._writing, self._previous = None, Batch(self._marker)
        for copy, problem in written:
            if problem:
                self.add_failure(copy.document.origin, CopyStatus.ERROR, problem, [copy.recipient])
            else:
                self._count(copy)

    def _count(self, copy: Copy) -> None:
        self.summary.copies_written += 1
        for page in copy.document.pages:
            if page.verified is False or page.demoted:
                cases = self.summary.warnings if page.verified else self.summary.unverified
                cases.add(copy.document.origin.name, f"page {page.page}: {page.reason}")
            self.summary.verified_pages += bool(page.verified)

    def _copy_rows(self, copy: Copy, path: str) -> list[Row]:
        pages = copy.document.pages
        unverified = sum(page.verified is False for page in pages)
        common = _document_columns(copy.document) | _recipient_columns(copy.recipient)
        common |= {
            "unverified_pages": unverified if self._marker.policy.verify else None,
            "warning": copy.document.warning,
            "output": printable(path),
            "output_bytes": len(copy.content),
            "output_sha256": copy.sha256,
        }
        return [_page_columns(page) | page.marking.columns() | common for page in pages]


_PAGE_FIELDS = ["status", *(each.name for each in fields(PageFacts))]


def _page_columns(page: PageFacts) -> Row:
    """Return all that is known of a page. Each table takes the columns that it has."""
    return {name: getattr(page, name) for name in _PAGE_FIELDS}


def _document_columns(document: DocumentFacts) -> Row:
    counts = {"pages": len(document.pages), "marked_pages": document.marked_pages}
    conversion = {"converted": document.converted, "left_out": document.left_out}
    return _origin_columns(document.origin) | counts | conversion | {"source_sha256": document.sha256}


def _origin_columns(origin: Origin) -> Row:
    return {
        "source": origin.name,
        "source_root": origin.root,
        "source_stamp": origin.stamp,
        "time": table_time(),
    }


def _recipient_columns(recipient: Recipient) -> Row:
    return {"recipient": recipient.name, "mark_id": recipient.mark_id, "identity": recipient.identity}
