"""What a worker does with a shard of a scan. It writes the evidence, and returns the findings."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from coremark_pipelines.runner.worker import storing
from coremark_pipelines.scan import pages
from coremark_pipelines.scan.shard import ShardState
from coremark_pipelines.scan.steps import OnePage, Outcome, ScanContext, Step, Walk
from coremark_pipelines.scan.walking import walk


def scan_shard(scan: ScanContext, steps: Iterator[Step]) -> list[Outcome]:
    """Do a shard's steps, and return an outcome for each."""
    with ShardState(scan) as shard:
        outcomes = [_do(step, shard) for step in steps]
    storing()
    shard.flush()
    return outcomes


def _do(step: Step, shard: ShardState) -> Outcome:
    if isinstance(step, Walk):
        return walk(step, shard)
    if isinstance(step, OnePage):
        return pages.stage(shard.scan, step.document, partial(shard.document, step.file), step.index)
    return pages.conclude_staged(shard.scan, step, shard.recorder)
