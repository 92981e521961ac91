"""The driver of a scan: list the suspects, hand out those that are not done, and write the rows."""

from __future__ import annotations

import hashlib
import importlib.metadata
import logging
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from coremark_core.keys import Key, Recipient
from coremark_core.mark.message import CHECK_BITS
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.index import complete_index, index_state
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.overlap import keep_apart
from coremark_pipelines.progress import counting
from coremark_pipelines.related.earlier_sources import search_earlier_sources
from coremark_pipelines.results import Results, Status
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.scan.assembly import FileAssembler
from coremark_pipelines.scan.earlier import earlier_scans
from coremark_pipelines.scan.journal import StepJournal
from coremark_pipelines.scan.options import LOOSEST_MAX_P
from coremark_pipelines.scan.outcomes import SuspectResult
from coremark_pipelines.scan.rows import RowWriter
from coremark_pipelines.scan.rules import Rules
from coremark_pipelines.scan.steps import ScanContext, Step, Walk, WalkPart, WalkStored, group, weight
from coremark_pipelines.scan.summary import ScanSummary, Tally
from coremark_pipelines.scan.tasks import scan_shard
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Location

# The earlier findings of so many files are fetched at once, and of fewer if they may have many members.
LOOKUP_FILES, LOOKUP_BYTES = 5_000, 5_000_000_000
REUSED_MEMBERS = 8  # from so many on, looking up a container's earlier findings beats tracing it again
WRITE_SECONDS = (2.0, 30.0)  # between writes of findings: a fiftieth of the time so far, within these
MERGING_SHARDS = 500  # after so many, their small files of evidence are merged while the scan goes on
BLIND_LEAST_P = 2.0**-CHECK_BITS  # the chance that one wrong message passes the mark id's check

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanRequest:
    """The arguments of one scan, checked against each other."""

    suspects: Location
    results: Location
    key: Key
    catalog: Catalog | None
    recipients: Sequence[Recipient]  # who the mark ids belong to
    max_p: float
    blind: bool  # fall back on the blind reader, where there is a catalog
    opening: OpenOptions
    sources: Sequence[str] = ()  # if there are any, only their pages are searched

    def __post_init__(self) -> None:
        if self.sources and self.catalog is None:
            raise CoreMarkError("--source chooses among the documents of a catalog, so it needs --catalog.")
        if not 0 < self.max_p <= LOOSEST_MAX_P:
            raise CoreMarkError(f"The threshold --max-p is a chance above 0 and up to {LOOSEST_MAX_P:g}.")
        least = BLIND_LEAST_P / (1 - self.catalog_share) if self.catalog_share < 1 else 0
        if self.max_p < least:
            raise CoreMarkError(
                f"A mark id cannot be proved at a --max-p under {least:.2g}. "
                "Raise it, or use --catalog without --blind."
            )
        keep_apart(self.results, "results folder", self.suspects, "suspects folder")
        keep_apart(self.suspects, "suspects folder", self.results, "results folder")
        if self.catalog is not None:
            keep_apart(self.results, "results folder", self.catalog.folder, "catalog")

    @property
    def catalog_share(self) -> float:
        """The catalog reader's part of a file's budget. The blind reader has the rest."""
        return 0.0 if self.catalog is None else 0.5 if self.blind else 1.0


def run_scan(request: ScanRequest, runner: Runner) -> ScanSummary:
    """Scan every suspect that has no findings yet, or whose findings are out of date."""
    tree = Tree.at(request.suspects)
    with Results.writing(request.results, request.key.key_id) as (results, check):
        driver = _Driver(_settings(request, tree, results), runner)
        with counting(tree, runner.progress):
            driver.scan(tree, request.sources)
        check()
        results.finish(runner)
    return driver.tally.summary(request.max_p, request.key.key_id)


def _settings(request: ScanRequest, tree: Tree, results: Results) -> ScanContext:
    catalog = request.catalog
    names = {recipient.mark_id: recipient.name for recipient in request.recipients}
    state = catalog and (index_state(catalog), catalog.state())
    basis = (
        importlib.metadata.version("coremark"),
        request.max_p,
        request.catalog_share,
        sorted(names.items()),
        state,
        *sorted(request.sources),
    )
    digest = hashlib.blake2b(ascii(basis).encode(), digest_size=8).hexdigest()
    rules = Rules(request.key, request.max_p, request.catalog_share, names)
    return ScanContext(tree.folder, results, catalog, None, rules, request.opening, digest)


def _restamped(folder: Location, entry: Entry) -> Entry:
    """Add a local file's change time to its stamp.

    Unpacking and copying keep the modification time, and two recipients' copies can be of one size.
    """
    try:
        changed = "" if folder.url else f":{os.stat((folder / entry.name).path).st_ctime_ns}"
    except OSError:  # opening it gives the reason
        return entry
    return replace(entry, stamp=entry.stamp + changed)


def _batches(entries: Iterator[Entry]) -> Iterator[list[Entry]]:
    batch, size = [], 0
    for entry in entries:
        batch.append(entry)
        size += entry.size
        if len(batch) >= LOOKUP_FILES or size >= LOOKUP_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Driver:
    def __init__(self, scan: ScanContext, runner: Runner) -> None:
        self.tally = Tally()
        self._scan, self._runner = scan, runner
        self._rows = RowWriter(scan)

    def scan(self, tree: Tree, sources: Sequence[str]) -> None:
        pending = self._pending(_restamped(tree.folder, entry) for entry in tree)
        if (first := next(pending, None)) is None:
            return
        if (catalog := self._scan.catalog) is not None:
            catalog.pin()
            index = complete_index(catalog, self._scan.results.staging / "index", self._runner, sources)
            key, opening = self._scan.rules.key, self._scan.opening
            earlier = search_earlier_sources(catalog, index, key, opening, self._runner)
            self._scan = replace(self._scan, index=index, earlier=earlier)
        journal = StepJournal(self._scan)
        try:
            self._run(chain([first], pending), journal)
        except BaseException:
            with suppress(StorageError):  # what has been found is kept, if the storage still allows it
                self._write(journal)
            raise
        self._rows.flush()

    def _pending(self, entries: Iterator[Entry]) -> Iterator[Walk]:
        """Yield a step for each file that needs work, and count the others."""
        reader, root = self._scan.results.findings.reader(), str(self._scan.suspects)
        for batch in _batches(entries):
            scans = earlier_scans(reader, root, self._scan.basis, (entry.label for entry in batch))
            for entry in batch:
                earlier = scans.pop(entry.label, None)
                if earlier and earlier.settles(entry):
                    self.tally.add(entry.label, earlier.results, earlier=True)
                    self._runner.progress.advance(1, worked=False)
                else:
                    yield Walk(
                        entry=entry, seen_before=len(earlier.results if earlier else ()) >= REUSED_MEMBERS
                    )

    def _run(self, files: Iterator[Walk], journal: StepJournal) -> None:
        scan = self._scan
        assembly = FileAssembler(scan.opening.limits, journal, self._runner.progress, self._finish)
        backlog: Backlog[Step] = Backlog(
            (step for file in files for step in assembly.start(file)), weight, group
        )
        needs = [scan.suspects, scan.results.manifest, *([scan.catalog.manifest] if scan.catalog else [])]
        started = written = time.monotonic()
        merging: Future[None] | None = None
        endings = self._runner.run(scan_shard, scan, backlog, needs=needs, reads=self._file_read_by)
        for shards, ending in enumerate(endings, 1):
            if isinstance(ending, Failed):
                backlog.push(assembly.fail(ending.item, ending.reason))
            else:
                for step, outcome in zip(ending.items, ending.result, strict=True):
                    backlog.push(assembly.settle(step, outcome))
            now = time.monotonic()
            if now - written >= min(max((now - started) / 50, WRITE_SECONDS[0]), WRITE_SECONDS[1]):
                self._write(journal)
                written = now
            if not shards % MERGING_SHARDS and (merging is None or merging.done()):
                merging = self._runner.in_background(partial(scan.results.consolidate, self._runner))
        if merging is not None:
            merging.result()

    def _file_read_by(self, step: Step) -> tuple[Location, int] | None:
        """Return the file that a worker may fetch ahead of a step, and its size."""
        if isinstance(step, WalkStored):
            return self._scan.folder_of(step.file) / step.file.entry.name, step.file.entry.size
        if isinstance(step, Walk) and not isinstance(step, WalkPart) and not step.entry.refusal:
            return self._scan.suspects / step.entry.name, step.entry.size
        return None

    def _write(self, journal: StepJournal) -> None:
        self._rows.flush()
        journal.flush()

    def _finish(self, entry: Entry, results: list[SuspectResult]) -> None:
        self._rows.add(entry, results)
        _log.info("Scanned %s: %s", entry.label, self.tally.add(entry.label, results))
        for result in results:
            failures = (each.finding for each in result.found if each.finding.status == Status.ERROR)
            if failure := next(failures, None):
                _log.warning("%s: %s", "/".join(filter(None, [entry.label, result.member])), failure.reason)
