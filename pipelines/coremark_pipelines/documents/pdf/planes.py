"""A page's marked pixels may lie in several images. Each takes the moves that fall within it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coremark_core.arrays import Grey
from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.pdf.grid import Grid, Window


def overlay(grid: Grid, planes: Sequence[tuple[Window, Grey]]) -> Grey:
    """Return the darkest of the planes at each pixel. A lone plane that fills the grid is not copied."""
    if len(planes) == 1 and planes[0][0] == grid.whole:
        return planes[0][1]
    page = np.full((grid.height, grid.width), 255, np.uint8)
    for window, pixels in planes:
        np.minimum(page[window.slices], pixels, out=page[window.slices])
    return page


def moves_within(moves: Moves, window: Window) -> Moves:
    """Return the moves that begin and end inside a window, in its own coordinates."""
    top, left = np.float32(window.top), np.float32(window.left)
    moved = Moves(moves.y - window.top, moves.x - window.left, moves.from_y - top, moves.from_x - left)
    inside = (np.minimum(moved.y, moved.from_y) >= 0) & (
        np.maximum(moved.y, moved.from_y) <= window.height - 1
    )
    inside &= (np.minimum(moved.x, moved.from_x) >= 0) & (
        np.maximum(moved.x, moved.from_x) <= window.width - 1
    )
    return moved if inside.all() else moved.take(inside)
