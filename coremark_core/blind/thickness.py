"""How much thicker each stroke is than it should be, measured in grey levels without the original.

A stroke's natural thickness varies as much as the mark changes it. So each stroke is compared with
others of the same shape on the page, which are thicker and thinner in equal numbers, and then with
its neighbours, since dot gain and focus vary over a page.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Columns, Floats, Grey, Ints, Mask, kernel
from coremark_core.cores.strokes import Contours, Strokes
from coremark_core.mark.grid import cell_size

MARGIN = 0.5  # of the thickness, and at least two pixels: how far blur spreads a stroke's ink
PATCH = np.linspace(-0.75, 0.75, 7)  # text heights from a stroke's middle at which its shape is sampled
PATCH_WEIGHT = 8.0  # against the outline: a different glyph counts for as much as a different direction
LINE_WEIGHT = 9.0  # bold type then counts for about half of that, and the mark's own drift for little
LOOKALIKES = 14  # strokes in a class of like shape
MOST_CLASSES = 400
NEIGHBOURHOOD = 2.5  # cells; wide enough that the mark itself averages out
CLIP = 1.6  # standard deviations: a blot or a bold letter may not outvote its sub-line


@dataclass(frozen=True)
class Votes(Columns):
    """The strokes' places and soft values. A value is positive if thickened, and larger if surer."""

    x: Floats
    y: Floats
    value: Floats


def measure_strokes(
    flat: Grey, strokes: Strokes, contours: Contours, text_height: float
) -> tuple[Floats, Floats]:
    """Return each stroke's thickness, and a description of its shape, on a page with even white paper."""
    darkness = cv2.bitwise_not(flat)
    shapes = np.c_[outline_shapes(strokes, text_height), _patch_shapes(darkness, strokes, text_height)]
    return ink_thickness(darkness, strokes, contours), shapes


def ink_thickness(darkness: Grey, strokes: Strokes, contours: Contours) -> Floats:
    """Return each stroke's darkness summed across it, in pixels of full ink. Blur does not change it."""
    margin = np.maximum(MARGIN * strokes.thickness, 2.0)
    rows = (contours.low, contours.high, contours.gap_before, contours.gap_after)
    return _integrate(darkness, strokes.vertical, strokes.start, strokes.length, margin, *rows) / 255


def outline_shapes(strokes: Strokes, text_height: float) -> Floats:
    """Describe each stroke by its centre line, which the mark hardly changes."""
    bow = strokes.bow / strokes.length
    return np.stack(
        [10.0 * strokes.vertical, 3 * strokes.length / text_height, 5 * strokes.slant, 15 * bow], 1
    )


def _line_weights(value: Floats, vertical: Mask, line: Ints) -> Floats:
    """Describe each stroke by how bold its line is, so that a heading is not taken for a thickened line."""
    direction = vertical.astype(np.intp)
    usual = np.bincount(direction, value) / np.maximum(np.bincount(direction), 1)
    bolder = np.bincount(line, value - usual[direction]) / (np.bincount(line) + 3)  # a short line says little
    return np.asarray(LINE_WEIGHT * bolder[line])


def _patch_shapes(darkness: Grey, strokes: Strokes, text_height: float) -> Floats:
    """Describe each stroke by the glyph round it, too blurred and too normalised to show the mark."""
    shrink = max(int(text_height / 8), 1)
    small = cv2.resize(darkness, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    small = cv2.GaussianBlur(small, (0, 0), 0.13 * text_height / shrink)
    x, y = strokes.middles()
    down, across = (offsets.ravel() * text_height for offsets in np.meshgrid(PATCH, PATCH, indexing="ij"))
    at = [
        ((centre[:, None] + offsets + 0.5) / shrink - 0.5).astype(np.float32)
        for centre, offsets in ((x, across), (y, down))
    ]
    parts = [
        cv2.remap(small, at[0][i : i + 30000], at[1][i : i + 30000], cv2.INTER_LINEAR)
        for i in range(0, len(x), 30000)
    ]
    patches = np.concatenate(parts) * np.exp(-(down**2 + across**2) / text_height**2 / 0.8)
    patches = np.sqrt(patches)  # so that hairlines tell shapes apart as well as stems do
    return np.asarray(PATCH_WEIGHT * patches / (np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6))


def thickness_votes(
    x: Floats, y: Floats, vertical: Mask, line: Ints, thickness: Floats, shapes: Floats, rounds: int
) -> Votes:
    """Return a vote for each stroke. More `rounds` of sorting into classes give a smoother estimate."""
    value = np.log(np.maximum(thickness, 1e-2))
    shapes = np.c_[shapes, _line_weights(value, vertical, line)]
    shapes = (shapes - shapes.mean(axis=0)).astype(np.float32)
    rng = np.random.default_rng(0)
    classes = [_classes(shapes, rng) for _ in range(rounds)]
    local = _Neighbours(x, y, vertical)
    excess = value - _like(value, classes, np.ones(len(value)))
    weight = np.ones(len(value))
    trend = np.zeros(len(value))
    for _ in range(2):
        spread = _spread(excess, classes)
        weight = 1 / np.maximum(spread, np.abs(excess) / CLIP) ** 2
        trend += local.mean(excess, weight)
        excess = (
            value
            - trend
            - _like(value - trend, classes, np.minimum(CLIP * spread / (np.abs(excess) + 1e-6), 1))
        )
    spread = _spread(excess, classes)
    return Votes(x, y, np.clip(excess / spread, -CLIP, CLIP) * np.median(spread) / spread)


def _classes(shapes: Floats, rng: np.random.Generator) -> Ints:
    count = int(np.clip(len(shapes) // LOOKALIKES, 1, MOST_CLASSES))
    anchors = shapes[rng.choice(len(shapes), count, replace=False)]
    # The nearest anchor, by one product. A few rows at a time stay in the processor's cache.
    points, planes = (
        np.c_[shapes, np.ones_like(shapes[:, 0])],
        np.r_[anchors.T, [-(anchors**2).sum(axis=1) / 2]],
    )
    return np.concatenate(
        [(points[at : at + 256] @ planes).argmax(axis=1) for at in range(0, len(points), 256)]
    )


def _like(values: Floats, classes: list[Ints], weight: Floats) -> Floats:
    """Return the weighted mean of the other strokes in each stroke's classes."""
    total = sum(np.bincount(group, values * weight)[group] - values * weight for group in classes)
    count = sum(np.bincount(group, weight)[group] - weight for group in classes)
    return np.asarray((total + 0.1 * values.mean()) / (count + 0.1))


def _spread(excess: Floats, classes: list[Ints]) -> Floats:
    """Return the usual size of the excess in each stroke's classes, drawn a little toward the page's."""
    size = np.abs(excess)
    usual = float(np.median(size)) + 1e-3
    return np.asarray(_like(np.minimum(size, 5 * usual), classes, np.ones(len(size))) + usual / 4)


class _Neighbours:
    """Weighted means over the strokes of the same direction nearby."""

    def __init__(self, x: Floats, y: Floats, vertical: Mask) -> None:
        cell = max(cell_size(x, y), max(np.ptp(x), np.ptp(y)) / 200)
        self._at = (
            ((y - y.min()) / cell).astype(np.int64),
            ((x - x.min()) / cell).astype(np.int64),
            vertical.astype(np.int64),
        )
        self._shape = (int(self._at[0].max()) + 1, int(self._at[1].max()) + 1, 2)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        return np.asarray(self._sum(values * weight) / (self._sum(weight) + 1e-9))

    def _sum(self, values: Floats) -> Floats:
        cells = np.bincount(np.ravel_multi_index(self._at, self._shape), values, int(np.prod(self._shape)))
        return np.asarray(cv2.GaussianBlur(cells.reshape(self._shape), (0, 0), NEIGHBOURHOOD)[self._at])


@kernel
def _integrate(
    darkness: Grey,
    vertical: Mask,
    start: Ints,
    length: Ints,
    margin: Floats,
    low: Ints,
    high: Ints,
    before: Ints,
    after: Ints,
) -> Floats:
    means = np.zeros(len(start))
    row = 0
    for stroke in range(len(start)):
        page = darkness if vertical[stroke] else darkness.T
        total = weights = 0.0
        for index in range(length[stroke]):
            first = max(low[row] - min(margin[stroke], before[row] / 2), 0)
            last = min(high[row] + min(margin[stroke], after[row] / 2), page.shape[1])
            weight = min(
                index + 0.5, length[stroke] - index - 0.5, 1 + length[stroke] / 4
            )  # ends meet joints
            for place in range(int(first), int(np.ceil(last))):
                total += (
                    weight * page[start[stroke] + index, place] * (min(place + 1, last) - max(place, first))
                )
            weights += weight
            row += 1
        means[stroke] = total / weights
    return means
