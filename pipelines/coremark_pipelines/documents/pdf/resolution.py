"""Choose how finely a page is drawn: to mark its text, or to read it as a suspect."""

from __future__ import annotations

import math

import numpy as np

from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.mosaics import find_mosaics
from coremark_pipelines.documents.pdf.page_grids import POINTS_PER_INCH, Grid, Sheet
from coremark_pipelines.documents.pdf.source import SourcePage

DPI = 600  # what an office printer resolves
_USUAL_PIXELS = 40_000_000  # a little over A4 at that resolution; larger pages get less, if their text allows
_MOST_PIXELS = 140_000_000  # A0 at 300 dpi
_GOOD_EM, _LEAST_EM = 60, 25  # pixels: from where a picture looks like the text, and below which it is ragged
_EXACT_EM = 52  # pixels: PDFium puts smaller glyphs on whole pixels
LEAST_EM = 2.5  # points: no page is drawn more finely for the sake of smaller type
_A3_AREA = 1e6  # square points
_SMALL_PRINT = 0.1  # share of the letters that may be smaller than that
_VIEW_DPI = 300  # of a suspect's page with no large image
_LEAST_VIEW_DPI = 150
_VIEW_MARGIN = 1.2  # a page may have this many times the pixels of the large scan on it


def text_size(glyphs: list[Glyphs], share: float = 0.5) -> float:
    """Return the size in points that this share of the letters do not exceed, or 0 if none is known."""
    sizes = np.repeat([each.size for each in glyphs], [each.count if each.size else 0 for each in glyphs])
    return float(np.quantile(sizes, share)) if len(sizes) else 0.0


def legible(glyphs: list[Glyphs], sheet: Sheet) -> list[Glyphs]:
    """Return the text by which a page's resolution is chosen: all but the tiny, if there is any other."""
    least = LEAST_EM * enlargement(sheet)
    larger = [each for each in glyphs if not 0 < each.size < least]
    return larger if any(each.count for each in larger) else glyphs


def enlargement(sheet: Sheet) -> float:
    """Return how many times longer than A3 a page is, or 1. Its picture is that much coarser."""
    return max(math.sqrt(sheet.area / _A3_AREA), 1)


def exact_scale(glyphs: list[Glyphs]) -> float:
    """Return the pixels a point at which PDFium draws nearly all of this text exactly in its place."""
    small = text_size(glyphs, _SMALL_PRINT)
    return max(min(_EXACT_EM / small, DPI / POINTS_PER_INCH), _EXACT_EM / text_size(glyphs)) if small else 0.0


def text_grid(source: SourcePage, em: float, scale: float) -> Grid:
    """Return a grid of about `scale` pixels a point, or finer for small text of size `em`. Raises Unfit."""
    area, limit = source.sheet.area, source.limits.max_pixels
    scale = min(scale, math.sqrt(_USUAL_PIXELS / area))
    wanted = max(scale, _GOOD_EM / em) if em else scale
    allowed = min(wanted, math.sqrt(min(_MOST_PIXELS, limit) / area))
    if allowed < wanted and (em * allowed < _LEAST_EM if em else 2 * allowed < wanted):
        fix = ": raise --max-pixels" if limit < _MOST_PIXELS else ""
        raise Unfit(f"its text is too small for the size of the page{fix}")
    return source.sheet.grid(allowed)


def view_grid(source: SourcePage) -> Grid:
    """Return the grid for a suspect: as fine as its finest large image, and as its live text needs."""
    dpi, pixels = float(_VIEW_DPI), _USUAL_PIXELS
    for finest in find_mosaics(source.drawing, source.sheet)[:1]:
        dpi = max(*finest.grid.dpi, 0 if finest.share > 0.5 else _LEAST_VIEW_DPI)
        pixels = max(pixels, round(_VIEW_MARGIN * finest.grid.width * finest.grid.height))
    most = math.sqrt(min(pixels, source.limits.max_pixels) / source.sheet.area)
    return source.sheet.grid(
        min(max(dpi / POINTS_PER_INCH, exact_scale(legible(source.drawing.text, source.sheet))), most)
    )
