"""What an evaluation found, in the few figures that its table shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from coremark_pipelines.errors import ExitCode
from coremark_pipelines.evaluation.captures import UNMARKED
from coremark_pipelines.evaluation.sample_plan import Plan
from coremark_pipelines.results import Status
from coremark_pipelines.storage.tables import Row

Remark = tuple[str, int | None, str]  # source, page, reason


@dataclass(frozen=True)
class EvaluationSummary:
    """The outcome of `evaluate`. Its channels are simulated, so it is no test of a real device."""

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
    unevenness: Mapping[float, float] = field(
        default_factory=dict
    )  # the median page's, by strength; 0.04 is 4%
    colluders: int = 1
    mark_id: bool = True
    # The pages on which one of the colluders would be named, by strength and channel. Empty for one colluder.
    colluder_named: Mapping[tuple[float, str], int] = field(default_factory=dict)

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.failures else ExitCode.FINISHED


def summarise(rows: Sequence[Row], plan: Plan, output: str) -> EvaluationSummary:
    """Count the rows of the table `captures`."""
    read = [row for row in rows if row.get("reader")]
    copies: dict[float, dict[tuple[str, int], Row]] = {strength: {} for strength in plan.strengths}
    colluder_named: Counter[tuple[float, str]] = Counter()
    traced: Counter[tuple[float, str, str]] = Counter()
    for row in read:
        copies[row["strength"]][row["source"], row["page"]] = row
        traced[row["strength"], row["channel"], str(row["reader"])] += row["status"] == Status.TRACED
        if row["colluder_named"] is not None:
            colluder_named[row["strength"], row["channel"]] += row["colluder_named"]

    def medians(column: str) -> dict[float, float]:
        return {key: median(row[column] for row in pages.values()) for key, pages in copies.items() if pages}

    return EvaluationSummary(
        output=output,
        strengths=plan.strengths,
        channels=plan.channels,
        marked={strength: len(pages) for strength, pages in copies.items()},
        traced=dict(traced),
        psnr=medians("psnr"),
        wrongly_named=sum(row["wrongly_named"] for row in read),
        unmarked=_remarks([row for row in rows if row["status"] == UNMARKED]),
        weak=_remarks([row for row in read if row["reason"]]),
        failures=_remarks([row for row in rows if row["status"] == Status.ERROR]),
        skipped=sum(row["status"] == Status.SKIPPED for row in rows),
        unevenness=medians("unevenness"),
        colluders=plan.colluders,
        mark_id=plan.mark_id,
        colluder_named=dict(colluder_named),
    )


def _remarks(rows: Sequence[Row]) -> list[Remark]:
    return list(dict.fromkeys((row["source"], row.get("page"), row["reason"]) for row in rows))
