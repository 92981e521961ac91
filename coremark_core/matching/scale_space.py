"""A picture at every scale, with the places where it looks like lines of text, and their direction.

Blurred to about half its height, a line of text is a ridge. The gradients across that ridge all point one
way, and their energy peaks at that scale. So each line chooses its own scale, whatever else the page shows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask, sum_kernel
from coremark_core.matching.pictures import blur, resized, shrink

SIGMAS = (1.1, 1.39, 1.75)  # pixels: the three levels of an octave
SHARP_SIGMA = 0.71  # pixels of the octave below: the blur of (1, 2, 1), so that sampling does not alias
TILE = 8  # pixels of a level that share one direction
NEIGHBOURHOOD_SIGMAS = 7.0  # over which the direction is averaged
FAINTEST_LINE = 0.5  # grey levels a sigma, root mean square; body text has about 10
FINE_PEAK = 0.6  # small print, seen sharply, has this share of its energy in the finest level, or more
FINE_COHERENCE = (0.35, 0.97)  # and this coherence: large letters have less, and rules have more
_BOX_SIGMA = 0.29  # pixels: the blur that shrinking has already given
_SHORTEST_SIDE = 40  # pixels of an octave: less has no room for a window


@dataclass(frozen=True)
class Level:
    """A picture at one scale. The grids have one entry for each tile."""

    blurred: Floats
    sharp: Grey  # the same picture with more pixels, from which windows are described
    sigma: float  # of `blurred`, in its own pixels
    factor: int  # pixels of the picture in one of `blurred`
    sharp_factor: int  # and in one of `sharp`
    direction: Floats  # of the lines, as a complex number of length 1
    tensors: Floats  # the mean of dx² - dy², 2 dx dy and dx² + dy² around each tile
    coherence: Floats  # 1 where all gradients are parallel, 0 where they have no direction or are too faint
    peak: Floats  # the lines' energy over the greater of that at the two adjacent scales


def scale_space(grey: Grey, factor: int, most: int | None = None) -> list[Level]:
    """Return a picture's levels, or the `most` finest. The first is shrunk by `factor`: 1, or even."""
    stack, levels = list(islice(_blurred(grey, factor), most)), []
    tensors = [_tile_tensors(blurred, sigma) for blurred, _, sigma, _, _ in stack]
    last = len(stack) - 1
    for number, (blurred, sharp, sigma, shrunk_by, sharp_factor) in enumerate(stack):
        shape = tensors[number].shape
        finer, coarser = (resized(tensors[min(max(number + step, 0), last)], shape) for step in (-1, 1))
        spread = NEIGHBOURHOOD_SIGMAS * sigma / TILE
        own, finer, coarser = (blur(each, spread) for each in (tensors[number], finer, coarser))
        direction, coherence, peak = _lines(own, finer, coarser)
        levels.append(Level(blurred, sharp, sigma, shrunk_by, sharp_factor, direction, own, coherence, peak))
    return levels


def finer_lines(level: Level) -> Mask:
    """Return which tiles of a level's sharp picture show lines that are too fine for the level.

    Seen sharply, small print still forms lines. Larger text has far less energy there than in the level,
    and that lies mostly in strokes that run across its lines.
    """
    tensors = blur(_tile_tensors(level.sharp.astype(np.float32), 1.0), NEIGHBOURHOOD_SIGMAS / TILE)
    coarser = resized(level.tensors, tensors.shape)
    _, coherence, peak = _lines(tensors, coarser, coarser)
    parallel = tensors[..., 0] * coarser[..., 0] + tensors[..., 1] * coarser[..., 1] > 0
    return np.asarray(
        parallel & (peak > FINE_PEAK) & (FINE_COHERENCE[0] < coherence) & (coherence < FINE_COHERENCE[1])
    )


def _blurred(grey: Grey, factor: int) -> Iterator[tuple[Floats, Grey, float, int, int]]:
    sharp_factor = max(factor // 2, 1)
    small = shrink(grey, sharp_factor, sharp_factor)
    while max(small.shape) >= _SHORTEST_SIDE * factor // sharp_factor and min(small.shape) >= 6:
        sharp, had = small, _BOX_SIGMA
        if factor > sharp_factor:
            sharp = cv2.GaussianBlur(small, (3, 3), 0, borderType=cv2.BORDER_REPLICATE)
            small, had = shrink(sharp, 2, 2), math.hypot(_BOX_SIGMA, SHARP_SIGMA / 2)
        values = small.astype(np.float32)
        for sigma in SIGMAS:
            values, had = _blurred_further(values, sigma**2 - had**2), sigma
            yield values, sharp, sigma, factor, sharp_factor
        sharp_factor, factor = factor, 2 * factor


def _blurred_further(values: Floats, variance: float) -> Floats:
    """Blur by about a pixel, with five weights of just this variance: OpenCV is far slower with more."""
    half = np.array([variance / 4, 1 - variance / 2, variance / 4], np.float32)
    weights = np.convolve(half, half)
    return cv2.sepFilter2D(values, -1, weights, weights, borderType=cv2.BORDER_REPLICATE)


@sum_kernel
def _lines(tensors: Floats, finer: Floats, coarser: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each tile's direction, coherence and peak, given its tensors at this and the adjacent scales."""
    shape, count = (tensors.shape[0], tensors.shape[1]), tensors.size // 3
    own, below, above = tensors.ravel(), finer.ravel(), coarser.ravel()
    parts = np.empty(2 * count, np.float32)
    coherence, peak = np.empty(count, np.float32), np.empty(count, np.float32)
    zero, half, least = np.float32(0), np.float32(0.5), np.float32(0.1)
    for tile in range(count):
        a, b = own[3 * tile], own[3 * tile + 1]
        energy = np.sqrt(a * a + b * b) + np.float32(1e-6)
        rival = max(
            a * below[3 * tile] + b * below[3 * tile + 1], a * above[3 * tile] + b * above[3 * tile + 1]
        )
        sin = np.sqrt(max(half + half * a / energy, zero))
        parts[2 * tile], parts[2 * tile + 1] = (
            np.sqrt(max(half - half * a / energy, zero)),
            -sin if b > 0 else sin,
        )
        coherence[tile] = energy / (own[3 * tile + 2] + np.float32(FAINTEST_LINE**2))
        peak[tile] = energy / max(rival / energy, least * energy)
    return parts.view(np.complex64).reshape(shape), coherence.reshape(shape), peak.reshape(shape)


@sum_kernel
def _tile_tensors(level: Floats, sigma: float) -> Floats:
    """Return each tile's mean of dx² - dy², 2 dx dy and dx² + dy², in grey levels a sigma."""
    height, width = level.shape
    tensors = np.zeros((-(-height // TILE), -(-width // TILE), 3), np.float32)
    sums = np.zeros((3, tensors.shape[1] * TILE), np.float32)
    xx, xy, yy = sums[0, 1:], sums[1, 1:], sums[2, 1:]
    # Central differences understate a gradient, and more so at a finer scale.
    weight = np.float32((sigma**2 + 1 / 3) / (4 * TILE * TILE / 2))
    for row in range(tensors.shape[0]):
        sums[:] = 0
        for y in range(row * TILE + 1, min((row + 1) * TILE, height - 1), 2):
            above, here, below = level[y - 1, 1:], level[y], level[y + 1, 1:]
            for x in range(width - 2):
                dx, dy = here[x + 2] - here[x], below[x] - above[x]
                xx[x] += dx * dx
                xy[x] += dx * dy
                yy[x] += dy * dy
        for column in range(tensors.shape[1]):
            a = b = c = np.float32(0)
            for offset in range(TILE):
                at = np.uint64(column * TILE + offset)
                a, b, c = a + sums[0, at], b + sums[1, at], c + sums[2, at]
            tensors[row, column, 0], tensors[row, column, 2] = weight * (a - c), weight * (a + c)
            tensors[row, column, 1] = (weight + weight) * b
    return tensors
