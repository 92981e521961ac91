"""Compare a rebuilt page with its source, and find the glyphs that are to blame."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.editing import isolate
from coremark_pipelines.documents.pdf.grid import Grid
from coremark_pipelines.documents.pdf.proof import SourcePage
from coremark_pipelines.documents.pdf.stencils import Stencil

TOLERANCE = 24  # grey levels by which an area may differ
_EDGE = np.ones((3, 3), np.uint8)  # a mask differs from smoothed glyphs only in lines thinner than this
_BLAME_SHRINK = 4  # glyphs are told apart at this fraction of the resolution
# Labels are spread over the colours, so that the blend of two glyphs that touch is hardly ever a third's.
_SPREAD, _COLOURS = 0x9E3779, 1 << 24
_FAINTEST = 6  # grey levels between a glyph and its ground; with fewer, nobody sees it
_SAMPLED_ROWS = 5  # one in so many


def differences(original: Grey, rebuilt: Grey) -> Mask | None:
    """Return where two renderings differ by more than the smoothing of edges, or None if nowhere."""
    difference = cv2.absdiff(original, rebuilt)
    cv2.erode(difference, _EDGE, difference, borderValue=0)
    return difference > TOLERANCE if difference.max() > TOLERANCE else None


def glyphs_at(source: SourcePage, grid: Grid, glyphs: list[Glyphs], places: Mask) -> set[Glyphs]:
    """Return the glyphs that have ink at or beside any of the places."""
    labels = {(number + 1) * _SPREAD % _COLOURS: each for number, each in enumerate(glyphs)}
    colours = {
        each: b"%.5f %.5f %.5f" % tuple(v / 255 for v in label.to_bytes(3)) for label, each in labels.items()
    }
    small = grid.resized(max(grid.width // _BLAME_SHRINK, 1), max(grid.height // _BLAME_SHRINK, 1))
    with source.proof(isolate(source.drawing.content, colours)) as proof:
        pixels = proof.bgra(0, small).view("<u4")[..., 0]
    reach = np.ones((2 * _BLAME_SHRINK + 1,) * 2, np.uint8)
    near = cv2.resize(
        cv2.dilate(places.view(np.uint8), reach), pixels.shape[::-1], interpolation=cv2.INTER_NEAREST
    )
    return {labels[label] for label in np.unique(pixels[near > 0] % _COLOURS).tolist() if label in labels}


def shows(stencil: Stencil, page: Grey) -> bool:
    """Whether most of a stencil's edges can be seen: white text on white, or covered text, bears no mark."""
    ink, seen = stencil.pixels[::_SAMPLED_ROWS], page[stencil.window.slices][::_SAMPLED_ROWS]
    rows, columns = np.divmod(np.flatnonzero(ink[:, 1:-2] != ink[:, 2:-1]), max(ink.shape[1] - 3, 1))
    contrast = np.abs(seen[rows, columns].astype(np.int16) - seen[rows, columns + 3])
    return bool(2 * np.count_nonzero(contrast >= _FAINTEST) > len(contrast))
