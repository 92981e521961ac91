"""What an evaluation found, in the few figures that its table shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from coremark_pipelines.errors import ExitCode
from coremark_pipelines.evaluation.options import Plan
from coremark_pipelines.evaluation.schemas import UNMARKED
from coremark_pipelines.results import Status
from coremark_pipelines.storage.tables import Row

Remark = tuple[str, int | None, str]  # source, page, reason


@dataclass(frozen=True)
class EvaluationSummary:
    """The channels are simulated: these figures are an estimate, and no test of a real device."""

    output: str
    strengths: tuple[float, ...]
    channels: tuple[str, ...]
    marked: Mapping[float, int]  # the pages that were marked and tried, by strength
    traced: Mapping[tuple[float, str, str], int]  # of those, by strength, channel and reader
    psnr: Mapping[float, float]  # the median page's, in dB, by strength
    wrongly_named: int
    unmarked: Sequence[Remark]
    weak: Sequence[Remark]  # pages with too few carriers for one of the readers
    failures: Sequence[Remark]
    skipped: int  # files that were drawn, and are not documents

    @property
    def exit_code(self) -> ExitCode:
        return ExitCode.SOME_FAILED if self.failures else ExitCode.FINISHED


def summarise(rows: Sequence[Row], plan: Plan, output: str) -> EvaluationSummary:
    """Count the rows of the table `captures`."""
    read = [row for row in rows if row.get("reader")]
    psnr: dict[float, dict[tuple[str, int], float]] = {strength: {} for strength in plan.strengths}
    traced: Counter[tuple[float, str, str]] = Counter()
    for row in read:
        psnr[row["strength"]][row["source"], row["page"]] = row["psnr"]
        traced[row["strength"], row["channel"], str(row["reader"])] += row["status"] == Status.TRACED
    return EvaluationSummary(
        output=output,
        strengths=plan.strengths,
        channels=plan.channels,
        marked={strength: len(pages) for strength, pages in psnr.items()},
        traced=dict(traced),
        psnr={strength: median(pages.values()) for strength, pages in psnr.items() if pages},
        wrongly_named=sum(row["wrongly_named"] for row in read),
        unmarked=_remarks([row for row in rows if row["status"] == UNMARKED]),
        weak=_remarks([row for row in read if row["reason"]]),
        failures=_remarks([row for row in rows if row["status"] == Status.ERROR]),
        skipped=sum(row["status"] == Status.SKIPPED for row in rows),
    )


def _remarks(rows: Sequence[Row]) -> list[Remark]:
    return list(dict.fromkeys((row["source"], row.get("page"), row["reason"]) for row in rows))
