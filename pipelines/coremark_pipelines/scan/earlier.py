"""What earlier scans into the same results have found, so that their work is not done again."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields

from coremark_pipelines.results import Finding, Results, Status
from coremark_pipelines.scan.outcomes import Findings, SuspectResult
from coremark_pipelines.scan.recording import Recorded
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.tables import TableReader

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
_BATCH_ROWS = 10_000
_STILL_PICTURE = re.compile(r"\.(jpe?g|png|tiff?|bmp|p[bgpn]m|jp2|hei[cf])$", re.IGNORECASE)


@dataclass
class EarlierScan:
    """The rows of one file, from a scan with the same catalog and options."""

    stamp: str
    opened_containers: bool  # false if they were written by a release that did not
    results: list[SuspectResult] = field(default_factory=list)

    def settles(self, entry: Entry) -> bool:
        """Tell whether the file needs no work. One that failed is tried again."""
        statuses = {each.finding.status for result in self.results for each in result.found}
        # Such a release skipped archives, and did not look for what a PDF holds beside its pages.
        thorough = self.opened_containers or (
            Status.SKIPPED not in statuses and _STILL_PICTURE.search(entry.name)
        )
        return self.stamp == entry.stamp and Status.ERROR not in statuses and bool(thorough)


def earlier_scans(
    reader: TableReader, root: str, basis: str, labels: Iterable[str]
) -> dict[str, EarlierScan]:
    """Return what the findings table holds of some files, by path."""
    scans: dict[str, EarlierScan] = {}
    found: dict[tuple[str, str | None, str | None], list[Recorded]] = defaultdict(list)
    shared: dict[Recorded, Recorded] = {}  # a container may have a million equal findings
    for batch in reader.select(labels, _COLUMNS).to_batches(_BATCH_ROWS):
        for row in batch.to_pylist():
            if (row["suspect_root"], row["basis"]) != (root, basis):
                continue
            scans.setdefault(row["path"], EarlierScan(row["suspect_stamp"], row["unopened"] is not None))
            values = {name: row[name] for name in _FIELDS if row[name] is not None}
            finding = Finding(**values)
            recorded = Recorded(finding, row["finding_id"] if finding.reader else "")
            found[row["path"], row["member"], row["suspect_sha256"]].append(
                shared.setdefault(recorded, recorded)
            )
    for (path, member, sha256), findings in found.items():
        in_order = sorted(findings, key=lambda each: (each.finding.page is None, each.finding.page))
        scans[path].results.append(SuspectResult(member, sha256, tuple(in_order)))
    return scans


def traced_members(results: Results, root: str, basis: str, label: str) -> dict[str, Findings]:
    """Return the findings of a file's members by hash, though the file itself may have changed since.

    Those are left out that depend on where the member lay: in a damaged container, or inside a PDF.
    """
    scan = earlier_scans(results.findings.reader(), root, basis, [label]).get(label)
    hashed = [result for result in scan.results if result.sha256] if scan else []
    documents = {result.member or "" for result in hashed}
    return {
        result.sha256: result.found
        for result in hashed
        if result.sha256
        and result.member
        and documents.isdisjoint(_folders(result.member))
        and not any(each.finding.damaged or each.finding.status == Status.ERROR for each in result.found)
    }


def _folders(member: str) -> list[str]:
    return ["", *(member[: slash.start()] for slash in re.finditer("/", member))]
