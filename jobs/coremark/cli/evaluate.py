"""`coremark evaluate`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.marking import Source
from coremark.cli.output import Outcome
from coremark.cli.progress import showing_progress
from coremark.cli.shared import job
from coremark.cli.words import counted
from coremark_pipelines.evaluation.options import DEFAULT_FOLDER, Plan
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import EvaluationSummary

READERS = {"catalog": "with the catalog", "blind": "with the key alone"}
SHOWN = 10  # remarks of one kind that are printed


@job("coremark_pipelines.evaluation.task")
def evaluate(
    source: Source,
    output: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help=f"Gets the table and the pictures.  [default: {DEFAULT_FOLDER}]"),
    ] = None,
    pages: Annotated[int, typer.Option(min=1, metavar="N", help="Pages in the sample.")] = Plan.pages,
    strength: Annotated[
        list[float] | None,
        typer.Option(metavar="X", help="A strength to try. Repeat for more.  [default: 0.5, 1, 2]"),
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"A simulated channel. Repeat for more.  [default: {', '.join(Plan.channels)}]",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Draws another sample and other devices.")] = 0,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Estimate how an archive's pages would fare once marked.

    It marks a sample, leaks it through simulated channels and tries both readers. It needs no key.
    """
    with showing_progress("Evaluating") as progress:
        summary = coremark.evaluate(
            source,
            output=output,
            pages=pages,
            strengths=strength or Plan.strengths,
            channels=channel or Plan.channels,
            seed=seed,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    return Outcome(summary, summary_lines(summary), summary.exit_code)


def summary_lines(summary: EvaluationSummary) -> Iterator[str]:
    """Yield the table, and what the user should know beside it."""
    if summary.psnr:
        yield from _table(summary)
        yield ""
        yield f"Wrongly named: {summary.wrongly_named or 'nobody'}."
    else:
        yield "No page of the sample could be marked."
    for heading, remarks in (
        ("Not marked, and left out above", summary.unmarked),
        ("Weakly marked", summary.weak),
        ("Errors", summary.failures),
    ):
        if remarks:
            yield f"{heading}:"
        for source, page, reason in remarks[:SHOWN]:
            yield f"  {source}{f', page {page}' if page else ''}: {reason}"
        if len(remarks) > SHOWN:
            yield "  ... and more, in the table."
    if summary.skipped:
        yield f"Passed over: {counted(summary.skipped, 'file')} of other kinds."
    yield f"Table: {summary.output}/captures"
    if summary.psnr:
        yield f"Pictures: {summary.output}/pictures. Look at them before you choose a strength."


def _table(summary: EvaluationSummary) -> Iterator[str]:
    def line(label: str, cells: list[str]) -> str:
        return f"{label:<26}" + "".join(f"{cell:>10}" for cell in cells)

    strengths = list(summary.psnr)
    yield "Pages traced to their recipient. The channels are simulated."
    yield ""
    yield line("Strength", [f"{strength:g}" for strength in strengths])
    for reader, heading in READERS.items():
        yield f"Read {heading}"
        for channel in summary.channels:
            counts = [f"{summary.traced[each, channel, reader]}/{summary.marked[each]}" for each in strengths]
            yield line(f"  {channel}", counts)
    yield line("PSNR, dB (median page)", [f"{summary.psnr[strength]:.1f}" for strength in strengths])
