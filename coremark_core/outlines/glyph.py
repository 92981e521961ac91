"""Choose a glyph's carriers, once for all its occurrences, and find the points that move their edges.

A variant only moves points that the outline already has, as a type designer would. Straight edges
therefore stay straight and curves stay smooth, however far a reader zooms in.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from fontTools.misc.bezierTools import linePointAtT, splitCubicAtT

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.bitmap import Bitmap
from coremark_core.cores.carriers import Carriers
from coremark_core.cores.strokes import trace_strokes
from coremark_core.layout.runs import column_runs, row_runs
from coremark_core.layout.segment import Characters, Layout
from coremark_core.outlines.outline import CURVE, EM, MOVE, PIECES, Outline, Segment, filled

MOST_CARRIERS = 4  # in one glyph; each one multiplies the number of its variants
STILL = 2 * MOST_CARRIERS  # in `Glyph.edges`, for a point that no edge moves
INK_BUDGET = (
    0.07  # share of a glyph's ink that its carriers' steps cover: the type then varies as a mask's does
)
STEP_SHARES = (1 / 9, 1 / 7)  # of a stroke's thickness: the least and the most, whatever the budget
LARGEST_STEP = 22  # units: two pixels of 11 pt type at 600 dpi
SHORTEST, THINNEST = 170, 28  # units; a lesser stroke cannot be measured on a screen

_KEPT_GLYPHS = 16_384  # the documents of an archive mostly use the same few fonts
_PIXEL = 8  # units to a pixel of the picture in which strokes are traced
_MARGIN = 3  # pixels of paper around that picture
_X_HEIGHT = 450  # units
_LARGEST_GLYPH = 4 * EM
_WIDEST_JOINT = 200  # units: two pieces of one stroke, such as the stem of an H, are no further apart
_EASING = 70  # units over which a moved edge returns to the height at which it joins the next glyph
_ROWS = np.linspace(-0.9, 0.9, 9)  # where an edge is looked for, from -1 to 1 along its stroke
_NEAR = 1.25  # a point this far along a stroke, where its end is 1, still belongs to it
_LEAST_MOVED = 0.6  # share of a step by which an edge must move, on average, once its points do


@dataclass(frozen=True)
class Glyph:
    """An outline and its carriers, which are in the outline's units."""

    outline: Outline
    carriers: Carriers
    # (points, 2): the edge that moves each point's x, and its y. Carrier k has edges 2k (low) and 2k + 1.
    edges: Ints


def find_glyph_carriers(outline: Outline, width: float) -> Glyph:
    """Return a glyph with its strongest strokes as carriers. No two of them move the same coordinate.

    Points at either end of its `width` stay at their height, since Arabic letters and dashes join there.
    """
    return _glyph(outline.kinds.tobytes(), outline.points.astype(np.int16).tobytes(), width)


@lru_cache(maxsize=_KEPT_GLYPHS)
def _glyph(kinds: bytes, points: bytes, width: float) -> Glyph:
    outline = Outline(np.frombuffer(kinds, np.uint8), np.frombuffer(points, np.int16).reshape(-1, 2))
    outline = _eased(outline, width)
    edges = np.full(outline.points.shape, STILL, np.uint8)
    left, bottom, right, top = outline.box
    if not SHORTEST <= max(right - left, top - bottom) <= _LARGEST_GLYPH:
        return Glyph(outline, _table(np.zeros((0, 7))), edges)
    chains, nodes = outline.flattened(), outline.nodes()
    joins = _joins(outline.points[nodes, 0], width)
    (strokes, ink), chosen = _strokes(chains), list[int]()
    for index in np.argsort(-strokes.length * strokes.thickness, kind="stable").tolist():
        axis = int(not strokes.vertical[index])
        low, high = _edge_points(outline, chains, nodes, ~joins | (not axis), strokes, index)
        taken = (edges[:, axis] != STILL) | (low & high)
        if low.any() and high.any() and not taken[low | high].any():
            edges[low, axis], edges[high, axis] = 2 * len(chosen), 2 * len(chosen) + 1
            chosen.append(index)
            if len(chosen) == MOST_CARRIERS:
                break
    carriers = strokes.take(np.array(chosen, np.intp))
    share = np.clip(INK_BUDGET * ink / max(float(carriers.length @ carriers.thickness), 1), *STEP_SHARES)
    return Glyph(
        outline, replace(carriers, step=np.minimum(np.rint(share * carriers.thickness), LARGEST_STEP)), edges
    )


def moved(outline: Outline, edges: Ints, displacements: Ints) -> Outline:
    """Return a variant of an outline. `displacements` has an entry for each edge, in units."""
    return replace(outline, points=outline.points + np.append(displacements, 0)[edges])


def _joins(x: Ints, width: float) -> Mask:
    return np.asarray((x <= 1) | (x >= width - 1))


def _eased(outline: Outline, width: float) -> Outline:
    """Add a point where a level segment nears the next glyph, so that the rest of it can move."""
    ends, sizes = outline.ends, outline.kinds.astype(np.intp)
    first, last = outline.points[ends - sizes].astype(float), outline.points[ends].astype(float)
    run, rise = np.abs(last - first).T
    cut = np.column_stack([_joins(first[:, 0], width), _joins(last[:, 0], width)])
    cut &= ((run > 2.5 * _EASING) & (rise < run / 2))[:, None]
    if not cut.any():
        return outline
    contours: list[list[Segment]] = []
    for end, size, ends_cut, length in zip(ends, sizes, cut, run, strict=True):
        points = outline.points[end - size : end + 1].tolist()
        times = np.array([_EASING, length - _EASING])[ends_cut] / max(length, 1)
        if size == MOVE:
            contours.append([points])
        elif size == CURVE:
            contours[-1] += (
                [piece[1:] for piece in splitCubicAtT(*points, *times)] if len(times) else [points[1:]]
            )
        else:
            contours[-1] += [[linePointAtT(*points, time)] for time in (*times, 1)]
    return Outline.of(contours)


def _strokes(chains: Floats) -> tuple[Carriers, float]:
    """Return the strokes in a picture of the glyph, traced as on a scanned page, and the area of its ink."""
    corner = chains.min(axis=(0, 1)) - (_MARGIN - 0.5) * _PIXEL
    in_pixels = (chains - corner) / _PIXEL
    width, height = (in_pixels.max(axis=(0, 1)) + _MARGIN).astype(int).tolist()
    picture = filled(in_pixels, (height, width))
    ink = Bitmap.of((~picture).view(np.uint8)).words
    rows = row_runs(ink)
    columns, _ = column_runs(ink, rows)
    in_rows, in_columns = (np.zeros(len(runs.start), np.int32) for runs in (rows, columns))
    nobody = Characters(*np.zeros((6, 0), np.int64))
    layout = Layout(
        picture.shape, ink, rows, in_rows, columns, in_columns, nobody, nobody, _X_HEIGHT / _PIXEL, 0, False
    )
    found, _ = trace_strokes(layout)
    centres = found.centre_first, found.centre_middle, found.centre_last
    pieces = np.column_stack([found.vertical, found.start - 0.5, found.length, *centres, found.thickness])
    table = np.array(_joined(pieces.tolist(), picture)).reshape(-1, 7)
    vertical = table[:, 0] > 0
    table[:, 1:] *= _PIXEL
    table[:, 1] += np.where(vertical, corner[1], corner[0]) + 0.5
    table[:, 3:6] += np.where(vertical, corner[0], corner[1])[:, None]
    usable = (table[:, 2] >= SHORTEST) & (table[:, 6] >= THINNEST)
    return _table(table[usable]), float(picture.sum()) * _PIXEL**2


def _table(rows: Floats) -> Carriers:
    vertical, start, length, first, middle, last, thickness = rows.T
    return Carriers(vertical > 0, start, length, first, middle, last, thickness, np.zeros(len(rows)))


def _joined(pieces: list[list[float]], picture: Mask) -> list[list[float]]:
    """Join the pieces of a straight stroke that other strokes meet or cross: they share their edges."""
    strokes: list[list[float]] = []
    for piece in sorted(pieces):
        vertical, start, length, first, _, last, thickness = piece
        for stroke in strokes:
            stop, whole = stroke[1] + stroke[2], start + length - stroke[1]
            if stroke[0] != vertical or not 0 <= start - stop <= _WIDEST_JOINT / _PIXEL:
                continue
            slant = (last - stroke[3]) / whole
            bends = stroke[3] + slant * stroke[2] - stroke[5], last - slant * length - first
            joint = round((stop + start) / 2), round((stroke[5] + first) / 2)
            inked = picture[joint if vertical else joint[::-1]]
            if inked and max(*map(abs, bends), abs(stroke[6] - thickness)) <= max(thickness / 6, 1):
                stroke[2], stroke[4], stroke[5] = whole, (stroke[3] + last) / 2, last
                break
        else:
            strokes.append(piece)
    return strokes


def _edge_points(
    outline: Outline, chains: Floats, nodes: Ints, free: Mask, strokes: Carriers, index: int
) -> list[Mask]:
    """Return the points that move a stroke's low edge, and its high edge. None do if it cannot be moved."""
    axis, thickness = int(not strokes.vertical[index]), strokes.thickness[index]
    first, middle, last = (
        strokes.centre_first[index],
        strokes.centre_middle[index],
        strokes.centre_last[index],
    )
    along = 2 * (chains[..., 1 - axis] - strokes.start[index]) / strokes.length[index] - 1
    # Each crossing of the outline with one of a few rows across the stroke.
    past = along > _ROWS[:, None, None]
    row, segment, piece = np.nonzero(past[..., 1:] != past[..., :-1])
    at, before, after = _ROWS[row], (segment, piece), (segment, piece + 1)
    part = (at - along[before]) / (along[after] - along[before])
    across = chains[..., axis][before] * (1 - part) + chains[..., axis][after] * part
    across -= middle + at * (last - first) / 2 + at**2 * ((first + last) / 2 - middle)
    drawn = outline.kinds != MOVE
    kinds, ends = outline.kinds[drawn], outline.ends[drawn]
    tips = nodes[np.column_stack([ends - kinds, ends])]
    within = np.abs(along) <= _NEAR
    # A line moves whole. A curve does so only if most of it lies along the stroke.
    movable = within[:, [0, -1]] | ((kinds != CURVE) | (within.mean(axis=1) > 0.7))[:, None]
    time = (piece + part) / PIECES
    share = np.where(kinds[segment] == CURVE, time**2 * (3 - 2 * time), time)
    found = []
    for side in (-1, 1):
        hit = np.abs(across - side * thickness / 2) < thickness / 3
        moves = np.zeros(len(nodes), bool)
        moves[tips[segment[hit]][movable[segment[hit]]]] = True
        moves &= free
        reached = moves[tips[segment, 0]] * (1 - share) + moves[tips[segment, 1]] * share
        found.append(moves[nodes] & (reached[hit].sum() >= _LEAST_MOVED * max(hit.sum(), len(_ROWS) * 0.8)))
    return found
