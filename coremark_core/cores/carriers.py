"""Carriers: the cores that the mark edits, described well enough to be found again in a suspect."""

from __future__ import annotations

from dataclasses import dataclass

from coremark_core.arrays import Columns, Floats, Ints, Mask


@dataclass(frozen=True)
class Carriers(Columns):
    """Stroke pieces, in page pixels with pixel centres at whole numbers.

    A vertical carrier covers `length` rows from row `start`, and its edges move along x. A horizontal
    one covers columns, and its edges move along y. Its centre line is the parabola through
    `centre_first`, `centre_middle` and `centre_last` (x for a vertical carrier, y for a horizontal one).
    """

    vertical: Mask
    start: Ints
    length: Ints
    centre_first: Floats
    centre_middle: Floats
    centre_last: Floats
    thickness: Floats  # between its two edges
    step: Floats  # how far one edge moves at strength 1, averaged over the length
