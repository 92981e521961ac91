"""Explain a suspect as its unmarked page, shifted, blurred, inked and lit: what is left is the mark.

The page is cut into cells of one text height. Around each cell, over a few dozen carriers, the suspect
is regressed on the blurred page and its derivatives. That is too smooth to take up any one carrier's edit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, sum_kernel
from coremark_core.matching.pictures import blur, shrunk
from coremark_core.matching.reference import Reference
from coremark_core.matching.tracking import Suspect, Track

NEIGHBOURHOOD = 1.4  # cells: the sigma of the window over which the model is fitted
SMOOTHING = 0.5  # pixels of blur on both pictures, which hides how each was sampled
PASSES = 3  # all but the last correct the map and the blur
LARGEST_CELL = 16  # pixels; taller text has characters of many strokes
ALIKE = 0.6  # correlation of a cell with the page: below it the cell shows a thumb, a stamp or other words
FAINTEST_INK = 8.0  # grey levels, root mean square: a cell of the page with less is blank
BUSY_SHARE = 0.5  # of the contrast in cells that match: a cell of the suspect with more has ink of its own
MOST_BLUR = 0.3  # text heights
EDGE_INK = 0.35  # on the edge of a thin, blurred stroke
_RIDGE = 1e-4  # of the ink's energy: keeps the regression solvable on a lone rule

# The terms of the model. The first six come from the blurred page, so their weights are a Taylor series.
_INK, _DX, _DY, _DXX, _DYY, _DXY, _SQUARE, _ONE, _SEEN = range(9)


@dataclass(frozen=True)
class Fit:
    """The part of a reference picture that a suspect shows. Grids have one entry for each cell."""

    corner: tuple[int, int]  # x and y of the first pixel, in the reference picture
    cell: int  # pixels
    residual: Floats  # in ink, where full ink is 1; 0 outside the suspect
    inside: Mask  # of each pixel
    sigma: float  # the blur that the residual has, in pixels
    places: Floats  # of the cells' centres on the suspect, x and y along the last axis
    inked: Mask
    likeness: Floats  # correlation with the page; 0 for a blank cell, or one that was not seen
    foreign: Mask  # where the suspect has ink that is not the page's
    whole: Mask  # nearly all of the cell was seen


def fit(reference: Reference, suspect: Suspect, track: Track, inverted: bool) -> Fit:
    """Refine a track to a fraction of a pixel, and return what the unmarked page does not explain."""
    cell = int(np.clip(round(reference.text_height), 8, LARGEST_CELL))
    page, corner, near = _tracked_part(reference.picture, track, cell)
    x, y = np.meshgrid(
        *[corner[axis] + (np.arange(near.shape[1 - axis]) + 0.5) * cell - 0.5 for axis in (0, 1)]
    )
    places = track.places(x, y)
    small, factor = suspect.shrunk_by(track.scale * 1.05)
    scale = track.scale / factor
    source = blur(small.astype(np.float32), max(SMOOTHING * scale, 0.3))
    source *= np.float32((1 if inverted else -1) / 255)
    ink = cv2.LUT(page, (1 - np.arange(256) / 255).astype(np.float32))
    sigma = math.hypot(SMOOTHING, 0.5 / scale)
    for remaining in reversed(range(PASSES)):
        seen, inside = _warp(source, shrunk(places, factor).astype(np.float32), cell)
        if track.text is not None:
            text, text_factor = track.text
            inside &= (
                _warp(text.astype(np.float32), shrunk(places, text_factor).astype(np.float32), cell)[0] > 0.5
            )
        model = blur(ink, sigma)
        sums = _cell_sums(model, seen, inside, near, np.zeros((cell, _SEEN + 1, model.shape[1]), np.float32))
        inked, likeness, variance = _likeness(sums)
        weights = _weights(sums, np.where(inked, np.clip((likeness / ALIKE) ** 4, 0, 1), 0.01))
        good = inked & (likeness > ALIKE)
        contrast = weights[..., _INK] + 2 * EDGE_INK * weights[..., _SQUARE]  # the slope of the response
        if not remaining or not good.any():
            break
        gain = np.maximum(contrast, 0.02)
        shift = np.clip(-weights[..., _DX : _DY + 1] / gain[..., None], -1.5 * sigma, 1.5 * sigma) / cell
        places = (
            places
            + shift[..., :1] * np.gradient(places, axis=1)
            + shift[..., 1:] * np.gradient(places, axis=0)
        )
        extra = np.median(((weights[..., _DXX] + weights[..., _DYY]) / gain)[good])
        sigma = float(
            np.sqrt(np.clip(sigma**2 + extra, 0.4**2, (MOST_BLUR * reference.text_height) ** 2 + 1))
        )
    floor = max(0.25 * float(np.median(contrast[good])), 0.01) if good.any() else 1.0
    residual = _residual(model, seen, inside, near, weights, 1 / np.maximum(contrast, floor))
    busy = variance > (BUSY_SHARE**2 * np.median(variance[good]) if good.any() else 0)
    whole = sums[..., _ONE, _ONE] > 0.8 * cell**2
    return Fit(corner, cell, residual, inside, sigma, places, inked, likeness, busy & ~good, whole)


def _tracked_part(picture: Grey, track: Track, cell: int) -> tuple[Grey, tuple[int, int], Mask]:
    """Return the picture around the locks in whole cells, its corner, and which cells are near a lock."""
    reach = cv2.dilate(track.locked.astype(np.uint8), np.ones((3, 3), np.uint8))
    left, top, width, height = (int(side * track.spacing) for side in cv2.boundingRect(reach))
    part = picture[top : top + height, left : left + width]
    rows, columns = (side // cell + 2 for side in part.shape)
    part = np.pad(part, [(0, rows * cell - part.shape[0]), (0, columns * cell - part.shape[1])], mode="edge")
    row = np.minimum((top + (np.arange(rows) + 0.5) * cell) // track.spacing, reach.shape[0] - 1)
    column = np.minimum((left + (np.arange(columns) + 0.5) * cell) // track.spacing, reach.shape[1] - 1)
    return part, (left, top), np.ascontiguousarray(reach[row.astype(int)][:, column.astype(int)] > 0)


def _warp(source: Floats, places: Floats, cell: int) -> tuple[Floats, Mask]:
    """Return the suspect in the reference's frame, and which pixels it has."""
    padded = np.pad(places, [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")
    # OpenCV refuses a side over 32,767 pixels, which a scrolling screenshot may have.
    last = np.array(source.shape[::-1])
    low = np.clip(padded.min((0, 1)) - 3, 0, last - 1).astype(int)
    high = np.clip(padded.max((0, 1)) + 4, low + 1, np.minimum(last, low + 32_000)).astype(int)
    padded -= low
    x, y = (cv2.resize(padded[..., axis], None, fx=cell, fy=cell)[cell:-cell, cell:-cell] for axis in (0, 1))
    seen = cv2.remap(
        source[low[1] : high[1], low[0] : high[0]], x, y, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE
    )
    width, height = (float(side) for side in high - low)
    return seen, (x > 0.5) & (y > 0.5) & (x < width - 1.5) & (y < height - 1.5)


def _likeness(sums: Floats) -> tuple[Mask, Floats, Floats]:
    """Return which cells have ink and were seen, how well each fits, and the suspect's variance in it."""
    count = np.maximum(sums[..., _ONE, _ONE], 1)

    def covariance(one: int, other: int) -> Floats:
        product = sums[..., one, other] - sums[..., one, _ONE] * sums[..., other, _ONE] / count
        return np.asarray(product / count)

    ours, theirs = covariance(_INK, _INK), covariance(_SEEN, _SEEN)
    inked = (ours > (FAINTEST_INK / 255) ** 2) & (count > 8)
    correlation = covariance(_INK, _SEEN) / np.sqrt(np.maximum(ours * theirs, 1e-10))
    return inked, np.where(inked, np.clip(correlation, 0, 1), 0), theirs


def _weights(sums: Floats, trust: Floats) -> Floats:
    """Solve the regression around each cell."""
    rows, columns = trust.shape
    trusted = (sums * trust[..., None, None].astype(np.float32)).reshape(rows, columns, -1)
    return _solve(blur(trusted, NEIGHBOURHOOD).reshape(sums.shape))


@sum_kernel
def _terms(model: Floats, seen: Floats, inside: Mask, top: int, terms: Floats) -> None:
    """Fill in every term for one row of pixels, with zeros outside the suspect."""
    above, here, below = model[max(top - 1, 0)], model[top], model[min(top + 1, len(model) - 1)]
    half, two, count = np.float32(0.5), np.float32(2), len(here) - 2
    one, row, known = terms[_ONE, 1:], seen[top, 1:], inside[top, 1:]
    for x in range(count):
        one[x] = known[x]
    ink, dx, dy, dxx = terms[_INK, 1:], terms[_DX, 1:], terms[_DY, 1:], terms[_DXX, 1:]
    dyy, dxy, square, got = terms[_DYY, 1:], terms[_DXY, 1:], terms[_SQUARE, 1:], terms[_SEEN, 1:]
    for x in range(count):
        ink[x], got[x] = one[x] * here[x + 1], one[x] * row[x]
    for x in range(count):
        dx[x] = one[x] * half * (here[x + 2] - here[x])
        dxx[x] = one[x] * (here[x + 2] + here[x] - two * here[x + 1])
    for x in range(count):
        dy[x] = one[x] * half * (below[x + 1] - above[x + 1])
        dyy[x] = one[x] * (below[x + 1] + above[x + 1] - two * here[x + 1])
    for x in range(count):
        dxy[x] = one[x] * (above[x] + below[x + 2] - above[x + 2] - below[x])
        square[x] = ink[x] * ink[x]


@sum_kernel
def _cell_sums(model: Floats, seen: Floats, inside: Mask, near: Mask, terms: Floats) -> Floats:
    """Return the sum over each cell of the product of every two terms. `terms` holds a row of cells."""
    cell, size, width = terms.shape  # as constants they would be unrolled, which takes ten seconds to compile
    sums = np.zeros((near.shape[0], near.shape[1], size, size), np.float32)
    total = np.empty(width, np.float32)
    for row in range(near.shape[0]):
        for y in range(cell):
            _terms(model, seen, inside, row * cell + y, terms[y])
        for i in range(size):
            for j in range(i + 1):
                total[:] = 0
                for y in range(cell):
                    one, other = terms[y, i], terms[y, j]
                    for x in range(width):
                        total[x] += one[x] * other[x]
                for column in range(near.shape[1]):
                    if near[row, column]:
                        value = np.float32(0)
                        for x in range(column * cell, (column + 1) * cell):
                            value += total[np.uint64(x)]
                        sums[row, column, i, j] = sums[row, column, j, i] = value
    return sums


@sum_kernel
def _solve(sums: Floats) -> Floats:
    """Gaussian elimination, cell by cell. The last column of each matrix is its right-hand side."""
    weights = np.zeros((sums.shape[0], sums.shape[1], _SEEN), np.float32)
    system = np.empty((_SEEN, _SEEN + 1))
    for row in range(sums.shape[0]):
        for column in range(sums.shape[1]):
            matrix, found = sums[row, column], weights[row, column]
            if matrix[_INK, _INK] < 1e-6:
                continue
            for i in range(_SEEN):
                for j in range(i, _SEEN + 1):
                    system[i, j] = matrix[i, j]
                system[i, i] += _RIDGE * matrix[_INK, _INK] * (30 if i == _SQUARE else 1)
            for i in range(_SEEN):
                for below in range(i + 1, _SEEN):
                    ratio = system[i, below] / system[i, i]
                    for j in range(below, _SEEN + 1):
                        system[below, j] -= ratio * system[i, j]
            for i in range(_SEEN - 1, -1, -1):
                rest = system[i, _SEEN]
                for j in range(i + 1, _SEEN):
                    rest -= system[i, j] * found[j]
                found[i] = rest / system[i, i]
    return weights


@sum_kernel
def _residual(
    model: Floats, seen: Floats, inside: Mask, near: Ints, weights: Floats, scale: Floats
) -> Floats:
    width, cell = model.shape[1], model.shape[1] // near.shape[1]
    residual = np.zeros(model.shape, np.float32)
    terms, spread = np.zeros((_SEEN + 1, width), np.float32), np.empty((_SEEN + 1, width), np.float32)
    for row in range(near.shape[0]):
        for x in range(width):
            factor = scale[row, x // cell] * near[row, x // cell]
            spread[_SEEN, x] = factor
            for i in range(_SEEN):
                spread[i, x] = -factor * weights[row, x // cell, i]
        for y in range(row * cell, (row + 1) * cell):
            _terms(model, seen, inside, y, terms)
            out = residual[y]
            for i in range(_SEEN + 1):
                term, weight = terms[i], spread[i]
                for x in range(width):
                    out[x] += term[x] * weight[x]
    return residual
