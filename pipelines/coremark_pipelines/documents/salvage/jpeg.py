"""Save what libjpeg can decode of a damaged JPEG file."""

from __future__ import annotations

import io

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.jpeg_segments import END, Structure
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.documents.metadata import exif_geometry
from coremark_pipelines.documents.salvage.damage import DETAIL_LOST, NO_END, Damage, rows_lost, trailing
from coremark_pipelines.options import Limits

_UNIT_ROWS = 16  # the row of blocks in which the data ends is only partly decoded
_MAKERS_TRAILERS = (b"\xff\xd8\xff", b"ftyp", b"SEFT")  # phones append previews, a film or their own records


def inspect(content: bytes) -> Damage | None:
    """Return what is wrong with the end of a file whose pixels are whole."""
    if content.endswith(END):
        return None
    end = content.find(END, Structure.of(content).scans[-1].end)
    if end < 0:
        return NO_END
    rest = content[end + len(END) :]
    return None if any(sign in rest for sign in _MAKERS_TRAILERS) else trailing(len(rest))


def salvage(content: bytes, limits: Limits) -> tuple[Grey, Damage]:
    """Return what can be decoded, upright."""
    content = content.rstrip(b"\0")  # a download that broke off may have reserved its space
    image = JpegImageFile(io.BytesIO(content[: Structure.of(content).scans[-1].end].rstrip(b"\xff") + END))
    check_pixels(*image.size, limits)
    image.draft("L", None)
    grey = np.asarray(image.convert("L"))
    # libjpeg paints the blocks that it has no data for in one flat grey.
    blank = grey[-1, -1] if image.mode == "CMYK" else 128
    decoded = np.flatnonzero((grey != blank).any(axis=1))
    rows, damage = int(decoded[-1]) + 1 if len(decoded) else 0, DETAIL_LOST
    if rows < len(grey):
        rows = (rows - 1) // _UNIT_ROWS * _UNIT_ROWS
        damage = rows_lost(rows, len(grey))
    return exif_geometry(image.info.get("exif", b"")).shown(grey[:rows].copy()), damage
