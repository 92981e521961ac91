"""Choose windows: stretches of one line of text, each about three words long.

A window runs from one anchor to another. An anchor is where the blurred line changes most, which is a gap
between words or a heavy character. Two anchors fix a window's place, length and angle exactly, so the
same window is cut from a page and from any picture of it, although the scale was only known roughly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, sum_kernel
from coremark_core.matching.pictures import Real, interpolated, resized, unshrunk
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
_PATCH = (
    TILE + 4
)  # pixels: a tile, with the border that the curvature of its outermost pixels' neighbours needs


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
    peak: Floats  # the lesser of the tiles' at its two ends

    @classmethod
    def none(cls) -> Windows:
        """Return a table without rows."""
        return cls(*(np.zeros(0, kind) for kind in (complex, complex, float, bool, int, float, float)))

    @property
    def centre(self) -> Floats:
        return np.asarray((self.start + self.end) / 2)


def find_windows(
    levels: Sequence[Level], rule: WindowRule, lengths: Sequence[float] = (LONG,), within: Mask | None = None
) -> Windows:
    """Return a picture's windows. `within` is a coarse map of the part of the picture that is wanted."""
    found, kinds = [], []
    for number, level in enumerate(levels):
        tiles = (level.coherence >= rule.coherence) & (level.peak >= rule.peak)
        if within is not None:
            tiles &= resized(within, tiles.shape) > 0
        if np.count_nonzero(tiles) < 4:
            continue
        anchors, bounds = _anchors(level.blurred, level.direction, tiles, level.sigma)
        anchors, bounds = _dominant(anchors, bounds, level.direction, level.sigma, rule.slack)
        maps = (level.direction, level.coherence, level.peak)
        for length in lengths:
            terms = (rule.partners, length * level.sigma, rule.clearness)
            found.append(_join(level.blurred, anchors, bounds, maps, level.sigma, terms))
            kinds.append((number, level.factor, length))
    if not found:
        return Windows.none()
    numbers, factor, usual = np.repeat(np.array(kinds), [len(each) for each in found], axis=0).T
    left, top, right, bottom, certainty, peak = np.concatenate(found).T
    start, end = (unshrunk(x, factor) + 1j * unshrunk(y, factor) for x, y in ((left, top), (right, bottom)))
    certainty = certainty * np.where(usual == SHORT, SHORT_CERTAINTY, 1)
    return Windows(start, end, abs(end - start) / usual, usual == SHORT, numbers.astype(int), certainty, peak)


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


@sum_kernel
def _anchors(level: Floats, direction: Floats, tiles: Mask, sigma: float) -> tuple[Floats, Ints]:
    """Return x, y and strength of each peak of the curvature along the lines, tile by tile.

    Also return the row at which each tile's anchors begin. A tile is copied to one flat patch, in which the
    pixel below is `_PATCH` further on, so that the loops are long enough for the vector units.
    """
    height, width = level.shape
    found, count = np.empty((np.count_nonzero(tiles) * TILE**2 // 4, 3), np.float32), 0
    bounds = np.zeros(tiles.size + 1, np.int32)
    patch, curve = np.zeros(_PATCH * (_PATCH + 2), np.float32), np.zeros(_PATCH * _PATCH, np.float32)
    peak, places = np.zeros(_PATCH * TILE, np.uint8), np.zeros(TILE**2 + 1, np.uint32)
    two, floor = np.float32(2), np.float32(FAINTEST_ANCHOR)
    for tile in range(tiles.size):
        row, column = tile // tiles.shape[1], tile % tiles.shape[1]
        bounds[tile] = count
        if not tiles[row, column]:
            continue
        top, left = row * TILE - 2, column * TILE - 2
        for j in range(_PATCH):
            y = np.uint64(min(max(top + j, 0), height - 1))
            if 0 <= left <= width - _PATCH:
                for i in range(_PATCH):
                    patch[j * _PATCH + i] = level[y, np.uint64(left + i)]
            else:
                for i in range(_PATCH):
                    patch[j * _PATCH + i] = level[y, min(max(left + i, 0), width - 1)]
        along = direction[row, column] * np.float32(sigma)
        wxx, wxy, wyy = along.real * along.real, along.real * along.imag / two, along.imag * along.imag
        for k in range(128):  # from the patch's second pixel of its second row, to beyond the last but one
            twice = two * patch[k + _PATCH + 1]
            xx, yy = patch[k + _PATCH] + patch[k + _PATCH + 2], patch[k + 1] + patch[k + 2 * _PATCH + 1]
            xy = patch[k] + patch[k + 2 * _PATCH + 2] - patch[k + 2] - patch[k + 2 * _PATCH]
            curve[k] = abs(wxx * (xx - twice) + wxy * xy + wyy * (yy - twice))
        for k in range(_PATCH * TILE):  # from the tile's first pixel
            value, below = curve[k + _PATCH + 1], k + 2 * _PATCH
            before = (value > curve[k]) & (value > curve[k + 1]) & (value > curve[k + 2])
            after = (value >= curve[below]) & (value >= curve[below + 1]) & (value >= curve[below + 2])
            beside = (value > curve[k + _PATCH]) & (value >= curve[k + _PATCH + 2])
            peak[k] = before & after & beside & (value > floor)
        peaks = np.uint32(0)
        for j in range(TILE):
            for i in range(TILE):
                places[peaks] = j * _PATCH + i
                peaks += peak[j * _PATCH + i]
        for each in range(peaks):
            k = places[each]
            x, y0, at = left + 2 + k % _PATCH, top + 2 + k // _PATCH, k + _PATCH + 1
            if 2 <= x < width - 2 and 2 <= y0 < height - 2:
                value, west, east = curve[at], curve[at - 1], curve[at + 1]
                north, south = curve[at - _PATCH], curve[at + _PATCH]
                dx = (east - west) / (two * ((value - west) + (value - east)))
                dy = (south - north) / (two * ((value - north) + (value - south)))
                found[count, 0], found[count, 1] = x + dx, y0 + dy
                found[count, 2] = value + ((east - west) * dx + (south - north) * dy) / 4
                count += 1
    bounds[tiles.size] = count
    return found[:count], bounds


@sum_kernel
def _tiles_around(middle: complex, reach: complex, shape: tuple[int, int]) -> tuple[int, int, int, int]:
    """Return the first row, and the one after the last, of the tiles that a box touches; then the columns."""
    top, bottom = int((middle.imag - reach.imag + 0.5) / TILE), int((middle.imag + reach.imag + 0.5) / TILE)
    left, right = int((middle.real - reach.real + 0.5) / TILE), int((middle.real + reach.real + 0.5) / TILE)
    left, right = min(max(left, 0), shape[1]), min(max(right + 1, 0), shape[1])
    return max(top, 0), min(bottom + 1, shape[0]), left, right


@sum_kernel
def _dominant(
    anchors: Floats, bounds: Ints, direction: Floats, sigma: float, slack: float
) -> tuple[Floats, Ints]:
    """Keep the anchors that have `slack` of the strength of the strongest near them, and add that share."""
    kept, count = np.empty((len(anchors) + 1, 4), np.float32), 0
    kept_bounds, columns = np.empty_like(bounds), direction.shape[1]
    length, width = np.float32(ALONE_SIGMAS[0] * sigma), np.float32(ALONE_SIGMAS[1] * sigma)
    for tile in range(len(bounds) - 1):
        kept_bounds[tile] = count
        if bounds[tile] == bounds[tile + 1]:
            continue
        along = direction[tile // columns, tile % columns]
        cos, sin = along.real, along.imag
        reach = complex(length * abs(cos) + width * abs(sin), length * abs(sin) + width * abs(cos))
        for one in range(np.uint32(bounds[tile]), np.uint32(bounds[tile + 1])):
            x, y, strongest = anchors[one, 0], anchors[one, 1], anchors[one, 2]
            top, bottom, left, right = _tiles_around(complex(x, y), reach, direction.shape)
            for row in range(top * columns, bottom * columns, columns):
                for other in range(np.uint32(bounds[row + left]), np.uint32(bounds[row + right])):
                    dx, dy = anchors[other, 0] - x, anchors[other, 1] - y
                    near = (abs(dx * cos + dy * sin) < length) & (abs(dy * cos - dx * sin) < width)
                    strongest = max(strongest, anchors[other, 2] * np.float32(near))
            kept[count, 0], kept[count, 1], kept[count, 2] = x, y, anchors[one, 2]
            kept[count, 3] = anchors[one, 2] / strongest
            count += kept[count, 3] >= np.float32(slack)
    kept_bounds[-1] = count
    return kept[:count], kept_bounds


@sum_kernel
def _join(
    level: Floats,
    anchors: Floats,
    bounds: Ints,
    maps: tuple[Floats, Floats, Floats],
    sigma: float,
    rule: tuple[int, float, float],
) -> Floats:
    """Return a row for each window: x and y of its two ends, its certainty, and its peak."""
    (direction, coherence, peak), (partners, usual, clearness) = maps, rule
    least, most = np.float32(usual / SPREAD), np.float32(usual * SPREAD)
    aside, columns = np.float32(sigma + ASKEW * most), direction.shape[1]
    joined, count = np.empty((2 * partners * len(anchors), 6), np.float32), 0
    chosen, near = np.full((len(anchors), 2 * partners), -1, np.int32), np.empty(256, np.uint32)
    for turn in range(2 * len(anchors)):  # forward and backward from each
        one, total = turn // 2, np.uint32(0)
        x, y = anchors[one, 0], anchors[one, 1]
        tile = (int(y + 0.5) // TILE, int(x + 0.5) // TILE)
        along = direction[tile] * np.float32(1 - turn % 2 * 2)
        cos, sin, half = along.real, along.imag, (most - least) / 2
        reach = complex(half * abs(cos) + aside * abs(sin), half * abs(sin) + aside * abs(cos))
        top, bottom, left, right = _tiles_around(
            complex(x, y) + along * (least + half), reach, direction.shape
        )
        for row in range(top * columns, bottom * columns, columns):
            for other in range(np.uint32(bounds[row + left]), np.uint32(bounds[row + right])):
                dx, dy = anchors[other, 0] - x, anchors[other, 1] - y
                ahead, near[total] = dx * cos + dy * sin, other
                total += (
                    (least <= ahead) & (ahead < most) & (abs(dy * cos - dx * sin) < aside) & (total < 255)
                )
        taken, strongest = 0, np.float32(0)
        for tried in range(min(int(total), partners + SPARE_PARTNERS)):
            if taken == partners:
                break
            best = tried
            for each in range(tried + 1, total):
                best = each if anchors[near[each], 2] > anchors[near[best], 2] else best
            other, near[best] = near[best], near[tried]
            known = False  # the other has chosen this one already
            for slot in range(2 * partners):
                known |= chosen[other, slot] == one
            u, v = anchors[other, 0], anchors[other, 1]
            clear = CLEAR_LINE if known else _clearness(level, x, y, u, v, sigma, clearness)
            if clear <= clearness:
                continue
            strongest, chosen[one, turn % 2 * partners + taken] = max(strongest, anchors[other, 2]), other
            if not known:
                middle = (int(y + v) // (2 * TILE), int(x + u) // (2 * TILE))
                sure = anchors[one, 3] * anchors[other, 3] * min(max(peak[middle], 0.5), 1.0)
                sure = sure**3 * anchors[other, 2] / strongest * min(max(2 * coherence[middle], 0.3), 1.0)
                joined[count, 0], joined[count, 1], joined[count, 2], joined[count, 3] = x, y, u, v
                joined[count, 4] = sure * 0.7**taken * min(clear / CLEAR_LINE, 1.0) ** 2
                joined[count, 5] = min(peak[tile], peak[int(v + 0.5) // TILE, int(u + 0.5) // TILE])
                count += 1
            taken += 1
    return joined[:count]


@sum_kernel
def _clearness(level: Floats, x: Real, y: Real, u: Real, v: Real, sigma: float, least: float) -> float:
    """Return how much more the picture varies from x, y to u, v than along the flanks, in the worse half.

    Shadows, rules and the border of a crop run along the line, and so do not count.
    """
    length = np.sqrt((u - x) * (u - x) + (v - y) * (v - y))
    steps, reach = int(length / (4 * sigma)), np.float32(FLANK_SIGMAS * sigma / length)
    dx, dy = (u - x) / np.float32(2 * steps), (v - y) / np.float32(2 * steps)
    out_x, out_y = (y - v) * reach, (u - x) * reach
    on, above, below = (
        interpolated(level, x, y),
        interpolated(level, x + out_x, y + out_y),
        interpolated(level, x - out_x, y - out_y),
    )
    worst = 100.0
    for _ in range(2):
        middle, flanks = np.float32(0), np.float32(2e-3)
        for _ in range(steps):
            x, y = x + dx, y + dy
            now = (
                interpolated(level, x, y),
                interpolated(level, x + out_x, y + out_y),
                interpolated(level, x - out_x, y - out_y),
            )
            middle, flanks = middle + abs(now[0] - on), flanks + abs(now[1] - above) + abs(now[2] - below)
            on, above, below = now
        worst = min(worst, float(2 * middle / flanks))
        if worst < least:
            break
    return worst
