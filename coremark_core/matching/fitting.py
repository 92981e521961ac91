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
ROW_STEPS = (3, 3, 1)  # each pass looks at every so manyth row. All but the last correct the map and the blur
SETTLED = 0.1  # of the blur: if nearly all of the map moves less than this, the last pass comes next
LARGEST_CELL = 16  # pixels; taller text has characters of many strokes
ALIKE = 0.6  # correlation of a cell with the page: below it the cell shows a thumb, a stamp or other words
FAINTEST_INK = 8.0  # grey levels, root mean square: a cell of the page with less is blank
BUSY_SHARE = 0.5  # of the contrast in cells that match: a cell of the suspect with more has ink of its own
MOST_BLUR = 0.3  # text heights
EDGE_INK = 0.35  # on the edge of a thin, blurred stroke
_RIDGE = 1e-4  # of the ink's energy: keeps the regression solvable on a lone rule

# The terms of the model. The first six come from the blurred page, so their weights are a Taylor series.
_INK, _DX, _DY, _DXX, _DYY, _DXY, _SQUARE, _ONE, _SEEN = range(9)
# The products of every two terms are stored as the lower triangle of their matrix, row by row.
_PRODUCTS = (_SEEN + 1) * (_SEEN + 2) // 2
_PRODUCT = np.array([[max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for j in range(9)] for i in range(9)])
_STRIP = 128  # pixels of a row that are worked on at once, so that all their products stay in the cache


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
    source, origin = _source(small, shrunk(places, factor), cell * scale, scale, inverted)
    ink = cv2.LUT(page, (1 - np.arange(256) / 255).astype(np.float32))
    seen, inside = np.zeros(ink.shape, np.float32), np.zeros(ink.shape, bool)
    sigma, settled = math.hypot(SMOOTHING, 0.5 / scale), False
    for step in ROW_STEPS:
        if settled and step > 1:
            continue
        _warp(source, _bordered(shrunk(places, factor) - origin), near, step, seen, inside)
        if track.text is not None:
            text, on_text = track.text[0].astype(np.float32), np.zeros_like(seen)
            _warp(text, _bordered(shrunk(places, track.text[1])), near, step, on_text, np.empty_like(inside))
            inside &= on_text > 0.5
        model = blur(ink, sigma)
        sums = _cell_sums(model, seen, inside, near, step, np.zeros((cell, _SEEN + 1, _STRIP), np.float32))
        inked, likeness, variance = _likeness(sums)
        weights = _weights(sums, np.where(inked, np.clip((likeness / ALIKE) ** 4, 0, 1), 0.01))
        good = inked & (likeness > ALIKE)
        contrast = weights[..., _INK] + 2 * EDGE_INK * weights[..., _SQUARE]  # the slope of the response
        if step == 1 or (settled := not good.any()):
            continue
        gain = np.maximum(contrast, 0.02)
        shift = np.clip(-weights[..., _DX : _DY + 1] / gain[..., None], -1.5 * sigma, 1.5 * sigma) / cell
        places = (
            places
            + shift[..., :1] * np.gradient(places, axis=1)
            + shift[..., 1:] * np.gradient(places, axis=0)
        )
        settled = bool(np.quantile(abs(shift[good]), 0.95) * cell < SETTLED * sigma)
        extra = np.median(((weights[..., _DXX] + weights[..., _DYY]) / gain)[good])
        sigma = float(
            np.sqrt(np.clip(sigma**2 + extra, 0.4**2, (MOST_BLUR * reference.text_height) ** 2 + 1))
        )
    floor = max(0.25 * float(np.median(contrast[good])), 0.01) if good.any() else 1.0
    residual = _residual(model, seen, inside, near, weights, 1 / np.maximum(contrast, floor))
    busy = variance > (BUSY_SHARE**2 * np.median(variance[good]) if good.any() else 0)
    whole = sums[..., _PRODUCT[_ONE, _ONE]] > 0.8 * cell**2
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


def _source(small: Grey, places: Floats, reach: float, scale: float, inverted: bool) -> tuple[Floats, Ints]:
    """Return the ink of the part of the suspect around these places, smoothed, and that part's corner."""
    last = np.array(small.shape[::-1])
    low = np.clip(places.reshape(-1, 2).min(0) - 2 * reach, 0, np.maximum(last - 2, 0)).astype(int)
    high = np.clip(places.reshape(-1, 2).max(0) + 2 * reach, low + 2, last).astype(int)
    levels = np.arange(256, dtype=np.float32) * np.float32((1 if inverted else -1) / 255)
    ink = cv2.LUT(small[low[1] : high[1], low[0] : high[0]], levels)
    return blur(ink, max(SMOOTHING * scale, 0.3)), low


def _bordered(places: Floats) -> Floats:
    """Continue a grid of places by one cell on every side."""
    return np.pad(places.astype(np.float32), [(1, 1), (1, 1), (0, 0)], mode="reflect", reflect_type="odd")


def _likeness(sums: Floats) -> tuple[Mask, Floats, Floats]:
    """Return which cells have ink and were seen, how well each fits, and the suspect's variance in it."""
    count = np.maximum(sums[..., _PRODUCT[_ONE, _ONE]], 1)

    def covariance(one: int, other: int) -> Floats:
        both, first, second = (
            sums[..., _PRODUCT[pair]] for pair in ((one, other), (one, _ONE), (other, _ONE))
        )
        return np.asarray((both - first * second / count) / count)

    ours, theirs = covariance(_INK, _INK), covariance(_SEEN, _SEEN)
    inked = (ours > (FAINTEST_INK / 255) ** 2) & (count > 8)
    correlation = covariance(_INK, _SEEN) / np.sqrt(np.maximum(ours * theirs, 1e-10))
    return inked, np.where(inked, np.clip(correlation, 0, 1), 0), theirs


def _weights(sums: Floats, trust: Floats) -> Floats:
    """Solve the regression around each cell."""
    return _solve(blur(sums * trust[..., None].astype(np.float32), NEIGHBOURHOOD))


@sum_kernel
def _warp(source: Floats, places: Floats, near: Mask, step: int, seen: Floats, inside: Mask) -> None:
    """Fill in every `step`th row of the suspect in the reference's frame, and which pixels it has.

    `places` says where each cell's centre is on the suspect, with a border of one cell.
    """
    width, cell = seen.shape[1], seen.shape[1] // near.shape[1]
    pixels, stride, one = source.ravel(), np.uint32(source.shape[1]), np.float32(1)
    right, bottom = np.float32(source.shape[1] - 1.5), np.float32(source.shape[0] - 1.5)
    lines, half = np.empty((places.shape[0], 2, width), np.float32), np.float32(0.5)
    for x in range(width):
        column, share = divmod((x + 0.5) / cell + 0.5, 1.0)
        for row in range(places.shape[0]):
            for axis in range(2):
                first = places[row, int(column), axis]
                lines[row, axis, x] = first + share * (places[row, int(column) + 1, axis] - first)
    at, u, v = np.empty(width, np.uint32), np.empty(width, np.float32), np.empty(width, np.float32)
    last_i, last_j = np.float32(source.shape[1] - 3), np.float32(source.shape[0] - 3)
    for y in range(step // 2, len(seen), step):
        if not near[y // cell].any() or min(source.shape) < 4:
            continue
        row, down = int((y + 0.5) / cell + 0.5), np.float32(((y + 0.5) / cell + 0.5) % 1)
        xs, ys, next_xs, next_ys = lines[row, 0], lines[row, 1], lines[row + 1, 0], lines[row + 1, 1]
        out, known = seen[y], inside[y]
        for x in range(width):
            left, top = xs[x] + down * (next_xs[x] - xs[x]), ys[x] + down * (next_ys[x] - ys[x])
            known[x] = (left > half) & (top > half) & (left < right) & (top < bottom)
            left, top = (left, top) if known[x] else (one, one)
            i, j = np.int32(min(max(left, one), last_i)), np.int32(min(max(top, one), last_j))
            at[x], u[x], v[x] = (j - 1) * np.int32(stride) + i - 1, left - np.float32(i), top - np.float32(j)
        for x in range(width):
            a, b, c, d = _cubic_weights(u[x])
            total, k = np.float32(0), np.uint64(at[x])
            for weight in _cubic_weights(v[x]):
                first = a * pixels[k] + b * pixels[k + np.uint64(1)]
                total += weight * (first + c * pixels[k + np.uint64(2)] + d * pixels[k + np.uint64(3)])
                k += stride
            out[x] = total


@sum_kernel
def _cubic_weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the weights of four pixels for a place between the middle two, as OpenCV has them."""
    one, slope = np.float32(1), np.float32(-0.75)
    rest = one - t
    first, last, ramp = slope * t * rest * rest, slope * t * t * rest, t * t * (one + rest + rest)
    return first, one - ramp - last, ramp - first, last


@sum_kernel
def _terms(model: Floats, seen: Floats, inside: Mask, y: int, left: int, terms: Floats) -> None:
    """Fill in every term for a stretch of one row, from its second pixel. Outside the suspect they are 0."""
    above, here = model[max(y - 1, 0), left:], model[y, left:]
    below, row, known = model[min(y + 1, len(model) - 1), left:], seen[y, left + 1 :], inside[y, left + 1 :]
    half, two, count = np.float32(0.5), np.float32(2), min(terms.shape[1], len(here) - 2)
    for x in range(count):
        terms[_ONE, x] = known[x]
    for x in range(count):
        one, ink = terms[_ONE, x], terms[_ONE, x] * here[x + 1]
        terms[_INK, x], terms[_SQUARE, x], terms[_SEEN, x] = ink, ink * ink, one * row[x]
    for x in range(count):
        terms[_DX, x] = terms[_ONE, x] * half * (here[x + 2] - here[x])
        terms[_DXX, x] = terms[_ONE, x] * (here[x + 2] + here[x] - two * here[x + 1])
    for x in range(count):
        terms[_DY, x] = terms[_ONE, x] * half * (below[x + 1] - above[x + 1])
        terms[_DYY, x] = terms[_ONE, x] * (below[x + 1] + above[x + 1] - two * here[x + 1])
    for x in range(count):
        terms[_DXY, x] = terms[_ONE, x] * (above[x] + below[x + 2] - above[x + 2] - below[x])
    if count < terms.shape[1]:
        terms[:, count:] = 0


@sum_kernel
def _cell_sums(model: Floats, seen: Floats, inside: Mask, near: Mask, step: int, terms: Floats) -> Floats:
    """Return the sum over each cell of the product of every two terms, estimated from every `step`th row.

    `terms` has room for a strip of cells. The first column of pixels has no terms, so cells start after it.
    """
    cell, size, width = terms.shape  # as constants they would be unrolled, which takes ten seconds to compile
    sums, cells = np.zeros((near.shape[0], near.shape[1], _PRODUCTS), np.float32), width // cell
    total = np.empty(_STRIP, np.float32)
    for row in range(near.shape[0]):
        rows = range(row * cell + (step // 2 - row * cell) % step, (row + 1) * cell, step)
        for first in range(0, near.shape[1], cells):
            if not near[row, first : first + cells].any():
                continue
            for line, y in enumerate(rows):
                _terms(model, seen, inside, y, first * cell, terms[line])
            product, share = 0, np.float32(cell / len(rows))
            for i in range(size):
                for j in range(i + 1):
                    for x in range(_STRIP):
                        total[x] = terms[0, i, x] * terms[0, j, x]
                    for line in range(1, len(rows)):
                        for x in range(_STRIP):
                            total[x] += terms[line, i, x] * terms[line, j, x]
                    for column in range(min(cells, near.shape[1] - first)):
                        value = np.float32(0)
                        for x in range(np.uint64(column * cell), np.uint64((column + 1) * cell)):
                            value += total[x]
                        sums[row, first + column, product] = value * share * near[row, first + column]
                    product += 1
    return sums


@sum_kernel
def _solve(sums: Floats) -> Floats:
    """Gaussian elimination, for a row of cells at once. The last column is the right-hand side."""
    rows, columns, size = sums.shape[0], sums.shape[1], len(_PRODUCT) - 1
    weights = np.zeros((rows, columns, size), np.float32)
    system, ratio = np.empty((size, size + 1, columns)), np.empty(columns)
    for row in range(rows):
        for column in range(columns):
            ink = sums[row, column, _PRODUCT[_INK, _INK]]
            for i in range(size):
                for j in range(i, size + 1):
                    system[i, j, column] = sums[row, column, _PRODUCT[i, j]] if ink >= 1e-6 else 0.0
                system[i, i, column] += _RIDGE * max(ink, 1e-6) * (30 if i == _SQUARE else 1)
        for i in range(size):
            for below in range(i + 1, size):
                for column in range(columns):
                    ratio[column] = system[i, below, column] / system[i, i, column]
                for j in range(below, size + 1):
                    for column in range(columns):
                        system[below, j, column] -= ratio[column] * system[i, j, column]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                for column in range(columns):
                    system[i, size, column] -= system[i, j, column] * system[j, size, column]
            for column in range(columns):
                system[i, size, column] /= system[i, i, column]
                weights[row, column, i] = system[i, size, column]
    return weights


@sum_kernel
def _residual(
    model: Floats, seen: Floats, inside: Mask, near: Ints, weights: Floats, scale: Floats
) -> Floats:
    width, cell = model.shape[1] - 2, model.shape[1] // near.shape[1]
    residual = np.zeros(model.shape, np.float32)
    terms, spread = np.zeros((_SEEN + 1, width), np.float32), np.empty((_SEEN + 1, width + 2), np.float32)
    for row in range(near.shape[0]):
        if not near[row].any():
            continue
        for column in range(near.shape[1]):
            factor = scale[row, column] * near[row, column]
            for i in range(_SEEN + 1):
                weight = factor if i == _SEEN else -factor * weights[row, column, i]
                for x in range(np.uint64(column * cell), np.uint64((column + 1) * cell)):
                    spread[i, x] = weight
        for y in range(row * cell, (row + 1) * cell):
            _terms(model, seen, inside, y, 0, terms)
            out = residual[y, 1:]
            for i in range(_SEEN + 1):
                for x in range(width):
                    out[x] += terms[i, x] * spread[i, x + 1]
    return residual
