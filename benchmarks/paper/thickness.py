"""The thickness of a core in a grey picture, to a fraction of a pixel.

Algorithm 1 on one binarisation counts whole pixels, and the mark is only a pixel or two. So it is run at
several grey levels, on the one stroke. Where the capture is too coarse to show a stroke's two edges,
the ink summed across the stroke says more, since blur does not change it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.cores.find import Cores
from coremark_core.published.slots import Slots

LEVELS = np.linspace(0.4, 0.65, 6)  # shares of the stroke's own darkness at which it is binarised
PLAY = 4  # pixels by which a character may lie beside its box
COARSE = 1.8  # capture pixels: at this thickness the summed ink and Algorithm 1 are equally sure
QUANTILE = 0.3  # along a stroke: joints and crossings only ever add ink
DRIFT = 0.2  # of the threshold: how far the baseline's mean moves when some of its cores are other strokes
DRIFT_COST = 0.18  # the share of the cores that a gap so far away must avoid, to be preferred
GAP_WIDTH = 0.08  # of the threshold: in large type, thin and thick cores are little further apart


def margins(darkness: Grey, slots: Slots, wanted: Sequence[tuple[Cores, Mask]], detail: float) -> Floats:
    """Return a row for each set of cores: how much thinner than the baseline's mean each wanted one is.

    The margins are shares of the threshold, and NaN where nothing was measured. `detail` is the capture's
    pixels for one pixel of `darkness`.
    """
    reach = int(1.6 * slots.thickness_threshold) + 2 * PLAY
    found = np.zeros((1 + len(wanted), len(slots.slot), 2))
    for row, (cores, chosen) in enumerate([(slots.cores, slots.baseline), *wanted]):
        for character in np.flatnonzero(chosen & (cores.thickness > 0)):
            found[row, character] = _measure(darkness, slots, cores, character, reach)
    # In a curved stroke only a few runs line up, so its summed ink is well above them, and says less.
    runs, ink = found[0].sum(axis=0) + 1e-9
    trust = (COARSE / (slots.thickness_threshold * detail) * min(runs / ink, 1)) ** 2
    thickness = found @ np.array([1, trust]) / (1 + trust)
    usual = thickness[0].sum() / max(np.count_nonzero(thickness[0]), 1)
    return np.where(thickness > 0, (usual - thickness) / slots.thickness_threshold, np.nan)[1:]


def gap(margin: Floats) -> float:
    """Return the middle of the gap between thin and thick cores. Encrypted bits make both common."""
    margin = margin[~np.isnan(margin)]
    if not len(margin):
        return 0.0
    shifts = np.clip(np.linspace(-DRIFT, DRIFT, 41), *np.quantile(margin, [0.25, 0.75]))
    crowding = np.exp(-2 * ((margin[:, None] - shifts) / GAP_WIDTH) ** 2).mean(axis=0)
    return float(shifts[np.argmin(crowding + DRIFT_COST * (shifts / DRIFT) ** 2)])


def _measure(darkness: Grey, slots: Slots, cores: Cores, character: int, reach: int) -> tuple[float, float]:
    """Return one core's mean count of runs and its summed ink. The names are for a horizontal core."""
    boxes = slots.layout.characters
    page, row, start, ends = darkness, cores.y[character], cores.x[character], (boxes.left, boxes.right)
    if cores.vertical[character]:
        page, row, start, ends = darkness.T, start, row, (boxes.top, boxes.bottom)
    middle, length = row + cores.thickness[character] // 2, cores.length[character]
    if not reach <= middle < len(page) - reach:
        return 0, 0
    band = page[middle - reach : middle + reach + 1]
    glyph = np.ascontiguousarray(band[:, max(ends[0][character] - PLAY, 0) : ends[1][character] + PLAY])
    stroke = np.ascontiguousarray(band[:, start + int(0.1 * length) : start + int(0.9 * length) + 1])
    return _mean_runs(glyph, LEVELS * _peak(stroke), slots.tolerance), _summed_ink(stroke)


@kernel
def _peak(stroke: Grey) -> float:
    """Return the stroke's usual darkness along its middle."""
    middle = len(stroke) // 2
    darkest = [stroke[middle - PLAY + 1 : middle + PLAY, x].max() for x in range(stroke.shape[1])]
    return float(np.median(np.array(darkest, np.float64)))


@kernel
def _mean_runs(glyph: Grey, levels: Floats, tolerance: int) -> float:
    """Run Algorithm 1 at each level, and count the runs of the longest cluster in the middle rows."""
    rows, total = len(glyph), 0
    for level in levels:
        start, length = _candidates(glyph, level)
        row, count, longest = 0, 0, 0.0
        while row < rows:
            first, row = row, row + 1
            while (
                row < rows
                and min(length[row], length[first]) > 0
                and abs(start[row] - start[row - 1]) <= tolerance
                and abs(start[row] + length[row] - start[row - 1] - length[row - 1]) <= tolerance
            ):
                row += 1
            if first - PLAY // 2 <= rows // 2 < row + PLAY // 2 and length[first:row].mean() > longest:
                count, longest = row - first, length[first:row].mean()
        total += count
    return total / len(levels)


@kernel
def _candidates(glyph: Grey, level: float) -> tuple[Ints, Ints]:
    rows, width = glyph.shape
    start, length = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    for row in range(rows):
        black = white = longest_white = 0
        for x in range(width):
            black = black + 1 if glyph[row, x] > level else 0
            white = 0 if black else white + (PLAY <= x < width - PLAY)
            longest_white = max(longest_white, white)
            if black > length[row]:
                start[row], length[row] = x - black + 1, black
        if longest_white > length[row]:
            length[row] = 0
    return start, length


@kernel
def _summed_ink(stroke: Grey) -> float:
    """Return the ink across the stroke in the middle rows, out to the paper or to the next stroke."""
    rank, middle = int(QUANTILE * stroke.shape[1]), len(stroke) // 2
    profile = np.array([_ranked(row, rank) for row in stroke])
    top = middle - PLAY + 1 + np.argmax(profile[middle - PLAY + 1 : middle + PLAY])
    first, last = top - _foot(profile[top::-1]), top + _foot(profile[top:])
    sums = stroke[first : last + 1].astype(np.int64).sum(axis=0)
    return float(np.sort(sums)[rank]) / 255


@kernel
def _ranked(row: Grey, rank: int) -> int:
    """Return the grey level that has this place when the row is sorted."""
    counts = np.zeros(256, np.int32)
    for pixel in row:
        counts[pixel] += 1
    level, below = 0, counts[0]
    while below <= rank:
        level += 1
        below += counts[level]
    return level


@kernel
def _foot(slope: Ints) -> int:
    for at in range(len(slope) - 1):
        falling = slope[at + 1] < slope[at] and slope[at] > 0.08 * slope[0]
        if not (slope[at] > 0.5 * slope[0] or falling):
            return at
    return len(slope) - 1
