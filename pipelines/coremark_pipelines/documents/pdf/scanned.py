"""Scanned pages: the image that holds the text is marked in its own pixels, and all else stays."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.cores.moves import Moves
from coremark_core.layout.binarize import binarize, dark_on_light
from coremark_core.layout.components import TooManyComponents
from coremark_core.layout.segment import segment
from coremark_core.mark.analysis import PageAnalysis, analyze_page
from coremark_core.outlines.placing import showing
from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.pdf.content_edits import ContentEdits
from coremark_pipelines.documents.pdf.images import decode_image
from coremark_pipelines.documents.pdf.margin import PdfPage
from coremark_pipelines.documents.pdf.mosaics import Mosaic, Tile
from coremark_pipelines.documents.pdf.page_grids import Grid, moves_within, overlay
from coremark_pipelines.documents.pdf.patch import Patch, Recoded, to_part
from coremark_pipelines.documents.pdf.proofing import differences
from coremark_pipelines.documents.pdf.source import SourcePage
from coremark_pipelines.documents.raster import RasterPage

_CHECK_SIDE = 900  # pixels: enough to see lines of text, and any fault of a codec
_LEAST_LIKENESS = 0.3  # correlation of detail; a scan that shows has over 0.6, and a hidden one about 0
_MOSTLY_TEXT = 0.4  # share of the runs of ink in characters: over 0.7 in print, under 0.1 in grass or gravel
_FEWEST_HIDDEN, _STROKE_PIXELS = 40, 10  # carriers that are worth uncovering, and the least ink of each
_UNCOVERED_REACH = 3  # text heights around each of them
_FULLY_SHOWN = 0.5  # share of the page from which a lone image is taken to show without looking


class ScannedPage(PdfPage):
    """The images of one mosaic. Nothing says yet that they show, or survive encoding: see `shows`."""

    def __init__(self, source: SourcePage, mosaic: Mosaic) -> None:
        self._source, self.mosaic = source, mosaic
        grid = mosaic.grid
        if grid.width * grid.height > source.limits.max_pixels:
            raise Unfit("its images together have too many pixels: raise --max-pixels")
        self._decoded = [
            decode_image(
                tile.image, Geometry(tile.orientation), source.limits, ink_is_light=tile.role == "/SMask"
            )
            for _, tile in mosaic.tiles
        ]
        self._is_mended = any(each.mended for each in self._decoded)
        self._planes = [RasterPage(each.raster, each.raster.write) for each in self._decoded]
        windows = [window for window, _ in mosaic.tiles]
        self.grey = overlay(grid, [(w, plane.grey) for w, plane in zip(windows, self._planes, strict=True)])
        self.appearance = self.grey
        self.bilevel = all(plane.bilevel for plane in self._planes)
        self.gain = max(plane.gain for plane in self._planes)
        self.dpi, self.pixel_aspect = grid.dpi, Geometry(density=grid.dpi).pixel_aspect

    def encode(self, moves: Moves | None) -> bytes:
        return b"" if moves is None else to_part(self._patch(moves))

    @cached_property
    def letters(self) -> int:
        """How many characters the images hold. Specks in a photograph that line up count for little."""
        binary = dark_on_light(self.grey) if self.bilevel else binarize(self.grey)
        try:
            layout = segment(binary, self._source.limits.max_components)
        except TooManyComponents:
            return 0
        in_characters = np.count_nonzero(layout.row_character >= 0) / max(len(layout.row_character), 1)
        return round(len(layout.characters) * min(in_characters / _MOSTLY_TEXT, 1))

    @cached_property
    def analysis(self) -> PageAnalysis:
        """The carriers of the images, for a page on which live text bears the mark too."""
        return analyze_page(self.grey, bilevel=self.bilevel, pixel_aspect=self.pixel_aspect)

    def shows(self) -> bool:
        """Whether the page shows these images. Raises Unfit if encoding them again changes its look."""
        source, grid = self._source, self.mosaic.grid
        alone = self._is_alone()
        if alone and all(each.exact for each in self._decoded):
            return True
        shrink = min(_CHECK_SIDE / max(grid.width, grid.height), 1)
        small = grid.resized(max(round(grid.width * shrink), 1), max(round(grid.height * shrink), 1))
        original = self._as_it_is(small)
        if not alone and _likeness(original, self.grey) < _LEAST_LIKENESS:
            return False
        with source.proof(self._patch(None)) as proof:
            if differences(original, proof.grey(0, small), exact=False) is not None:
                raise Unfit("its scan cannot be encoded again without changing how the page looks")
        if not alone:
            self.appearance = self._as_it_is(grid)
            source.annotate(self, grid, source.render(grid) if self._is_mended else self.appearance)
        return True

    def uncover(self) -> None:
        """Show in `appearance` the text that the page covers or clips, so that a leak of it is found."""
        if self.appearance is self.grey:
            return
        # Only letters are missed, so the analysis is spared where the page shows all of the scan's ink.
        light, dark = (
            cv2.threshold(each, 127, 1, cv2.THRESH_BINARY)[1] for each in (self.appearance, self.grey)
        )
        if (
            cv2.countNonZero(cv2.erode(cv2.bitwise_xor(light, dark), np.ones((2, 2), np.uint8)))
            < _FEWEST_HIDDEN * _STROKE_PIXELS
        ):
            return
        carriers, reach = self.analysis.carriers, round(_UNCOVERED_REACH * self.analysis.text_height)
        hidden = showing(carriers, self.grey) & ~showing(carriers, self.appearance)
        if np.count_nonzero(hidden) < _FEWEST_HIDDEN:
            return
        area, self.appearance = np.zeros(self.grey.shape, np.uint8), self.appearance.copy()
        for x, y in np.rint(carriers.take(hidden).middles()).astype(int).T.tolist():
            area[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach] = 1
        for picture in (self.appearance, self.unannotated):
            if picture is not None:
                cv2.copyTo(self.grey, area, picture)

    def _as_it_is(self, grid: Grid) -> Grey:
        """Draw the source's page as a viewer does that copes with all of its JPEG streams."""
        if not self._is_mended:
            return self._source.render(grid)
        edits = ContentEdits()
        for (_, tile), decoded in zip(self.mosaic.tiles, self._decoded, strict=True):
            if decoded.mended:
                _recode(edits, tile, decoded.coding, decoded.mended)
        with self._source.proof(edits.patch(self._source.drawing.content)) as proof:
            return proof.grey(0, grid)

    def _is_alone(self) -> bool:
        """Whether the page draws these images and nothing else, but for invisible text."""
        drawing, tiles = self._source.drawing, [tile for _, tile in self.mosaic.tiles]
        plain = all(tile.picture.opaque for tile in tiles) and self.mosaic.share >= _FULLY_SHOWN
        return plain and not drawing.text and drawing.paintings == len(tiles)

    def _patch(self, moves: Moves | None) -> Patch:
        edits = ContentEdits()
        self.add_images(edits, moves)
        return edits.patch(self._source.drawing.content)

    def add_images(self, edits: ContentEdits, moves: Moves | None) -> None:
        """Add the images, with these moves made, to the edits of their page."""
        for (window, tile), decoded, plane in zip(
            self.mosaic.tiles, self._decoded, self._planes, strict=True
        ):
            own = None if moves is None else moves_within(moves, window)
            _recode(edits, tile, decoded.coding, plane.encode(own))


def _recode(edits: ContentEdits, tile: Tile, coding: str, data: bytes) -> None:
    content = tile.picture.content
    edits.recoded[content].append(Recoded(content.drawn[tile.picture.index], tile.role, coding, data))


def _likeness(shown: Grey, samples: Grey) -> float:
    """Return how closely the fine detail of a rendering follows an image's, in either polarity."""

    def detail(grey: Grey) -> Floats:
        levels = grey.astype(np.float32)
        return np.ravel(cv2.blur(levels, (3, 3)) - cv2.blur(levels, (9, 9)))

    seen, own = detail(shown), detail(cv2.resize(samples, shown.shape[::-1], interpolation=cv2.INTER_AREA))
    # Only where the image has detail: text or pictures elsewhere on the page say nothing about it.
    busy = np.abs(own) > own.std()
    seen, own = seen[busy], own[busy]
    return (
        abs(float(seen @ own)) / max(float(np.linalg.norm(seen) * np.linalg.norm(own)), 1)
        if busy.any()
        else 1.0
    )
