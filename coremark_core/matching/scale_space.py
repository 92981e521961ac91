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
SHARP_SIGMA = 0.9  # pixels of the octave below: enough blur that sampling a window does not alias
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
    for number, (blurred, sharp, sigma, shrunk_by, sharp_factor) in enumerate(stack):
        near = [
            resized(tensors[min(max(number + step, 0), len(stack) - 1)], tensors[number].shape)
            for step in (-1, 1)
        ]
        own = blur(tensors[number], NEIGHBOURHOOD_SIGMAS * sigma / TILE)
        others = blur(np.dstack([each[..., :2] for each in near]), NEIGHBOURHOOD_SIGMAS * sigma / TILE)
        direction, coherence, peak = _lines(own, others)
        levels.append(Level(blurred, sharp, sigma, shrunk_by, sharp_factor, direction, own, coherence, peak))
    return levels


def finer_lines(level: Level) -> Mask:
    """Return which tiles of a level's sharp picture show lines that are too fine for the level.

    Seen sharply, small print still forms lines. Larger text has far less energy there than in the level,
    and that lies mostly in strokes that run across its lines.
    """
    tensors = blur(_tile_tensors(level.sharp.astype(np.float32), 1.0), NEIGHBOURHOOD_SIGMAS / TILE)
    coarser = resized(level.tensors, tensors.shape)[..., :2]
    _, coherence, peak = _lines(tensors, np.dstack([coarser, coarser]))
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
            sharp = cv2.GaussianBlur(small, (5, 5), SHARP_SIGMA, borderType=cv2.BORDER_REPLICATE)
            small, had = shrink(sharp, 2, 2), math.hypot(_BOX_SIGMA, SHARP_SIGMA / 2)
        values = small.astype(np.float32)
        for sigma in SIGMAS:
            yield blur(values, math.sqrt(sigma**2 - had**2)), sharp, sigma, factor, sharp_factor
        sharp_factor, factor = factor, 2 * factor


@sum_kernel
def _lines(tensors: Floats, others: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each tile's direction, coherence and peak. `others` has two terms of each adjacent scale."""
    shape = (tensors.shape[0], tensors.shape[1])
    direction, coherence, peak = (
        np.empty(shape, np.complex64),
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
    )
    for row in range(shape[0]):
        for column in range(shape[1]):
            own, other = tensors[row, column], others[row, column]
            energy = math.sqrt(own[0] ** 2 + own[1] ** 2) + 1e-6
            rival = max(own[0] * other[0] + own[1] * other[1], own[0] * other[2] + own[1] * other[3]) / energy
            cos, sin = math.sqrt(max(1 - own[0] / energy, 0) / 2), math.sqrt(max(1 + own[0] / energy, 0) / 2)
            direction[row, column] = complex(cos, -sin if own[1] > 0 else sin)
            coherence[row, column] = energy / (own[2] + FAINTEST_LINE**2)
            peak[row, column] = energy / max(rival, 0.1 * energy)
    return direction, coherence, peak


@sum_kernel
def _tile_tensors(level: Floats, sigma: float) -> Floats:
    """Return each tile's mean of dx² - dy², 2 dx dy and dx² + dy², in grey levels a sigma."""
    height, width = level.shape
    tensors = np.zeros((-(-height // TILE), -(-width // TILE), 3), np.float32)
    sums = np.zeros((3, width), np.float32)
    xx, xy, yy = sums[0], sums[1], sums[2]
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
        for x in range(width - 2):
            tile = tensors[row, (x + 1) // TILE]
            tile[0] += weight * (xx[x] - yy[x])
            tile[1] += weight * 2 * xy[x]
            tile[2] += weight * (xx[x] + yy[x])
    return tensors
