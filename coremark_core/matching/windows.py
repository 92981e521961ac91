"""Choose windows: stretches of one line of text, each about three words long.

A window runs from one anchor to another. An anchor is where the blurred line changes most, which is a gap
between words or a heavy character. Two anchors fix a window's place, length and angle exactly, so the
same window is cut from a page and from any picture of it, although the scale was only known roughly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel, sum_kernel
from coremark_core.matching.pictures import interpolated, resized
from coremark_core.matching.scale_space import TILE, Level

# Lengths are in sigmas of the level. A Latin letter is about 2.3 wide, and lines are about 5.5 apart.
LONG, SHORT = 34.0, 20.0  # the usual lengths of the two kinds of window
SPREAD = 1.3  # a window is up to this many times longer or shorter than usual
SHORT_CERTAINTY = 0.6  # a short window says less, and a page that is full has none
FLANK_SIGMAS = 2.3  # from the middle of a line to the paper beside it
ALONE_SIGMAS = (4.0, 2.0)  # along and across the line: an anchor is the strongest within this distance
ASKEW = 0.04  # radians: how far the direction of the lines may be wrong
FAINTEST_ANCHOR = 0.6  # grey levels a sigma squared; a gap between words has about 20
CLEAR_LINE = 2.0  # a clean line of text varies this many times as much as its flanks, or more
SPARE_PARTNERS = 1  # that an anchor tries, if the stronger ones lie on another line
_CELL = 3  # pixels: a cell of the grid in which anchors are looked up holds at most one


@dataclass(frozen=True)
class WindowRule:
    """How freely windows are chosen. A page keeps only the surest, and a suspect also tries the next best."""

    coherence: float  # the least of a tile
    peak: float  # the least of a tile
    slack: float  # an anchor's least strength, as a share of that of its strongest neighbour
    partners: int  # an anchor is joined to so many on either side, the strongest first
    clearness: float  # how many times as much as its flanks a window must vary


@dataclass(frozen=True)
class Windows(Columns):
    """Stretches of lines in a picture. Places are complex numbers, x + iy, in its pixels."""

    start: Floats
    end: Floats
    sigma: Floats  # the scale at which a window of this length is usual
    short: Mask
    level: Ints  # which of the picture's levels it was found in
    certainty: Floats  # up to 1: how surely another picture of the same line has this window too

    @classmethod
    def none(cls) -> Windows:
        """Return a table without rows."""
        return cls(*(np.zeros(0, kind) for kind in (complex, complex, float, bool, int, np.float32)))

    @property
    def centre(self) -> Floats:
        return np.asarray((self.start + self.end) / 2)


def find_windows(
    levels: Sequence[Level], rule: WindowRule, lengths: Sequence[float] = (LONG,), within: Mask | None = None
) -> Windows:
    """Return a picture's windows. `within` is a coarse map of the part of the picture that is wanted."""
    found = [Windows.none()]
    for number, level in enumerate(levels):
        tiles = (level.coherence >= rule.coherence) & (level.peak >= rule.peak)
        if within is not None:
            tiles &= resized(within, tiles.shape) > 0
        if np.count_nonzero(tiles) < 4:
            continue
        anchors, grid = _anchors(level.blurred, level.direction, tiles, level.sigma)
        dominance = _dominance(anchors, grid, level.direction, level.sigma, rule.slack)
        for length in lengths:
            terms = (rule.slack, rule.partners, length, rule.clearness)
            joined = _join(level.blurred, anchors, grid, dominance, level.direction, level.sigma, terms)
            if len(joined):
                found.append(_distinct(joined, anchors, level, number, length))
    return Windows.join(*found)


def spread(windows: Windows, most: int) -> Windows:
    """Return the surest windows of each part of a picture, so that no part takes them all."""
    if len(windows) <= most:
        return windows
    windows = windows.take(np.argsort(-windows.certainty, kind="stable"))
    centre = windows.centre
    rank = rank_in_tile(centre, np.sqrt((np.ptp(centre.real) + 1) * (np.ptp(centre.imag) + 1) * 4 / most))
    return windows.take(np.argsort((rank + 1) / (windows.certainty + 1e-6), kind="stable")[:most])


def rank_in_tile(places: Floats, side: float) -> Ints:
    """Return how many earlier places lie in the same square tile as each."""
    tile = (places.imag // side).astype(np.int64) << 20 | (places.real // side).astype(np.int64)
    order = np.argsort(tile, kind="stable")
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(tile[order], tile[order])
    return rank


def _distinct(joined: Floats, anchors: Floats, level: Level, number: int, length: float) -> Windows:
    """Return each window once, although both of its anchors may have chosen the other."""
    ends = joined[:, :2].astype(np.int64)
    rows = np.unique(ends[:, 0] * len(anchors) + ends[:, 1], return_index=True)[1]
    start, end = (anchors[:, 0] + 1j * anchors[:, 1]).astype(complex)[ends[rows].T]
    column, row = (
        ((start + end).real / (2 * TILE)).astype(int),
        ((start + end).imag / (2 * TILE)).astype(int),
    )
    fitting = np.clip(level.peak[row, column], 0.5, 1) ** 3 * np.clip(
        2 * level.coherence[row, column], 0.3, 1
    )
    fitting *= SHORT_CERTAINTY if length == SHORT else 1
    start, end = ((each + 0.5 + 0.5j) * level.factor - 0.5 - 0.5j for each in (start, end))
    short, numbers = np.full(len(rows), length == SHORT), np.full(len(rows), number)
    return Windows(start, end, abs(end - start) / length, short, numbers, joined[rows, 2] * fitting)


@sum_kernel
def _anchors(level: Floats, direction: Floats, tiles: Mask, sigma: float) -> tuple[Floats, Ints]:
    """Return x, y and strength of each peak of the curvature along the lines, and a grid of their rows."""
    height, width = level.shape
    curve = np.zeros((height, width), np.float32)
    weights = np.zeros((3, tiles.shape[1] * TILE), np.float32)
    wxx, wxy, wyy, two = weights[0, 1:], weights[1, 1:], weights[2, 1:], np.float32(2)
    for row in range(tiles.shape[0]):
        if not tiles[row].any():
            continue
        for column in range(tiles.shape[1]):
            along = direction[row, column] * sigma
            for x in range(column * TILE, (column + 1) * TILE):
                weights[0, x], weights[2, x] = along.real**2, along.imag**2
                weights[1, x] = along.real * along.imag / 2
        for y in range(max(row * TILE - 1, 1), min((row + 1) * TILE + 1, height - 1)):
            above, here, below, out = level[y - 1], level[y], level[y + 1], curve[y, 1:]
            for x in range(width - 2):
                xx = here[x] + here[x + 2] - two * here[x + 1]
                yy = above[x + 1] + below[x + 1] - two * here[x + 1]
                xy = above[x] + below[x + 2] - above[x + 2] - below[x]
                out[x] = abs(wxx[x] * xx + wxy[x] * xy + wyy[x] * yy)
    grid = np.full((height // _CELL + 1, width // _CELL + 1), -1, np.int32)
    found, count = np.empty((grid.size, 3), np.float32), 0
    peak, floor = np.zeros(width, np.bool_), np.float32(FAINTEST_ANCHOR)
    for y in range(2, height - 2):
        if not tiles[y // TILE].any():
            continue
        above, here, below = curve[y - 1], curve[y], curve[y + 1]
        for x in range(width - 2):
            value = here[x + 1]
            before = (value > above[x]) & (value > above[x + 1]) & (value > above[x + 2]) & (value > here[x])
            after = (value >= below[x]) & (value >= below[x + 1]) & (value >= below[x + 2])
            peak[x] = before & after & (value >= here[x + 2]) & (value > floor)
        for x in range(2, width - 2):
            if peak[x - 1] and tiles[y // TILE, x // TILE]:
                left, right, up, down, value = here[x - 1], here[x + 1], above[x], below[x], here[x]
                row = grid[y // _CELL, x // _CELL]
                if row < 0:
                    grid[y // _CELL, x // _CELL] = row = count
                    count += 1
                elif found[row, 2] > value:
                    continue
                dx = (right - left) / (2 * ((value - left) + (value - right)))
                dy = (down - up) / (2 * ((value - up) + (value - down)))
                found[row, 0], found[row, 1] = x + dx, y + dy
                found[row, 2] = value + ((right - left) * dx + (down - up) * dy) / 4
    return found[:count], grid


@kernel
def _dominance(anchors: Floats, grid: Ints, direction: Floats, sigma: float, slack: float) -> Floats:
    """Return each anchor's strength over that of the strongest near it, or any figure below `slack`."""
    dominance = np.ones(len(anchors), np.float32)
    reach = int(ALONE_SIGMAS[0] * sigma / _CELL) + 1
    for one in range(len(anchors)):
        x, y, strength = anchors[one, 0], anchors[one, 1], anchors[one, 2]
        back = np.conj(direction[int(y) // TILE, int(x) // TILE]) / sigma
        row, column = int(y) // _CELL, int(x) // _CELL
        for turn in range(2 * reach + 1):  # its own row first, where a stronger one is likeliest
            j = row + (turn + 1) // 2 * (turn % 2 * 2 - 1)
            if dominance[one] < slack or not 0 <= j < grid.shape[0]:
                continue
            for i in range(max(column - reach, 0), min(column + reach + 1, grid.shape[1])):
                other = grid[j, i]
                if other >= 0 and anchors[other, 2] > strength:
                    step = complex(anchors[other, 0] - x, anchors[other, 1] - y) * back
                    if abs(step.real) < ALONE_SIGMAS[0] and abs(step.imag) < ALONE_SIGMAS[1]:
                        dominance[one] = min(dominance[one], strength / anchors[other, 2])
    return dominance


@kernel
def _join(
    level: Floats,
    anchors: Floats,
    grid: Ints,
    dominance: Floats,
    direction: Floats,
    sigma: float,
    rule: tuple[float, int, float, float],
) -> Floats:
    """Return a row for each window: its two anchors, and its certainty."""
    slack, partners, usual, clearness = rule
    least, most = usual * sigma / SPREAD, usual * sigma * SPREAD
    aside = sigma + ASKEW * most
    joined, count = np.empty((2 * partners * len(anchors), 3), np.float32), 0
    near, offered = np.empty(256, np.int64), np.full(len(anchors), -1, np.int64)
    for turn in range(2 * len(anchors)):  # forward and backward from each
        one = turn // 2
        if dominance[one] < slack:
            continue
        start, total = complex(anchors[one, 0], anchors[one, 1]), 0
        along = direction[int(start.imag) // TILE, int(start.real) // TILE] * (1 - turn % 2 * 2)
        for forward in range(int(least), int(most) + 3, 2):
            for sideways in range(-int(aside), int(aside) + 2, 2):
                place = (start + along * complex(forward, sideways)) * (1 / _CELL)
                j, i = int(place.imag), int(place.real)
                other = grid[j, i] if 0 <= j < grid.shape[0] and 0 <= i < grid.shape[1] else -1
                if other >= 0 and offered[other] != turn and dominance[other] >= slack:
                    offered[other] = turn
                    step = (complex(anchors[other, 0], anchors[other, 1]) - start) * np.conj(along)
                    if least <= step.real < most and abs(step.imag) < aside:
                        near[total], total = other, total + 1
        taken, strongest = 0, 0.0
        for _ in range(min(total, partners + SPARE_PARTNERS)):
            if taken == partners:
                break
            best = 0
            for each in range(total):
                best = each if anchors[near[each], 2] > anchors[near[best], 2] else best
            other, total = near[best], total - 1
            near[best] = near[total]
            clear = _clearness(level, start, complex(anchors[other, 0], anchors[other, 1]), sigma, clearness)
            if clear > clearness:
                strongest = max(strongest, anchors[other, 2])
                sure = (dominance[one] * dominance[other]) ** 3 * anchors[other, 2] / strongest
                joined[count, 0], joined[count, 1] = min(one, other), max(one, other)
                joined[count, 2] = sure * 0.7**taken * min(clear / CLEAR_LINE, 1.0) ** 2
                taken, count = taken + 1, count + 1
    return joined[:count]


@sum_kernel
def _clearness(level: Floats, start: complex, end: complex, sigma: float, least: float) -> float:
    """Return how much more the picture varies along a window than along its flanks, in its worse half.

    Shadows, rules and the border of a crop run along the line, and so do not count.
    """
    steps = int(abs(end - start) / (4 * sigma))
    step, flank = (end - start) / (2 * steps), (end - start) * (1j * FLANK_SIGMAS * sigma / abs(end - start))
    worst = 100.0
    for half in range(2):
        middle, flanks = 0.0, 1e-3
        for side in range(-1, 2):
            place = start + half * steps * step + side * flank
            before = interpolated(level, place.real, place.imag)
            for _ in range(steps):
                place += step
                value = interpolated(level, place.real, place.imag)
                middle += 0.0 if side else abs(value - before)
                flanks += abs(value - before) / 2 if side else 0.0
                before = value
        worst = min(worst, middle / flanks)
        if worst < least:
            break
    return worst
