"""The stored key: one line of text, with a version and a checksum that catches a bad copy.

It lies in a file, or in a secret manager whose command prints it. No message quotes any of it.
"""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys

from coremark_core.keys import Key
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import KeyCommand
from coremark_pipelines.storage.location import BadName, Location

VERSION = 1
_LINE = re.compile(rb"coremark-key-(\d+):([0-9a-f]{64}):([0-9a-f]{16})")
_LONGEST_BYTES = 4096  # whatever is longer is not a key file, and is not read to its end
_KEY_IN_TEXT = re.compile(r"coremark-key-\d+:[0-9a-f]{16}")
_SECRET_LOOKING = re.compile(r"[\w+/=:-]{32,}")  # a key in hex or base64, or a token
_COMPLAINT_LETTERS = 300  # of a failed command's last line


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
    """Return the key in a file."""
    if _KEY_IN_TEXT.search(location.path):
        raise CoreMarkError(
            "The key itself was given where the path of its file belongs. Give the path, or use "
            "--key-command 'printenv VARIABLE' for a key that is in the environment."
        )
    try:
        content = location.read(0, _LONGEST_BYTES)
    except FileNotFoundError:
        raise CoreMarkError(f"The key file {location} does not exist. `coremark keygen` makes one.") from None
    except BadName:
        content = b""
    if key := _parse(content, f"The key file {location}"):
        return key
    raise CoreMarkError(f"{location} is not a key file. `coremark keygen` makes one.")


def fetch_key(source: KeyCommand) -> Key:
    """Run a command, and return the key that it prints. At a terminal, the command may ask questions."""
    try:
        words = shlex.split(source.command) if isinstance(source.command, str) else list(source.command)
    except ValueError:
        raise CoreMarkError("The key command has a quotation mark that is not closed.") from None
    if not words:
        raise CoreMarkError("The key command is empty.")
    program = _redacted(os.path.basename(words[0]))
    name = f"The key command `{program}`"
    at_terminal = sys.stderr is not None and sys.stderr.isatty()
    try:
        done = subprocess.run(
            words, stdout=subprocess.PIPE, stderr=None if at_terminal else subprocess.PIPE, check=False
        )
    except OSError as error:
        raise CoreMarkError(f"{name} cannot be started: {error.strerror}.") from None
    if done.returncode:
        said = (done.stderr or b"").decode(errors="replace").strip().rpartition("\n")[2]
        complaint = f": {_redacted(said)[:_COMPLAINT_LETTERS]}" if said else "."
        raise CoreMarkError(f"{name} failed with status {done.returncode}{complaint}")
    if key := _parse(done.stdout, f"The key from `{program}`"):
        return key
    raise CoreMarkError(f"{name} printed no key. It must print the line that `coremark keygen` wrote.")


def _parse(content: bytes, name: str) -> Key | None:
    """Return the key in some text, or None if nothing in it looks like one."""
    version = re.search(rb"coremark-key-(\d+):", content)
    if version is None:
        return None
    if int(version[1]) > VERSION:
        raise CoreMarkError(f"{name} has a newer format. Upgrade CoreMark.")
    fields = _LINE.search(content)
    key = Key(bytes.fromhex(fields[2].decode())) if fields else None
    if fields is None or key is None or key.key_id != fields[3].decode():
        raise CoreMarkError(f"{name} is damaged. Restore it from a backup.")
    return key


def _redacted(text: str) -> str:
    return _SECRET_LOOKING.sub("[hidden]", text)


def _write_private(path: str, content: bytes) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb", buffering=0) as file:
        try:
            file.write(content)
            os.fsync(file.fileno())
        except OSError:
            os.unlink(path)
            raise
