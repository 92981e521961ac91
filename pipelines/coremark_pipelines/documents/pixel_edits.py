"""Make a copy's moves in a page's own samples, and take them back.

A dense colour page has half a million moves, on which NumPy's indexing takes as long as the codec.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from coremark_core.arrays import Floats, Ints, kernel
from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.colours import Colours, Samples, blend

_LANES = 0x0001000100010001  # a one in each of four lanes of 16 bits
_AHEAD = 512  # moves; their pixels fit in the nearest cache


@contextmanager
def edited(samples: Samples, colours: Colours, moves: Moves) -> Iterator[None]:
    """Change `samples` in place for the length of the block."""
    channels, y, x = np.atleast_3d(_checked(samples, moves)), moves.y, moves.x
    if colours.blends_by_channel:
        values = np.empty((len(moves), channels.shape[2]), samples.dtype)
        _interpolate(channels, moves.from_y, moves.from_x, values)
    else:
        values = blend(samples, colours, moves)
    _exchange(channels, y, x, values, False)
    try:
        yield
    finally:
        _exchange(channels, y, x, values, True)


def differences(pixels: Samples, moves: Moves) -> Samples:
    """Return what each move adds to its pixel, (moves, 4). A pixel is one byte, or four in one number."""
    found = np.empty(len(moves), "<u8")
    _subtract(_checked(pixels, moves), moves.y, moves.x, moves.from_y, moves.from_x, found)
    return found.view("<i2").reshape(-1, 4)


def _checked(samples: Samples, moves: Moves) -> Samples:
    y, x = moves.y, moves.x
    if len(moves) and not (
        min(y.min(), x.min()) >= 0 and y.max() < len(samples) and x.max() < samples.shape[1]
    ):
        raise IndexError("a move lies outside the page")
    return samples


@kernel
def _spread(pixel: int) -> int:
    """Give each of four bytes 16 bits, so that one multiplication blends them all."""
    wide = (np.int64(pixel) | np.int64(pixel) << 16) & 0x0000FFFF0000FFFF
    return int((wide | wide << 8) & 255 * _LANES)


@kernel
def _subtract(pixels: Samples, y: Ints, x: Ints, from_y: Floats, from_x: Floats, found: Ints) -> None:
    """Go backwards, because only the last move of a pixel that is named twice counts."""
    last_y, last_x = pixels.shape[0] - 1, pixels.shape[1] - 1
    seen = np.zeros((last_y // 8 + 1, last_x // 8 + 1), np.int64)  # a bit for each pixel of a tile
    for step in range(len(y)):
        move = np.uint64(len(y) - 1 - step)
        if step % _AHEAD == 0:  # a short loop lets the processor fetch many pixels from memory at once
            for later in range(max(len(y) - step - _AHEAD, 0), len(y) - step, 2):
                found[later] = pixels[np.uint64(y[later]), np.uint64(x[later])]
        row, column = int(from_y[move] * np.float32(256)), int(from_x[move] * np.float32(256))
        top, down, left, right = row >> 8, row & 255, column >> 8, column & 255
        near = pixels[np.uint64(min(top, last_y)), np.uint64(min(left, last_x))]
        far = pixels[np.uint64(min(top + (down > 0), last_y)), np.uint64(min(left + (right > 0), last_x))]
        blended = _spread(near) * (256 - down - right) + _spread(far) * (down + right) + 128 * _LANES
        signs = _LANES << 15  # keep a lane from borrowing from the next
        own = _spread(pixels[np.uint64(y[move]), np.uint64(x[move])])
        tile, bit = (np.uint64(y[move] >> 3), np.uint64(x[move] >> 3)), 1 << (y[move] & 7) * 8 + (x[move] & 7)
        found[move] = 0 if seen[tile] & bit else ((blended >> 8 & 255 * _LANES | signs) - own) ^ signs
        seen[tile] |= bit


@kernel
def _interpolate(samples: Samples, from_y: Floats, from_x: Floats, values: Samples) -> None:
    """Fill `values` as `moved_values` would."""
    last_y, last_x = samples.shape[0] - 1, samples.shape[1] - 1
    for move in range(len(values)):
        y, x = min(int(from_y[move]), last_y), min(int(from_x[move]), last_x)
        down, right = from_y[move] - np.float32(y), from_x[move] - np.float32(x)
        far_y, far_x, share = min(y + (down > 0), last_y), min(x + (right > 0), last_x), down + right
        for channel in range(values.shape[1]):
            near, far = samples[y, x, channel], samples[far_y, far_x, channel]
            values[move, channel] = np.rint(near * (np.float32(1) - share) + far * share)


@kernel
def _exchange(samples: Samples, y: Ints, x: Ints, values: Samples, backwards: bool) -> None:
    """Swap the pixels with `values`. Going backwards undoes it, even where a pixel is named twice."""
    for step in range(len(values)):
        move = len(values) - 1 - step if backwards else step
        for channel in range(values.shape[1]):
            held = samples[y[move], x[move], channel]
            samples[y[move], x[move], channel] = values[move, channel]
            values[move, channel] = held
