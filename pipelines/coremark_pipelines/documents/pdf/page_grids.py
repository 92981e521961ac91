"""Grids of pixels laid over a page."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pikepdf import Matrix, Rectangle

from coremark_core.arrays import Grey
from coremark_core.cores.moves import Moves

POINTS_PER_INCH = 72
UNIT_SQUARE = Rectangle(0, 0, 1, 1)  # where every image is drawn, before its matrix


@dataclass(frozen=True)
class Window:
    """A rectangle of a grid's pixels."""

    left: int
    top: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index of the rectangle in an array of the grid."""
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


@dataclass(frozen=True)
class Grid:
    """`to_pixels` takes the page's own coordinates to (column, row), with the first row at the top."""

    width: int
    height: int
    to_pixels: Matrix

    @property
    def whole(self) -> Window:
        """All of the grid."""
        return Window(0, 0, self.width, self.height)

    @property
    def dpi(self) -> tuple[float, float]:
        """The resolution along a row and along a column."""
        back = self.to_pixels.inverse()
        across, down = math.hypot(back.a, back.b), math.hypot(back.c, back.d)
        return round(POINTS_PER_INCH / across, 2), round(POINTS_PER_INCH / down, 2)

    def resized(self, width: int, height: int) -> Grid:
        """Return a grid of another size over the same area."""
        return Grid(width, height, self.to_pixels @ Matrix().scaled(width / self.width, height / self.height))


@dataclass(frozen=True)
class Sheet:
    """The visible part of a page, and its clockwise quarter turns."""

    box: tuple[float, float, float, float]  # left, bottom, right, top
    turns: int

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height as shown, in points."""
        left, bottom, right, top = self.box
        return (top - bottom, right - left) if self.turns % 2 else (right - left, top - bottom)

    @property
    def area(self) -> float:
        """In square points."""
        return math.prod(self.size)

    @property
    def to_screen(self) -> Matrix:
        """From the page's coordinates to points right of and below its top left corner as shown."""
        left, bottom, right, top = self.box
        turned = [
            (1, 0, 0, -1, -left, top),
            (0, 1, 1, 0, -bottom, -left),
            (-1, 0, 0, 1, right, -bottom),
            (0, -1, -1, 0, top, right),
        ]
        return Matrix(*turned[self.turns])

    def grid(self, scale: float) -> Grid:
        """Return the upright page at about `scale` pixels a point."""
        across, down = self.size
        width, height = max(round(across * scale), 1), max(round(down * scale), 1)
        return Grid(width, height, self.to_screen @ Matrix().scaled(width / across, height / down))

    def share(self, matrix: Matrix) -> float:
        """Return about how much of the page an image with this matrix covers."""
        left, bottom, right, top = self.box
        drawn = matrix.transform(UNIT_SQUARE)
        across, down = (
            min(right, drawn.urx) - max(left, drawn.llx),
            min(top, drawn.ury) - max(bottom, drawn.lly),
        )
        return min(max(across, 0) * max(down, 0), area_of(matrix)) / self.area


def area_of(matrix: Matrix) -> float:
    """Return the area that a matrix gives the unit square."""
    return abs(matrix.a * matrix.d - matrix.b * matrix.c)


def written(numbers: Iterable[float], decimals: int = 9) -> bytes:
    """Return numbers in PDF's syntax, which has no exponents."""
    return " ".join(f"{value:.{decimals}f}".rstrip("0").rstrip(".") for value in numbers).encode()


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
