"""A table is rewritten in steps, which run on Dask workers unless they are too small to be worth it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.parts import TableFile, count_rows
from coremark_pipelines.storage.table_format import TableFormat
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.storage.threads import concurrently

DRIVER_PARTS = 0.25  # steps that together handle up to this share of a full part run on the driver
TIER_RATIO = 2  # a run joins a merge that already has 1 / this of its rows, so runs at least double in size
LOWEST_TIER = 1 / 8  # of a full part; a run this small joins every merge, so a small table is one file

_Value = TypeVar("_Value")


class Executor(Protocol):
    """Something that makes calls on workers, such as a job's `Runner`."""

    holds_key: bool  # the calls carry a sealer, so they may travel only over a private connection

    def map(self, calls: Sequence[Callable[[], _Value]], purpose: str) -> list[_Value]:
        """Return each call's result, in order."""

    def in_background(self, call: Callable[[], _Value]) -> Future[_Value]:
        """Start a call in a thread that ends before the job does."""


@dataclass(frozen=True)
class Step(Generic[_Value]):
    """A call that may be made twice, and about how many rows it handles."""

    call: Callable[[], _Value] = field(repr=False)
    rows: int


class Rewrite:
    """The files of a table that is being rewritten. Nothing counts or is deleted until `finish`."""

    def __init__(self, table: Table) -> None:
        self.table = table
        layout = table.format.layout
        self.files = [it if it.layout == layout else replace(it, settled=False) for it in table.parts()]
        self.added: dict[str, TableFile] = {}
        self.removed: list[str] = []
        self.settled: list[str] = []
        self.of_keys = Rewrite(table.key_table) if table.format.bulky else None

    def replace(self, old: Iterable[TableFile], new: Iterable[TableFile]) -> None:
        """Take in files that have been written, in place of others."""
        gone, new = {file.path for file in old}, list(new)
        self.files = [file for file in (*self.files, *new) if file.path not in gone]
        self.added = {it.path: it for it in (*self.added.values(), *new) if it.path not in gone}
        self.removed += gone


def finish(rewrites: Sequence[Rewrite], **facts: Any) -> None:
    """Commit the rewrites of one folder's tables together, and then delete the files that they replace."""
    everything = [*rewrites, *(each.of_keys for each in rewrites if each.of_keys)]
    change = Commit(
        added=tuple(file for each in everything for file in each.added.values()),
        removed=tuple(path for each in everything for path in each.removed),
        settled=tuple(path for each in everything for path in each.settled),
        facts=facts,
    )
    if change.tables or facts:
        rewrites[0].table.log.commit(change)
        rewrites[0].table.log.delete(change.removed)


def run_steps(steps: Sequence[Step[_Value]], form: TableFormat, executor: Executor | None) -> list[_Value]:
    """Return each step's result, in order."""
    if sum(step.rows for step in steps) <= DRIVER_PARTS * form.part_rows:
        return concurrently(lambda step: step.call(), steps)
    if executor is None:
        return [step.call() for step in steps]
    return executor.map([step.call for step in steps], f"compact the table {form.name}")


def same_tier(rows: int, runs: Iterable[list[TableFile]], form: TableFormat) -> list[TableFile]:
    """Return the files of the runs that join a merge of so many rows. `runs` come smallest first.

    A row is only rewritten when its run grows by half, so over a table's life it is rewritten a number of
    times that is logarithmic in the table's size. The number of runs is logarithmic too.
    """
    joining: list[TableFile] = []
    for run in runs:
        if count_rows(run) > max(TIER_RATIO * rows, LOWEST_TIER * form.part_rows):
            break
        joining += run
        rows += count_rows(run)
    return joining
