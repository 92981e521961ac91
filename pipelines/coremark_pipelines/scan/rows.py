"""Turn findings into rows of the `findings` table, by adding where each suspect lay."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from coremark_pipelines.results import Finding
from coremark_pipelines.scan.recording import Recorded, Recorder
from coremark_pipelines.scan.steps import ScanContext
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.tables import Row


class RowWriter:
    """A buffer for the rows of many files, so that the table gets few files. Call `flush` at the end."""

    def __init__(self, scan: ScanContext) -> None:
        self.evidence = Recorder(scan.results, scan.catalog, scan.rules)
        self._scan = scan
        self._rows: list[Row] = []

    def label(self, entry: Entry) -> str:
        return f"{self._scan.suspects}/{entry.label}"

    def refusal_id(self, entry: Entry) -> str:
        return hashlib.blake2b(ascii(self.label(entry)).encode(), digest_size=8).hexdigest() + "-000001"

    def record(self, entry: Entry, sha256: str | None, found: Sequence[Recorded]) -> list[Finding]:
        """Take one file's findings, and return them with its path."""
        scan = self._scan
        findings = [replace(each.finding, path=entry.label) for each in found]
        shared = {
            "suspect_root": str(scan.suspects),
            "catalog": scan.catalog and str(scan.catalog.folder),
            "max_p": scan.rules.max_p,
            "basis": scan.basis,
            "suspect_sha256": sha256,
            "suspect_stamp": entry.stamp,
            "time": datetime.now(UTC).replace(tzinfo=None),
        }
        for finding, each in zip(findings, found, strict=True):
            self._rows.append(vars(finding) | shared | {"finding_id": each.finding_id})
        return findings

    def flush(self) -> None:
        """Write what is left. The findings go last, as they mark their files as done."""
        self.evidence.flush()
        self._scan.results.findings.append(self._rows)
        self._rows = []
