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


@dataclass(frozen=True)
class OpenOptions:
    """The limits, and the password for protected PDFs."""

    limits: Limits = Limits()
    password: str | None = field(default=None, repr=False)
    rasterize: bool = False  # mark born-digital PDF pages as pictures of their text, not as live text
