"""The driver's side of a marking job: plan, hand out work, and leave the catalog tidy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from importlib import import_module
from itertools import chain, islice

from coremark_pipelines.catalog.schemas import Status
from coremark_pipelines.catalog.upkeep import settle
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.plan import Planner
from coremark_pipelines.marking.spreads import Spreads
from coremark_pipelines.marking.summary import MarkingSummary
from coremark_pipelines.marking.work import (
    Assembly,
    FileTask,
    MarkingContext,
    PageRangeTask,
    ShardResult,
    Work,
    file_of,
    weight,
)
from coremark_pipelines.progress import counting
from coremark_pipelines.runner.backlog import LOOKAHEAD, Backlog
from coremark_pipelines.runner.dispatch import Done, Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.lock import Check
from coremark_pipelines.storage.tables import Row

ROUND_SHARDS = 20_000  # then the catalog is compacted, which bounds its small files and the driver's memory


def drive(job: MarkingContext, tree: Tree, runner: Runner, check_lock: Check) -> MarkingSummary:
    """Do all that is missing. The caller holds the catalog's lock."""
    settle(job.catalog, runner)  # what a killed job left
    driver = _Driver(job, runner)
    orders: Iterator[FileTask] = iter(Planner(job, tree, driver.summary, runner.progress))
    first = list(islice(orders, LOOKAHEAD))
    if first:  # it is needed at the end, and this is the time when the driver would wait for workers
        import_module("coremark_core.matching.index")
    orders = chain(first, orders)
    with counting(tree, runner.progress) if len(first) == LOOKAHEAD else nullcontext():
        while driver.run_round(orders, tree):
            check_lock()
            settle(job.catalog, runner)
    return driver.summary


def _mark_shard(job: MarkingContext, items: Iterator[Work]) -> ShardResult:
    """Import the task where it runs: the driver has no use for the codecs and kernels."""
    from coremark_pipelines.marking.task import mark_shard

    return mark_shard(job, items)


class _Driver:
    def __init__(self, job: MarkingContext, runner: Runner) -> None:
        self._job, self._runner, self._journal = job, runner, Journal(job)
        self._spreads = Spreads(self._journal)
        self.summary = self._journal.summary

    def run_round(self, orders: Iterator[FileTask], tree: Tree) -> bool:
        """Work until the orders or the round are over. Return whether there was anything to do."""
        shards = 0

        def this_round() -> Iterator[Work]:
            while shards < ROUND_SHARDS and (order := next(orders, None)):
                yield order

        backlog = Backlog(this_round(), weight, file_of)
        needs = [self._job.catalog.manifest, tree.location]
        if self._job.output and not self._job.output.url:  # or a worker would fill a disk of its own
            needs.append(self._job.output)
        for outcome in self._runner.run(
            _mark_shard, self._job, backlog, needs=needs, secret=self._has_secret
        ):
            shards += 1
            backlog.push(self._done(outcome) if isinstance(outcome, Done) else self._failed(outcome))
        self._journal.flush()
        return shards > 0

    @property
    def _has_secret(self) -> bool:
        return self._job.key is not None or self._job.opening.password is not None

    def _done(self, done: Done[Work, ShardResult]) -> list[Work]:
        self.summary += done.result.summary
        self._runner.progress.advance(done.result.finished)
        following = [work for spread in done.result.spreads for work in self._spreads.begin(spread)]
        for span, outcome in done.result.spans:
            following += self._span_ended(span, outcome)
        for work in done.items:
            if isinstance(work, Assembly):
                following += self._spreads.assembly_ended(work)
        return following

    def _failed(self, failed: Failed[Work]) -> list[Work]:
        work = failed.item
        if isinstance(work, PageRangeTask):
            return self._span_ended(work, failed.reason)
        if isinstance(work, FileTask):
            self._journal.add_failure(work, Status.ERROR, failed.reason, work.recipients)
            self._runner.progress.advance(work.share)
        elif isinstance(work, Assembly):
            self._journal.add_failure(work.order, Status.ERROR, failed.reason, work.order.recipients)
            return self._spreads.assembly_ended(work)
        return []

    def _span_ended(self, span: PageRangeTask, outcome: list[Row] | str) -> list[Work]:
        self._runner.progress.advance(span.spread.order.share * len(span.pages) / span.spread.pages)
        return self._spreads.span_ended(span, outcome)
