"""The key's file: one line of text, with a version and a checksum that catches a bad copy."""

from __future__ import annotations

import os
import re

from coremark_core.keys import Key
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import BadName, Location

VERSION = 1
_LINE = re.compile(rb"coremark-key-(\d+):([0-9a-f]{64}):([0-9a-f]{16})")
_LONGEST_BYTES = 4096  # whatever is longer is not a key file, and is not read to its end


def create_key(location: Location) -> Key:
    """Write a new key that only its owner can read. An existing file is never replaced."""
    key = Key.generate()
    line = f"coremark-key-{VERSION}:{key.secret.hex()}:{key.key_id}\n".encode()
    if location.exists():
        raise CoreMarkError(
            f"{location} already exists, and a key is never overwritten: its copies could not be traced. "
            "Choose another name."
        )
    if location.url:
        location.write(line)
    else:
        location.attempt("write", lambda: _write_private(location.path, line))
    return key


def read_key(location: Location) -> Key:
    """Return the key in a file. No message quotes the file's content."""
    try:
        content = location.read(0, _LONGEST_BYTES)
    except FileNotFoundError:
        raise CoreMarkError(f"The key file {location} does not exist. `coremark keygen` makes one.") from None
    except BadName:
        content = b""
    version = re.search(rb"coremark-key-(\d+):", content)
    if version is None:
        raise CoreMarkError(f"{location} is not a key file. `coremark keygen` makes one.")
    if int(version[1]) > VERSION:
        raise CoreMarkError(f"The key file {location} has a newer format. Upgrade CoreMark.")
    fields = _LINE.search(content)
    key = Key(bytes.fromhex(fields[2].decode())) if fields else None
    if fields is None or key is None or key.key_id != fields[3].decode():
        raise CoreMarkError(f"The key file {location} is damaged. Restore it from a backup.")
    return key


def _write_private(path: str, content: bytes) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb", buffering=0) as file:
        try:
            file.write(content)
            os.fsync(file.fileno())
        except OSError:
            os.unlink(path)
            raise
