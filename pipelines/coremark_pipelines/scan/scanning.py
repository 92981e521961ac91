"""The driver of a scan: list the suspects, hand out those that are not done, and write the rows."""

from __future__ import annotations

import hashlib
import importlib.metadata
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any

from coremark_core.keys import Key
from coremark_core.mark.message import CHECK_BITS
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.compat.unviewed_sources import with_old_sources
from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.index import complete_index, index_state
from coremark_pipelines.options import LOOSEST_MAX_P, OpenOptions
from coremark_pipelines.progress import Progress, counting
from coremark_pipelines.results import Results, Status
from coremark_pipelines.results.provenance import CatalogState, ScanRecord
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.scan.assembly import FileAssembler, StepJournal
from coremark_pipelines.scan.findings_table import RowWriter, earlier_scans
from coremark_pipelines.scan.new_pages import Generation, last_generation, next_generation
from coremark_pipelines.scan.outcomes import SuspectResult
from coremark_pipelines.scan.steps import Basis, ScanContext, Step, Walk, WalkPart, WalkStored, group, weight
from coremark_pipelines.scan.tally import ScanSummary, Tally
from coremark_pipelines.scan.walking import scan_shard
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Location, keep_apart
from coremark_pipelines.tracing.catalogs import Catalogs, KeyedCatalog
from coremark_pipelines.tracing.examining import Tracer
from coremark_pipelines.tracing.unsearched import unreadable_sources

# The earlier findings of so many files are fetched at once, and of fewer if they may have many members.
LOOKUP_FILES, LOOKUP_BYTES = 5_000, 5_000_000_000
REUSED_MEMBERS = 8  # from so many on, looking up a container's earlier findings beats tracing it again
WRITE_SECONDS = (2.0, 30.0)  # between writes of findings: a fiftieth of the time so far, within these
MERGING_SHARDS = 500  # after so many, their small files of evidence are merged while the scan goes on
BLIND_LEAST_P = 2.0**-CHECK_BITS  # the chance that one wrong message passes the mark id's check

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanKey:
    """One of a scan's keys, with what is known of the copies that were made with it."""

    key: Key
    catalog: CatalogSnapshot | None
    names: Mapping[int, str]  # by mark id


@dataclass(frozen=True)
class ScanRequest:
    """The arguments of one scan, checked against each other."""

    suspects: Location
    results: Location  # they are sealed with the first key
    keys: Sequence[ScanKey]  # each has a catalog, or none has
    max_p: float
    blind: bool  # fall back on the blind reader, where there is a catalog
    opening: OpenOptions
    sources: Sequence[str]  # if there are any, only their pages are searched
    options: Mapping[str, Any]  # as the results record them

    def __post_init__(self) -> None:
        if self.sources and len(self.catalogs) != 1:
            raise CoreMarkError(
                "--source chooses among the documents of a catalog, so it needs one --catalog."
            )
        if not 0 < self.max_p <= LOOSEST_MAX_P:
            raise CoreMarkError(f"The threshold --max-p is a chance above 0 and up to {LOOSEST_MAX_P:g}.")
        least = BLIND_LEAST_P * len(self.keys) / (1 - self.catalog_share) if self.catalog_share < 1 else 0
        if self.max_p < least:
            raise CoreMarkError(
                f"A mark id cannot be proved at a --max-p under {least:.2g}. "
                "Raise it, or use --catalog without --blind."
            )
        keep_apart(self.results, "results folder", self.suspects, "suspects folder")
        keep_apart(self.suspects, "suspects folder", self.results, "results folder")
        for catalog in self.catalogs:
            keep_apart(self.results, "results folder", catalog.folder, "catalog")

    @property
    def catalogs(self) -> list[CatalogSnapshot]:
        return [each.catalog for each in self.keys if each.catalog]

    @property
    def catalog_share(self) -> float:
        """The catalog reader's part of a file's budget. The blind reader has the rest."""
        return 0.0 if not self.catalogs else 0.5 if self.blind else 1.0


def run_scan(request: ScanRequest, runner: Runner) -> ScanSummary:
    """Scan every suspect that has no findings yet, or whose findings may be out of date."""
    tree, tally, key = Tree.at(request.suspects), Tally(), request.keys[0].key
    runner.holds_key = True
    with Results.writing(request.results, key) as (results, check):
        for catalog in request.catalogs:
            results.guard(catalog.check_epoch)  # or a scan that slept could name someone who was forgotten
        catalogs = cache(partial(_opened_catalogs, request, results, runner))  # only if there is work
        scan = _context(request, tree, results, _generation(request, results, catalogs, runner))
        with counting(tree, runner.progress):
            files = _unsettled(scan, tree, tally, runner.progress)
            if (first := next(files, None)) is not None:
                scan = replace(scan, tracer=replace(scan.tracer, catalogs=catalogs()))
                _Driver(scan, _record(request), tally, runner).trace(chain([first], files))
        check()
        results.finish(runner)
    return tally.summary(request.max_p, key.key_id)


def _generation(
    request: ScanRequest, results: Results, catalogs: Callable[[], Catalogs | None], runner: Runner
) -> Generation:
    """Check the suspects that earlier scans dismissed against the pages that the catalogs have gained."""
    last, digest = last_generation(results), _digest([index_state(each) for each in request.catalogs])
    if digest == last.digest or (opened := catalogs()) is None:
        return last
    return next_generation(results, last, digest, opened, runner)


def _context(request: ScanRequest, tree: Tree, results: Results, generation: Generation) -> ScanContext:
    keys, names = tuple(each.key for each in request.keys), tuple(each.names for each in request.keys)
    records = _digest([each.digest for each in request.catalogs], [sorted(each.items()) for each in names])
    version, key_ids = importlib.metadata.version("coremark"), [key.key_id for key in keys]
    named = request.sources and (sorted(request.sources), records)  # the records say which pages they have
    options = _digest(version, key_ids, request.max_p, request.catalog_share, named or None)
    tracer = Tracer(keys, names, request.max_p, request.catalog_share)
    return ScanContext(tree.folder, results, tracer, request.opening, Basis(options, records, generation))


def _digest(*values: object) -> str:
    return hashlib.blake2b(ascii(values).encode(), digest_size=8).hexdigest()


def _record(request: ScanRequest) -> ScanRecord:
    keys = request.keys
    states = (
        CatalogState(str(it.catalog.folder), it.key.key_id, it.catalog.digest) for it in keys if it.catalog
    )
    return ScanRecord(tuple(dict.fromkeys(each.key.key_id for each in keys)), tuple(states), request.options)


def _unsettled(scan: ScanContext, tree: Tree, tally: Tally, progress: Progress) -> Iterator[Walk]:
    """Yield a step for each file that needs work, and count the others."""
    reader, root = scan.results.findings.reader(), str(scan.suspects)
    for batch in _batches(_restamped(tree.folder, entry) for entry in tree):
        scans = earlier_scans(reader, root, scan.basis, (entry.label for entry in batch))
        for entry in batch:
            earlier = scans.pop(entry.label, None)
            if earlier and earlier.settles(entry, scan.basis):
                tally.add(entry.label, earlier.results, earlier=True)
                progress.advance(1, worked=False)
            else:
                yield Walk(entry=entry, seen_before=len(earlier.results if earlier else ()) >= REUSED_MEMBERS)


def _opened_catalogs(request: ScanRequest, results: Results, runner: Runner) -> Catalogs | None:
    """Give each catalog its index, and all that is known of the sources that it has not searched."""
    members = []
    for number, each in enumerate(request.keys):
        if each.catalog:
            each.catalog.pin()
            index = complete_index(each.catalog, results.staging / f"index-{number}", runner, request.sources)
            members.append(KeyedCatalog(each.key, each.catalog, index, unreadable_sources(each.catalog)))
    members = [
        with_old_sources(member, [it for it in members if it is not member], request.opening, runner)
        for member in members
    ]
    return Catalogs(*members) if members else None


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
    def __init__(self, scan: ScanContext, record: ScanRecord, tally: Tally, runner: Runner) -> None:
        self._scan, self._tally, self._runner = scan, tally, runner
        self._catalog = next((each.location for each in record.catalogs), None)
        self._rows, self._journal = RowWriter(scan, record), StepJournal(scan)

    def trace(self, files: Iterator[Walk]) -> None:
        """Have the workers go through these files, and write each one's findings when it is done."""
        try:
            self._run(files)
        except BaseException:
            with suppress(StorageError):  # what has been found is kept, if the storage still allows it
                self._write()
            raise
        self._rows.flush()

    def _run(self, files: Iterator[Walk]) -> None:
        scan = self._scan
        assembly = FileAssembler(scan.opening.limits, self._journal, self._runner.progress, self._finish)
        backlog: Backlog[Step] = Backlog(
            (step for file in files for step in assembly.start(file)), weight, group
        )
        catalogs = scan.tracer.catalogs.members if scan.tracer.catalogs else ()
        needs = [scan.suspects, *(each.catalog.manifest for each in catalogs)]
        started = written = time.monotonic()
        merging: Future[None] | None = None
        endings = self._runner.run(
            scan_shard, scan, backlog, needs=needs, writes=[scan.results.folder], reads=self._file_read_by
        )
        for shards, ending in enumerate(endings, 1):
            if isinstance(ending, Failed):
                backlog.push(assembly.fail(ending.item, ending.reason))
            else:
                for step, outcome in zip(ending.items, ending.result, strict=True):
                    backlog.push(assembly.settle(step, outcome))
            now = time.monotonic()
            if now - written >= min(max((now - started) / 50, WRITE_SECONDS[0]), WRITE_SECONDS[1]):
                self._write()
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

    def _write(self) -> None:
        self._rows.flush()
        self._journal.flush()

    def _finish(self, entry: Entry, results: list[SuspectResult]) -> None:
        results = [each.searched_in(self._catalog) for each in results]
        self._rows.add(entry, results)
        _log.info("Scanned %s: %s", entry.label, self._tally.add(entry.label, results))
        for result in results:
            failures = (each.finding for each in result.found if each.finding.status == Status.ERROR)
            if failure := next(failures, None):
                _log.warning("%s: %s", "/".join(filter(None, [entry.label, result.member])), failure.reason)
