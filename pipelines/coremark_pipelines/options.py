"""How documents are opened. This module imports nothing heavy, so the command line can use it."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Limits:
    """The largest input that is accepted. A file past a limit gets an `error` row that names it."""

    max_pixels: int = 200_000_000  # a page; A0 at 300 dpi has 139 million
    max_pages: int = 10_000  # a file
    max_file_bytes: int = 2_000_000_000
    max_components: int = 2_000_000  # connected pieces of ink on a page
    # The rest apply to the containers that `scan` opens, such as archives and mailboxes.
    max_depth: int = 25  # containers inside each other
    max_members: int = 1_000_000  # that get a row, in one file through all its levels
    max_member_bytes: int = 256_000_000  # of what is read into memory whole: a picture, a message, a web page
    max_expansion: int = 200  # all that a file unpacks to, as a multiple of its size or of 50 MB


@dataclass(frozen=True)
class OpenOptions:
    """The limits, and the password for protected PDFs and archives."""

    limits: Limits = Limits()
    password: str | None = field(default=None, repr=False)
    rasterize: bool = False  # mark born-digital PDF pages as pictures of their text, not as live text
