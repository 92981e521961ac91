"""`coremark report`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome, counted, listed
from coremark.reports import EXHIBITS

if TYPE_CHECKING:
    from coremark import ReportSummary


def report(
    folder: Annotated[
        str, typer.Argument(metavar="RESULTS|CATALOG", help="The results folder of a scan, or a catalog.")
    ],
    output: Annotated[str | None, typer.Option(metavar="FILE.html", help="The HTML file to write.")] = None,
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
    case: Annotated[
        str | None, typer.Option(metavar="REFERENCE", help="A case reference, to print on every page.")
    ] = None,
    examiner: Annotated[
        str | None, typer.Option(metavar="NAME", help="The person who signs the report.")
    ] = None,
    bundle: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.zip", help="Write one ZIP file with the report, the suspects, the rows and digests."
        ),
    ] = None,
    suspects: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="Where the bundle's suspects are now, if they have moved."),
    ] = None,
    password: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            envvar="COREMARK_PASSWORD",
            help="The password of the bundle's protected suspects.",
        ),
    ] = None,
    key: KeySource | None = None,
) -> Outcome:
    """Write an HTML report on a scan's findings or on a catalog.

    It needs no key, but with one it also states that the seal is that key's. It exits with 1 if the seal
    of the results is broken, and then names nobody.
    """
    summary = coremark.report(
        folder,
        output,
        recipient=recipient,
        path=path,
        exhibits=exhibits,
        case=case,
        examiner=examiner,
        key=key,
        bundle=bundle,
        suspects=suspects,
        password=password,
    )
    return Outcome(summary, _lines(summary), summary.exit_code)


def _lines(summary: ReportSummary) -> Iterator[str]:
    if summary.seal == "broken":
        yield "THE SEAL IS BROKEN: the results are not as the scan wrote them, so nobody is named."
        yield from listed(summary.problems)
        yield "Restore them from a backup, or scan again into a new folder."
        return
    if summary.output:
        yield f"Wrote {summary.output}"
    if summary.bundle:
        yield f"Wrote {summary.bundle}, whose SHA-256 is {summary.bundle_sha256}"
    if summary.problems:
        yield f"THE BUNDLE LACKS {counted(len(summary.problems), 'suspect')}:"
        yield from listed(summary.problems)
    if summary.seal == "unsealed":
        yield "The results are unsealed, so a change to them would not show. Scan again to get sealed ones."
