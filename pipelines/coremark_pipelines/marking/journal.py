"""A shard's results, held back and then written in the order that makes a kill harmless.

1. A page's characters and features, then its reference, whose presence says that the page is complete.
2. Who is given the page, and the hash of each copy.
3. The `copies` rows.
4. The copies.

So no copy exists that the catalog cannot trace. A row whose copy is missing is made again by the next run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TypeVar

import pyarrow as pa

from coremark_pipelines.catalog.schemas import Status
from coremark_pipelines.errors import StorageError
from coremark_pipelines.marking.summary import LEFT_OVER, MarkingSummary
from coremark_pipelines.marking.work import FileTask, MarkingContext
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.location import BadName, Location
from coremark_pipelines.storage.tables import Row

HELD_BYTES = 64 << 20  # more than this is written out before the shard goes on
NO_MARKED_PAGE = "no page can carry a mark"
_UPLOADS = 8  # at once, to an object store

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Copy:
    """One finished copy, not yet published."""

    order: FileTask
    recipient: int
    content: bytes
    sha256: str
    source_sha256: str
    pages: list[Row]  # see `pages.page_row`; with --verify, they also say whether they were `verified`
    warning: str | None


class Journal:
    """Collects a shard's rows and files, and the summary of them."""

    def __init__(self, job: MarkingContext) -> None:
        self._job, self._source_root = job, str(job.source)
        self.summary = MarkingSummary()
        self._reset()

    def _reset(self) -> None:
        self._references: dict[str, bytes] = {}
        self._features: list[Row] = []
        self._characters: list[pa.Table] = []
        self._pages: dict[str, list[Row]] = {}
        self._failures: list[Row] = []
        self._copies: list[Copy] = []
        self._held = 0

    def knows(self, page_id: str) -> bool:
        """Tell whether a page is in the catalog, or on its way there."""
        return page_id in self._references or self._job.catalog.reference_file(page_id).exists()

    def add_page(self, page_id: str, reference: bytes, features: bytes, characters: pa.Table) -> None:
        """Record a distinct page."""
        self._references[page_id] = reference
        self._features.append({"page_id": page_id, "features": features})
        self._characters.append(characters)
        self._hold(len(reference) + len(features) + characters.nbytes)

    def add_document(self, order: FileTask, sha256: str, pages: list[Row], warning: str | None) -> None:
        """Record and count the pages of a file."""
        label, summary = order.entry.label, self.summary
        common = self._file_columns(order) | _page_counts(pages) | {"source_sha256": sha256}
        self._pages[label] = [page | common for page in pages]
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

    def add_copy(self, copy: Copy) -> None:
        """Record a copy, to be published after its rows."""
        self._copies.append(copy)
        self._hold(len(copy.content))

    def add_failure(
        self, order: FileTask, status: Status, reason: str, recipients: Iterable[int] | None = None
    ) -> None:
        """Record that some recipients get no copy. None stands for a file that cannot be opened at all."""
        label = order.entry.label
        reason = reason.encode("utf-8", "backslashreplace").decode()
        if order.replaces and status == Status.SKIPPED:
            self.summary.warnings.add(label, LEFT_OVER)
        elif order.replaces:
            reason = f"{reason.rstrip('.')}; {LEFT_OVER}"
        (self.summary.skipped if status == Status.SKIPPED else self.summary.failed).add(label, reason)
        row = self._file_columns(order) | {"status": status, "reason": reason}
        if self._job.key is None:
            self._pages[label] = [row]
        elif recipients is None:
            self._failures.append(row)
        else:
            self._failures += [row | self._recipient_columns(index) for index in recipients]

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference, whether it has been written yet or not."""
        return self._references.get(page_id) or self._job.catalog.reference(page_id)

    def flush(self) -> None:
        """Write all that is held."""
        catalog, copies = self._job.catalog, self._copies
        if self._references:
            catalog.characters.append(pa.concat_tables(self._characters))
            catalog.features.append(self._features)
            _each(self._write_reference, self._references.items(), catalog.folder)
        catalog.pages.append([row for rows in self._pages.values() for row in rows])
        rows = [row for copy in copies for row in self._copy_rows(copy)]
        catalog.issued.append([row for row in rows if not row["blank"]])
        catalog.outputs.append([row for row in rows if row["page"] == 1 and row["marked_pages"]])
        output = self._job.output or catalog.folder
        # Were an old file left in place, a kill before its replacement would let it pass for the new one.
        _each(Location.remove, [self._file(copy) for copy in copies if copy.order.replaces], output)
        catalog.copies.append(rows + self._failures)
        self._reset()
        for copy, problem in zip(copies, _each(self._publish, copies, output), strict=True):
            self._count(copy, problem)
        catalog.copies.append(self._failures)
        self._reset()

    def _hold(self, size: int) -> None:
        self._held += size
        if self._held > HELD_BYTES:
            self.flush()

    def _write_reference(self, page: tuple[str, bytes]) -> None:
        self._job.catalog.reference_file(page[0]).write(page[1], durable=True)

    def _publish(self, copy: Copy) -> str | None:
        """Write a copy, or return why its path cannot be written."""
        file = self._file(copy)
        try:
            file.write(copy.content)
        except BadName as error:
            return str(error)
        if self._job.policy.verify and file.read() != copy.content:
            file.remove()
            raise StorageError(f"{file} read back differently from what was written. Check that storage.")
        return None

    def _count(self, copy: Copy, problem: str | None) -> None:
        if problem:
            self.add_failure(replace(copy.order, replaces=False), Status.ERROR, problem, [copy.recipient])
            return
        self.summary.copies_written += 1
        for page in copy.pages:
            if page.get("verified") is False or page.get("demoted"):
                cases = self.summary.warnings if page["verified"] else self.summary.unverified
                cases.add(copy.order.entry.label, f"page {page['page']}: {page['reason']}")
            self.summary.verified_pages += bool(page.get("verified"))

    def _copy_rows(self, copy: Copy) -> list[Row]:
        job, checks = self._job, [page.get("verified") for page in copy.pages]
        common = self._file_columns(copy.order) | self._recipient_columns(copy.recipient)
        common |= _page_counts(copy.pages) | {
            "strength": job.policy.strength,
            "unverified_pages": checks.count(False) if job.policy.verify else None,
            "warning": copy.warning,
            "output_root": str(job.output),
            "output": f"{job.folders[copy.recipient]}/{copy.order.entry.label}",
            "output_bytes": len(copy.content),
            "output_sha256": copy.sha256,
            "source_sha256": copy.source_sha256,
        }
        return [page | common for page in copy.pages]

    def _file(self, copy: Copy) -> Location:
        return self._job.copy_file(copy.order.entry, copy.recipient)

    def _file_columns(self, order: FileTask) -> Row:
        entry = order.entry
        return {
            "source": entry.label,
            "source_root": self._source_root,
            "source_stamp": entry.stamp,
            "time": now(),
        }

    def _recipient_columns(self, index: int) -> Row:
        recipient = self._job.recipients[index]
        return {"recipient": recipient.name, "mark_id": recipient.mark_id}


def now() -> datetime:
    """Return the time as the tables hold it."""
    return datetime.now(UTC).replace(tzinfo=None)


def _page_counts(pages: list[Row]) -> Row:
    return {"pages": len(pages), "marked_pages": sum(page["status"] == Status.MARKED for page in pages)}


def _each(call: Callable[[_Item], _Result], items: Iterable[_Item], where: Location) -> list[_Result]:
    results = []
    with ThreadPoolExecutor(_UPLOADS) as pool:
        for result in (pool.map if where.url else map)(call, items):
            results.append(result)
            heartbeat()
    return results
