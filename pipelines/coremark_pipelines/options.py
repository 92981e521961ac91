"""How documents and the key are opened. This module imports nothing heavy, for the command line's sake."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

MAX_P = 1e-6  # the accepted chance, for each suspect file, of naming someone whose copy it is not
LOOSEST_MAX_P = 0.01  # past this, a name is a guess


@dataclass(frozen=True)
class Limits:
    """The limits on the size of the files that a job opens.

    A file that is past a limit gets an `error` row which names that limit, and the job goes on. The last four
    limits apply only to the containers that `scan` opens, such as ZIP archives and mailboxes.

    Attributes:
        max_pixels: The pixels of one page. An A0 sheet at 300 dpi has 139 million.
        max_pages: The pages of one file.
        max_file_bytes: The size of one file, in bytes.
        max_components: The separate pieces of ink on one page.
        max_depth: How many containers may lie inside each other.
        max_members: The members of one file that get a row, counted through all its levels.
        max_member_bytes: The size in bytes of anything that is read into memory whole, which is a packed
            picture, a mail message or a web page.
        max_expansion: All that one file unpacks to, as a multiple of its size. A file counts as at least
            50 MB.
    """

    max_pixels: int = 200_000_000
    max_pages: int = 10_000
    max_file_bytes: int = 2_000_000_000
    max_components: int = 2_000_000
    max_depth: int = 25
    max_members: int = 1_000_000
    max_member_bytes: int = 256_000_000
    max_expansion: int = 200


@dataclass(frozen=True)
class OpenOptions:
    """The settings with which a job opens documents: limits, a password, and how PDF text is treated."""

    limits: Limits = Limits()
    password: str | None = field(default=None, repr=False)
    rasterize: bool = False  # mark born-digital PDF pages as pictures of their text, not as live text


@dataclass(frozen=True)
class KeyCommand:
    """A command that prints the key, so that no key file need lie on disk. Pass it wherever `key` is taken.

    It runs once for each job, in the process that you started, and without a shell.

    Attributes:
        command: The program and its arguments, as a list or as one line that is quoted as in a shell. An
            example is "pass show coremark". Its output must contain the line that `keygen` wrote.
    """

    command: str | Sequence[str] = field(repr=False)  # an argument may be a secret
