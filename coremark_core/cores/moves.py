"""Moves: a copy's difference from its page, in a form that suits pixels of any kind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coremark_core.arrays import Columns, Floats, Ints


@dataclass(frozen=True)
class Moves(Columns):
    """Pixel (`y`, `x`) takes the page's colour at (`from_y`, `from_x`), a nearby point inside the page.

    At most one of the two source coordinates is fractional, and on a bilevel page neither is. Moving
    a contour this way blends only colours that are already there, whatever the ink and the paper.
    """

    y: Ints
    x: Ints
    from_y: Floats
    from_x: Floats


def moved_values(pixels: NDArray[Any], moves: Moves) -> NDArray[Any]:
    """Return the new value of each moved pixel. `pixels` is (height, width) or (height, width, channels)."""
    y, x = moves.from_y.astype(np.intp), moves.from_x.astype(np.intp)
    near = pixels[y, x]
    down, right = moves.from_y - y.astype(np.float32), moves.from_x - x.astype(np.float32)
    share = down + right
    if not share.any():
        return np.asarray(near)
    far = pixels[y + (down > 0), x + (right > 0)]
    share = share.reshape(-1, *[1] * (pixels.ndim - 2))
    return np.asarray(np.rint(near * (1 - share) + far * share).astype(pixels.dtype))


def apply_moves(pixels: NDArray[Any], moves: Moves) -> NDArray[Any]:
    """Return a copy of `pixels` with the moves made."""
    marked = pixels.copy()
    marked[moves.y, moves.x] = moved_values(pixels, moves)
    return marked
