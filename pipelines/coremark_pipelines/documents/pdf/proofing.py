"""Compare a rebuilt page with its source, and find the glyphs that are to blame."""

from __future__ import annotations

import math

import cv2
import numpy as np
import pikepdf
from pikepdf import Rectangle

from coremark_core.arrays import Grey, Mask
from coremark_pipelines.documents.pdf.content_edits import ContentEdits, isolate
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.page_grids import Grid
from coremark_pipelines.documents.pdf.source import SourcePage
from coremark_pipelines.documents.pdf.stencils import Stencil

TOLERANCE = 24  # grey levels by which an area may differ
_EDGE = np.ones((3, 3), np.uint8)  # a mask differs from smoothed glyphs only in lines thinner than this
_ROUNDING = 2  # grey levels by which two ways of blending one colour differ
_AREA = np.ones((41, 41), np.uint8)  # wider than the stroke of a bold heading
_BLAME_SHRINK = 4  # glyphs are told apart at this fraction of the resolution
# Labels are spread over the colours, so that the blend of two glyphs that touch is hardly ever a third's.
_SPREAD, _COLOURS = 0x9E3779, 1 << 24
_FAINTEST = 6  # grey levels between a glyph and its ground; with fewer, nobody sees it
_GLANCE_PIXELS = 1_500_000  # a page on which every glyph leaves a trace: A4 at about 125 dpi
_SAMPLED_ROWS = 5  # one in so many


def differences(original: Grey, rebuilt: Grey, *, exact: bool = True) -> Mask | None:
    """Return where two renderings differ by more than the smoothing of edges, or None if nowhere.

    Unless a lossy coding makes them less than `exact`, an even area must stay even: dark grey text
    must not show on the black box that covered it.
    """
    difference = cv2.absdiff(original, rebuilt)
    cv2.erode(difference, _EDGE, difference, borderValue=0)
    most = difference.max()
    if most <= (_ROUNDING if exact else TOLERANCE):
        return None
    places = difference > TOLERANCE
    if exact:
        even = cv2.morphologyEx(original, cv2.MORPH_GRADIENT, _AREA) <= _ROUNDING
        places |= even & (difference > _ROUNDING)
    return places if places.any() else None


def survives_rewriting(source: SourcePage) -> bool:
    """Whether a damaged page, as qpdf reads and would write it, looks as PDFium shows the source."""
    page, grid = pikepdf.Page(source.page), _glance(source)
    box = Rectangle(page.mediabox) & Rectangle(page.cropbox)
    if not np.allclose((box.llx, box.lly, box.urx, box.ury), source.sheet.box, atol=0.01):
        return False
    with source.proof(ContentEdits().patch(source.drawing.content)) as proof:
        return bool(cv2.absdiff(source.render(grid), proof.grey(0, grid)).max() <= TOLERANCE)


def glyphs_at(source: SourcePage, grid: Grid, glyphs: list[Glyphs], places: Mask) -> set[Glyphs]:
    """Return the glyphs that have ink at or beside any of the places."""
    small = grid.resized(max(grid.width // _BLAME_SHRINK, 1), max(grid.height // _BLAME_SHRINK, 1))
    reach = np.ones((2 * _BLAME_SHRINK + 1,) * 2, np.uint8)
    near = cv2.dilate(places.view(np.uint8), reach)
    near = cv2.resize(near, (small.width, small.height), interpolation=cv2.INTER_NEAREST)
    return _Labels(source, small, glyphs).at(near > 0)


def unseen_glyphs(source: SourcePage, glyphs: list[Glyphs]) -> set[Glyphs]:
    """Return the glyphs without which the page looks the same, such as an OCR layer under its scan."""
    grid, edits = _glance(source), ContentEdits()
    for each in glyphs:
        edits.hide(each)
    with source.proof(edits.patch(source.drawing.content)) as proof:
        seen = cv2.absdiff(source.render(grid), proof.grey(0, grid)) >= _FAINTEST
    if not seen.any():
        return set(glyphs)
    labels = _Labels(source, grid, glyphs)
    return labels.at(~seen) - labels.at(seen)


def _glance(source: SourcePage) -> Grid:
    return source.sheet.grid(math.sqrt(_GLANCE_PIXELS / source.sheet.area))


class _Labels:
    """A rendering in which each operation has a colour of its own."""

    def __init__(self, source: SourcePage, grid: Grid, glyphs: list[Glyphs]) -> None:
        self._glyphs = {(number + 1) * _SPREAD % _COLOURS: each for number, each in enumerate(glyphs)}
        colours = {
            each: b" ".join(b"%.5f" % (value / 255) for value in label.to_bytes(3))
            for label, each in self._glyphs.items()
        }
        with source.proof(isolate(source.drawing.content, colours)) as proof:
            self._pixels = proof.bgra(0, grid).view("<u4")[..., 0]

    def at(self, places: Mask) -> set[Glyphs]:
        labels = np.unique(self._pixels[places & (self._pixels > 0)] % _COLOURS).tolist()
        return {self._glyphs[label] for label in labels if label in self._glyphs}


def shows(stencil: Stencil, page: Grey) -> bool:
    """Whether most of a stencil's edges can be seen: white text on white, or covered text, bears no mark."""
    ink, seen = stencil.pixels[::_SAMPLED_ROWS], page[stencil.window.slices][::_SAMPLED_ROWS]
    rows, columns = np.divmod(np.flatnonzero(ink[:, 1:-2] != ink[:, 2:-1]), max(ink.shape[1] - 3, 1))
    contrast = np.abs(seen[rows, columns].astype(np.int16) - seen[rows, columns + 3])
    return bool(2 * np.count_nonzero(contrast >= _FAINTEST) > len(contrast))
