"""Pages that are one grid of samples, and what the image formats have in common.

Every decoder keeps one contract, which `tests/documents/test_contract.py` checks for all of them:

- It fills every pixel from this page's own data, or raises. It never returns uninitialised memory.
- It checks each size and offset against the file and the limits before it allocates anything for it.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, BinaryIO

import cv2
import numpy as np

from coremark_core.arrays import Grey
from coremark_core.bitmap import Bitmap
from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.colours import Colours, Samples, to_grey
from coremark_pipelines.documents.gain import RoundTrip, encoding_gain, left_by
from coremark_pipelines.documents.model import Document, DocumentError, Page
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.patching import Patcher, Patching
from coremark_pipelines.documents.pixel_edits import edited
from coremark_pipelines.documents.refusals import decoding
from coremark_pipelines.options import Limits

if TYPE_CHECKING:
    from coremark_core.mark.marking import CopyForms
    from coremark_pipelines.documents.notice import NoticePrinter

_PATCHING_BYTES = 3  # a pixel: on a dense page, the places of its blocks and all forms of its carriers
_PROBE_STRIDE = 13  # rows; a few of them show at once that most pages have more than two levels


@dataclass(frozen=True)
class Raster:
    """A decoded page in its file's own samples, and the way back to the file."""

    samples: Samples  # writable, in stored orientation
    colours: Colours
    geometry: Geometry
    write: Callable[[], bytes]  # encodes the samples as they are at that moment
    round_trip: RoundTrip | None = None  # what `write` does to grey pixels, if it is lossy
    note: str | None = None  # how `write` stores the page differently from its source
    patcher: Patcher | None = None


def stored_as(*changes: str | None) -> str | None:
    """Return a raster's note from the changes that apply, such as "strips instead of tiles"."""
    told = ", and with ".join(filter(None, changes))
    return f"the copy stores this page with {told}" if told else None


class _ImagePage(Page):
    """A page of pixels, on which a notice is just more moves."""

    def encode_with_notice(self, moves: Moves | None, notice: str) -> bytes:
        if (printed := self._printer.moves(notice)) is None:
            return super().encode_with_notice(moves, notice)
        return self.encode(printed if moves is None else Moves.join(moves, printed))

    @cached_property
    def _printer(self) -> NoticePrinter:
        from coremark_pipelines.documents.notice import NoticePrinter  # it loads HarfBuzz and fontTools

        return NoticePrinter(self.grey, self.pixel_aspect)


class RasterPage(_ImagePage):
    """A page of an image. It encodes a copy by changing the moved samples in place, and then back."""

    def __init__(self, raster: Raster, unchanged: Callable[[], bytes]) -> None:
        self._raster, self._unchanged = raster, unchanged
        self._samples = raster.geometry.upright_view(raster.samples)
        grey = to_grey(raster.samples, raster.colours)
        self.bilevel = raster.colours.space == "bilevel"
        if raster.round_trip:
            trial = raster.patcher.trial if raster.patcher else partial(left_by, raster.round_trip)
            self.gain = encoding_gain(grey, trial)
        elif not self.bilevel and (two_levels := _as_bilevel(grey)) is not None:
            grey, self.bilevel = two_levels, True
        self.grey = self.appearance = raster.geometry.upright(grey)
        self.dpi, self.pixel_aspect = raster.geometry.dpi, raster.geometry.pixel_aspect
        self.note = raster.note
        self.cache_bytes = _PATCHING_BYTES * grey.size if raster.patcher else 0

    def encode(self, moves: Moves | None) -> bytes:
        if moves is None:
            return self._unchanged()
        if self._patching:
            return self._patching.encode(moves)
        with edited(self._samples, self._raster.colours, moves):
            try:
                return self._raster.write()
            except (OSError, ValueError, RuntimeError) as error:
                raise DocumentError(f"the copy could not be encoded ({error}): convert it to TIFF") from error

    def encode_forms(self, copy: CopyForms, notice: str | None) -> bytes | None:
        printed = self._printer.moves(notice) if notice and self._patching else None
        if not self._patching or (notice and printed is None):
            return None
        return self._patching.encode_forms(copy, printed)

    @cached_property
    def _patching(self) -> Patching | None:
        patcher = self._raster.patcher
        return (
            Patching(patcher, self._raster.samples, self._raster.geometry)
            if patcher and patcher.is_able
            else None
        )


class BitmapPage(_ImagePage):
    """An upright black and white page that stays packed from its decoder to its encoder."""

    bilevel = True

    def __init__(
        self,
        bitmap: Bitmap,
        geometry: Geometry,
        write: Callable[[Bitmap], bytes],
        unchanged: Callable[[], bytes],
    ) -> None:
        self.bitmap = self._bitmap = bitmap
        self._write, self._unchanged = write, unchanged
        self.dpi, self.pixel_aspect = geometry.dpi, geometry.pixel_aspect

    @cached_property
    def grey(self) -> Grey:  # type: ignore[override]
        return self._bitmap.grey()

    @cached_property
    def appearance(self) -> Grey:  # type: ignore[override]
        return self.grey

    def encode(self, moves: Moves | None) -> bytes:
        if moves is None:
            return self._unchanged()
        return self._write(self._bitmap.with_pixels_from(moves.y, moves.x, moves.from_y, moves.from_x))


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
            return RasterPage(self._decode(index), partial(self._passed_through, index))

    def view(self, index: int) -> Grey:
        with decoding(self.kind):
            return self._view(index)

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        (whole,) = parts
        return whole

    def close(self) -> None:
        """Nothing is held between pages, and the file is the caller's."""

    def content(self) -> bytes:
        """Return the whole file."""
        self._file.seek(0)
        return self._file.read()

    def image_index(self, index: int) -> int:
        """Return a page's place among the file's images, as other programs count them."""
        return index

    @abstractmethod
    def _open(self) -> None:
        """Check the header against the limits."""

    @abstractmethod
    def _decode(self, index: int) -> Raster: ...

    def _view(self, index: int) -> Grey:
        raster = self._decode(index)
        return raster.geometry.shown(to_grey(raster.samples, raster.colours))

    def _passed_through(self, index: int) -> bytes:
        with decoding(self.kind):
            return self._unchanged(index)

    def _unchanged(self, index: int) -> bytes:
        return self.content()


def _as_bilevel(grey: Grey) -> Grey | None:
    """Return a page of exactly two levels as 0 and 255. Blended edges would stand out on it."""
    if np.count_nonzero(cv2.calcHist([grey[::_PROBE_STRIDE]], [0], None, [256], [0, 256])) > 2:
        return None
    levels = np.flatnonzero(cv2.calcHist([grey], [0], None, [256], [0, 256])).tolist()
    if levels == [0, 255]:
        return grey
    return cv2.threshold(grey, levels[0], 255, cv2.THRESH_BINARY)[1] if len(levels) == 2 else None
