"""Shards are sized by measured work, and the listing is read only a little ahead."""

import heapq
import itertools
import random

import pytest

from coremark_pipelines.runner.backlog import LOOKAHEAD, SHARD_SECONDS, Backlog


def simulate(costs, threads):
    """Run a backlog on an imagined clock. Return each shard's seconds, and when the last one ended."""
    backlog = Backlog(costs, weight=lambda cost: cost * 1234)  # the weight's unit must not matter
    running, shards, now = [], [], 0.0
    while backlog or running:
        while backlog and len(running) < threads:
            items = backlog.take(backlog.shard_seconds(threads))
            shards.append(sum(items))
            heapq.heappush(running, (now + sum(items), items))
        now, items = heapq.heappop(running)
        backlog.record(items, sum(items))
    return shards, now


def test_an_endless_listing_is_read_only_as_far_as_needed():
    listing = itertools.count()
    backlog = Backlog(listing)
    assert len(backlog) == LOOKAHEAD
    assert backlog.take(2) == [0]
    assert next(listing) == LOOKAHEAD


@pytest.mark.parametrize(("count", "threads"), [(56, 2), (5_000, 16), (50_000, 64)])
def test_workers_end_together_on_uneven_files(count, threads):
    rng = random.Random(count)
    costs = [rng.choice([0.05, 0.2, 0.2, 0.6]) for _ in range(count)]
    shards, end = simulate(costs, threads)
    assert sum(shards) == pytest.approx(sum(costs))
    assert end <= sum(costs) / threads + max(costs)
    assert max(shards) <= SHARD_SECONDS + 1e-6


def test_a_large_job_has_few_shards():
    shards, _ = simulate([0.25] * 20_000, threads=4)
    assert len(shards) < 1.1 * sum(shards) / SHARD_SECONDS


def test_a_lone_worker_on_a_remote_store_has_few_shards_and_a_short_last_one():
    backlog, sizes = Backlog([0.1] * 120), []
    while backlog:
        sizes.append(len(items := backlog.take(backlog.shard_seconds(1, remote=True), gradually=False)))
        backlog.record(items, sum(items))
    assert len(sizes) <= 4 and sizes[-1] <= 11
