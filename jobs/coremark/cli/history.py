"""`coremark history`."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.output import Outcome, counted, harmless

if TYPE_CHECKING:
    from coremark import History

_HEADINGS = ("Document", "Version", "Recipient", "Issued (UTC)", "State")


def history(
    catalog: str,
    recipient: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="List only this person's copies. Repeat the option for several."),
    ] = None,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="List only this document's copies. Give its path inside the archive, or that of a folder "
            "with a slash at its end. Repeat the option for several.",
        ),
    ] = None,
    csv: Annotated[
        str | None,
        typer.Option(metavar="FILE.csv", help="Write the list, with digests, to a file for a spreadsheet."),
    ] = None,
) -> Outcome:
    """List who was given which version of which document, and when.

    It needs no key, and changes nothing.
    """
    found = coremark.history(catalog, recipients=recipient or (), sources=source or (), csv=csv)
    return Outcome({"states": found.states, "csv": csv}, _lines(found, csv), beside={"copies": found.copies})


def _lines(found: History, csv: str | None) -> Iterator[str]:
    if found.copies and csv is None:
        yield from _table(found)
    states = ", ".join(f"{count:,} {state}" for state, count in found.states.items() if count)
    yield f"{counted(len(found.copies), 'copy', 'copies')}: {states}." if states else "No copy was written."
    if csv is not None:
        yield f"Wrote {csv}"


def _table(found: History) -> Iterator[str]:
    from rich.cells import cell_len  # a Chinese character is two columns wide

    # Two folders may each hold a document of one name, which only the whole path tells apart.
    several_roots = len({copy.source_root for copy in found.copies}) > 1
    rows: list[tuple[str, ...]] = [_HEADINGS]
    for copy in found.copies:
        name = posixpath.join(copy.source_root, copy.source) if several_roots else copy.source
        cells = (name, str(copy.version), copy.recipient, f"{copy.issued:%Y-%m-%d %H:%M}", copy.state)
        rows.append(tuple(map(harmless, cells)))
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip()
