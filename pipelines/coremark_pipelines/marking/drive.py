"""The driver's side of a marking job: plan, hand out work, and leave the catalog tidy."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain, islice

from coremark_pipelines.catalog.schemas import CopyStatus, marking_row
from coremark_pipelines.catalog.upgrade import upgrade
from coremark_pipelines.index import complete_index, grow_index
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.plan import Planner
from coremark_pipelines.marking.settings import recorded
from coremark_pipelines.marking.split_files import SplitFiles
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import (
    Assembly,
    Cleanup,
    FileTask,
    MarkingContext,
    PageRangeTask,
    ShardResult,
    Work,
    file_of,
    file_task_of,
    weight,
)
from coremark_pipelines.progress import counting
from coremark_pipelines.related.earlier_sources import record_earlier_quotations
from coremark_pipelines.runner.backlog import LOOKAHEAD, Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.compaction import compact_all, consolidate
from coremark_pipelines.storage.downloads import Download
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.lock import Check
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.tables import Row, Table
from coremark_pipelines.storage.threads import concurrently

ROUND_SHARDS = 500  # after so many, their small files are merged while the marking goes on
LEFT_FILES = 16  # more small files than this, left by a killed job, are merged before anything is looked up


def drive(job: MarkingContext, tree: Tree, runner: Runner, check_lock: Check) -> MarkingSummary:
    """Do all that is missing. The caller holds the catalog's lock."""
    catalog = job.catalog
    upgrade(catalog, runner)
    if job.key is not None:
        record_earlier_quotations(catalog, job.key, job.opening, runner, job.source)
    driver = _Driver(job, runner, check_lock)
    tasks: Iterator[FileTask] = iter(Planner(job, tree, driver.summary, runner.progress))
    first = list(islice(tasks, LOOKAHEAD))
    if first:
        job = _with_quotation_finder(job, runner)
        job.known_pages.list_if_few()
        _record_settings(job)
        # Indexing needs it at the end, and the driver would now only wait for its workers.
        import_module("coremark_core.matching.segments")
        with counting(tree, runner.progress) if len(first) == LOOKAHEAD else nullcontext():
            driver.mark(job, chain(first, tasks), tree)
        check_lock()
    indexing = runner.in_background(partial(grow_index, catalog, runner))
    compact_all(catalog.compacted_tables, runner)
    indexing.result()
    return driver.summary


def _with_quotation_finder(job: MarkingContext, runner: Runner) -> MarkingContext:
    """Let the workers search sources for the copies that have been issued so far, if there are any."""
    catalog = job.catalog
    if job.key is None or all(file.rows == 0 for file in catalog.readers["issued"].pin()):
        return job
    from coremark_pipelines.related.quoting import QuotationFinder  # it loads the kernels

    grow_index(catalog, runner)
    index = complete_index(catalog, catalog.staging / "index", runner)
    return replace(job, quotation_finder=QuotationFinder(catalog, index, job.key))


def _record_settings(job: MarkingContext) -> None:
    rows = [marking_row(recipient.name, **recorded(job.policy)) for recipient in job.recipients]
    known = (
        job.catalog.readers["markings"].select([row["recipient"] for row in rows]).to_pylist() if rows else []
    )
    pairs = {(row["recipient"], row["settings"]) for row in known}
    job.catalog.markings.append([row for row in rows if (row["recipient"], row["settings"]) not in pairs])


def _source_file(job: MarkingContext, work: Work) -> Download | None:
    if isinstance(work, Cleanup):
        return None
    task = file_task_of(work)
    only_hashing = len(task.hashes) == len(task.recipients) > 0  # it needs the source only if a copy is wrong
    return None if only_hashing or task.entry.refusal else (job.source / task.entry.name, task.entry.size)


def _look_up_hash(job: MarkingContext, content: bytes) -> None:
    """Fetch the rows that tell whether a source is one of our copies, so that the task need not wait."""
    job.catalog.recipient_of_file(hashlib.sha256(content).hexdigest())


def _mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Import the task where it runs: the driver has no use for the codecs and kernels."""
    from coremark_pipelines.marking.task import mark_shard

    return mark_shard(job, items)


class _Driver:
    def __init__(self, job: MarkingContext, runner: Runner, check_lock: Check) -> None:
        self._job, self._runner, self._check_lock, self._journal = job, runner, check_lock, Journal(job)
        self._split_files = SplitFiles(self._journal)
        self.summary = self._journal.summary
        catalog = job.catalog
        # Planning and the workers look in these, as they are now. So their files stay until the end.
        looked_in = [catalog.copies, catalog.outputs, catalog.issued] if job.key else [catalog.pages]
        self._pinned = {file.name for files in concurrently(self._pin, looked_in) for file in files}

    def mark(self, job: MarkingContext, tasks: Iterator[FileTask], tree: Tree) -> None:
        """Run the tasks, and all that follows from them."""
        backlog: Backlog[Work] = Backlog(tasks, weight, file_of)
        needs = [job.catalog.manifest, tree.location]
        if job.output and not job.output.url:  # or a worker would fill a disk of its own
            needs.append(job.output)
        outcomes = self._runner.run(
            _mark_shard,
            job,
            backlog,
            needs=needs,
            secret=job.key is not None or job.opening.password is not None,
            reads=partial(_source_file, job),
            prepare=_look_up_hash if job.quotation_finder and job.catalog.folder.url else None,
        )
        merging: Future[None] | None = None
        shards = 0
        for outcome in outcomes:
            backlog.push(self._done(outcome) if isinstance(outcome, Done) else self._failed(outcome))
            shards += 1
            if merging and merging.done():
                merging = merging.result()
            if shards >= ROUND_SHARDS and not merging:
                merging, shards = self._runner.in_background(self._merge_small_files), 0
        self._journal.flush()
        if merging:
            merging.result()

    def _pin(self, table: Table) -> list[TableFile]:
        reader = self._job.catalog.readers[table.format.name]
        if sum(file.is_appended for file in reader.pin()) > LEFT_FILES:
            consolidate(table, self._runner)
            reader.refresh()
        return reader.pin()

    def _merge_small_files(self) -> None:
        self._check_lock()
        for table in self._job.catalog.compacted_tables:
            consolidate(table, self._runner, self._pinned)
        grow_index(self._job.catalog, self._runner)

    def _done(self, done: Done[Work, ShardResult]) -> list[Work]:
        self.summary += done.result.summary
        self._runner.progress.advance(done.result.finished)
        following = [work for split in done.result.split_files for work in self._split_files.begin(split)]
        for page_range, outcome in done.result.ranges:
            following += self._range_ended(page_range, outcome)
        for work in done.items:
            if isinstance(work, Assembly):
                following += self._split_files.assembly_ended(work)
        return following

    def _failed(self, failed: Failed[Work]) -> list[Work]:
        work = failed.item
        if isinstance(work, PageRangeTask):
            return self._range_ended(work, failed.reason)
        if isinstance(work, FileTask):
            self._journal.add_failure(work, CopyStatus.ERROR, failed.reason, work.recipients)
            self._runner.progress.advance(work.share)
        elif isinstance(work, Assembly):
            self._journal.add_failure(work.task, CopyStatus.ERROR, failed.reason, work.task.recipients)
            return self._split_files.assembly_ended(work)
        return []

    def _range_ended(self, page_range: PageRangeTask, outcome: list[Row] | str) -> list[Work]:
        self._runner.progress.advance(
            page_range.split.task.share * len(page_range.pages) / page_range.split.pages
        )
        return self._split_files.range_ended(page_range, outcome)
