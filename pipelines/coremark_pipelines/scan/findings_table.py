"""Write findings to their table, and look up those of earlier scans so that their work is not done again."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields

import pyarrow as pa

from coremark_pipelines.results import Finding, Results, Status
from coremark_pipelines.results.provenance import ScanRecord
from coremark_pipelines.results.schemas import FINDINGS
from coremark_pipelines.scan.outcomes import Findings, SuspectResult
from coremark_pipelines.scan.steps import Basis, ScanContext
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.tables import Row, TableReader, table_time
from coremark_pipelines.tracing.recording import Recorded

_BATCH_ROWS = 5_000  # rows are packed into columns this often, which takes a tenth of the memory
_FIELDS = [each.name for each in fields(Finding) if each.name not in ("path", "member")]
_COLUMNS = [
    *_FIELDS,
    "path",
    "member",
    "finding_id",
    "suspect_root",
    "suspect_stamp",
    "suspect_sha256",
    "basis",
]


class RowWriter:
    """A buffer for the rows of many files. All rows of one file are written together."""

    def __init__(self, scan: ScanContext, record: ScanRecord) -> None:
        self._table = scan.results.findings
        self._shared = {
            "suspect_root": str(scan.suspects),
            "max_p": scan.tracer.max_p,
            "basis": str(scan.basis),
        }
        self._record = record.to_json()
        self._packed: list[pa.Table] = []

    def add(self, entry: Entry, results: Iterable[SuspectResult]) -> None:
        """Take all results of one file."""
        now = table_time()
        shared = self._shared | {
            "path": entry.label,
            "suspect_stamp": entry.stamp,
            "time": now,
            "scan": self._record,
        }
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


@dataclass
class EarlierScan:
    """The rows of one file, from a scan by this release with the same options."""

    stamp: str
    records: str  # as `Basis` has them
    generation: int
    results: list[SuspectResult] = field(default_factory=list)

    def settles(self, entry: Entry, basis: Basis) -> bool:
        """Tell whether the file needs no work."""
        return self.stamp == entry.stamp and len(list(self.standing(basis))) == len(self.results)

    def standing(self, basis: Basis) -> Iterator[SuspectResult]:
        """Yield the results that no change to the catalogs can have overturned. What failed is tried again.

        Only a new page can be found in a suspect that showed none. Anything can change any other finding.
        """
        for result in self.results:
            standing = {Status.SKIPPED}
            if basis.generation.has_cleared(result.sha256, self.generation):
                standing.add(Status.NOT_FOUND)
            if basis.records == self.records:
                standing |= {Status.NOT_FOUND, Status.RECOGNIZED, Status.TRACED}
            if all(each.finding.status in standing for each in result.found):
                yield result


def earlier_scans(
    reader: TableReader, root: str, basis: Basis, labels: Iterable[str]
) -> dict[str, EarlierScan]:
    """Return what the findings table holds of some files, by path."""
    scans: dict[str, EarlierScan] = {}
    found: dict[tuple[str, str | None, str | None], list[Recorded]] = defaultdict(list)
    shared: dict[Recorded, Recorded] = {}  # a container may have a million equal findings
    for batch in reader.select(labels, _COLUMNS).to_batches(_BATCH_ROWS):
        for row in batch.to_pylist():
            digests = row["basis"].split("-")
            if (row["suspect_root"], digests[0]) != (root, basis.options):
                continue
            scans.setdefault(row["path"], EarlierScan(row["suspect_stamp"], digests[1], int(digests[2])))
            finding = Finding(**{name: row[name] for name in _FIELDS if row[name] is not None})
            recorded = Recorded(finding, row["finding_id"] if finding.reader else "")
            found[row["path"], row["member"], row["suspect_sha256"]].append(
                shared.setdefault(recorded, recorded)
            )
    for (path, member, sha256), findings in found.items():
        in_order = sorted(findings, key=lambda each: (each.finding.page is None, each.finding.page))
        scans[path].results.append(SuspectResult(member, sha256, tuple(in_order)))
    return scans


def traced_members(results: Results, root: str, basis: Basis, label: str) -> dict[str, Findings]:
    """Return the findings of a file's members by hash, though the file itself may have changed since.

    Those of a damaged container are left out, because they say so.
    """
    scan = earlier_scans(results.findings.reader(), root, basis, [label]).get(label)
    return {
        result.sha256: result.found
        for result in (scan.standing(basis) if scan else ())
        if result.sha256 and result.member and not any(each.finding.damaged for each in result.found)
    }
