"""How much thicker each stroke is than it should be, judged without the original.

Strokes differ from each other by far more than the mark changes them. So each one is compared with the same
stroke in the other occurrences of its letter, which are thicker and thinner in equal numbers, and then with
its neighbours on the page, since dot gain and focus vary from place to place.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, sum_kernel
from coremark_core.cores.strokes import Strokes
from coremark_core.layout.segment import Characters
from coremark_core.mark.grid import SLOTS, cell_size

FEWEST_STROKES = 150  # the message has 72 bits and the pilots as many again
LINE_WEIGHT = 9.0  # in a shape: bold type then counts as another letter, and the mark's own drift for little
LEAST_DISTANCE = 0.01  # squared, between shapes: less than this is one letter on another grid of pixels
NEIGHBOURHOOD = 2.5  # cells; wide enough that the mark itself averages out
CLIP = 1.3  # usual excesses: a blot or a bold letter may not outvote its sub-line
OUTLIER = 1.6  # usual excesses, beyond which a stroke counts for less in what others are compared with
LEAST_EXCESS = 0.002  # of the thickness: no stroke is taken to be measured better than this
ODD_EXCESS = 0.2  # and one that differs by more than this is a blot, or has no match
PRIOR_STROKES = 15  # like strokes that it takes to show that a stroke of this length was not a carrier


@dataclass(frozen=True)
class Votes(Columns):
    """The strokes' places and soft values. A value is positive if thickened, and larger if surer."""

    x: Floats
    y: Floats
    value: Floats


@dataclass(frozen=True)
class Effort:
    """How hard the other occurrences of a stroke are looked for."""

    candidates: int  # strokes of about its size that are considered
    lookalikes: int  # the nearest of those in shape, with which it is compared


THOROUGH = Effort(1024, 24)  # for a suspect; more gains nothing
QUICK = Effort(192, 10)  # for a source, whose letters have been through no channel


def stroke_shapes(strokes: Strokes, thickness: Floats, characters: Characters, text_height: float) -> Floats:
    """Describe each stroke by what the mark hardly changes: its centre line, its letter's box and its line.

    The factors make a difference of about 1 mean another stroke, whichever column it is in.
    """
    x, y = strokes.middles()
    box = characters.take(strokes.character)
    sizes = np.array([strokes.length, box.width, box.height, x - box.centre_x, y - box.centre_y])
    # How bold its line is, so that a heading is not taken for a thickened line. A short line says little.
    value, direction = np.log(np.maximum(thickness, 1e-2)), strokes.vertical.astype(np.intp)
    usual = np.bincount(direction, value) / np.maximum(np.bincount(direction), 1)
    bolder = np.bincount(box.line, value - usual[direction]) / (np.bincount(box.line) + 3)
    others = 3 * strokes.slant, 10 * strokes.bow / strokes.length, LINE_WEIGHT * bolder[box.line]
    return np.array([*(3 * sizes / text_height), *others, 10.0 * strokes.vertical], np.float32).T


class Comparison:
    """The strokes of a page, each set beside those that look most like it.

    `carrier` is the chance, from its length alone, that each stroke was a carrier.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        vertical: Mask,
        thickness: Floats,
        shapes: Floats,
        carrier: Floats,
        effort: Effort,
    ) -> None:
        self._x, self._y, self._carrier = x, y, carrier
        self._value, self._nearby = np.log(np.maximum(thickness, 1e-2)), _Nearby(x, y, vertical)
        self._like, distance = _lookalikes(shapes, vertical, effort)
        distance += max(float(np.median(distance[:, 0])), LEAST_DISTANCE)
        self._evenly, self._closely = 1 / distance, 1 / distance**2
        self._trust = self._ones = np.ones(len(x))
        # A stroke that has no near match is compared less well than those that it resembles.
        far = self._evenly.sum(axis=1) / self._closely.sum(axis=1)
        self._strangeness = (far / _mean(far, self._like, self._evenly, self._ones)) ** 0.5
        self._compare(np.zeros(len(x)))
        self._compare(np.zeros(len(x)))
        self.votes = Votes(x, y, self._clipped * self._worth)
        # As shares of the thickness: how a stroke differs from its nearest matches, and from all that it has.
        self.scatter = float(np.minimum(self._spread, ODD_EXCESS).mean())
        plain = self._value - self._value[self._like].mean(axis=1)
        self.variety = float(np.minimum(np.abs(plain), ODD_EXCESS).mean())

    def revise(self, slot: Ints, cell: Ints) -> None:
        """Weigh the votes again, now that each stroke's slot and cell are known.

        The other cells of a slot say what a stroke's bit probably is. That shows which shapes bear the mark
        and how clearly, and takes the mark out of the strokes with which each one is compared.
        """
        value = self.votes.value
        sums = np.bincount(slot, value, SLOTS)
        scale = 1.5 / (np.sqrt(np.mean(sums**2)) + 1e-12)
        others = np.tanh(scale * (sums[slot] - np.bincount(cell, value)[cell]))
        limit = 3 * np.median(np.abs(self._excess))
        change = _slope(np.clip(self._excess, -limit, limit), others * self._carrier)
        self._compare(change * self._carrier * np.tanh(scale * sums)[slot])
        agreement, evidence = self._clipped * others, others**2
        expected = _slope(self._clipped, others * self._worth) * self._worth
        gain = (agreement[self._like].sum(axis=1) + PRIOR_STROKES * expected) / (
            evidence[self._like].sum(axis=1) + PRIOR_STROKES
        )
        self.votes = Votes(self._x, self._y, self._clipped * np.maximum(gain, 0))

    def _compare(self, mark: Floats) -> None:
        """Set each stroke's excess and its usual size, given what is known of the mark."""
        self._excess = self._value - _mean(self._value - mark, self._like, self._closely, self._trust)
        size = np.abs(self._excess - mark / 2)
        usual = max(float(np.median(size)), LEAST_EXCESS)
        spread = _mean(np.minimum(size, 5 * usual), self._like, self._evenly, self._ones) + usual / 2
        self._spread = spread * self._strangeness
        self._clipped = np.clip(self._excess / self._spread, -CLIP, CLIP)
        self._worth = self._carrier / self._spread**0.75
        doubt = np.maximum(self._spread, size / OUTLIER)
        self._value = self._value - self._nearby.mean(self._excess - mark, 1 / doubt**2)
        self._trust = self._spread / doubt


def _slope(values: Floats, along: Floats) -> float:
    return max(float(values @ along / (along @ along + 1e-12)), 0.0)


def _lookalikes(shapes: Floats, vertical: Mask, effort: Effort) -> tuple[Ints, Floats]:
    """Return the strokes that are nearest to each one in shape, and their squared distances."""
    # Like strokes are then close in order. Equal ones are shuffled, or they would come from one sub-line.
    shuffled = np.random.default_rng(0).permutation(len(shapes))
    size = shapes[:, :5] @ np.array([1.0, 0.6, 0.5, 0.4, 0.3]) + 1000.0 * vertical
    order = shuffled[np.argsort(size[shuffled], kind="stable")]
    count = min(effort.lookalikes, len(shapes) - 1)
    like, distance = _nearest(np.ascontiguousarray(shapes[order].T), effort.candidates, count)
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return order[like[place]], distance[place]


@sum_kernel
def _nearest(columns: Floats, candidates: int, count: int) -> tuple[Ints, Floats]:
    strokes = columns.shape[1]
    candidates = min(candidates, strokes)
    like, best = np.zeros((strokes, count), np.int32), np.full((strokes, count), np.inf, np.float32)
    distance = np.empty(candidates, np.float32)
    for stroke in range(strokes):
        first = min(max(stroke - candidates // 2, 0), strokes - candidates)
        distance[:] = 0
        for axis in range(0, len(columns), 3):  # three columns at a time
            a, b, c = columns[axis], columns[axis + 1], columns[axis + 2]
            own_a, own_b, own_c = a[stroke], b[stroke], c[stroke]
            for other in range(candidates):
                at = np.uint64(first + other)
                distance[other] += (a[at] - own_a) ** 2 + (b[at] - own_b) ** 2 + (c[at] - own_c) ** 2
        middle, worst = stroke - first, np.float32(np.inf)
        for turn in range(2, 2 * max(middle + 1, candidates - middle)):  # outward, so few are displaced
            other = middle + (turn >> 1) * (2 * (turn & 1) - 1)
            if 0 <= other < candidates and distance[np.uint64(other)] < worst:
                rank, near = count - 1, distance[other]
                while rank > 0 and best[stroke, rank - 1] > near:
                    like[stroke, rank], best[stroke, rank] = like[stroke, rank - 1], best[stroke, rank - 1]
                    rank -= 1
                like[stroke, rank], best[stroke, rank] = first + other, near
                worst = best[stroke, count - 1]
    return like, best


@sum_kernel
def _mean(values: Floats, like: Ints, weight: Floats, trust: Floats) -> Floats:
    """Return the weighted mean over each stroke's lookalikes."""
    means = np.empty(len(like))
    for stroke in range(len(like)):
        total = weights = 0.0
        for rank in range(like.shape[1]):
            other = np.uint32(like[stroke, rank])
            total += weight[stroke, rank] * trust[other] * values[other]
            weights += weight[stroke, rank] * trust[other]
        means[stroke] = total / weights
    return means


class _Nearby:
    """Weighted means over the strokes of the same direction nearby."""

    def __init__(self, x: Floats, y: Floats, vertical: Mask) -> None:
        cell = max(cell_size(x, y), max(np.ptp(x), np.ptp(y)) / 200)
        row, column = (((side - side.min()) / cell).astype(np.intp) for side in (y, x))
        self._shape = (int(row.max()) + 1, int(column.max()) + 1, 2)
        self._at = np.ravel_multi_index((row, column, vertical.astype(np.intp)), self._shape)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        return np.asarray(self._sum(values * weight) / (self._sum(weight) + 1e-9))

    def _sum(self, values: Floats) -> Floats:
        cells = np.bincount(self._at, values, int(np.prod(self._shape))).reshape(self._shape)
        return np.asarray(cv2.GaussianBlur(cells, (0, 0), NEIGHBOURHOOD).ravel()[self._at])
