"""What a finished scan tells its caller."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coremark_pipelines.errors import ExitCode
from coremark_pipelines.results import Finding, Status
from coremark_pipelines.scan.outcomes import SuspectResult

LISTED = 1_000  # findings of each kind that a summary holds; the table has them all
_TESTED = (Status.TRACED, Status.RECOGNIZED, Status.NOT_FOUND)
_SUSPECT_COUNTS = (
    "members",
    "members_traced",
    "members_skipped",
    "members_failed",
    "unopened",
    "damaged",
    "suspects",
)


@dataclass(frozen=True)
class ScanSummary:
    """The summary of a scan. It covers every file in SUSPECTS, whichever run scanned it.

    A file counts once, under the best status of its pages and members. `failed` is apart from that: it
    counts the files of which any page or member could not be read.
    """

    files: int
    already_done: int
    traced: int
    recognized: int
    not_found: int
    skipped: int
    failed: int
    max_p: float
    key_id: str
    findings: tuple[Finding, ...]  # one for each traced file and recipient; the first 1,000 by path
    failures: tuple[Finding, ...]  # one for each file that failed; the first 1,000 by path
    members: int = 0  # the pictures, films and PDFs inside other files in which a mark was looked for
    members_traced: int = 0
    members_skipped: int = 0  # those that are no documents, and icons
    members_failed: int = 0  # those that could not be read, or only in part
    unopened: int = 0  # files and members that were not looked into: encrypted, unsupported, past a limit
    damaged: int = 0  # files and members that were read in spite of damage
    suspects: int = 0  # files and members in which a mark was looked for; each had a chance of `max_p`

    @property
    def tested(self) -> int:
        """The files in which a mark was looked for."""
        return self.traced + self.recognized + self.not_found

    @property
    def bound(self) -> float:
        """At most this is the chance that the scan as a whole names anyone wrongly."""
        return min(1.0, max(self.suspects, self.tested) * self.max_p)

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.failed else ExitCode.FINISHED


class Tally:
    """The running counts of a scan, and the findings that its summary lists. Its memory is bounded."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._listed: dict[str, list[Finding]] = {Status.TRACED: [], Status.ERROR: []}

    def add(self, path: str, results: Sequence[SuspectResult], *, earlier: bool = False) -> Status:
        """Count one file, and return the best status in it."""
        statuses: set[str] = set()
        # One for each recipient, so that a leaked book does not crowd out the other files.
        best: dict[tuple[str, int | None], Finding] = {}
        for result in results:
            findings = [each.finding for each in result.found]
            statuses.update(finding.status for finding in findings)
            self._count_suspect(findings, member=result.member is not None)
            for finding in findings:
                if finding.status in self._listed:
                    placed, key = (
                        replace(finding, path=path, member=result.member),
                        (finding.status, finding.mark_id),
                    )
                    best[key] = min(best.get(key, placed), placed, key=_most_telling)
        for finding in sorted(best.values(), key=_most_telling):
            listed = self._listed[finding.status]
            listed.append(finding)
            if len(listed) > 2 * LISTED:
                listed[:] = _first(listed)
        status = next(status for status in Status if status in statuses)
        self._counts[status] += 1
        self._counts.update(files=1, earlier=int(earlier), failed=int(Status.ERROR in statuses))
        return status

    def _count_suspect(self, findings: Sequence[Finding], *, member: bool) -> None:
        statuses = {finding.status for finding in findings}
        damaged = (
            any(finding.damaged and not finding.unopened for finding in findings)
            and Status.SKIPPED not in statuses
        )
        tested = damaged or not statuses.isdisjoint(_TESTED)
        self._counts.update(
            suspects=tested,
            damaged=damaged,
            unopened=any(finding.unopened for finding in findings),
            members=member and tested,
            members_traced=member and Status.TRACED in statuses,
            members_skipped=member and Status.SKIPPED in statuses,
            members_failed=member and Status.ERROR in statuses,
        )

    def summary(self, max_p: float, key_id: str) -> ScanSummary:
        return ScanSummary(
            files=self._counts["files"],
            already_done=self._counts["earlier"],
            traced=self._counts[Status.TRACED],
            recognized=self._counts[Status.RECOGNIZED],
            not_found=self._counts[Status.NOT_FOUND],
            skipped=self._counts[Status.SKIPPED],
            failed=self._counts["failed"],
            max_p=max_p,
            key_id=key_id,
            findings=_first(self._listed[Status.TRACED]),
            failures=_first(self._listed[Status.ERROR]),
            **{name: int(self._counts[name]) for name in _SUSPECT_COUNTS},
        )


def _most_telling(finding: Finding) -> tuple[bool, float, str]:
    """A page that is in one place alone says more about the source than a stronger one that is in many."""
    return bool(finding.other_sources) or finding.source is None, finding.log10_p or 0, finding.member or ""


def _first(findings: list[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: finding.path)[:LISTED])
