"""Rows and files that are written together: first one commit to the catalog, and only then the copies.

So no copy exists that the catalog cannot trace. A row whose copy is missing is made again by the next run.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import pyarrow as pa

from coremark_pipelines.catalog import Place
from coremark_pipelines.errors import StorageError
from coremark_pipelines.marking.marker import Copy, Destination, Marker
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.location import BadName, Location
from coremark_pipelines.storage.tables import Row, Rows
from coremark_pipelines.storage.threads import concurrently

_Value = TypeVar("_Value")


@dataclass
class Batch:
    """What is waiting in memory to be written."""

    marker: Marker
    references: dict[str, bytes] = field(default_factory=dict)  # by page id
    files: dict[Place, bytes] = field(default_factory=dict)  # others that the catalog keeps
    characters: list[pa.Table] = field(default_factory=list)
    rows: defaultdict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))  # by table
    staged: list[tuple[Location, bytes]] = field(default_factory=list)
    copies: list[tuple[Copy, Destination]] = field(default_factory=list)
    size: int = 0  # bytes

    @property
    def is_empty(self) -> bool:
        return not (self.references or self.files or self.staged or any(self.rows.values()))

    def write(self) -> list[tuple[Copy, str | None]]:
        """Write everything. Return each copy, with the reason if its path cannot be written."""
        catalog = self.marker.catalog
        # Were an old file left in place, a kill before its replacement would let it pass for the new one.
        removals = [destination.file.remove for _, destination in self.copies if destination.replaces]
        if removals:
            catalog.check_epoch()
        first: list[Callable[[], None]] = [partial(file.write, content) for file, content in self.staged]
        self._stage([*first, *removals])
        heartbeat()
        rows: dict[str, Rows] = {
            **self.rows,
            "characters": pa.concat_tables(self.characters) if self.characters else [],
        }
        references = {catalog.reference_place(page_id): each for page_id, each in self.references.items()}
        catalog.commit(rows, references | self.files)
        self.marker.known_pages.add(self.references)
        return self._stage(partial(self._publish, copy, place.file) for copy, place in self.copies)

    def _stage(self, writes: Iterable[Callable[[], _Value]]) -> list[_Value]:
        def make(write: Callable[[], _Value]) -> _Value:
            heartbeat()  # which ends this if the job has ended
            return write()

        remote = self.marker.catalog.folder.url or any(place.root.url for _, place in self.copies[:1])
        return concurrently(make, writes) if remote else list(map(make, writes))

    def _publish(self, copy: Copy, file: Location) -> tuple[Copy, str | None]:
        try:
            file.write(copy.content)
        except BadName as error:
            return copy, str(error)
        if self.marker.policy.verify and file.read() != copy.content:
            file.remove()
            raise StorageError(f"{file} read back differently from what was written. Check that storage.")
        return copy, None
