"""Reduce and expand the core of one character (the paper's component 3).

A glyph is a mask of one character's ink with paper all round it. The names here are for a horizontal
core; a vertical one is edited on the transposed glyph.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Mask
from coremark_core.cores.find import find_cores
from coremark_core.layout.runs import column_runs, pack_ink, row_runs
from coremark_core.layout.segment import Characters, Layout

MOST_EDITS = 4  # to one glyph: a reduced core may give way to another stroke, which then needs its own


@dataclass(frozen=True)
class Core:
    """`thickness` adjacent runs, from row `first` (or from that column, if the core is vertical)."""

    vertical: bool
    first: int
    thickness: int
    length: float


@dataclass(frozen=True)
class Goal:
    """What a character's core must be like to hold a bit."""

    thin: bool
    thickness: int  # at most this if `thin`, and otherwise at least this
    shortest: float  # it must stay longer than this, or the reader would not select it
    tolerance: int

    def excess(self, thickness: int) -> int:
        """Return how many runs a core has too many or too few."""
        return max(thickness - self.thickness if self.thin else self.thickness - thickness, 0)


def core_of(glyph: Mask, tolerance: int) -> Core:
    """Return the core of a single glyph."""
    ink = pack_ink(np.logical_not(glyph, order="C").view(np.uint8))
    rows = row_runs(ink)
    columns, _ = column_runs(ink, rows)
    left, top, width, height = box_of(glyph)
    box = Characters(*np.array([[left], [top], [left + width], [top + height], [0], [0]]))
    owner = np.zeros(len(rows.start), np.int32), np.zeros(len(columns.start), np.int32)
    cores = find_cores(
        Layout(glyph.shape, ink, rows, owner[0], columns, owner[1], box, 0, 0, False), tolerance
    )
    first = cores.x[0] if cores.vertical[0] else cores.y[0]
    return Core(bool(cores.vertical[0]), int(first), int(cores.thickness[0]), float(cores.length[0]))


def edited(glyph: Mask, free: Mask, goal: Goal) -> list[Mask]:
    """Return the ways to meet the goal with the fewest edits, the paper's first. Ink may go where `free`.

    The paper's edit does not always take: the core that is found afterwards may be another stroke, or
    may run on into a curve. So the other side is tried too, and then further edits.
    """
    pieces = _pieces(glyph)
    glyphs = [(glyph, core_of(glyph, goal.tolerance))]
    for _ in range(MOST_EDITS):
        edits = [after for before, core in glyphs for after in _edits(before, core, free, goal)]
        glyphs = [(after, core_of(after, goal.tolerance)) for after in edits if _pieces(after) <= pieces]
        glyphs = [(after, core) for after, core in glyphs if core.length > goal.shortest]
        if done := [after for after, core in glyphs if not goal.excess(core.thickness)]:
            return done
    return []


def box_of(glyph: Mask) -> Sequence[int]:
    """Return the left, top, width and height of a glyph's ink."""
    return cv2.boundingRect(np.ascontiguousarray(glyph).view(np.uint8))


def reduce(glyph: Mask, row: int, outward: int, count: int) -> Mask:
    """Remove `count` runs, from `row` inward. A pixel with ink outside it stays, which keeps joints whole."""
    glyph = glyph.copy()
    for k in range(row, row - outward * count, -outward):
        run = _longest_run(glyph[k])
        glyph[k, run] &= glyph[k + outward, run]
    return glyph


def expand(glyph: Mask, row: int, outward: int, count: int) -> Mask:
    """Add `count` copies of the run in `row` outside it."""
    glyph = glyph.copy()
    rows = slice(row + 1, row + 1 + count) if outward > 0 else slice(max(row - count, 0), row)
    glyph[rows, _longest_run(glyph[row])] = True
    return glyph


def _edits(glyph: Mask, core: Core, free: Mask, goal: Goal) -> Iterator[Mask]:
    """Yield the glyph edited on the paper's side (shorter to reduce, longer to expand), then on the other."""
    level = glyph.T if core.vertical else glyph
    sides = [(core.first, -1), (core.first + core.thickness - 1, 1)]
    sides.sort(key=lambda side: level[side[0], _longest_run(level[side[0]])].size, reverse=not goal.thin)
    for row, outward in sides:
        after = (reduce if goal.thin else expand)(level, row, outward, goal.excess(core.thickness))
        after = (after.T if core.vertical else after) & (glyph | free)
        if not np.array_equal(after, glyph):
            yield after


def _longest_run(row: Mask) -> slice:
    ends = np.flatnonzero(row[1:] != row[:-1]) + 1
    best = 2 * int(np.argmax(ends[1::2] - ends[::2]))
    return slice(ends[best], ends[best + 1])


def _pieces(glyph: Mask) -> int:
    return int(cv2.connectedComponents(np.ascontiguousarray(glyph).view(np.uint8))[0])
