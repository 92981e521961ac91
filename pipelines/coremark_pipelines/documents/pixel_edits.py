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


@contextmanager
def edited(samples: Samples, colours: Colours, moves: Moves) -> Iterator[None]:
    """Change `samples` in place for the length of the block."""
    channels, y, x = np.atleast_3d(checked(samples, moves)), moves.y, moves.x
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


def checked(samples: Samples, moves: Moves) -> Samples:
    """Return `samples`, after making sure that a kernel can make these moves in them."""
    y, x = moves.y, moves.x
    if len(moves) and not (
        min(y.min(), x.min()) >= 0 and y.max() < len(samples) and x.max() < samples.shape[1]
    ):
        raise IndexError("a move lies outside the page")
    return samples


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
