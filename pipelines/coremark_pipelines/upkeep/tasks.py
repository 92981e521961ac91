"""Call a function on the workers for each of a catalog's files."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.tables import Table

BATCH = 64  # small files in one item, which a worker reads at the same time
_REFERENCE_NAME = re.compile(r"([0-9a-f]{2})/\1[0-9a-f]+\.bin")

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Part:
    """One file of one table."""

    table: Table
    file: TableFile

    @property
    def location(self) -> Location:
        return self.table.folder / self.file.name

    def __str__(self) -> str:
        return str(self.location)


def parts_of(tables: Iterable[Table]) -> list[Part]:
    """Return all the files of these tables."""
    return [Part(table, file) for table in tables for file in table.listing()]


def reference_names(catalog: Catalog) -> Iterator[str]:
    """Yield the path of each reference inside the folder `references`."""
    folder = catalog.folder / "references"
    for entry in Tree(folder) if folder.exists() else ():
        if _REFERENCE_NAME.fullmatch(entry.name):
            yield entry.name


def page_id_of(reference_name: str) -> str:
    """Return the page id in the path of a reference."""
    return reference_name.rpartition("/")[2].removesuffix(".bin")


def batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Cut items into lists of `BATCH`."""
    rest = iter(items)
    while batch := list(islice(rest, BATCH)):
        yield batch


def on_workers(
    runner: Runner,
    function: Callable[[Context, Item], Result],
    context: Context,
    items: Iterable[Item],
    folder: Location,
    failed: Callable[[Item, str], None] | None = None,
    *,
    secret: bool = False,
) -> Iterator[Result]:
    """Yield `function(context, item)` for every item, in any order. The workers must see `folder`.

    If an item raises, or brings its worker down, `failed` is told why. Without it, the job stops. A `secret`
    context is only sent over a private connection.
    """
    for outcome in runner.run(_call_each, (function, context), items, needs=[folder], secret=secret):
        if not isinstance(outcome, Failed):
            yield from outcome.result
        elif failed:
            failed(outcome.item, outcome.reason)
        else:
            raise CoreMarkError(
                f"Cannot read {folder}: {outcome.reason}. `coremark check` shows whether it is damaged."
            )


def _call_each(call: tuple[Callable[[Any, Item], Result], Any], items: Iterator[Item]) -> list[Result]:
    function, context = call
    return [function(context, item) for item in items]
