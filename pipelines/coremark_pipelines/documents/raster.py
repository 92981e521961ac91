"""Pages that are one grid of samples, and what the image formats have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import cv2
import numpy as np

from coremark_core.arrays import Grey
from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.colours import Colours, Samples, to_grey
from coremark_pipelines.documents.editing import edited
from coremark_pipelines.documents.faults import decoding
from coremark_pipelines.documents.gain import RoundTrip, encoding_gain
from coremark_pipelines.documents.geometry import Geometry
from coremark_pipelines.documents.model import Document, DocumentError, Page
from coremark_pipelines.options import Limits

_PROBE_STRIDE = 13  # rows; a few of them show at once that most pages have more than two levels


@dataclass(frozen=True)
class Raster:
    """A decoded page in its file's own samples, and the way back to the file."""

    samples: Samples  # writable, in stored orientation
    colours: Colours
    geometry: Geometry
    write: Callable[[], bytes]  # encodes the samples as they are at that moment
    round_trip: RoundTrip | None = None  # what `write` does to grey pixels, if it is lossy


class RasterPage(Page):
    """Encodes a copy by changing the few moved samples in place, and changing them back after."""

    def __init__(self, raster: Raster, unchanged: Callable[[], bytes]) -> None:
        self._raster, self._unchanged = raster, unchanged
        self._samples = raster.geometry.upright_view(raster.samples)
        grey = to_grey(raster.samples, raster.colours)
        self.bilevel = raster.colours.space == "bilevel"
        if raster.round_trip:
            self.gain = encoding_gain(grey, raster.round_trip)
        elif not self.bilevel and (two_levels := _as_bilevel(grey)) is not None:
            grey, self.bilevel = two_levels, True
        self.grey = self.appearance = raster.geometry.upright(grey)
        self.dpi, self.pixel_aspect = raster.geometry.dpi, raster.geometry.pixel_aspect

    def encode(self, moves: Moves | None) -> bytes:
        if moves is None:
            return self._unchanged()
        with edited(self._samples, self._raster.colours, moves):
            try:
                return self._raster.write()
            except (OSError, ValueError, RuntimeError) as error:
                raise DocumentError(f"the copy could not be encoded ({error}): convert it to TIFF") from error


class ImageDocument(Document):
    """A file of one image. A format reads its header in `_open`, and its pixels in `_decode`."""

    kind: str  # the format's name in messages
    page_count = 1

    def __init__(self, file: BinaryIO, limits: Limits) -> None:
        self._file, self._limits = file, limits
        with decoding(self.kind):
            self._open()

    def raster(self, index: int) -> Raster:
        """Decode one page to its own samples."""
        with decoding(self.kind):
            return self._decode(index)

    def page(self, index: int) -> Page:
        with decoding(self.kind):
            return RasterPage(self._decode(index), partial(self._unchanged, index))

    def view(self, index: int) -> Grey:
        with decoding(self.kind):
            return self._view(index)

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        (whole,) = parts
        return whole

    def close(self) -> None:
        """Nothing is held between pages, and the file is the caller's."""

    @abstractmethod
    def _open(self) -> None:
        """Check the header against the limits."""

    @abstractmethod
    def _decode(self, index: int) -> Raster: ...

    def _view(self, index: int) -> Grey:
        raster = self._decode(index)
        return raster.geometry.shown(to_grey(raster.samples, raster.colours))

    def _unchanged(self, index: int) -> bytes:
        return self._content()

    def _content(self) -> bytes:
        self._file.seek(0)
        return self._file.read()


def _as_bilevel(grey: Grey) -> Grey | None:
    """Return a page of exactly two levels as 0 and 255. Blended edges would stand out on it."""
    if np.count_nonzero(cv2.calcHist([grey[::_PROBE_STRIDE]], [0], None, [256], [0, 256])) > 2:
        return None
    levels = np.flatnonzero(cv2.calcHist([grey], [0], None, [256], [0, 256])).tolist()
    if levels == [0, 255]:
        return grey
    return cv2.threshold(grey, levels[0], 255, cv2.THRESH_BINARY)[1] if len(levels) == 2 else None
