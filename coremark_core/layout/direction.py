"""Which way the text runs: its skew, and whether its lines go across the page or down it."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, kernel
from coremark_core.layout.components import Boxes

COARSE_STEP = np.radians(0.5)  # a page-wide line drifts by less than a glyph in one step
FINE_STEP = np.radians(0.04)
MOST_POINTS = 1500  # the coarse search gains nothing from more
RASTER = 6  # pixels to one text size in the small pictures that group boxes


def text_direction(glyphs: Boxes, size: float) -> tuple[float, bool]:
    """Return the skew (radians, clockwise on screen, within 45 degrees), and whether lines run down."""
    if len(glyphs) < 4:
        return 0.0, False
    x, y = glyphs.centre_x, glyphs.centre_y
    # Glyphs near the middle keep whole pieces of lines together, which a random sample would not.
    near = np.argsort(np.hypot(x - np.median(x), y - np.median(y)), kind="stable")[:MOST_POINTS]
    angles = np.arange(-90, 91) * COARSE_STEP
    rows, columns = (sharpness(u[near], v[near], angles, size / 2) for u, v in ((x, y), (y, -x)))
    skew = _peak(angles, np.maximum(rows, columns) * (1 - 0.2 * np.abs(angles)))  # ties go to upright
    along, across = turn(x, y, skew)
    vertical = _chains(across, along, glyphs.height, glyphs.width, size) < 0.8 * _chains(
        along, across, glyphs.width, glyphs.height, size
    )
    angles = skew + np.arange(-25, 26) * FINE_STEP
    sides = ((y, -glyphs.left), (y, -glyphs.right)) if vertical else ((x, glyphs.top), (x, glyphs.bottom))
    score = sum(sharpness(u, v.astype(float), angles, size / 6) for u, v in sides)
    return _peak(angles, np.asarray(score)), vertical


def turn(x: Floats, y: Floats, skew: float) -> tuple[Floats, Floats]:
    """Return the points with the skew undone."""
    cos, sin = np.cos(skew), np.sin(skew)
    return x * cos + y * sin, y * cos - x * sin


@kernel
def sharpness(x: Floats, y: Floats, angles: Floats, bin_size: float) -> Floats:
    """Return, for each angle, how sharply the points fall into lines of that slope."""
    x, y = (x - x.mean()) / bin_size, (y - y.mean()) / bin_size
    reach = np.sqrt((x * x + y * y).max()) + 3
    scores = np.zeros(len(angles))
    profile = np.zeros(int(2 * reach) + 2)
    bins, shares = np.empty(len(x), np.uint32), np.empty((3, len(x)))
    for index in range(len(angles)):
        cos, sin = np.cos(angles[index]), np.sin(angles[index])
        profile[:] = 0
        for point in range(len(x)):  # apart from the sums below, this loop uses the vector units
            place = y[point] * cos - x[point] * sin + reach
            nearest = np.floor(place + 0.5)
            off = place - nearest
            # A quadratic spline scores a line the same wherever it falls between two bins.
            shares[0, point], shares[2, point] = 0.5 * (0.5 - off) ** 2, 0.5 * (0.5 + off) ** 2
            bins[point], shares[1, point] = np.int32(nearest - 1), 0.75 - off * off
        for point in range(len(x)):
            for step in range(3):
                profile[np.uint64(bins[point] + step)] += shares[step, point]
        for place in range(2, len(profile)):
            scores[index] += (profile[place] - profile[place - 2]) ** 2
    return scores


class BoxRaster:
    """A small picture of boxes, in which touching boxes are found as connected regions."""

    def __init__(self, x: Floats, y: Floats, size: float) -> None:
        margin = 2 * size
        self._scale = min(RASTER / size, 3000 / (max(np.ptp(x), np.ptp(y)) + 2 * margin))
        self._left, self._top = x.min() - margin, y.min() - margin
        self._shape = tuple(int((np.ptp(side) + 2 * margin) * self._scale) + 2 for side in (y, x))

    def paint(self, x: Floats, y: Floats, width: Floats, height: Floats, values: Ints) -> Ints:
        """Return a picture with each box, given by its centre and size, in its value; later ones on top."""
        picture = np.zeros(self._shape, values.dtype)
        top, left = self.index(x - width / 2, y - height / 2)
        bottom, right = self.index(x + width / 2, y + height / 2)
        _paint(picture, left, top, right, bottom, values)
        return picture

    def groups(self, x: Floats, y: Floats, width: Floats, height: Floats) -> Ints:
        """Return a number from 1 for each box, shared by boxes that touch."""
        picture: Grey = self.paint(x, y, width, height, np.ones(len(x), np.uint8))
        return np.asarray(cv2.connectedComponents(picture, connectivity=4)[1][self.index(x, y)])

    def index(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Return the row and column of each point."""
        row = np.clip((y - self._top) * self._scale, 0, self._shape[0] - 1)
        column = np.clip((x - self._left) * self._scale, 0, self._shape[1] - 1)
        return row.astype(np.int64), column.astype(np.int64)


@kernel
def _paint(picture: Ints, left: Ints, top: Ints, right: Ints, bottom: Ints, values: Ints) -> None:
    for box in range(len(values)):
        picture[top[box] : bottom[box] + 1, left[box] : right[box] + 1] = values[box]


def _chains(along: Floats, across: Floats, length: Ints, breadth: Ints, size: float) -> int:
    """Count the groups left when close neighbours along one axis are joined: few, if lines run that way."""
    return int(BoxRaster(along, across, size).groups(along, across, length + 0.3 * size, 0.5 * breadth).max())


def _peak(angles: Floats, scores: Floats) -> float:
    return float(angles[np.argmax(scores)])
