"""The `keygen` job."""

from __future__ import annotations

from coremark.api.arguments import Place
from coremark_pipelines.keyfile import create_key
from coremark_pipelines.storage.location import Location


def keygen(keyfile: Place) -> str:
    """Make a new secret key, and write it to a file that only its owner can read.

    Back the file up, because no copy can be traced without it. Keep it secret, because anyone who has it
    can forge marks.

    Args:
        keyfile: The file to write, as a path or an fsspec URL. It must not exist yet.

    Returns:
        The key's id, as 16 hexadecimal digits. It tells keys apart, and is not secret.

    Raises:
        CoreMarkError: The file exists already, or cannot be written.

    Example:
        >>> key_id = coremark.keygen("owner.key")
        >>> len(key_id)
        16
    """
    return create_key(Location.parse(keyfile)).key_id
