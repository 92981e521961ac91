"""A frame of a film, and the frames of an animated picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import BinaryIO

from PIL import Image

from coremark_core.arrays import Grey
from coremark_pipelines.documents.formats.frames import view_frame
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.options import Limits

ANIMATED_KINDS = ("GIF", "PNG", "WebP", "AVIF")


@dataclass(frozen=True)
class Frame:
    """One picture of a film."""

    number: int  # from 1
    seconds: float  # from the start
    grey: Grey


def animation_frames(file: BinaryIO, limits: Limits) -> Iterator[Frame]:
    """Yield every frame. Each builds on the last, so they are decoded in one pass."""
    seconds = 0.0
    with Image.open(file, formats=[kind.upper() for kind in ANIMATED_KINDS]) as image:
        for index in count():
            try:
                image.seek(index)
            except EOFError:
                return
            check_pixels(*image.size, limits)
            yield Frame(index + 1, seconds, view_frame(image, index))
            seconds += image.info.get("duration", 0) / 1000
