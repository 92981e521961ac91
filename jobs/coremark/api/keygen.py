"""The `keygen` job."""

from __future__ import annotations

from coremark.api.arguments import Place
from coremark_pipelines.keyfile import create_key
from coremark_pipelines.storage.location import Location


def keygen(keyfile: Place) -> str:
    """Write a new key to a file that only its owner can read, and return the key's public id.

    Raises CoreMarkError if the file exists.
    """
    return create_key(Location.parse(keyfile)).key_id
