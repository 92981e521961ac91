"""`coremark keygen`."""

from __future__ import annotations

from typing import Annotated

import typer


def keygen(
    keyfile: Annotated[str, typer.Argument(metavar="KEYFILE", help="A file that does not exist yet.")],
) -> None:
    """Make a new secret key."""
    import coremark

    key_id = coremark.keygen(keyfile)
    typer.echo(f"Wrote key {key_id} to {keyfile}.")
    typer.echo("Back it up and keep it secret: no copy is traced without it, and its holder can forge marks.")
