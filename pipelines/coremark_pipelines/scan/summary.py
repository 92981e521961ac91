"""What a finished scan tells its caller."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from coremark_pipelines.errors import ExitCode
from coremark_pipelines.results import Finding, Status

LISTED = 1_000  # findings of each kind that a summary holds; the table has them all


@dataclass(frozen=True)
class ScanSummary:
    """The state of every file in SUSPECTS, whether this run scanned it or an earlier one did.

    A file counts once, under the best status of its pages. `failed` is apart from that: it counts the
    files of which any page could not be read.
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

    @property
    def tested(self) -> int:
        """The files in which a mark was looked for."""
        return self.traced + self.recognized + self.not_found

    @property
    def bound(self) -> float:
        """At most this is the chance that the scan as a whole names anyone wrongly."""
        return min(1.0, self.tested * self.max_p)

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.failed else ExitCode.FINISHED


class Tally:
    """Adds up files' findings, in bounded memory."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._listed: dict[str, list[Finding]] = {Status.TRACED: [], Status.ERROR: []}

    def add(self, findings: Sequence[Finding], *, earlier: bool = False) -> None:
        """Count one file."""
        statuses = {finding.status for finding in findings}
        self._counts[next(status for status in Status if status in statuses)] += 1
        self._counts.update(files=1, earlier=int(earlier), failed=int(Status.ERROR in statuses))
        for status, listed in self._listed.items():
            # One for each recipient, so that a leaked book does not crowd out the other files.
            best: dict[int | None, Finding] = {}
            for finding in sorted(findings, key=_most_telling):
                if finding.status == status:
                    best.setdefault(finding.mark_id, finding)
            listed += best.values()
            if len(listed) > 2 * LISTED:
                listed[:] = _first(listed)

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
        )


def _most_telling(finding: Finding) -> tuple[bool, float]:
    """A page that is in one place alone says more about the source than a stronger one that is in many."""
    return bool(finding.other_sources) or finding.source is None, finding.log10_p or 0


def _first(findings: list[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: finding.path)[:LISTED])
