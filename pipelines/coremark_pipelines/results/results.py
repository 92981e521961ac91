"""Opening a results folder, and keeping its tables tidy.

A file's findings are written last, so they show that it is done. A finding id follows from the suspect,
the scan's basis and what was found: work that is done twice gives the same rows, which compaction drops.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import schemas
from coremark_pipelines.storage.compaction import compact, consolidate
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.removal import remove_rows
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.storage.threads import concurrently

if TYPE_CHECKING:
    from coremark_pipelines.runner.runner import Runner

FORMAT = FolderFormat("results", version=1)


class Results:
    """The tables of a results folder."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.manifest = folder / MANIFEST
        self.staging = folder / ".staging"  # what one task leaves for another, until the scan has finished
        self.findings = Table(folder / schemas.FINDINGS.name, schemas.FINDINGS)
        self.measurements = Table(folder / schemas.MEASUREMENTS.name, schemas.MEASUREMENTS)
        self.evidence = Table(folder / schemas.EVIDENCE.name, schemas.EVIDENCE)

    @classmethod
    def open(cls, folder: Location) -> Results:
        """Open results for reading, without a lock."""
        if FORMAT.check(folder, None) is None:
            raise CoreMarkError(f"There are no results at {folder}. `coremark scan` makes them.")
        return cls(folder)

    @classmethod
    @contextmanager
    def writing(cls, folder: Location, key_id: str) -> Iterator[tuple[Results, Check]]:
        """Open or make a results folder, and hold it against other jobs."""
        FORMAT.check(folder, key_id)
        with exclusive(folder) as check:
            FORMAT.claim(folder, key_id)
            yield cls(folder), check

    def consolidate(self, runner: Runner) -> None:
        """Merge the small files of evidence that workers have written so far. They may go on writing."""
        for table in (self.measurements, self.evidence):
            consolidate(table, runner)

    def finish(self, runner: Runner) -> None:
        """Leave few files, and no row that is repeated or that belongs to a replaced finding."""
        self.staging.remove_tree()  # first, because a journal in it may point to evidence that goes now
        details = (self.measurements, self.evidence)
        listings = concurrently(Table.listing, [*details, self.findings])
        if any(not files or any(file.is_new for file in files) for files in listings):
            findings = self.findings.read(["finding_id", "reader"])
            current = set(findings.filter(pc.is_valid(findings["reader"]))["finding_id"].to_pylist())
            tidying = [
                runner.in_background(partial(_tidy, table, files, current, runner))
                for table, files in zip(details, listings, strict=False)
            ]
            for each in tidying:
                each.result()
            # The findings come last: while they have new files, the next scan does all of this again.
            compact(self.findings, runner)
        self.folder.sweep()


def _tidy(table: Table, files: list[TableFile], current: set[str], runner: Runner) -> None:
    orphans = {key for keys in concurrently(table.keys, files) for key in keys} - current
    if orphans:
        remove_rows(table, partial(_is_among, sorted(orphans)), runner, columns=["finding_id"])
    else:
        compact(table, runner)


def _is_among(ids: list[str], rows: pa.Table) -> pa.Array:
    return pc.is_in(rows["finding_id"], pa.array(ids, pa.string()))
