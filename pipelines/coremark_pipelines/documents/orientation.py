"""How stored pixels are shown: their orientation, their resolution and their shape."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import cv2
from numpy.typing import NDArray

from coremark_core.arrays import Grey, Ints

METRES_AN_INCH = 0.0254

# For each EXIF orientation: swap the axes, then reverse the rows, then reverse the columns.
_TURNS = {
    1: (False, False, False),
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
_SQUARE = 1.1  # a fine fax, 204 by 196 dpi, counts as square: viewers and readers take it as it is
_MAX_ASPECT = 4.5  # fax modes reach 408 by 98 dpi; anything further is a wrong tag


@dataclass(frozen=True)
class Geometry:
    """A page's tags, as stored. An invalid orientation means none, as it does to viewers."""

    orientation: object = 1
    density: tuple[float, float] | None = None  # pixels a unit, in x and y
    per_inch: bool = True  # false: the density has no unit, and gives only a pixel's shape

    @property
    def dpi(self) -> tuple[float, float] | None:
        """The resolution of the upright page, if the file states one."""
        return self._upright_density() if self.per_inch else None

    @property
    def pixel_aspect(self) -> float:
        """The height of an upright pixel over its width."""
        across, down = self._upright_density() or (1.0, 1.0)
        return across / down if _SQUARE < max(across / down, down / across) <= _MAX_ASPECT else 1.0

    @property
    def is_upright(self) -> bool:
        """Whether the pixels are stored as they are shown."""
        return not any(self._turn())

    def upright_view(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return a view, so that a change to the upright page is a change to the stored one."""
        swap, rows, columns = self._turn()
        return (stored.swapaxes(0, 1) if swap else stored)[:: -1 if rows else 1, :: -1 if columns else 1]

    def stored_at(self, y: Ints, x: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Return where some pixels of an upright page of this shape are stored."""
        swap, rows, columns = self._turn()
        y, x = shape[0] - 1 - y if rows else y, shape[1] - 1 - x if columns else x
        return (x, y) if swap else (y, x)

    def upright(self, grey: Grey) -> Grey:
        """Return `upright_view` in contiguous memory. An upright page is not copied."""
        swap, rows, columns = self._turn()
        grey = cv2.transpose(grey) if swap else grey
        return cv2.flip(grey, -1 if rows and columns else int(columns)) if rows or columns else grey

    def shown(self, grey: Grey) -> Grey:
        """Return stored pixels upright and square, stretching the coarser axis."""
        grey, aspect = self.upright(grey), self.pixel_aspect
        if aspect == 1:
            return grey
        return cv2.resize(grey, None, fx=max(1 / aspect, 1), fy=max(aspect, 1))

    def _turn(self) -> tuple[bool, bool, bool]:
        return _TURNS.get(self.orientation if isinstance(self.orientation, int) else 1, _TURNS[1])

    def _upright_density(self) -> tuple[float, float] | None:
        if self.density is None:
            return None
        across, down = map(float, self.density)
        if not (0 < across < math.inf and 0 < down < math.inf):
            return None
        return (down, across) if self._turn()[0] else (across, down)
