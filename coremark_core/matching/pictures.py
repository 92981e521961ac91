"""Shrinking and blurring. Pixel centres are at whole numbers throughout."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, kernel, sum_kernel
from coremark_core.bitmap import LARGEST_BOX, Bitmap, as_grey

Real = float | np.floating[Any]


def shrink(page: Grey | Bitmap, across: int, down: int) -> Grey:
    """Average whole boxes of pixels, and drop what is left over at the right and the bottom."""
    if isinstance(page, Bitmap) and max(across, down) <= LARGEST_BOX:
        return page.box_means(across, down)
    grey = as_grey(page)
    if across == down == 1:
        return grey
    if across == down == 2 and min(grey.shape) > 1:
        height, width = grey.shape[0] // 2, grey.shape[1] // 2
        return cv2.resize(grey[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
    return _box_means(np.ascontiguousarray(grey), across, down)


def shrunk(place: Floats, factor: Floats | float) -> Floats:
    """Return where a coordinate lies after `shrink`."""
    return np.asarray((place + 0.5) / factor - 0.5)


def unshrunk(place: Floats, factor: Floats | float) -> Floats:
    """Return where a coordinate lay before `shrink`."""
    return np.asarray((place + 0.5) * factor - 0.5)


def resized(grid: Floats, shape: tuple[int, ...]) -> Floats:
    """Return a coarse map, such as a mask, as real numbers in another shape."""
    grid = np.ascontiguousarray(grid, np.float32)
    if grid.shape[:2] == shape[:2]:
        return grid
    # Down to a half, interpolating averages about as well, and takes a fraction of the time.
    far = grid.shape[0] > 2 * shape[0] or grid.shape[1] > 2 * shape[1] or grid.shape[0] < shape[0]
    return cv2.resize(grid, shape[1::-1], interpolation=cv2.INTER_AREA if far else cv2.INTER_LINEAR)


def blur(picture: Floats, sigma: float) -> Floats:
    """Return a Gaussian blur, cut off at three sigma."""
    side = 2 * max(round(3 * sigma), 1) + 1
    return cv2.GaussianBlur(picture, (side, side), sigma, borderType=cv2.BORDER_REPLICATE)


@sum_kernel
def interpolated(picture: Floats, x: Real, y: Real) -> np.float32:
    """Return a picture's value between its pixels. Beyond its edge, the edge goes on."""
    zero, inset = np.float32(0), np.float32(1.01)
    left = min(max(np.float32(x), zero), np.float32(picture.shape[1]) - inset)
    top = min(max(np.float32(y), zero), np.float32(picture.shape[0]) - inset)
    i, j, one = np.uint32(left), np.uint32(top), np.uint32(1)
    u, v = left - np.float32(i), top - np.float32(j)
    a, b, c, d = (
        np.float32(picture[j, i]),
        np.float32(picture[j, i + one]),
        np.float32(picture[j + one, i]),
        np.float32(picture[j + one, i + one]),
    )
    return a + u * (b - a) + v * (c - a + u * (d - c - b + a))


@kernel
def _box_means(grey: Grey, across: int, down: int) -> Grey:
    """Several times faster than OpenCV's area resize, for every factor but two."""
    means = np.empty((grey.shape[0] // down, grey.shape[1] // across), np.uint8)
    columns, share = np.empty(grey.shape[1], np.uint32), np.float32(1 / (across * down))
    totals = np.empty(max(len(columns) - across + 1, 0), np.uint32)
    for y in range(means.shape[0]):
        columns[:] = 0
        for row in range(y * down, (y + 1) * down):
            line = grey[row]
            for x in range(len(line)):
                columns[x] += line[x]
        totals[:] = 0
        for offset in range(across):
            shifted = columns[offset:]  # summing every box, not only those wanted, uses the vector units
            for x in range(len(totals)):
                totals[x] += shifted[x]
        out = means[y]
        for x in range(len(out)):
            out[x] = np.uint8(np.float32(totals[np.uint64(x * across)]) * share + np.float32(0.5))
    return means
