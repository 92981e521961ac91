"""Turn findings into rows of the `findings` table, by adding where each suspect lay."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

import pyarrow as pa

from coremark_pipelines.results.schemas import FINDINGS
from coremark_pipelines.scan.outcomes import SuspectResult
from coremark_pipelines.scan.steps import ScanContext
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.tables import Row, table_time

_BATCH_ROWS = 5_000  # rows are packed into columns this often, which takes a tenth of the memory


class RowWriter:
    """A buffer for the rows of many files. All rows of one file are written together."""

    def __init__(self, scan: ScanContext) -> None:
        self._table = scan.results.findings
        self._shared = {
            "suspect_root": str(scan.suspects),
            "catalog": scan.catalog and str(scan.catalog.folder),
            "max_p": scan.rules.max_p,
            "basis": scan.basis,
        }
        self._packed: list[pa.Table] = []

    def add(self, entry: Entry, results: Iterable[SuspectResult]) -> None:
        """Take all results of one file."""
        now = table_time()
        shared = self._shared | {"path": entry.label, "suspect_stamp": entry.stamp, "time": now}
        rows: list[Row] = []
        packed = []
        for result in results:
            place = {"member": result.member, "suspect_sha256": result.sha256}
            for number, each in enumerate(result.found, 1):
                finding_id = each.finding_id or self._new_id(entry, result, each.finding.reason, number)
                rows.append(vars(each.finding) | shared | place | {"finding_id": finding_id})
            if len(rows) >= _BATCH_ROWS:
                packed.append(pa.Table.from_pylist(rows, FINDINGS.columns))
                rows = []
        # In one step, so that an interrupt leaves no file with only some of its rows.
        self._packed += [*packed, pa.Table.from_pylist(rows, FINDINGS.columns)]

    def flush(self) -> None:
        """Write the rows that are held. They mark their files as done."""
        packed, self._packed = self._packed, []
        if packed:
            self._table.append(pa.concat_tables(packed).combine_chunks())

    def _new_id(self, entry: Entry, result: SuspectResult, reason: str | None, number: int) -> str:
        """Return an id for a finding that has no evidence."""
        identity = self._shared, entry.label, result.member, result.sha256, reason
        return f"{hashlib.blake2b(ascii(identity).encode(), digest_size=8).hexdigest()}-{number:06}"
