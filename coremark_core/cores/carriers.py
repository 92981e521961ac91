"""Carriers: the cores that the mark edits, described well enough to be found again in a suspect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask


@dataclass(frozen=True)
class StrokePieces(Columns):
    """Straight or gently bent pieces of stroke, in page pixels with pixel centres at whole numbers.

    A vertical piece covers `length` rows from row `start`, and its edges move along x. A horizontal
    one covers columns, and its edges move along y. Its centre line is the parabola through
    `centre_first`, `centre_middle` and `centre_last` (x for a vertical piece, y for a horizontal one).
    """

    vertical: Mask
    start: Ints
    length: Ints
    centre_first: Floats
    centre_middle: Floats
    centre_last: Floats
    thickness: Floats  # between its two edges

    def middles(self) -> tuple[Floats, Floats]:
        """Return x and y of the middle of each piece."""
        along = self.start + (self.length - 1) / 2
        across = (self.centre_first + 4 * self.centre_middle + self.centre_last) / 6
        return np.where(self.vertical, across, along), np.where(self.vertical, along, across)


@dataclass(frozen=True)
class Carriers(StrokePieces):
    """The pieces of stroke that carry the mark."""

    step: Floats  # how far one edge moves at strength 1, averaged over the length
