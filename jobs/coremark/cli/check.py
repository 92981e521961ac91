"""`coremark check`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.output import Outcome
from coremark.cli.progress import showing_progress
from coremark.cli.shared import job
from coremark.cli.words import counted, listed
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import CheckSummary


@job("coremark_pipelines.upkeep.check")
def check(
    catalog: Annotated[str, typer.Option("--catalog", metavar="CATALOG", help="The catalog to check.")],
    copies: Annotated[
        str | None,
        typer.Option(
            metavar="OUTPUT", help="Also check the copies in this output folder of `coremark embed`."
        ),
    ] = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild what can be worked out again. Nothing else is deleted.")
    ] = False,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Check a catalog for damage, and say how to mend it.

    It needs no key, and changes nothing unless you pass --repair. It exits with 1 if it finds damage.
    """
    with showing_progress("Checking") as progress:
        summary = coremark.check(
            catalog,
            copies=copies,
            repair=repair,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    return Outcome(summary, _lines(summary, with_copies=copies is not None), summary.exit_code)


def _lines(summary: CheckSummary, *, with_copies: bool) -> Iterator[str]:
    if summary.table_files:
        read = [counted(summary.table_files, "table file"), counted(summary.references, "page reference")]
        read += [counted(summary.copies, "copy", "copies")] * with_copies
        yield f"Checked {', '.join(read)} and the search index."
    yield from summary.notes
    for problem in summary.repaired:
        yield f"Repaired: {problem.description}"
        yield from listed(problem.examples, problem.count)
    for problem in summary.problems:
        yield f"PROBLEM: {problem.description}"
        yield from listed(problem.examples, problem.count)
        yield f"  What to do: {problem.remedy}"
    if not summary.problems:
        yield "No damage is left." if summary.repaired else "No damage was found."
