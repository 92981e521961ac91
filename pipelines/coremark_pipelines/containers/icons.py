"""Pictures that are too small to bear a mark, of which mail and web pages hold a great many."""

from __future__ import annotations

import io
from typing import BinaryIO

from PIL import Image

# A name takes some 40 legible characters at the very least, and each of those about 8 by 14 pixels.
LEAST_PIXELS = 4_000
LEAST_WIDTH = 100  # pixels along the longer side: a dozen characters to a line
LEAST_HEIGHT = 8  # pixels along the shorter side: rules and spacers have fewer
_LARGEST_FILE = 1 << 18  # bytes
ICON = "an icon or a logo, which is too small to bear a mark"


def is_icon(width: int, height: int) -> bool:
    """Tell whether a picture of this size, in pixels, is not worth decoding."""
    return (
        max(width, height) < LEAST_WIDTH or min(width, height) < LEAST_HEIGHT or width * height < LEAST_PIXELS
    )


def is_icon_file(file: BinaryIO) -> bool:
    """Tell the same of a file, from its header."""
    if file.seek(0, io.SEEK_END) > _LARGEST_FILE:
        return False
    try:
        with Image.open(file, formats=("PNG", "JPEG", "GIF", "BMP", "WEBP")) as image:
            return is_icon(*image.size)
    except (OSError, ValueError, Image.DecompressionBombError, Image.DecompressionBombWarning):
        return False  # its decoder gives the reason
