"""Find the grid of sub-lines under a page's votes, by the keyed pilots.

The grid's scale, aspect, shear, quarter turn and offset are searched; the best few are then bent a
little to fit. Only the pilots and the repetition of slots are used, never a guess at the mark id.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from coremark_core.arrays import Floats, Ints, kernel
from coremark_core.blind.votes import Votes
from coremark_core.mark.grid import ROW_STRIDE, SLOTS, bulk, cell_size, slot_at

DRIFT = 0.3  # cells by which neighbouring guesses differ at the edge of the text
PHASES = 2  # offsets tried within one cell, along each axis
SHORTLIST = 8  # guesses that are fitted closely
RIVAL = 0.8  # of the best guess's score: a lower one does not overtake it when fitted
UNRIVALLED = 9.0  # chance never scores this
POWER_WORTH = 2.0  # standard deviations of the pilots that say as much as twice the usual power
TRIED_ONE_IN, LEAST_TRIED = 4, 16  # guesses, those of the most power, that are set against the pilots
ROUGH_STEPS = (0.16, 0.08)  # cells by which a term is moved, in each pass over the affine terms
FINE_STEPS = (0.24, 0.12, 0.12, 0.06)  # and over all terms
SOFT_EDGE = 0.15  # cells: a stroke this near a cell's border votes on both sides

# The slot that a quarter turn of the grid moves each slot to, for 0 to 3 turns.
_TURNS = np.array([np.arange(SLOTS) * ROW_STRIDE**turns % SLOTS for turns in range(4)])


@dataclass(frozen=True)
class GridSearch:
    """The range of a search: how far the grid may be from the one that the votes' extent suggests."""

    smallest: float  # cell size, relative; larger when part of the page is cut off, smaller with clutter
    largest: float
    aspect: float = 0.0  # either way, as a share
    shear: float = 0.0  # either way, as a slope
    turn: float = 0.0  # either way, in radians


@dataclass(frozen=True)
class Alignment:
    """Where the grid lies under a page's votes, and what they add up to."""

    cells: Floats  # (2, votes): each vote's column and row
    order: Ints  # for each of `slot_at`'s slots, the slot of the message that it holds
    terms: Floats  # (terms, votes): the ways in which the grid may be bent
    soft: Floats  # the votes summed by slot of the message, scaled to unit power
    pilot_z: float  # standard normal for one guess on an unmarked page; the best of a search is 3 to 5

    def places(self) -> tuple[Ints, Ints]:
        """Return each vote's slot, and a number for its cell."""
        column, row = np.floor(self.cells - np.floor(self.cells.min(axis=1, keepdims=True))).astype(np.intp)
        return slot_at(*self.cells), np.unique(column + row * (column.max() + 1), return_inverse=True)[1]


def align(votes: Votes, pilots: Floats, search: GridSearch, least_score: float = -np.inf) -> Alignment | None:
    """Return the best alignment, or None if no guess reaches `least_score` before it is fitted closely."""
    cell = cell_size(votes.x, votes.y)
    ends = np.array([bulk(votes.x), bulk(votes.y)]).T
    x, y = (np.array([votes.x, votes.y]) - ends.mean(axis=0)[:, None]) / cell
    reach = np.maximum((ends[1] - ends[0]) / 2 / cell, 4.0)
    maps, value = _guesses(search, *reach), _unit(votes.value)
    score, phase, template = _scores(x, y, value, maps, _templates(pilots.astype(np.float32).tobytes()))
    if score.max() < least_score:
        return None
    u, v = x / reach[0], y / reach[1]
    # Terms of zero mean, so that each can be fitted on its own: affine, then perspective and curl.
    terms = np.stack([u * 0 + 1, u, v, u * v, u * u - 1 / 3, v * v - 1 / 3, u**3 - 0.6 * u, v**3 - 0.6 * v])
    fits = []
    for guess in np.argsort(-score)[:SHORTLIST]:
        if score[guess] >= min(RIVAL * score.max(), score.max()):
            turns, offset = divmod(template[guess], SLOTS)
            cells = (
                maps[guess] @ np.stack([x, y]) + np.array(divmod(phase[guess], PHASES))[::-1, None] / PHASES
            )
            order = (_TURNS[turns] + offset) % SLOTS
            fits.append((_fit(cells, terms[:3], value, pilots[order], ROUGH_STEPS), cells, order))
        if score[guess] > UNRIVALLED:
            break
    _, cells, order = max(fits, key=lambda fit: fit[0])
    return _fitted(cells, order, terms, value, pilots, FINE_STEPS)


def refit(found: Alignment, votes: Votes, pilots: Floats) -> Alignment:
    """Return an alignment bent a little further, to fit better votes of the same strokes."""
    return _fitted(found.cells.copy(), found.order, found.terms, _unit(votes.value), pilots, FINE_STEPS[2:])


def _unit(value: Floats) -> Floats:
    return np.asarray(value / np.sqrt(value @ value + 1e-12))


def _fitted(
    cells: Floats, order: Ints, terms: Floats, value: Floats, pilots: Floats, steps: tuple[float, ...]
) -> Alignment:
    _fit(cells, terms, value, pilots[order], steps)
    soft = np.empty(SLOTS)
    soft[order] = _sum_slots(cells[0], cells[1], value)
    soft /= np.sqrt(np.mean(soft**2)) + 1e-12
    return Alignment(cells, order, terms, soft, float(soft @ pilots / np.sqrt(soft**2 @ pilots**2 + 1e-12)))


def _guesses(search: GridSearch, reach_x: float, reach_y: float) -> Floats:
    """Return 2 x 2 matrices from upright positions to cells."""

    def steps(low: float, high: float, reach: float) -> Floats:
        step = DRIFT / reach
        return np.asarray(np.arange(round(low / step), round(high / step) + 1) * step)

    longer, shorter = max(reach_x, reach_y), min(reach_x, reach_y)
    scales = steps(-np.log(search.largest), -np.log(search.smallest), longer)
    others = [
        steps(-most, most, reach)
        for most, reach in ((search.aspect, shorter), (search.shear, reach_y), (search.turn, longer))
    ]
    scale, aspect, shear, turn = np.array(list(product(scales, *others))).T
    across, down = np.exp(scale + aspect * (reach_x < reach_y)), np.exp(scale + aspect * (reach_x >= reach_y))
    return np.stack([across, across * (shear + turn), -down * turn, down], axis=1).reshape(-1, 2, 2)


@lru_cache(maxsize=2)
def _templates(packed: bytes) -> Floats:
    """Return the pilots at each quarter turn and offset, scaled so that a product with votes is a z score."""
    pilots = np.frombuffer(packed, np.float32)
    slots = (_TURNS[:, None, :] + np.arange(SLOTS)[:, None]) % SLOTS
    return np.asarray((pilots / np.sqrt(np.mean(pilots**2))).astype(np.float32)[slots.reshape(-1, SLOTS)])


def _scores(
    x: Floats, y: Floats, value: Floats, maps: Floats, templates: Floats
) -> tuple[Floats, Ints, Ints]:
    """Return each map's score, in standard deviations of the pilots, with its best phase and template.

    Under the right map the cells of each slot agree, whatever their bit. So the power of the slots' sums is
    evidence too, and it is so cheap that it chooses which maps are set against the pilots.
    """
    sums = _fold(x, y, value, maps)
    power = np.einsum("mps,mps->mp", sums, sums)
    usual = float(np.median(power)) + 1e-12
    tried = np.argsort(-power.max(axis=1))[: max(len(maps) // TRIED_ONE_IN, LEAST_TRIED)]
    score, (phase, template) = np.full(len(maps), -np.inf), np.zeros((2, len(maps)), np.intp)
    for part in np.array_split(tried, len(tried) // 256 + 1):
        z = (sums[part].reshape(-1, SLOTS) @ templates.T).reshape(len(part), PHASES * PHASES, -1)
        both = z.max(axis=2) / np.sqrt(usual) + POWER_WORTH * (power[part] / usual - 1)
        score[part], phase[part] = both.max(axis=1), both.argmax(axis=1)
        template[part] = z[np.arange(len(part)), phase[part]].argmax(axis=1)
    return score, phase, template


@kernel
def _fold(x: Floats, y: Floats, value: Floats, maps: Floats) -> Floats:
    """Sum the votes by slot for each map and phase."""
    sums = np.zeros((len(maps), PHASES * PHASES, SLOTS), np.float32)
    far = float(SLOTS * 1024)  # a whole number of periods, which keeps every cell number positive
    for guess in range(len(maps)):
        (a, b), (c, d) = maps[guess]
        fine = np.zeros((PHASES, PHASES, SLOTS), np.float32)
        for vote in range(len(value)):
            column = np.uint32((a * x[vote] + b * y[vote] + far) * PHASES)
            row = np.uint32((c * x[vote] + d * y[vote] + far) * PHASES)
            cell = column // PHASES + ROW_STRIDE * (row // PHASES)
            fine[row % PHASES, column % PHASES, cell % SLOTS] += value[vote]
        for phase in range(PHASES * PHASES):
            for part in range(PHASES * PHASES):
                y_part, x_part = part // PHASES, part % PHASES
                right, down = (x_part + phase % PHASES) // PHASES, (y_part + phase // PHASES) // PHASES
                shift = right + ROW_STRIDE * down
                for slot in range(SLOTS):
                    sums[guess, phase, (slot + shift) % SLOTS] += fine[y_part, x_part, slot]
    return sums


@kernel
def _sum_slots(column: Floats, row: Floats, value: Floats) -> Floats:
    sums = np.zeros(SLOTS + ROW_STRIDE + 1)
    far = SLOTS * 1024 - 0.5
    for vote in range(len(value)):
        left, top = np.uint32(column[vote] + far), np.uint32(row[vote] + far)
        right = min(max(0.5 + (column[vote] + far - left - 0.5) / (2 * SOFT_EDGE), 0.0), 1.0)
        below = min(max(0.5 + (row[vote] + far - top - 0.5) / (2 * SOFT_EDGE), 0.0), 1.0) * value[vote]
        above, slot = value[vote] - below, (left + ROW_STRIDE * top) % SLOTS
        sums[slot] += above - above * right
        sums[slot + 1] += above * right
        sums[slot + ROW_STRIDE] += below - below * right
        sums[slot + ROW_STRIDE + 1] += below * right
    sums[: ROW_STRIDE + 1] += sums[SLOTS:]
    return sums[:SLOTS]


def _fit(cells: Floats, terms: Floats, value: Floats, pilots: Ints, steps: tuple[float, ...]) -> float:
    """Bend `cells` in place, a term at a time, while the slots' sums grow. Return their likelihood."""
    unknown = pilots == 0

    def likelihood() -> float:
        sums = _sum_slots(cells[0], cells[1], value) * np.sqrt(SLOTS)
        return float(sums @ pilots + np.logaddexp(sums, -sums) @ unknown)

    best = likelihood()
    for step, term, axis in product(steps, terms, (0, 1)):
        for move in (step * term, -step * term):
            before = best
            while True:
                cells[axis] += move
                if (score := likelihood()) <= best:
                    cells[axis] -= move
                    break
                best = score
            if best > before:
                break
    return best
