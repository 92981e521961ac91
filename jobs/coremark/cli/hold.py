"""`coremark hold`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome
from coremark.cli.shared import job
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import HoldSummary


@job("coremark_pipelines.upkeep.holds")
def hold(
    catalog: str,
    key: KeySource | None = None,
    matter: Annotated[
        str | None,
        typer.Argument(
            metavar="[MATTER]", help="The case that the hold is for, such as its reference number."
        ),
    ] = None,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A document or a folder, named as for `forget`. Repeat it for several."
        ),
    ] = None,
    recipient: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A recipient. Repeat the option for several.")
    ] = None,
    reason: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Why, or on whose word, for the record.")
    ] = None,
    release: Annotated[
        bool, typer.Option("--release", help="Release all that is held for the matter.")
    ] = False,
    *,
    execution: Execution,
) -> Outcome:
    """Place or release a legal hold, under which `forget` refuses documents and recipients.

    Without a matter, it only lists the holds, and needs no key.
    """
    summary = coremark.hold(
        catalog,
        matter,
        key=key,
        sources=source or (),
        recipients=recipient or (),
        reason=reason,
        release=release,
        execution=execution,
    )
    return Outcome(summary, _lines(summary), summary.exit_code)


def _lines(summary: HoldSummary) -> Iterator[str]:
    def event(verb: str, time: object, reason: str | None) -> str:
        return f"{verb} {time:%Y-%m-%d %H:%M} UTC" + (f" ({reason})" if reason else "")

    for each in summary.holds:
        what = f"the {each.kind} {each.name}" if each.name else f"a {each.kind}, since forgotten"
        ended = f", {event('released', each.released, each.release_reason)}" if each.released else ""
        yield f"{each.matter}: {what}, {event('held', each.since, each.reason)}{ended}"
    if all(each.released for each in summary.holds):
        yield "Nothing is held."
