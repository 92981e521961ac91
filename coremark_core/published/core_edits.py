"""Reduce and expand the core of one character (the paper's component 3).

A glyph is a mask of one character's ink with paper all round it. The names here are for a horizontal
core; a vertical one is edited on the transposed glyph.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Mask
from coremark_core.bitmap import Bitmap
from coremark_core.cores.find import find_cores
from coremark_core.layout.runs import column_runs, row_runs
from coremark_core.layout.segment import Characters, Layout

MOST_EDITS = 4  # to one glyph: a reduced core may give way to another stroke, which then needs its own
TAPER = 2  # pixels by which each further run of a partial edit is shorter at both ends, which rounds it off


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
    share: float = 1.0  # of a run's length that an edit covers; the paper edits all of it

    def excess(self, thickness: int) -> int:
        """Return how many runs a core has too many or too few."""
        return max(thickness - self.thickness if self.thin else self.thickness - thickness, 0)


def core_of(glyph: Mask, tolerance: int) -> Core:
    """Return the core of a single glyph."""
    ink = Bitmap.of(np.logical_not(glyph, order="C").view(np.uint8)).words
    rows = row_runs(ink)
    columns, _ = column_runs(ink, rows)
    left, top, width, height = box_of(glyph)
    box = Characters(*np.array([[left], [top], [left + width], [top + height], [0], [0]]))
    owner = np.zeros(len(rows.start), np.int32), np.zeros(len(columns.start), np.int32)
    cores = find_cores(
        Layout(glyph.shape, ink, rows, owner[0], columns, owner[1], box, box, 0, 0, False), tolerance
    )
    first = cores.x[0] if cores.vertical[0] else cores.y[0]
    return Core(bool(cores.vertical[0]), int(first), int(cores.thickness[0]), float(cores.length[0]))


def edited(glyph: Mask, free: Mask, goal: Goal) -> list[Mask]:
    """Return the ways to meet the goal with the fewest edits. Ink may go where `free`.

    Of whole edits the paper's comes first, and of partial ones that which changes the fewest pixels.
    """
    ways = _ways(glyph, free, goal)
    if goal.share == 1:
        return ways
    ways = ways or _ways(glyph, free, replace(goal, share=1.0))
    return sorted(ways, key=lambda way: np.count_nonzero(way != glyph))


def _ways(glyph: Mask, free: Mask, goal: Goal) -> list[Mask]:
    """Search for the fewest edits that meet the goal.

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


def reduce(glyph: Mask, row: int, outward: int, count: int, goal: Goal) -> Mask:
    """Remove `count` runs, from `row` inward. A pixel with ink outside it stays, which keeps joints whole."""
    glyph = glyph.copy()
    for depth in range(count):
        k = row - outward * depth
        run = _longest_run(glyph[k])
        if goal.share < 1:
            run = _trimmed(run, _spare(run, goal.share) - TAPER * (count - 1 - depth))
        glyph[k, run] &= glyph[k + outward, run]
    return glyph


def expand(glyph: Mask, row: int, outward: int, count: int, goal: Goal) -> Mask:
    """Add `count` copies of the run in `row` outside it."""
    glyph, run = glyph.copy(), _longest_run(glyph[row])
    # A run that is shorter by more than the tolerance would not count as part of the core.
    spare = min(_spare(run, goal.share), goal.tolerance // 2)
    for depth in range(count):
        if 0 <= (k := row + outward * (depth + 1)) < len(glyph):
            glyph[k, _trimmed(run, spare + TAPER * depth if spare else 0)] = True
    return glyph


def _edits(glyph: Mask, core: Core, free: Mask, goal: Goal) -> Iterator[Mask]:
    """Yield the glyph edited on the paper's side (shorter to reduce, longer to expand), then on the other."""
    level = glyph.T if core.vertical else glyph
    sides = [(core.first, -1), (core.first + core.thickness - 1, 1)]
    sides.sort(key=lambda side: level[side[0], _longest_run(level[side[0]])].size, reverse=not goal.thin)
    for row, outward in sides:
        after = (reduce if goal.thin else expand)(level, row, outward, goal.excess(core.thickness), goal)
        after = (after.T if core.vertical else after) & (glyph | free)
        if not np.array_equal(after, glyph):
            yield after


def _longest_run(row: Mask) -> slice:
    ends = np.flatnonzero(row[1:] != row[:-1]) + 1
    best = 2 * int(np.argmax(ends[1::2] - ends[::2]))
    return slice(ends[best], ends[best + 1])


def _spare(run: slice, share: float) -> int:
    return int((run.stop - run.start) * (1 - share) / 2)


def _trimmed(run: slice, pixels: int) -> slice:
    return slice(run.start + max(pixels, 0), max(run.stop - max(pixels, 0), 0))


def _pieces(glyph: Mask) -> int:
    return int(cv2.connectedComponents(np.ascontiguousarray(glyph).view(np.uint8))[0])
