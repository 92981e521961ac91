"""Live text that a page holds but does not show. A recipient can uncover it, so it bears their mark too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pikepdf
from pikepdf import Dictionary

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.outlines.glyph import STILL
from coremark_core.outlines.outline import EM
from coremark_core.outlines.placing import TextCarriers, place_glyphs
from coremark_pipelines.documents.model import Layer
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.live.font_writing import variant_of, write_font
from coremark_pipelines.documents.pdf.live.typesetting import Setting
from coremark_pipelines.documents.pdf.page_grids import Grid, written
from coremark_pipelines.documents.pdf.source import saved
from coremark_pipelines.documents.pdf.uncovering import VIEW_EM, grid_over, layers, size_classes

FEWEST_CARRIERS = 20  # of a layer: fewer are a word or two, in which no scan would find the page
_TINY_EM, _FEWEST_TINY = (
    16,
    100,
)  # pixels of the page's own picture; and letters, since a few are superscripts
# A glyph is unseen if under this share of it and its neighbours show. One that only touches a rule is not.
_NEIGHBOURS, _SHOWING = 9, 0.35
_FLIP = np.array([1.0, -1.0])  # between rows, which count down, and the y of a page


@dataclass(frozen=True)
class TextLayer:
    """Some of a page's unseen glyphs, drawn by themselves."""

    layer: Layer
    text: TextCarriers  # its occurrences are counted within the layer
    occurrences: Ints  # which of the page's occurrences those are
    own: Mask  # of those: no carrier of theirs shows on the page, so the layer chooses their variant


def tiny_glyphs(setting: Setting) -> Mask:
    """Return the occurrences that are too small to be measured in the picture of their page."""
    tiny = np.nan_to_num(_ems(setting.maps).min(axis=1), nan=np.inf) < _TINY_EM
    return np.asarray(tiny & (tiny.sum() >= _FEWEST_TINY))


def text_layers(setting: Setting, seen: TextCarriers, filled: Mask) -> Iterator[TextLayer]:
    """Yield the layers of a page's unseen text. Only `filled` glyphs look like their outlines."""
    count, ems = len(setting.which), _ems(setting.maps)
    placed = filled & (np.nan_to_num(ems).min(axis=1) > 0) & (seen.leader == np.arange(count))
    has_carriers = np.array([len(each.glyph.carriers) > 0 for each in setting.glyphs])[setting.which]
    bearers, shows = np.flatnonzero(placed & has_carriers), np.bincount(seen.occurrence, minlength=count) > 0
    if np.count_nonzero(~shows[bearers]) < FEWEST_CARRIERS // 2:
        return
    padded = np.pad(shows[bearers], _NEIGHBOURS // 2, "reflect")
    unseen = np.convolve(padded, np.ones(_NEIGHBOURS) / _NEIGHBOURS, "valid") < _SHOWING
    if not unseen.any():
        return
    # A run is an unbroken stretch of one operation. Spaces and stops go with the letter before them.
    first = np.r_[True, (np.diff(setting.operation[bearers]) != 0) | (np.diff(unseen.astype(int)) != 0)]
    run_of = np.where(unseen, np.cumsum(first & unseen) - 1, -1)
    runs = run_of[np.maximum(np.searchsorted(bearers, np.arange(count), "right") - 1, 0)]
    runs[~placed] = -1
    members, starts = bearers[unseen], np.flatnonzero(first[unseen])
    boxes = _ink_boxes(setting, members)
    boxes = np.hstack([np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)])
    letters = np.diff(starts, append=len(members)).astype(float)
    for rows, em in size_classes(ems[members[starts]]):
        for part in layers(boxes[rows], letters[rows], em, VIEW_EM):
            occurrences = np.flatnonzero(np.isin(runs, rows[part]))
            layer = _drawn(
                setting, occurrences, ~shows[occurrences], grid_over(boxes[rows[part]], em, VIEW_EM)
            )
            if len(layer.text.carriers) >= FEWEST_CARRIERS:
                yield layer


def _drawn(setting: Setting, occurrences: Ints, own: Mask, grid: Grid) -> TextLayer:
    """Put occurrences on a grid that lies over the page's own, with its y turned upward."""
    a, _, _, d, e, f = grid.to_pixels.shorthand
    scale, offset = np.array([a, d]) * _FLIP, np.array([e, f]) - 0.5
    which, maps = setting.which[occurrences], setting.maps[occurrences] * scale[:, None]
    maps[..., 2] += offset
    origins = setting.origins[occurrences] * scale + offset
    picture = _picture(setting, which, maps, grid)
    text = place_glyphs([each.glyph for each in setting.glyphs], which, maps, origins, own, picture)
    layer = Layer(picture, text.carriers, text.origins, float(np.median(_ems(maps))))
    return TextLayer(layer, text, occurrences, own)


def _picture(setting: Setting, which: Ints, maps: Floats, grid: Grid) -> Grey:
    """Draw glyphs in black, each with a map to pixels whose centres are at whole numbers."""
    distinct, numbers = np.unique(which, return_inverse=True)
    variants = [
        variant_of(setting.glyphs[each].packed, bytes(STILL))._replace(upright=()) for each in distinct
    ]
    matrices = np.hstack([maps[..., 0] * EM, maps[..., 1] * EM, maps[..., 2] + 0.5])
    with pikepdf.new() as scratch:
        font = scratch.make_indirect(Dictionary())
        cids = write_font(scratch, font, "Layer", {}, variants)[numbers]
        shown = (b"%s Tm <%04X> Tj" % (written(row, 4), cid) for row, cid in zip(matrices, cids, strict=True))
        page = scratch.add_blank_page()
        page.Resources = Dictionary(Font={"/F": font})
        page.Contents = scratch.make_stream(b"BT /F 1 Tf %s ET" % b"\n".join(shown))
        with Renderer(saved(scratch)) as renderer:
            return renderer.grey(0, Grid(grid.width, grid.height, pikepdf.Matrix()))


def _ems(maps: Floats) -> Floats:
    """Return how far each glyph's em reaches along x and along y."""
    return np.asarray(EM * np.linalg.norm(maps[..., :2], axis=2))


def _ink_boxes(setting: Setting, occurrences: Ints) -> Floats:
    """Return left, bottom, right and top of each occurrence, in the page's pixels with y turned upward."""
    inked = np.array([each.record.outline.box for each in setting.glyphs], float)[setting.which[occurrences]]
    maps = setting.maps[occurrences] * _FLIP[:, None]
    centres, halves = (inked[:, 2:] + inked[:, :2]) / 2, (inked[:, 2:] - inked[:, :2]) / 2
    middle = (maps[..., :2] @ centres[..., None])[..., 0] + maps[..., 2]
    reach = (np.abs(maps[..., :2]) @ halves[..., None])[..., 0]
    return np.hstack([middle - reach, middle + reach])
