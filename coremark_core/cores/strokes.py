"""Trace every core of every character along its contour.

The paper's core is a bundle of long runs. The same stroke, cut the other way, is a chain of short
runs, one a row. That form follows round and slanted strokes, and gives both edges row by row.
Names here are for vertical strokes; horizontal ones are traced on column runs in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel
from coremark_core.cores.carriers import StrokePieces
from coremark_core.layout.runs import Runs
from coremark_core.layout.segment import Layout

MIN_LENGTH = 0.2  # text heights
MAX_LENGTH = 7.0  # text heights: longer is an underline or a rule that touches the text
MIN_ROWS = 4
MIN_ELONGATION = 1.5  # length over thickness: less is a dot or a serif
MAX_SLANT = 0.45  # takes in italics and the arms of a v; under 1, so no stroke counts in both directions
FLARE = 0.25  # share of the thickness by which a row may differ before it counts as a serif or a joint
CLEARANCE = 2  # pixels of paper beside a stroke, so that it can grow without touching its neighbour
FAR = 1 << 14  # the gap beside a run that has no neighbour
_ONE = np.uint64(1)


@dataclass(frozen=True)
class Strokes(StrokePieces):
    """The pieces of stroke that were traced on a page, each with the character that it belongs to."""

    character: Ints

    @property
    def slant(self) -> Floats:
        """How far the centre line moves sideways in one row."""
        return np.asarray((self.centre_last - self.centre_first) / (self.length - 1))

    @property
    def bow(self) -> Floats:
        """How far the middle of the centre line is from its chord, in pixels."""
        return np.asarray(self.centre_middle - (self.centre_first + self.centre_last) / 2)


@dataclass(frozen=True)
class Contours(Columns):
    """The rows of all strokes, in order: ink from `low` up to `high`, with so much paper before and after."""

    low: Ints
    high: Ints
    gap_before: Ints
    gap_after: Ints


def keep_strokes(strokes: Strokes, contours: Contours, kept: Mask) -> tuple[Strokes, Contours]:
    """Return some of the strokes, with their rows."""
    return strokes.take(kept), contours.take(np.repeat(kept, strokes.length))


def trace_strokes(layout: Layout) -> tuple[Strokes, Contours]:
    """Return the strokes of the page's characters that have room to move on both sides."""
    shortest = max(MIN_LENGTH * layout.text_height, MIN_ROWS)
    limits = (shortest, MAX_LENGTH * layout.text_height)
    upright, upright_rows = _trace(layout.rows, layout.row_character, True, *limits)
    level, level_rows = _trace(layout.columns, layout.column_character, False, *limits)
    return Strokes.join(upright, level), Contours.join(upright_rows, level_rows)


def _trace(
    runs: Runs, owner: Ints, vertical: bool, shortest: float, longest: float
) -> tuple[Strokes, Contours]:
    gap, usable = _gaps(runs.first, runs.start, runs.stop, owner)
    following, head = _link(runs.first, runs.start, runs.stop, usable)
    found, members = _follow(runs.first, runs.start, runs.stop, following, head, shortest, longest)
    start, length, first_row = found[:, :3].T.astype(np.int64)
    first, middle, last, thickness = found[:, 3:].T.astype(np.float32)
    character = owner[members[first_row]]
    direction = np.full(len(start), vertical)
    strokes = Strokes(direction, start, length, first, middle, last, thickness, character)
    return strokes, Contours(*(column.take(members) for column in (runs.start, runs.stop, gap, gap[1:])))


@kernel
def _gaps(first: Ints, start: Ints, stop: Ints, owner: Ints) -> tuple[Ints, Mask]:
    """Return the paper before each run, and whether the run is text with room on both sides."""
    gap, usable = np.empty(len(start) + 1, np.int32), np.empty(len(start), np.bool_)
    for run in range(len(start) - 1):
        gap[run + 1] = start[run + 1] - stop[run]
    for run in first:
        gap[run] = FAR
    for run in range(len(start)):
        usable[run] = (owner[run] >= 0) & (gap[run] >= CLEARANCE) & (gap[run + 1] >= CLEARANCE)
    return gap, usable


@kernel
def _link(first: Ints, start: Ints, stop: Ints, usable: Mask) -> tuple[Ints, Mask]:
    """Link each run to the one in the next row that continues both its edges."""
    following = np.full(len(start), -1, np.int32)
    head = usable.copy()
    for y in range(1, len(first) - 1):
        above, end = np.uint64(first[y - 1]), np.uint64(first[y])  # unsigned indices need no check for a sign
        for below in range(end, np.uint64(first[y + 1])):
            if not usable[below]:
                continue
            while above < end and stop[above] <= start[below]:
                above += _ONE
            for run in range(above, end):
                if start[run] >= stop[below]:
                    break
                jump = max(abs(start[run] - start[below]), abs(stop[run] - stop[below]))
                overlap = min(stop[run], stop[below]) - max(start[run], start[below])
                if 6 * (jump - 1) <= overlap and usable[run] and following[run] < 0:
                    following[run], head[below] = below, False
                    break
    return following, head


@kernel
def _follow(
    first: Ints, start: Ints, stop: Ints, following: Ints, head: Mask, shortest: float, longest: float
) -> tuple[Floats, Ints]:
    """Return a row for each stroke (start, length, first row, three centres, thickness) and their runs."""
    found = np.empty((len(start) // MIN_ROWS + 1, 7))
    members = np.empty(len(start), np.intp)
    chain, width = np.empty(len(first), np.uint32), np.empty(len(first), np.int32)
    count = used = 0
    for y in range(len(first) - 1):
        for run in range(np.uint64(first[y]), np.uint64(first[y + 1])):
            if not head[run]:
                continue
            rows, link = 0, np.int64(run)
            while link >= 0:
                at = np.uint64(link)
                chain[rows], width[rows] = at, stop[at] - start[at]
                rows, link = rows + 1, following[at]
            if rows < shortest or rows > longest:
                continue
            begin, end = _even_part(width, rows)
            length = end - begin
            if length < shortest:
                continue
            middle, slant, bend, thickness = _fit(start, width, chain, begin, end)
            if length >= MIN_ELONGATION * thickness and abs(slant) <= MAX_SLANT * (length - 1) / 2:
                found[count, 0], found[count, 1], found[count, 2] = y + begin, length, used
                found[count, 3], found[count, 5] = middle - slant + bend, middle + slant + bend
                found[count, 4], found[count, 6] = middle, thickness
                for row in range(begin, end):
                    members[used] = chain[row]
                    used += 1
                count += 1
    return found[:count], members[:used]


@kernel
def _even_part(width: Ints, rows: int) -> tuple[int, int]:
    """Return the rows that are left when flared and tapered ends are cut off."""
    quarter = rows // 4
    usual = width[quarter : rows - quarter].sum() / (rows - 2 * quarter)
    slack = max(FLARE * usual, 1.0)
    begin, end = 0, rows
    while begin < end and abs(width[begin] - usual) > slack:
        begin += 1
    while begin < end and abs(width[end - 1] - usual) > slack:
        end -= 1
    return begin, end


@kernel
def _fit(start: Ints, width: Ints, chain: Ints, begin: int, end: int) -> tuple[float, float, float, float]:
    """Fit the centre line as `middle + slant t + bend t²`, with t from -1 to 1; also the mean width."""
    rows = end - begin
    t2 = t4 = c0 = c1 = c2 = total = 0.0
    for row in range(begin, end):
        t = 2 * (row - begin) / (rows - 1) - 1
        centre = start[chain[row]] + (width[row] - 1) / 2
        t2, t4, total = t2 + t * t, t4 + t**4, total + width[row]
        c0, c1, c2 = c0 + centre, c1 + centre * t, c2 + centre * t * t
    bend = (rows * c2 - t2 * c0) / (rows * t4 - t2 * t2)
    return (c0 - bend * t2) / rows, c1 / t2, bend, total / rows
