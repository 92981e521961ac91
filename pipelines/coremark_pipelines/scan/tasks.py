"""What a worker does with a shard of a scan. It writes the evidence, and returns the findings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.runner.worker import storing
from coremark_pipelines.scan import pages
from coremark_pipelines.scan.recording import Recorder
from coremark_pipelines.scan.steps import OnePage, Outcome, ScanContext, Step, StoredFile, Walk
from coremark_pipelines.scan.walking import Traced, walk
from coremark_pipelines.sources import open_file


def scan_shard(scan: ScanContext, steps: Iterator[Step]) -> list[Outcome]:
    """Do a shard's steps, and return an outcome for each."""
    outcomes: list[Outcome] = []
    recorder = Recorder(scan.results, scan.catalog, scan.rules)
    traced: Traced = {}
    with ExitStack() as stack:
        opener = _Opener(scan, stack)
        for step in steps:
            if isinstance(step, Walk):
                outcomes.append(walk(scan, step, recorder, traced))
            elif isinstance(step, OnePage):
                outcomes.append(pages.stage(scan, step.document, partial(opener.open, step.file), step.index))
            else:
                outcomes.append(pages.conclude_staged(scan, step, recorder))
    storing()
    recorder.flush()
    scan.duplicates.remember(traced)  # only now, or a later shard could point to evidence that was lost
    return outcomes


class _Opener:
    """Keeps the last document open, since a shard's pages mostly come from one."""

    def __init__(self, scan: ScanContext, stack: ExitStack) -> None:
        self._scan, self._stack = scan, stack
        self._last: tuple[StoredFile, SuspectDocument] | None = None

    def open(self, stored: StoredFile) -> SuspectDocument:
        if self._last is None or self._last[0] != stored:
            self._last = None
            self._stack.close()
            file = self._stack.enter_context(open_file(self._scan.folder_of(stored), stored.entry))
            document = SuspectDocument(file, stored.entry.label, stored.kind, self._scan.opening)
            self._last = stored, self._stack.enter_context(document)
        return self._last[1]
