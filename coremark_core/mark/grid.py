"""Sub-lines: a grid of square cells that cuts the lines of a page, and the slot that each cell holds.

A carrier's slot follows from where it is, never from how many came before. Merged characters,
missed lines and a cut-off margin therefore cost only their own carriers.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Floats, Ints
from coremark_core.layout.direction import turn

# The slot pattern is part of the mark's format. It repeats on a tilted square lattice, with sides
# (8, 15) and (15, -8), so that a strip of the page, either way up, meets every slot.
SLOTS = 289
ROW_STRIDE = 38  # its square is -1 modulo SLOTS: a quarter turn of the grid only permutes the slots

CELLS = 1100  # in the text area: each slot about four times, so that half a page still has them all


def cell_size(x: Floats, y: Floats) -> float:
    """Return the side of a cell for carriers at these upright places.

    As with the paper's ES modulator, smaller type puts more characters in each sub-line.
    """
    width, height = ((last - first) / 0.9 for first, last in map(bulk, (x, y)))
    longer = max(width, height, 1.0)
    return float(np.sqrt(longer * max(min(width, height), longer / 8) / CELLS))


def bulk(side: Floats) -> tuple[float, float]:
    """Return the 5% and 95% quantiles of some coordinates, in a tenth of the time that numpy takes."""
    first, last = np.interp(np.array([0.05, 0.95]) * (len(side) - 1), np.arange(len(side)), np.sort(side))
    return float(first), float(last)


def upright(x: Floats, y: Floats, skew: float, pixel_aspect: float = 1.0) -> tuple[Floats, Floats]:
    """Return pixel positions with square pixels and the skew undone."""
    return turn(x, y * pixel_aspect, float(np.arctan(np.tan(skew) * pixel_aspect)))


def slot_at(column: Floats, row: Floats) -> Ints:
    """Return the slot of each point, given in cells."""
    return np.asarray(
        (np.floor(column).astype(np.int64) + ROW_STRIDE * np.floor(row).astype(np.int64)) % SLOTS
    )
