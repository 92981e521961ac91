"""Opening a results folder, and keeping its tables tidy.

A file's findings are written last, so they show that it is done. A finding id follows from the suspect,
the scan's basis and what was found: work that is done twice gives the same rows, which compaction drops.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow.compute as pc

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import schemas
from coremark_pipelines.storage.compaction import Merge, compact, merge
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.tables import NEW, Table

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

    def finish(self) -> None:
        """Leave few files, and no row that is repeated or that belongs to a replaced finding."""
        details = (self.measurements, self.evidence)
        if any(table.files(NEW) for table in (self.findings, *details)):
            findings = self.findings.read(["finding_id", "reader"])
            current = set(findings.filter(pc.is_valid(findings["reader"]))["finding_id"].to_pylist())
            for table in details:
                compact(table)
                _drop_orphans(table, current)
        # The findings come last: while they have new files, the next scan goes through all of this again.
        for table in (*details, self.findings):
            compact(table)
        self.staging.remove_tree()
        self.folder.sweep()


def _drop_orphans(table: Table, current: set[str]) -> None:
    for name in table.files():
        held = pc.unique(table.read_file(name, ["finding_id"])["finding_id"]).to_pylist()
        kept = [each for each in held if each in current]
        if kept and kept != held:
            merge(Merge(table, {name: kept}))
        elif kept != held:
            (table.folder / name).remove()
