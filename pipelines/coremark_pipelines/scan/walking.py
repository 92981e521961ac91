"""A worker's part of a scan: trace the first few documents in a file, and leave the rest to further steps."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from coremark_pipelines.containers import Budget, Leaf, Member, Position, Refusal, Walker
from coremark_pipelines.containers.formats import FILM
from coremark_pipelines.containers.icons import ICON, is_icon_file
from coremark_pipelines.containers.members import too_many
from coremark_pipelines.containers.video import ANIMATED_KINDS
from coremark_pipelines.containers.walk import SPOOL_BYTES
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.runner.worker import storing
from coremark_pipelines.scan import suspect_pages
from coremark_pipelines.scan.findings_table import traced_members
from coremark_pipelines.scan.outcomes import Findings, refusal, result_at
from coremark_pipelines.scan.shard import ShardState
from coremark_pipelines.scan.steps import (
    SHORT_PAGES,
    Conclusion,
    LongDocument,
    OnePage,
    OpenedSuspect,
    Outcome,
    ScanContext,
    Step,
    StoredFile,
    Walk,
    Walked,
    WalkPart,
    WalkStored,
    member_weight,
)
from coremark_pipelines.sources import file_hash, open_file
from coremark_pipelines.storage.file_objects import temporary_file
from coremark_pipelines.storage.listing import Entry

STAGED_BYTES = 256 << 20  # a member is staged from memory, so a larger one is traced where it is unpacked
PART_PAGES = 2.0  # the work that a container's members are grouped into


class _TooManyMembers(Exception):
    """The walk has found as many members as the limit allows."""


def scan_shard(scan: ScanContext, steps: Iterator[Step]) -> list[Outcome]:
    """Do a shard's steps, and return an outcome for each. The evidence is written here."""
    with ShardState(scan) as shard:
        outcomes = [_do(step, shard) for step in steps]
    storing()
    shard.flush()
    return outcomes


def _do(step: Step, shard: ShardState) -> Outcome:
    if isinstance(step, Walk):
        return _Walk(step, shard).run()
    if isinstance(step, OnePage):
        return suspect_pages.stage(shard.scan, step.document, partial(shard.document, step.file), step.index)
    return suspect_pages.conclude_staged(shard.scan, step, shard.recorder)


class _Walk:
    def __init__(self, step: Walk, shard: ShardState) -> None:
        self._scan, self._step, self._shard = shard.scan, step, shard
        self._budget = Budget(shard.scan.opening.limits, step.entry.size, step.unpacked)
        self._walker = Walker(shard.scan.opening, self._budget)
        self._walked = Walked()
        self._staged: dict[str, tuple[StoredFile, list[Position]]] = {}
        self._members = step.members
        self._pages_left = 0 if step.crashed else SHORT_PAGES

    def run(self) -> Walked:
        step = self._step
        try:
            if isinstance(step, WalkStored):
                self._stored(step)
            else:
                self._file(step)
        except _TooManyMembers:
            self._refuse(Position(), too_many(self._scan.opening.limits))
        except (NotADocument, DocumentError) as cause:
            for position in step.positions if isinstance(step, WalkStored) else [Position()]:
                self._refuse(position, cause)
        self._walked.staged = [
            WalkStored(entry=step.entry, file=file, sha256=sha256, positions=tuple(positions))
            for sha256, (file, positions) in self._staged.items()
        ]
        self._walked.unpacked = self._budget.unpacked - step.unpacked
        return self._walked

    def _file(self, step: Walk) -> None:
        entry, name = step.entry, step.entry.label.rpartition("/")[2]
        if entry.refusal:
            status, reason = entry.refusal
            raise NotADocument(reason) if status == "skipped" else DocumentError(reason)
        if isinstance(step, WalkPart):
            self._take(self._walker.members(self._shard.container(entry), name, step.part))
            return
        with open_file(self._scan.suspects, entry) as file:
            parts, refusals = self._split(self._walker.listing(file, name))
            if len(parts) > 2:
                self._walked.parts = parts
                self._take(refusals)
                return
            for found in self._walker.file(file, name):
                if isinstance(found, Leaf) and found.sha256 is None:  # the file itself
                    self._own(found, StoredFile(entry, False, found.kind))
                else:
                    self._take([found])

    def _split(self, listing: Iterator[Member | Refusal]) -> tuple[list[tuple[Member, ...]], list[Refusal]]:
        """Group a container's members into parts of about equal work."""
        parts: list[list[Member]] = []
        refusals, filled, limits = [], PART_PAGES, self._scan.opening.limits
        for count, member in enumerate(listing):
            if isinstance(member, Refusal):
                refusals.append(member)
            elif count >= limits.max_members:
                refusals.append(Refusal(Position(), too_many(limits)))
                break
            else:
                if filled >= PART_PAGES:
                    parts.append([])
                    filled = 0.0
                parts[-1].append(member)
                filled += member_weight(member)
        return [tuple(part) for part in parts], refusals

    def _stored(self, step: WalkStored) -> None:
        with open_file(self._scan.folder_of(step.file), step.file.entry) as file:
            for position in step.positions:
                leaf = Leaf(position, step.file.entry.name, step.file.kind, file, step.sha256)
                if step.pages_done:
                    self._take(self._walker.appendix(leaf))
                else:
                    self._own(leaf, step.file)

    def _own(self, leaf: Leaf, stored: StoredFile) -> None:
        """Examine the document that this step is about, unless nothing else can have crashed the worker."""
        if self._step.crashed and not self._walker.has_appendix(leaf):
            raise DocumentError(self._step.crashed)
        self._examine(leaf, stored)

    def _take(self, walked: Iterable[Leaf | Refusal]) -> None:
        for found in walked:
            if found.position.member is not None:
                self._members += 1
                if self._members > self._scan.opening.limits.max_members:
                    raise _TooManyMembers
            if isinstance(found, Refusal):
                self._refuse(found.position, found.cause)
                continue
            assert found.sha256 is not None
            if found.sha256 in self._staged:
                self._staged[found.sha256][1].append(found.position)
            elif is_icon_file(found.file):
                self._refuse(found.position, NotADocument(ICON), found.sha256)
            elif self._pages_left > 0 or self._known(found.sha256) or _size(found.file) > STAGED_BYTES:
                self._examine(found, None)
            else:
                self._staged[found.sha256] = (
                    self._stage(found.file, found.sha256, found.kind),
                    [found.position],
                )

    def _examine(self, leaf: Leaf, stored: StoredFile | None) -> None:
        """Trace a document's pages, and then what it holds beside them."""
        too_large = leaf.kind != FILM and _size(leaf.file) > self._scan.opening.limits.max_file_bytes
        sha256 = leaf.sha256 or ("" if too_large else file_hash(leaf.file))
        label = "" if leaf.position.member else f"{self._scan.suspects}/{self._step.entry.label}"
        found = self._known(sha256)
        if found is None or (label and any(each.finding.reader for each in found)):
            try:
                found = self._trace(leaf, stored, OpenedSuspect(sha256, 0, label))
            except DocumentError as cause:
                found = refusal(cause)
            if found is None:
                return
            if sha256:
                self._shard.traced[sha256] = found
        self._walked.results.append(result_at(leaf.position, sha256 or None, found))
        if not too_large:
            self._take(self._walker.appendix(leaf))

    def _trace(self, leaf: Leaf, stored: StoredFile | None, document: OpenedSuspect) -> Findings | None:
        """Return a document's findings, or None if it is left to be read page by page."""
        scan = self._scan
        with ExitStack() as stack:
            file, opened, document = self._open(leaf, document, stack)
            self._pages_left -= max(document.pages, 1)
            if opened is None:
                return suspect_pages.conclude(scan, document, list, self._shard.recorder)
            if document.pages <= SHORT_PAGES:
                read = scan.duplicates.pages.fetch(
                    document.sha256,
                    lambda: [suspect_pages.read(scan, document, opened, n) for n in range(document.pages)],
                )
                return suspect_pages.conclude(scan, document, lambda: read, self._shard.recorder)
            stills = document.frames is not None
            if (stills or stored is None) and _size(file) > STAGED_BYTES:
                errors = {
                    n: suspect_pages.stage(scan, document, lambda: opened, n) for n in range(document.pages)
                }
                step = Conclusion(document, {index: error for index, error in errors.items() if error})
                return suspect_pages.conclude_staged(scan, step, self._shard.recorder)
            if stills:
                stored = self._stage(file, f"{document.sha256}-stills", "TIFF")
            elif stored is None:
                stored = self._stage(file, document.sha256, leaf.kind)
        has_appendix = not stills and self._walker.has_appendix(leaf)
        self._walked.long.append(LongDocument(document, stored, leaf.position, has_appendix))
        return None

    def _open(
        self, leaf: Leaf, document: OpenedSuspect, stack: ExitStack
    ) -> tuple[BinaryIO, SuspectDocument | None, OpenedSuspect]:
        """Return the file that has the pages, open if it has any. For a film, it holds the stills."""
        opening = self._scan.opening
        if leaf.kind != FILM:
            opened = stack.enter_context(SuspectDocument(leaf.file, leaf.name, leaf.kind, opening))
            if not opened.page_count:
                raise DocumentError("it has no pages")
            if leaf.kind not in ANIMATED_KINDS or opened.page_count == 1:
                return leaf.file, opened, replace(document, pages=opened.page_count)
        from coremark_pipelines.containers.shots import write_stills

        file = stack.enter_context(temporary_file(SPOOL_BYTES))
        stills = write_stills(leaf.file, leaf.kind, file, opening.limits)
        frames = tuple(stills.times.items())
        document = replace(
            document, pages=len(frames), frames=frames, film_damage=stills.damage, film_unread=stills.unread
        )
        return (
            file,
            stack.enter_context(SuspectDocument(file, "", "TIFF", opening)) if frames else None,
            document,
        )

    def _known(self, sha256: str) -> Findings | None:
        """Return the findings of a document with the same bytes, from this scan or an earlier one."""
        scan, label = self._scan, self._step.entry.label
        found = self._shard.traced.get(sha256) or scan.duplicates.findings.get(sha256)
        if found or not self._step.seen_before:
            return found
        earlier = scan.duplicates.earlier.fetch(
            label, lambda: traced_members(scan.results, str(scan.suspects), scan.basis, label)
        )
        return earlier.get(sha256)

    def _stage(self, file: BinaryIO, name: str, kind: str) -> StoredFile:
        name += ".pdf" * (kind == "PDF")  # a PDF whose header is not at its start is known by its name
        stored = StoredFile(Entry(name, _size(file), ""), True, kind)
        file.seek(0)
        (self._scan.folder_of(stored) / name).write(file.read(), durable=True)
        return stored

    def _refuse(
        self, position: Position, cause: NotADocument | DocumentError, sha256: str | None = None
    ) -> None:
        self._walked.results.append(result_at(position, sha256, refusal(cause)))


def _size(file: BinaryIO) -> int:
    position = file.tell()
    size = file.seek(0, io.SEEK_END)
    file.seek(position)
    return size
