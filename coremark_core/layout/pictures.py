"""Tell the components that may be text from pictures, halftones, rules and scan borders."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Floats, Ints, Mask, kernel
from coremark_core.layout.components import Components
from coremark_core.layout.runs import Runs

# Lengths are in text sizes.
LARGEST_GLYPH = 7.0  # a headline
LONGEST_WORD = 25.0  # joined scripts and touching letters
LONGEST_DASH = 4.0  # a thinner piece that is longer is a rule
SPECK = 0.25
HALFTONE_SPECKS = 1.6  # in a square of one text size; dots and diacritics stay well below it
HALFTONE_INK = 0.15  # share of the local ink in specks; scanner noise has many specks but little ink
CLUTTER_INK = 0.07  # share of the area; the rules of a table cover less
PICTURE_INK = 0.3  # share of a square covered by pieces too large for text; table rules cover less


def may_be_text(components: Components, rows: Runs, label: Ints, size: float, shape: tuple[int, ...]) -> Mask:
    """Return which components have the size of text and lie outside pictures."""
    longer = np.maximum(components.width, components.height) / size
    shorter = np.minimum(components.width, components.height) / size
    large = (shorter > LARGEST_GLYPH) | (longer > LONGEST_WORD)
    mean_breadth = components.area / (longer * size**2)
    rule = (longer > LONGEST_DASH) & ((shorter < 0.4) | (mean_breadth < 0.06 * shorter))
    cut = (components.left == 0) | (components.top == 0)
    cut |= (components.right == shape[1]) | (components.bottom == shape[0])

    squares = _Squares(components, size, shape)
    speck = longer < SPECK
    picture = squares.mean(speck, 5) > HALFTONE_SPECKS
    picture &= squares.mean(components.area * speck, 5) > HALFTONE_INK * squares.mean(
        components.area * ~large, 5
    )
    if large.any():
        picture |= squares.cover(rows, large[label], 3) > PICTURE_INK
    closed = cv2.morphologyEx(picture.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    return np.asarray(~(large | rule | cut) & (closed[squares.of_component] == 0))


def in_clutter(
    components: Components, rows: Runs, label: Ints, text: Mask, size: float, shape: tuple[int, ...]
) -> Mask:
    """Return which components are surrounded by ink that is not `text`, as the details of a drawing are."""
    squares = _Squares(components, size, shape)
    stray, written = (squares.cover(rows, kind[label], 7)[squares.of_component] for kind in (~text, text))
    return np.asarray((stray > CLUTTER_INK) & (stray > 2 * written))


class _Squares:
    """The page cut into squares of one text size, for averages over `reach` by `reach` of them."""

    def __init__(self, components: Components, size: float, shape: tuple[int, ...]) -> None:
        self._side = side = max(round(size), 4)
        self._shape = (shape[0] // side + 1, shape[1] // side + 1)
        self.of_component = tuple(
            (centre // side).astype(np.int64) for centre in (components.centre_y, components.centre_x)
        )

    def mean(self, values: Floats, reach: int) -> Floats:
        totals = np.bincount(
            np.ravel_multi_index(self.of_component, self._shape), values, self._shape[0] * self._shape[1]
        )
        return cv2.blur(totals.reshape(self._shape), (reach, reach))

    def cover(self, rows: Runs, counted: Mask, reach: int) -> Floats:
        return cv2.blur(
            _cover(rows.first, rows.start, rows.stop, counted, self._side, np.zeros(self._shape)),
            (reach, reach),
        )


@kernel
def _cover(first: Ints, start: Ints, stop: Ints, counted: Mask, side: int, cover: Floats) -> Floats:
    for y in range(len(first) - 1):
        for run in range(first[y], first[y + 1]):
            if counted[run]:
                for cell in range(start[run] // side, (stop[run] - 1) // side + 1):
                    inside = min(stop[run], (cell + 1) * side) - max(start[run], cell * side)
                    cover[y // side, cell] += inside
    return cover / side**2
