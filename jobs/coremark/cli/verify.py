"""`coremark verify`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome, listed

if TYPE_CHECKING:
    from coremark import SealCheck

_VERDICTS = {
    "intact": "The results are as a scan with this key wrote them.",
    "unsealed": "It cannot be told whether the results were changed. Scan again, into a new folder.",
    "broken": "THE SEAL IS BROKEN. The results are not as a scan with this key wrote them.",
}


def verify(
    results: Annotated[str, typer.Argument(metavar="RESULTS", help="The results folder of `coremark scan`.")],
    key: KeySource,
) -> Outcome:
    """Check that results are as a scan with this key wrote them.

    It changes nothing, and exits with 1 if their seal is broken or they have none.
    """
    seal = coremark.verify(results, key=key)
    return Outcome(seal, _lines(seal), seal.exit_code)


def _lines(seal: SealCheck) -> Iterator[str]:
    yield _VERDICTS[seal.state]
    yield from listed(seal.problems)
    if not seal.finished:
        yield "The scan is still running, or was cut short."
    if seal.state == "intact":
        yield f"Digest of the results' state: {seal.digest}"
        yield f"Public key of the seal: {seal.public_key}"
