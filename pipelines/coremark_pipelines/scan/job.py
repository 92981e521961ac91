"""The driver of a scan: list the suspects, skip those that are done, and hand out the rest."""

from __future__ import annotations

import hashlib
import importlib.metadata
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice

from coremark_core.keys import Key, Recipient
from coremark_core.mark.message import CHECK_BITS
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import complete_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.overlap import keep_apart
from coremark_pipelines.progress import counting
from coremark_pipelines.results import Finding, Results, Status
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.scan.options import LOOSEST_MAX_P
from coremark_pipelines.scan.rows import RowWriter
from coremark_pipelines.scan.search import ROUND_FILES, search_round
from coremark_pipelines.scan.steps import LongFile, OnePage, ScanContext, Step, WholeFile, group, weight
from coremark_pipelines.scan.summary import ScanSummary, Tally
from coremark_pipelines.scan.tasks import Outcome, refuse, scan_shard
from coremark_pipelines.scan.verdict import Rules
from coremark_pipelines.storage.listing import Entry, Tree
from coremark_pipelines.storage.location import Location

LOOKUP_FILES = 5_000  # listed files whose earlier findings are fetched at once
BLIND_LEAST_P = 2.0**-CHECK_BITS  # the chance that one wrong message passes the mark id's check


@dataclass(frozen=True)
class ScanRequest:
    """What the user asked for."""

    suspects: Location
    results: Location
    key: Key
    catalog: Catalog | None
    recipients: Sequence[Recipient]  # who the mark ids belong to
    max_p: float
    blind: bool  # fall back on the blind reader, where there is a catalog
    opening: OpenOptions

    def __post_init__(self) -> None:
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
            driver.scan(tree)
        check()
        results.finish()
    return driver.tally.summary(request.max_p, request.key.key_id)


def _settings(request: ScanRequest, tree: Tree, results: Results) -> ScanContext:
    catalog = request.catalog
    names = {recipient.mark_id: recipient.name for recipient in request.recipients}
    state = catalog and (catalog.features.files(), catalog.issued.files())
    basis = (
        importlib.metadata.version("coremark"),
        request.max_p,
        request.catalog_share,
        sorted(names.items()),
        state,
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


class _Driver:
    def __init__(self, scan: ScanContext, runner: Runner) -> None:
        self.tally = Tally()
        self._scan, self._runner = scan, runner
        self._long: dict[str, LongFile] = {}
        self._pages_read: Counter[str] = Counter()

    def scan(self, tree: Tree) -> None:
        pending = self._pending(_restamped(tree.folder, entry) for entry in tree)
        entries = list(islice(pending, ROUND_FILES))
        if entries and self._scan.catalog is not None:
            index = complete_index(self._scan.catalog, self._scan.results.staging / "index", self._runner)
            self._scan = replace(self._scan, index=index)
        if self._scan.index is None or self._scan.index.resident:
            self._run(WholeFile(entry) for each in (entries, pending) for entry in each)
            return
        while entries:
            self._run(search_round(self._scan, entries, self._runner))
            entries = list(islice(pending, ROUND_FILES))

    def _pending(self, entries: Iterator[Entry]) -> Iterator[Entry]:
        """Yield the files that need work, and count the others. A file that failed is tried again."""
        reader, root = self._scan.results.findings.reader(), str(self._scan.suspects)
        names = [field.name for field in fields(Finding)]
        while batch := list(islice(entries, LOOKUP_FILES)):
            rows = reader.select(
                (entry.label for entry in batch), [*names, "suspect_root", "suspect_stamp", "basis"]
            )
            earlier: dict[tuple[str, str], list[Finding]] = defaultdict(list)
            for row in rows.to_pylist():
                if (row["suspect_root"], row["basis"]) == (root, self._scan.basis):
                    earlier[row["path"], row["suspect_stamp"]].append(Finding(*(row[name] for name in names)))
            for entry in batch:
                findings = earlier[entry.label, entry.stamp]
                if findings and all(finding.status != Status.ERROR for finding in findings):
                    self.tally.add(findings, earlier=True)
                    self._runner.progress.advance(1, worked=False)
                else:
                    yield entry

    def _run(self, files: Iterable[WholeFile]) -> None:
        scan = self._scan
        backlog: Backlog[Step] = Backlog(files, weight, group)
        needs = [scan.suspects, scan.results.manifest, *([scan.catalog.manifest] if scan.catalog else [])]
        for ending in self._runner.run(scan_shard, scan, backlog, needs=needs):
            if isinstance(ending, Failed):
                backlog.push(self._settle(ending.item, self._failure(ending.item, ending.reason)))
                continue
            for step, outcome in zip(ending.items, ending.result, strict=True):
                backlog.push(self._settle(step, outcome))

    def _failure(self, step: Step, reason: str) -> Outcome:
        if isinstance(step, OnePage):
            return reason
        recorder = RowWriter(self._scan)
        findings = refuse(recorder, step.entry, Status.ERROR, reason)
        recorder.flush()
        return findings

    def _settle(self, step: Step, outcome: Outcome) -> list[Step]:
        """Take note of a finished step, and return those that follow from it."""
        name = step.entry.name
        if isinstance(outcome, list):
            self.tally.add(outcome)
            self._runner.progress.advance(0 if isinstance(step, LongFile) else 1)
            return []
        if isinstance(outcome, LongFile):
            assert isinstance(step, WholeFile)
            self._long[name] = outcome
            return [*outcome.split(step.found)]
        assert isinstance(step, OnePage)
        file = self._long[name]
        if outcome is not None:
            file.errors[step.page] = outcome
        self._runner.progress.advance(1 / file.pages)
        self._pages_read[name] += 1
        if self._pages_read[name] < file.pages:
            return []
        del self._pages_read[name]
        return [self._long.pop(name)]
