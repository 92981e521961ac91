"""`coremark report`."""

from __future__ import annotations

from typing import Annotated

import typer

from coremark.cli.words import harmless
from coremark.reports.options import EXHIBITS


def report(
    folder: Annotated[str, typer.Argument(metavar="RESULTS|CATALOG", help="A scan's results, or a catalog.")],
    output: Annotated[str, typer.Option(metavar="FILE.html", help="The file to write.")],
    recipient: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only the findings that name this recipient.")
    ] = None,
    path: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="Only these suspects, such as 'forum/*.png'.")
    ] = None,
    exhibits: Annotated[
        int, typer.Option(min=0, metavar="N", help="The most findings shown with pictures and scores.")
    ] = EXHIBITS,
) -> None:
    """Write one HTML file about a scan's findings, or a catalog's coverage."""
    import coremark

    coremark.report(folder, output, recipient=recipient, path=path, exhibits=exhibits)
    typer.echo(harmless(f"Wrote {output}"))
