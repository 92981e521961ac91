"""`coremark evaluate`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.marking import Source
from coremark.cli.output import Outcome, counted
from coremark.cli.progress import showing_progress
from coremark.cli.shared import job
from coremark_pipelines.evaluation.sample_plan import DEFAULT_FOLDER, Plan
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import EvaluationSummary

READERS = {"catalog": "with the catalog", "blind": "with the key alone"}
SHOWN = 10  # remarks of one kind that are printed


@job("coremark_pipelines.evaluation.sample_copies")
def evaluate(
    source: Source,
    output: Annotated[
        str | None,
        typer.Option(
            metavar="FOLDER", help=f"The folder for the table and the pictures.  [default: {DEFAULT_FOLDER}]"
        ),
    ] = None,
    pages: Annotated[int, typer.Option(min=1, metavar="N", help="The number of pages to try.")] = Plan.pages,
    strength: Annotated[
        list[float] | None,
        typer.Option(
            metavar="X", help="A strength to try. Repeat the option to try several.  [default: 0.5, 1, 2]"
        ),
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"A simulated way in which a page leaks. Repeat the option to try several.  "
            f"[default: {', '.join(Plan.channels)}]",
        ),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(metavar="N", help="Another number gives another sample and other simulated devices."),
    ] = 0,
    colluders: Annotated[
        int,
        typer.Option(
            min=1, metavar="N", help="Try the mark that resists N recipients who combine their copies."
        ),
    ] = 1,
    no_mark_id: Annotated[bool, typer.Option("--no-mark-id", help="Try the mark without a mark id.")] = False,
    full_weight: Annotated[
        bool, typer.Option("--full-weight", help="Try the mark id at its full weight.")
    ] = False,
    rasterize: Annotated[
        bool, typer.Option("--rasterize", help="Try marking the text of born-digital PDFs as a picture.")
    ] = False,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Estimate how an archive's pages would look and be traced once marked.

    This marks a few pages, simulates screenshots, scans and photos of them, and tries to trace each one.
    It needs no key, and writes no copy.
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
            colluders=colluders,
            mark_id=not no_mark_id,
            rasterize=rasterize,
            full_weight=full_weight,
        )
    return Outcome(summary, summary_lines(summary), summary.exit_code)


def summary_lines(summary: EvaluationSummary) -> Iterator[str]:
    """Yield the table, and what the user should know beside it."""
    if summary.psnr:
        yield from _table(summary)
        yield ""
        yield "Unevenness is how much the weight of the type varies from syllable to syllable."
        if summary.colluder_named:
            yield "Colluders are counted on single pages. A leak of several pages proves more."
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
            yield f"  and {len(remarks) - SHOWN:,} more, which are in the table."
    if summary.skipped:
        yield f"Skipped {counted(summary.skipped, 'file')} that CoreMark does not read as documents."
    yield f"Table: {summary.output}/captures"
    if summary.psnr:
        yield f"Pictures: {summary.output}/pictures. They show source and copy side by side."


def _table(summary: EvaluationSummary) -> Iterator[str]:
    def line(label: str, cells: list[str]) -> str:
        return f"{label:<26}" + "".join(f"{cell:>10}" for cell in cells)

    strengths = list(summary.psnr)
    yield "Pages traced to their recipient. The channels are simulated."
    yield ""
    yield line("Strength", [f"{strength:g}" for strength in strengths])
    for reader, heading in READERS.items():
        if reader == "blind" and not summary.mark_id:
            yield "Without a mark id, the key alone reads nothing."
            continue
        yield f"Read {heading}"
        for channel in summary.channels:
            counts = [f"{summary.traced[each, channel, reader]}/{summary.marked[each]}" for each in strengths]
            yield line(f"  {channel}", counts)
    if summary.colluder_named:
        yield f"One of {summary.colluders} colluders named"
        for channel in summary.channels:
            counts = [f"{summary.colluder_named[each, channel]}/{summary.marked[each]}" for each in strengths]
            yield line(f"  {channel}", counts)
    yield line("Unevenness (median page)", [f"{summary.unevenness[strength]:.1%}" for strength in strengths])
    yield line("PSNR, dB (median page)", [f"{summary.psnr[strength]:.1f}" for strength in strengths])
