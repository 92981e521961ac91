"""Compare the listing with the catalog and the output, a batch at a time, and yield what is missing."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.marking.settings import other_method, same_marking
from coremark_pipelines.marking.summary import LEFT_OVER, MarkingSummary
from coremark_pipelines.marking.work import FileTask, MarkingContext, OutputConflict
from coremark_pipelines.progress import Progress
from coremark_pipelines.storage.listing import Entry, Tree, sizes
from coremark_pipelines.storage.threads import concurrently

BATCH_FILES = 5_000
BATCH_COPIES = 50_000  # fewer files make a batch when there are many recipients
REMEMBERED_NAMES = 200_000  # about 15 MB; namesakes further apart in the listing may go unnoticed
NAMESAKE = "another file has this name but for case or Unicode form: on Windows or macOS they collide"

_LIVE = pc.starts_with(pc.field("method"), "live")  # --rasterize makes a copy with such a page again


class _Analysed(NamedTuple):
    """What planning needs of a `pages` row."""

    source: str
    source_root: str
    source_stamp: str
    status: str
    reason: str
    pages: int | None
    marked_pages: int | None


class _Copied(NamedTuple):
    """What planning needs of a `copies` row."""

    source: str
    source_root: str
    source_stamp: str
    source_sha256: str
    status: str
    reason: str
    warning: str | None
    pages: int | None
    marked_pages: int | None
    unverified_pages: int | None
    recipient: str | None
    strength: float | None
    colluders: int | None
    has_mark_id: bool | None
    method: str | None
    output_root: str | None
    output_bytes: int | None
    output_sha256: str
    revision: int


class Planner:
    """The tasks of a job, as an iterable. It counts the files that need none."""

    def __init__(self, job: MarkingContext, tree: Tree, summary: MarkingSummary, progress: Progress) -> None:
        self._job, self._tree, self._summary, self._progress = job, tree, summary, progress
        self._source_root, self._output_root = str(job.source), str(job.output)
        self._rows = job.catalog.readers["copies" if job.key else "pages"]
        self._existing_folders = set(job.output.names()) if job.output else set()
        self._names: set[int] = set()

    def __iter__(self) -> Iterator[FileTask]:
        entries = iter(self._tree)
        size = max(1, min(BATCH_FILES, BATCH_COPIES // max(len(self._job.recipients), 1)))
        while batch := list(islice(entries, size)):
            self._summary.files += len(batch)
            tasks = list(self._to_embed(batch) if self._job.key else self._to_analyze(batch))
            self._progress.advance(len(batch) - len(tasks), worked=False)
            for task in tasks:
                yield from task.split()
        self._progress.expect(self._summary.files)

    def _to_analyze(self, batch: list[Entry]) -> Iterator[FileTask]:
        where = FIRST_PAGE & (pc.field("source_root") == self._source_root)
        found = self._rows.select((entry.label for entry in batch), _Analysed._fields, where)
        rows = {row.source: row for row in map(_Analysed._make, _tuples(found))}
        for entry in batch:
            row = rows.get(entry.label)
            if row is None or row.source_stamp != entry.stamp or row.status == CopyStatus.ERROR:
                yield FileTask(entry)
            else:
                self._count_finished(row)

    def _to_embed(self, batch: list[Entry]) -> Iterator[FileTask]:
        names = pa.array([None, *(recipient.name for recipient in self._job.recipients)], pa.string())
        pages = FIRST_PAGE | _LIVE if self._job.opening.rasterize else FIRST_PAGE
        where = pages & pc.field("recipient").isin(names)
        found = self._rows.select((entry.label for entry in batch), _Copied._fields, where)
        rows: defaultdict[tuple[str, str | None], list[_Copied]] = defaultdict(list)
        for row in map(_Copied._make, _tuples(found)):
            rows[row.source, row.recipient].append(row)
        present = self._output_sizes([entry.name for entry in batch])
        for entry in batch:
            self._note_namesake(entry)
            whole = next((row for row in rows.get((entry.label, None), ()) if self._is_of(row, entry)), None)
            if whole and whole.status == CopyStatus.SKIPPED:
                self._count_finished(whole)
                if any(entry.name in files for files in present):
                    self._summary.warnings.add(entry.label, LEFT_OVER)
            elif task := self._task(entry, rows, present):
                yield task

    def _task(
        self, entry: Entry, rows: dict[tuple[str, str | None], list[_Copied]], present: list[dict[str, int]]
    ) -> FileTask | None:
        missing, replaces, kept, label = [], False, None, entry.label
        conflicts: list[tuple[int, OutputConflict]] = []
        hashes: dict[int, str] = {}
        for index, recipient in enumerate(self._job.recipients):
            size = present[index].get(entry.name)
            if size is None:
                missing.append(index)
                continue
            here = [
                row for row in rows.get((label, recipient.name), ()) if row.output_root == self._output_root
            ]
            own = next((row for row in here if self._is_of(row, entry)), None)
            last = max(here, key=lambda row: row.revision, default=None)
            if own and last and own.output_sha256 == last.output_sha256 and self._is_good(own, size, here):
                self._summary.copies_up_to_date += 1
                kept = own
                if own.unverified_pages:
                    reason = f"{own.unverified_pages:,} of its pages failed an earlier --verify"
                    self._summary.unverified.add(label, reason)
                if self._job.policy.verify:
                    hashes[index] = own.output_sha256
                continue
            missing.append(index)
            replaces = True
            if last and last.source_root != self._source_root and last.output_bytes == size:
                conflicts.append((index, OutputConflict(last.source_root, last.source_sha256)))
        if not missing:
            assert kept is not None
            self._count_finished(kept)
        if not missing and not hashes:
            return None
        earlier = (
            row for index in missing for row in rows.get((label, self._job.recipients[index].name), ())
        )
        methods = (
            row.method for row in earlier if row.status == CopyStatus.MARKED and self._is_of(row, entry)
        )
        if warning := other_method(self._job, label, methods):
            self._summary.warnings.add(label, warning)
        return FileTask(
            entry,
            (*missing, *hashes),
            leads=bool(missing),
            replaces=replaces,
            conflicts=tuple(conflicts),
            hashes=tuple(hashes.items()),
        )

    def _note_namesake(self, entry: Entry) -> None:
        name = hash(unicodedata.normalize("NFC", entry.name).lower())
        if name in self._names:
            self._summary.warnings.add(entry.label, NAMESAKE)
        if len(self._names) == REMEMBERED_NAMES:
            self._names.clear()
        self._names.add(name)

    def _is_of(self, row: _Copied, entry: Entry) -> bool:
        return bool(row.source_root == self._source_root and row.source_stamp == entry.stamp)

    def _is_good(self, row: _Copied, size: int, pages: list[_Copied]) -> bool:
        policy = self._job.policy
        live = any((page.method or "").startswith("live") for page in pages if page.revision == row.revision)
        return bool(
            row.output_bytes == size
            and same_marking(row._asdict(), policy)
            and (row.unverified_pages == 0 or not policy.verify)
            and (row.marked_pages or not policy.strict)
            and not (live and self._job.opening.rasterize)
        )

    def _count_finished(self, row: _Analysed | _Copied) -> None:
        if row.status == CopyStatus.SKIPPED:
            self._summary.skipped.add(row.source, row.reason)
            return
        self._summary.documents_up_to_date += 1
        self._summary.unmarked_pages += (row.pages or 0) - (row.marked_pages or 0)
        if isinstance(row, _Copied) and row.warning:
            self._summary.warnings.add(row.source, row.warning)
        if not row.marked_pages:
            self._summary.unmarked.add(row.source, row.reason)

    def _output_sizes(self, names: list[str]) -> list[dict[str, int]]:
        """Return, for each recipient, the size of each of these files in their folder."""
        output = self._job.output
        assert output is not None

        def look(folder: str) -> dict[str, int]:
            return sizes(output / folder, names) if folder in self._existing_folders else {}

        return concurrently(look, self._job.folders) if output.url else list(map(look, self._job.folders))


def _tuples(rows: pa.Table) -> Iterator[tuple[object, ...]]:
    return zip(*(column.to_pylist() for column in rows.columns), strict=True)
