"""Compare the listing with the catalog and the output, a batch at a time, and yield what is missing."""

from __future__ import annotations

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog.schemas import FIRST_PAGE, CopyStatus
from coremark_pipelines.marking.corrections import Listing
from coremark_pipelines.marking.marker import code_digest, copy_name, portable_name
from coremark_pipelines.marking.settings import (
    MARKING_COLUMNS,
    RASTERIZED,
    RISK,
    Handling,
    Marking,
    handlings,
    source_markings,
)
from coremark_pipelines.marking.summary import LEFT_OVER, MarkingSummary
from coremark_pipelines.marking.work import FileTask, MarkingContext, OutputConflict
from coremark_pipelines.progress import Progress
from coremark_pipelines.storage.listing import Entry, Tree, look_up, sizes
from coremark_pipelines.storage.threads import concurrently

log = logging.getLogger(__name__)

BATCH_FILES = 5_000
BATCH_COPIES = 50_000  # fewer files make a batch when there are many recipients
REMEMBERED_NAMES = 200_000  # about 15 MB; namesakes further apart in the listing may go unnoticed
NAMESAKE = "another file has this name but for case or Unicode form: on Windows or macOS they collide"
NOT_PORTABLE = "Windows does not accept this name: rename the source, or send the copies with --deliver"


class _Analysed(NamedTuple):
    """What planning needs of a `pages` row."""

    source: str
    source_root: str
    source_stamp: str
    status: str
    reason: str
    pages: int | None
    marked_pages: int | None
    analysis: str | None


class _Copied(NamedTuple):
    """What planning needs of a `copies` row."""

    source: str
    source_root: str
    source_stamp: str
    source_sha256: str
    status: str
    reason: str
    warning: str | None
    left_out: str | None
    pages: int | None
    marked_pages: int | None
    unverified_pages: int | None
    recipient: str | None
    output_root: str | None
    output_bytes: int | None
    output_sha256: str
    revision: int


@dataclass(frozen=True)
class _Known:
    """What the catalog and the output hold for a batch of files."""

    rows: dict[tuple[str, str | None], list[_Copied]]  # of first pages, by source and recipient
    contradicted: set[tuple[str, str, int]]  # the source, recipient and revision of copies with other options
    rasterized: set[tuple[str, str, int]]  # of those, the copies whose text is a picture
    live: set[tuple[str, str, int]]
    markings: dict[str, Marking]  # by source
    present: list[dict[str, int]]  # for each recipient, the size of each file in their folder


class Planner:
    """The tasks of a job, as an iterable. It counts the files that need none."""

    def __init__(self, job: MarkingContext, tree: Tree, summary: MarkingSummary, progress: Progress) -> None:
        self._job, self._tree, self._summary, self._progress = job, tree, summary, progress
        self._source_root, self._output_root = str(job.source), str(job.output)
        self._existing_folders = set(job.output.names()) if job.output else set()
        self._names: set[int] = set()
        self.listing = Listing(tree)  # complete once all tasks have been drawn

    def __iter__(self) -> Iterator[FileTask]:
        job, entries = self._job, iter(self._tree)
        size = max(1, min(BATCH_FILES, BATCH_COPIES // max(len(job.recipients), 1)))
        while batch := list(islice(entries, size)):
            self._summary.files += len(batch)
            how = handlings(
                job.policy, job.catalog, self._source_root, {each.label: each.size for each in batch}
            )
            files = [FileTask(entry, how[entry.label]) for entry in batch]
            tasks = list(self._to_embed(files) if job.output else self._to_analyze(files))
            self._progress.advance(len(batch) - sum(not task.only_search for task in tasks), worked=False)
            # A doubt may end now, with a password or a higher limit, although no copy is missing.
            opened = {task.entry.label for task in tasks if task.leads or task.only_search}
            doubted = (file for file in files if job.doubts.has(self._source_root, file.entry.label))
            tasks += [file.search() for file in doubted if file.entry.label not in opened]
            for task in tasks:
                yield from [task] if task.handling.convert else task.split()  # so that it is converted once
        self._progress.expect(self._summary.files)

    def _to_analyze(self, files: list[FileTask]) -> Iterator[FileTask]:
        where = FIRST_PAGE & (pc.field("source_root") == self._source_root)
        labels = (file.entry.label for file in files)
        found = self._job.catalog.readers["pages"].select(labels, _Analysed._fields, where)
        rows = {row.source: row for row in map(_Analysed._make, _tuples(found))}
        for file in files:
            row = rows.get(file.entry.label)
            again = (CopyStatus.ERROR, CopyStatus.SKIPPED) if file.handling.convert else (CopyStatus.ERROR,)
            if (
                row is None
                or row.source_stamp != file.entry.stamp
                or row.status in again
                or (self._job.keeps_analyses and row.pages and row.analysis != code_digest())
            ):
                yield file
            else:
                self._count_finished(row)

    def _to_embed(self, files: list[FileTask]) -> Iterator[FileTask]:
        known = self._look_up(files)
        for file in files:
            entry, name = file.entry, file.copy_name
            self._check_name(file)
            whole = next(
                (row for row in known.rows.get((entry.label, None), ()) if self._is_of(row, entry)), None
            )
            if whole and whole.status == CopyStatus.SKIPPED and not file.handling.convert:
                self._count_finished(whole)
                if any(name in present for present in known.present):
                    self._summary.warnings.add(entry.label, LEFT_OVER)
            elif file.handling.convert and look_up(self._job.source, copy_name(entry.name, converted=True)):
                self._summary.failed.add(
                    entry.label, f"another source is called {entry.label}.pdf: rename one"
                )
                yield file.search()
            elif task := self._task(file, known):
                yield task

    def _look_up(self, files: list[FileTask]) -> _Known:
        job, entries = self._job, [file.entry for file in files]
        theirs = pc.field("recipient").isin(
            pa.array([None, *(each.name for each in job.recipients)], pa.string())
        )
        contradicted = theirs & job.policy.contradicted()
        changed = (pc.field("source_root") == self._source_root) & (pc.field("status") != CopyStatus.PRUNED)
        version = pc.binary_join_element_wise(pc.field("source"), pc.field("source_stamp"), "\0")
        changed &= ~version.isin([f"{entry.label}\0{entry.stamp}" for entry in entries])
        columns = [*_Copied._fields, *MARKING_COLUMNS, "page", "method", "method_reason"]
        found = job.catalog.readers["copies"].select(
            (entry.label for entry in entries), columns, (FIRST_PAGE & (theirs | changed)) | contradicted
        )
        rows: defaultdict[tuple[str, str | None], list[_Copied]] = defaultdict(list)
        for row in map(_Copied._make, _tuples(found.filter(FIRST_PAGE).select(_Copied._fields))):
            rows[row.source, row.recipient].append(row)
        in_doubt = changed | (pc.field("status") == CopyStatus.ERROR)
        self.listing.add(entries, set(found.filter(in_doubt)["source"].to_pylist()))

        def copies(where: object) -> set[tuple[str, str, int]]:
            picked = found.filter(contradicted & where).select(["source", "recipient", "revision"])
            return set(_tuples(picked))

        live = pc.starts_with(pc.field("method"), "live")
        present = self._output_sizes([file.copy_name for file in files])
        return _Known(
            rows,
            copies(pc.scalar(True)),
            copies(RASTERIZED),
            copies(live),
            source_markings(found, self._source_root),
            present,
        )

    def _task(self, file: FileTask, known: _Known) -> FileTask | None:
        entry, missing, replaces, kept = file.entry, [], False, None
        conflicts: list[tuple[int, OutputConflict]] = []
        hashes: dict[int, str] = {}
        for index, recipient in enumerate(self._job.recipients):
            rows = known.rows.get((entry.label, recipient.name), [])
            size = known.present[index].get(file.copy_name)
            here = [row for row in rows if row.output_root == self._output_root]
            own = next((row for row in here if self._is_of(row, entry)), None)
            last = max(here, key=lambda row: row.revision, default=None)
            if own and last and own.output_sha256 == last.output_sha256 and self._is_good(own, size, known):
                self._summary.copies_up_to_date += 1
                kept = own
                if own.unverified_pages:
                    reason = f"{own.unverified_pages:,} of its pages failed an earlier --verify"
                    self._summary.unverified.add(entry.label, reason)
                if self._job.policy.verify:
                    hashes[index] = own.output_sha256
                continue
            missing.append(index)
            replaces |= size is not None
            if last and last.source_root != self._source_root and last.output_bytes == size:
                conflicts.append((index, OutputConflict(last.source_root, last.source_sha256)))
            self._check_method(file.handling, [row for row in rows if self._is_of(row, entry)], known)
        if not missing:
            assert kept is not None
            self._count_finished(kept)
        if not missing and not hashes:
            return None
        return FileTask(
            entry,
            file.handling,
            (*missing, *hashes),
            marking=known.markings.get(entry.label),
            leads=bool(missing),
            replaces=replaces,
            conflicts=tuple(conflicts),
            hashes=tuple(hashes.items()),
        )

    def _check_method(self, handling: Handling, rows: list[_Copied], known: _Known) -> None:
        """Warn if an option is about to give someone live text for pictured text, or the reverse."""
        other = known.live if handling.rasterize else known.rasterized
        for row in rows:
            if (row.source, row.recipient, row.revision) in other:
                how = (
                    "as live text" if handling.rasterize else "with any born-digital text marked as a picture"
                )
                option = "--rasterize" if handling.rasterize else "--no-rasterize"
                warning = (
                    f"it was issued before {how}, so one person may get two different markings of a page. "
                    f"{RISK}. Leave out {option} to issue the same copy again"
                )
                log.warning("%s: %s.", row.source, warning)
                self._summary.warnings.add(row.source, warning)

    def _check_name(self, file: FileTask) -> None:
        name = hash(unicodedata.normalize("NFC", file.copy_name).lower())
        if name in self._names:
            self._summary.warnings.add(file.entry.label, NAMESAKE)
        if len(self._names) == REMEMBERED_NAMES:
            self._names.clear()
        self._names.add(name)
        if portable_name(file.copy_name) != file.copy_name:
            self._summary.warnings.add(file.entry.label, NOT_PORTABLE)

    def _is_of(self, row: _Copied, entry: Entry) -> bool:
        return bool(row.source_root == self._source_root and row.source_stamp == entry.stamp)

    def _is_good(self, row: _Copied, size: int | None, known: _Known) -> bool:
        policy = self._job.policy
        return bool(
            row.output_bytes == size
            and (row.source, row.recipient, row.revision) not in known.contradicted
            and (row.unverified_pages == 0 or not policy.verify)
            and (row.marked_pages or not policy.strict)
        )

    def _count_finished(self, row: _Analysed | _Copied) -> None:
        if row.status == CopyStatus.SKIPPED:
            self._summary.skipped.add(row.source, row.reason)
            return
        self._summary.documents_up_to_date += 1
        self._summary.unmarked_pages += (row.pages or 0) - (row.marked_pages or 0)
        if isinstance(row, _Copied) and row.warning:
            self._summary.warnings.add(row.source, row.warning)
        if isinstance(row, _Copied) and row.left_out:
            self._summary.left_out.add(row.source, row.left_out)
        if not row.marked_pages:
            self._summary.unmarked.add(row.source, row.reason)

    def _output_sizes(self, names: list[str]) -> list[dict[str, int]]:
        """Return, for each recipient, the size of each of these files in their folder."""
        output = self._job.output
        assert output is not None

        def look(folder: str) -> dict[str, int]:
            return sizes(output / folder, names) if folder in self._existing_folders else {}

        return concurrently(look, self._job.folders) if output.url else list(map(look, self._job.folders))


def _tuples(rows: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.to_pylist() for column in rows.columns), strict=True)
