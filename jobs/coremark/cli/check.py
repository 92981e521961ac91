"""`coremark check`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome, counted, listed
from coremark.cli.progress import showing_progress
from coremark.cli.shared import job
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import CheckSummary


@job("coremark_pipelines.upkeep.check")
def check(
    catalog: str,
    key: KeySource | None = None,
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

    With the key, it also finds any change that was made without the key. It changes nothing unless you pass
    --repair, and exits with 1 if it finds damage.
    """
    with showing_progress("Checking") as progress:
        summary = coremark.check(
            catalog,
            key=key,
            copies=copies,
            repair=repair,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    return Outcome(
        summary, _lines(summary, with_copies=copies is not None, with_key=key is not None), summary.exit_code
    )


def _lines(summary: CheckSummary, *, with_copies: bool, with_key: bool) -> Iterator[str]:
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
        if summary.public_key:
            yield (
                "The seal is this key's."
                if with_key
                else "It is sealed. Pass --key to check whose seal that is."
            )
    if summary.digest:
        yield f"Digest of the catalog's state: {summary.digest}"
