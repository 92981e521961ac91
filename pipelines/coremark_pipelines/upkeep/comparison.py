"""Find the values that some of a catalog's tables hold and others lack."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.upkeep.problems import EXAMPLES
from coremark_pipelines.upkeep.rules import TableColumns
from coremark_pipelines.upkeep.sets import Difference, Values, row_hashes
from coremark_pipelines.upkeep.tasks import Part, on_workers

Result = TypeVar("Result")


class HashComparison:
    """The hashes that the `children` hold and the `parents` lack. Only hashes travel to the driver."""

    def __init__(self, children: Sequence[TableColumns], parents: Sequence[TableColumns] = ()) -> None:
        self.children, self.parents = children, parents
        self.difference = Difference()

    def take(self, hashes: Mapping[TableColumns, Values]) -> None:
        """Take in what one file holds."""
        for selection, values in hashes.items():
            if selection in self.children:
                self.difference.add(values)
            if selection in self.parents:
                self.difference.subtract(values)

    @cached_property
    def missing(self) -> Values:
        """The hashes that are left when every file has been taken in."""
        return self.difference.result()

    def examples(self, parts: Sequence[Part], runner: Runner) -> list[str]:
        """Read the children again, to say in words what the first of the missing values are."""
        found: dict[int, str] = {}
        for described in with_rows(_described, self.children, self.missing[:EXAMPLES], parts, runner):
            found |= described
        return list(found.values())


def with_rows(
    function: Callable[[TableColumns, pa.Table], Result],
    selections: Sequence[TableColumns],
    hashes: Values,
    parts: Sequence[Part],
    runner: Runner,
) -> Iterator[Result]:
    """Call a function on the workers with each file's first row for each of these hashes."""
    by_table = {selection.table: selection for selection in selections}
    chosen = [part for part in parts if part.table.format.name in by_table]
    if len(hashes) and chosen:
        call = partial(_with_matching_rows, function, by_table)
        yield from on_workers(runner, call, hashes, chosen, chosen[0].table.folder.parent)


def _with_matching_rows(
    function: Callable[[TableColumns, pa.Table], Result],
    selections: Mapping[str, TableColumns],
    hashes: Values,
    part: Part,
) -> Result:
    selection = selections[part.table.format.name]
    rows = selection.rows(part.table.read_file(part.file))
    distinct, first = np.unique(row_hashes(rows.select(selection.columns)), return_index=True)
    return function(selection, rows.take(first[np.isin(distinct, hashes)]))


def _described(selection: TableColumns, rows: pa.Table) -> dict[int, str]:
    hashes = row_hashes(rows.select(selection.columns)).tolist()
    return {digest: selection.describe(row) for digest, row in zip(hashes, rows.to_pylist(), strict=True)}
