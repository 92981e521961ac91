"""`coremark keygen`."""

from __future__ import annotations

from typing import Annotated

import typer

from coremark.cli.output import Outcome


def keygen(
    keyfile: Annotated[
        str, typer.Argument(metavar="KEYFILE", help="Where to write the key. The file must not exist yet.")
    ],
) -> Outcome:
    """Make a new secret key."""
    import coremark

    key_id = coremark.keygen(keyfile)
    lines = [
        f"Wrote key {key_id} to {keyfile}.",
        "Back it up, because no copy can be traced without it.",
        "Keep it secret, because anyone who has it can forge marks.",
    ]
    return Outcome({"key_id": key_id, "keyfile": keyfile}, lines)
