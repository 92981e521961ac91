"""Refusals that need only a file's header."""

from __future__ import annotations

from coremark_pipelines.documents.model import Damaged, DocumentError
from coremark_pipelines.options import Limits


def check_file_bytes(size: int, limits: Limits) -> None:
    """Refuse a file of more bytes than the limit."""
    if size > limits.max_file_bytes:
        raise DocumentError(
            f"the file has {size:,} bytes, over the limit of {limits.max_file_bytes:,}: "
            "split it, or raise --max-file-bytes"
        )


def check_pages(count: int, limits: Limits) -> None:
    """Refuse a file of more pages than the limit. `count` may be the pages found so far."""
    if count > limits.max_pages:
        raise DocumentError(
            f"the file has more than the limit of {limits.max_pages:,} pages: split it, or raise --max-pages"
        )


def check_pixels(width: int, height: int, limits: Limits) -> None:
    """Refuse a page of no pixels, or of more than the limit."""
    if width <= 0 or height <= 0:
        raise Damaged(f"the file is corrupt (a page of {width} x {height} pixels): replace it")
    if width * height > limits.max_pixels:
        raise DocumentError(
            f"a page has {width} x {height} pixels, over the limit of {limits.max_pixels:,}: "
            "scale it down, or raise --max-pixels"
        )
