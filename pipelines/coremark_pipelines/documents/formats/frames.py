"""Animations. Their frames can be scanned, but not marked: each is stored as a change to the last."""

from __future__ import annotations

import numpy as np
from PIL import Image

from coremark_core.arrays import Grey
from coremark_pipelines.documents.colours import Colours, to_grey
from coremark_pipelines.documents.faults import unsupported


def view_frame(image: Image.Image, index: int) -> Grey:
    """Return one frame as a viewer shows it."""
    image.seek(index)
    return to_grey(np.asarray(image.convert("RGBA")), Colours("rgb", alpha=3))


def refuse_animation(frames: int) -> None:
    """Raise DocumentError for a source of several frames."""
    if frames > 1:
        raise unsupported("a file of several frames", "save them as a multi-page TIFF or a PDF")
