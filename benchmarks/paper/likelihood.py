"""The odds of each sub-line's bit, when it is not certain which strokes were the cores.

Blur changes which stroke of a character is the longest, which direction wins, and which characters are
selected or complete. So every long stroke is measured, and counts by the chance that it held the bit.
As in the product's reader, it is compared with like strokes: one that is thicker or thinner than the
page's other strokes of its direction was probably edited, whichever stroke now looks like the core.

The constants were chosen on pages with seeds from 100. The tables use seeds from 0.
"""

from __future__ import annotations

import numpy as np

from benchmarks.paper.thickness import gap, margins
from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.cores.find import rival_cores
from coremark_core.published.slots import Slots, places_in_line

# By how much a channel changes each quantity, as a share of it.
DIRECTION_DOUBT = 0.05  # the ratio of U/K in the two directions
VERTICAL_BIAS = 0.02  # blur raises that ratio for vertical strokes
RANK_DOUBT = 0.03  # the ratio of the lengths of two strokes
SELECTION_DOUBT = 0.04  # a core's length, against the threshold of selection
BORDER_DOUBT = 0.01  # a character's place in its sub-line
ANY_STROKE = 0.02  # the least chance of any long stroke, since strokes also merge and break
SHORTEST = 0.5  # of the threshold of selection: a shorter rival is not measured

# In shares of the thickness threshold.
EDITED_MARGIN, EDITED_SPREAD = 0.17, 0.07  # where an edited core is found, on its side of the threshold
NOISE = 0.06  # of one stroke's measured thickness
STRAY_DENSITY = 0.2  # of unedited strokes at any thickness, so that one odd stroke proves little
_GRID = np.linspace(-1, 1, 81)


def log_odds(darkness: Grey, view: Slots, sub_lines: int, count: int, detail: float) -> Floats:
    """Return, for each of the first `count` sub-lines, the log of the odds that its bit is 1 (thin)."""
    slot, complete = _sub_lines(view, sub_lines, count)
    if not view.thickness_threshold or not (slot < count).any():
        return np.zeros(count)
    rivals = rival_cores(view.layout, view.tolerance, 2)
    length = np.array([cores.length for cores, _ in rivals])
    long = (length > SHORTEST * view.length_threshold) | (length == view.cores.length)
    wanted = long & ((slot < count) | view.baseline)
    margin = margins(
        darkness, view, [(cores, row) for (cores, _), row in zip(rivals, wanted, strict=True)], detail
    )
    own = np.where(view.cores.vertical, margin[2], margin[0])
    margin -= gap(own[view.slot >= 0])
    seen = ~np.isnan(margin)
    is_core = _core_chances(length, rivals[0][1], rivals[2][1], seen)
    holds = is_core * _holding_chances(view, length, is_core, slot, complete) * ~view.baseline
    margin = np.nan_to_num(margin)
    ratios = np.concatenate(
        [_ratios(margin[way], (seen * (1 - holds))[way]) for way in np.s_[:2, 2:]], axis=1
    )
    thick, thin = np.log((1 - holds.sum(axis=0)) / 2 + (holds * ratios).sum(axis=1) + 1e-9)
    return np.bincount(slot, thin - thick, count + 1)[:count]


def _sub_lines(view: Slots, sub_lines: int, count: int) -> tuple[Ints, Floats]:
    """Return each character's sub-line (`count` outside the message), and the chance that it is complete."""
    start, stop, full = places_in_line(view.layout)
    index = np.minimum(((start + stop) / 2 * sub_lines).astype(np.int64), sub_lines - 1)
    usable = full & ~view.baseline & (view.cores.thickness > 0)
    slot = np.full(len(index), count)
    cell = view.layout.characters.line * sub_lines + index
    slot[usable] = np.minimum(np.unique(cell[usable], return_inverse=True)[1], count)
    # The two ends of a line cut no character.
    before = start * sub_lines - index + (index == 0)
    after = index + 1 - stop * sub_lines + (index == sub_lines - 1)
    return slot, _step(np.minimum(before, after) / BORDER_DOUBT)


def _core_chances(length: Floats, across: Floats, down: Floats, seen: Mask) -> Floats:
    """Return the chance that each of a character's two horizontal and two vertical strokes was its core."""
    vertical = _step((np.log((down + 1e-6) / (across + 1e-6)) - VERTICAL_BIAS) / DIRECTION_DOUBT)
    second = _step(np.log((length[1::2] + 1e-6) / (length[::2] + 1e-6)) / RANK_DOUBT)
    chances = np.array([1 - vertical, vertical])[:, None] * np.stack([1 - second, second], axis=1)
    chances = (chances.reshape(length.shape) + ANY_STROKE) * seen
    return chances / (chances.sum(axis=0) + 1e-12)


def _holding_chances(view: Slots, length: Floats, is_core: Floats, slot: Ints, complete: Floats) -> Floats:
    """Return the chance that a character held its sub-line's bit, if each of its strokes was the core."""
    shortest = max(view.length_threshold, 1)
    regular = _step((length / shortest - 1) / SELECTION_DOUBT) * complete
    # A sub-line without a complete, selected character is held by the one with the longest core.
    passed_over = 1 - 0.999 * (is_core * regular).sum(axis=0)
    no_other = np.exp(np.bincount(slot, np.log(passed_over))[slot]) / passed_over
    merit = ((view.cores.length + 1) / shortest) ** (1 / SELECTION_DOUBT)
    return np.minimum(regular + (1 - regular) * no_other * merit / np.bincount(slot, merit)[slot], 0.99)


def _ratios(margin: Floats, unedited: Floats) -> Floats:
    """Return how much likelier each margin is in a thick core and in a thin one than in any other stroke.

    The strokes all have one direction, and `unedited` is the chance that each shows its natural thickness.
    """
    natural, weight = margin.ravel(), unedited.ravel() / (unedited.sum() + 1e-9)
    density = np.interp(margin, _GRID, _bell(_GRID[:, None] - natural, NOISE) @ weight) + STRAY_DENSITY
    ratios = []
    for side in (-1, 1):
        # A core that was already far enough on the right side of the threshold was left as it was.
        edited = weight @ _step((EDITED_MARGIN - side * natural) / NOISE - 2)
        moved = edited * _bell(side * margin - EDITED_MARGIN, EDITED_SPREAD)
        ratios.append(_step(side * margin / NOISE) * (1 + moved / density))
    return np.array(ratios)


def _step(x: Floats) -> Floats:
    return (1 + np.tanh(x / 2)) / 2


def _bell(x: Floats, spread: float) -> Floats:
    return np.exp(-((x / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
