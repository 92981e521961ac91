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

from coremark_core.arrays import Floats, Grey, sum_kernel
from coremark_core.matching.pictures import blur, shrink

SIGMAS = (1.1, 1.39, 1.75)  # pixels: the three levels of an octave
SHARP_SIGMA = 0.9  # pixels of the octave below: enough blur that sampling a window does not alias
TILE = 8  # pixels of a level that share one direction
NEIGHBOURHOOD_SIGMAS = 7.0  # over which the direction is averaged
FAINTEST_LINE = 0.5  # grey levels a sigma, root mean square; body text has about 10
BUSY_TILE = 3.0  # the same, for a tile that shows more than noise
_BOX_SIGMA = 0.29  # pixels: the blur that shrinking has already given
_SHORTEST_SIDE = 30  # pixels of an octave: less has no room for a window


@dataclass(frozen=True)
class Level:
    """A picture at one scale. The grids have one entry for each tile."""

    blurred: Floats
    sharp: Grey  # the same picture with more pixels, from which windows are described
    sigma: float  # of `blurred`, in its own pixels
    factor: int  # pixels of the picture in one of `blurred`
    sharp_factor: int  # and in one of `sharp`
    direction: Floats  # of the lines, as a complex number of length 1
    busy: int  # the number of tiles that show any detail
    coherence: Floats  # 1 where all gradients are parallel, 0 where they have no direction or are too faint
    peak: Floats  # the lines' energy over the greater of that at the two adjacent scales


def scale_space(grey: Grey, factor: int, most: int | None = None) -> list[Level]:
    """Return a picture's levels, or the `most` finest. The first is shrunk by `factor`: 1, or even."""
    stack, levels = list(islice(_blurred(grey, factor), most)), []
    tensors = [_tile_tensors(blurred, sigma) for blurred, _, sigma, _, _ in stack]
    for number, (blurred, sharp, sigma, shrunk_by, sharp_factor) in enumerate(stack):
        size = tensors[number].shape[1::-1]
        own, finer, coarser = (
            blur(cv2.resize(each, size, interpolation=cv2.INTER_AREA), NEIGHBOURHOOD_SIGMAS * sigma / TILE)
            for each in (tensors[min(max(number + step, 0), len(stack) - 1)] for step in (0, -1, 1))
        )
        energy = np.hypot(own[..., 0], own[..., 1]) + 1e-6
        rival = np.maximum(*((each[..., :2] * own[..., :2]).sum(-1) for each in (finer, coarser))) / energy
        angle = np.arctan2(-own[..., 1], -own[..., 0]) / 2
        direction = (np.cos(angle) + 1j * np.sin(angle)).astype(np.complex64)
        coherence, peak = energy / (own[..., 2] + FAINTEST_LINE**2), energy / np.maximum(rival, 0.1 * energy)
        busy = int(np.count_nonzero(tensors[number][..., 2] > BUSY_TILE**2))
        levels.append(Level(blurred, sharp, sigma, shrunk_by, sharp_factor, direction, busy, coherence, peak))
    return levels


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
