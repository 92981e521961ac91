"""Save the rows that Pillow decodes of a BMP, GIF or PNM file before it meets the damage."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.PpmImagePlugin import PpmImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.documents.salvage.damage import LATER_PAGES_LOST, Damage, rows_lost
from coremark_pipelines.options import Limits

FORMATS: dict[str, Callable[[BinaryIO], Image.Image]] = {
    "BMP": BmpImageFile,
    "GIF": GifImageFile,
    "PNM": PpmImageFile,
}


def salvage(content: bytes, kind: str, limits: Limits) -> tuple[Grey, Damage]:
    """Decode the picture onto two backgrounds. The rows that come out the same have come from the file."""
    first, second = (_decoded(FORMATS[kind](io.BytesIO(content)), limits, fill) for fill in (0, 1))
    grey = np.asarray(first.convert("L"))
    same = (np.asarray(first) == np.asarray(second)).reshape(len(grey), -1).all(axis=1)
    if same.all():
        return grey, LATER_PAGES_LOST
    # Most formats are stored from the top, and BMP from the bottom.
    top, bottom = int(same.argmin()), int(same[::-1].argmin())
    damage = rows_lost(max(top, bottom), len(grey))
    return (grey[:top] if top >= bottom else grey[-bottom:]).copy(), damage


def _decoded(image: Image.Image, limits: Limits, fill: int) -> Image.Image:
    check_pixels(*image.size, limits)
    canvas = Image.new(image.mode, image.size, fill)
    if image.palette:
        canvas.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
    image.im = canvas.im
    try:
        image.load()
    except (OSError, EOFError, ValueError):
        if image.im is not canvas.im:  # the decoder brought its own memory, so nothing shows how far it got
            raise
        return canvas
    return image
