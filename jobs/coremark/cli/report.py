"""`coremark report`."""

from __future__ import annotations

from typing import Annotated

import typer

from coremark.cli.output import Outcome
from coremark.reports.options import EXHIBITS


def report(
    folder: Annotated[
        str, typer.Argument(metavar="RESULTS|CATALOG", help="The results folder of a scan, or a catalog.")
    ],
    output: Annotated[str, typer.Option(metavar="FILE.html", help="The HTML file to write.")],
    recipient: Annotated[
        str | None, typer.Option(metavar="NAME", help="Show only the findings that name this recipient.")
    ] = None,
    path: Annotated[
        str | None,
        typer.Option(
            metavar="PATTERN", help="Show only the suspect files that match, such as 'forum/*.png'."
        ),
    ] = None,
    exhibits: Annotated[
        int, typer.Option(min=0, metavar="N", help="Show pictures and scores for at most this many findings.")
    ] = EXHIBITS,
) -> Outcome:
    """Write an HTML report on a scan's findings or on a catalog."""
    import coremark

    coremark.report(folder, output, recipient=recipient, path=path, exhibits=exhibits)
    return Outcome({"output": output}, [f"Wrote {output}"])
