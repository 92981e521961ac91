"""Save the rows that Pillow decodes of a BMP, GIF, PNM or TIFF file before it meets the damage."""

from __future__ import annotations

import io
import warnings
from contextlib import suppress

import numpy as np
from PIL import Image

from coremark_core.arrays import Grey
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.documents.salvage.damage import Damage, rows_lost
from coremark_pipelines.options import Limits

FORMATS = {"BMP": "BMP", "GIF": "GIF", "PNM": "PPM", "TIFF": "TIFF"}  # Pillow's names for them
LATER_PAGES_LOST = Damage("it is cut short or corrupt, so later pages may be lost", lost=True)
_BAD_CONTENT = (OSError, EOFError, SyntaxError, ValueError, TypeError, LookupError)


def count_pages(content: bytes, kind: str, limits: Limits) -> int:
    """Return how many pages can be found before the damage."""
    count = 0
    with warnings.catch_warnings(action="ignore"), suppress(*_BAD_CONTENT):
        image = Image.open(io.BytesIO(content), formats=[FORMATS[kind]])
        while count < (limits.max_pages if kind == "TIFF" else 1):
            image.seek(count)
            count += 1
    return count


def salvage(content: bytes, kind: str, index: int, limits: Limits) -> tuple[Grey, Damage]:
    """Decode a page onto two backgrounds. The rows that come out the same have come from the file."""
    with warnings.catch_warnings(action="ignore"):
        (first, grey), (second, _) = (_decoded(content, kind, index, limits, fill) for fill in (0, 1))
    same = (first == second).reshape(len(grey), -1).all(axis=1)
    if same.all():
        return grey, LATER_PAGES_LOST
    # Most formats are stored from the top, and BMP from the bottom.
    top, bottom = int(same.argmin()), int(same[::-1].argmin())
    damage = rows_lost(max(top, bottom), len(grey))
    return (grey[:top] if top >= bottom else grey[-bottom:]).copy(), damage


def _decoded(content: bytes, kind: str, index: int, limits: Limits, fill: int) -> tuple[Grey, Grey]:
    """Return a page's samples, and its grey."""
    image = Image.open(io.BytesIO(content), formats=[FORMATS[kind]])
    image.seek(index)
    check_pixels(*image.size, limits)
    image.im = canvas = Image.new(image.mode, image.size, fill).im
    try:
        image.load()
    except _BAD_CONTENT:
        if image.im is not canvas:  # the decoder brought its own memory, so nothing shows how far it got
            raise
    partial = Image.new(image.mode, (0, 0))._new(image.im)
    return np.asarray(partial), np.asarray(partial.convert("L"))
