"""Symmetric scores, and Chernoff's bound on the chance that an uninvolved recipient scores as high.

A carrier with bias `p` and measured value `v` adds `v (x - p) / sqrt(p (1 - p))` to the score of a
recipient whose bit is `x`. For someone whose copy had no part in the suspect, the bits are independent
coins that the values know nothing of. Their score then reaches `S` with chance at most
`exp(K(t) - t S)` for every `t > 0`, where `K` is the score's cumulant generating function. That holds
whatever the channel and however poor the measurements. `docs/tracing.md` has the derivation.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Generic, TypeVar

import numpy as np

from coremark_core.arrays import Columns, Floats, Mask

# The values of t that are tried. Each gives a true bound, and the best is within 0.4% of the least
# exponent. They are the same for every page, so that the K of several pages can be added. The
# negative ones bound the lower tail, which only `looks_merged` uses.
_UPWARD = 2.0 ** (np.arange(-72, 43) / 6)
TILTS = np.r_[_UPWARD, -_UPWARD]
MERGED_P = 1e-4  # the chance, at most, that a suspect made from one copy is said to look merged
_MERGED_RANKS = 10  # how many of the highest scores are examined for that
_VALUE_STEPS = 128  # from 0 to 1, in the table of K

_Row = TypeVar("_Row", bound=Hashable)


@dataclass(frozen=True)
class ScoreSums(Columns):
    """Recipients' scores on some carriers, a row for each, in a form that adds up over different pages."""

    total: Floats  # the score S
    variance: Floats  # of the score of an uninvolved recipient
    cumulants: Floats  # K at each of TILTS, in a column for each

    @property
    def z(self) -> Floats:
        """The scores in standard deviations of an uninvolved recipient's score."""
        return np.asarray(np.where(self.variance > 1e-12, self.total / self._deviation, 0.0))

    @cached_property
    def log_p(self) -> Floats:
        """The natural logarithm of Chernoff's bound for one comparison. It is 0 where nothing is shown."""
        return _least_exponent(self, _UPWARD)

    def threshold(self, log_p: float) -> Floats:
        """Return the z at which each row's bound would be this natural logarithm."""
        totals = (self.cumulants[:, : len(_UPWARD)] - log_p) / _UPWARD
        return np.asarray(totals.min(axis=1) / self._deviation)

    @property
    def _deviation(self) -> Floats:
        return np.asarray(np.sqrt(np.maximum(self.variance, 1e-12)))


def score(values: Floats, bias: Floats, bits: Mask) -> ScoreSums:
    """Score each row of `bits`, which has a column for each of the `values` and their `bias`.

    The values are cut to the range from -1 to 1. Each must belong to a different carrier: the same
    carrier seen twice is one coin, and counting it twice would break the bound.
    """
    values = np.clip(np.nan_to_num(np.asarray(values, float)), -1, 1)
    weights = values / np.sqrt(bias * (1 - bias))
    return ScoreSums(
        bits @ weights - bias @ weights,
        np.full(len(bits), values @ values),
        np.broadcast_to(_cumulants(values, bias), (len(bits), len(TILTS))),
    )


def looks_merged(sums: ScoreSums) -> bool:
    """Tell whether more than one of the scored copies has left a trace, even if none can be named.

    If one copy alone was used, any `k + 1` rows include `k` of uninvolved recipients, which are unlikely
    all to be far from zero. A negative score counts too: colluders who keep the rarest form of each
    carrier leave the opposite of their fingerprints.
    """
    rows = len(sums)
    either_way = _least_exponent(sums, TILTS) + math.log(2)
    return any(
        math.log(math.comb(rows, others)) + others * log_p <= math.log(MERGED_P / _MERGED_RANKS)
        for others, log_p in enumerate(np.sort(either_way)[1 : _MERGED_RANKS + 1], 1)
    )


class Pool(Generic[_Row]):
    """The scores of several different pages, added up for each recipient over the pages that they hold."""

    def __init__(self) -> None:
        self._rows: dict[_Row, int] = {}
        self._sums: Floats = np.zeros((0, 2 + len(TILTS)))

    def add(self, rows: Sequence[_Row], sums: ScoreSums) -> None:
        """Add one page, which must not have been added before. `rows` says whose each score is."""
        places = [self._rows.setdefault(row, len(self._rows)) for row in rows]
        if len(self._rows) > len(self._sums):
            self._sums = np.pad(self._sums, [(0, len(self._rows) - len(self._sums)), (0, 0)])
        # Indexing, not add.at: a recipient who is listed twice must still count once.
        self._sums[places] += np.column_stack([sums.total, sums.variance, sums.cumulants])

    def result(self) -> tuple[list[_Row], ScoreSums]:
        """Return everyone who holds any of the pages, and their scores."""
        sums = self._sums.copy()
        return list(self._rows), ScoreSums(sums[:, 0], sums[:, 1], sums[:, 2:])


def _least_exponent(sums: ScoreSums, tilts: Floats) -> Floats:
    exponents = sums.cumulants[:, : len(tilts)] - sums.total[:, None] * tilts
    return np.asarray(np.min(exponents, axis=1, initial=0.0))


def _cumulants(values: Floats, bias: Floats) -> Floats:
    """Return K at each of TILTS, or very slightly more.

    A carrier's part of K is convex in its value, so interpolating in a table can only raise it.
    """
    place = (values + 1) * _VALUE_STEPS
    below = np.minimum(place.astype(np.intp), 2 * _VALUE_STEPS - 1)
    total = np.zeros(len(TILTS))
    for p in np.unique(bias):
        rows, share = below[bias == p], (place - below)[bias == p]
        counts = np.bincount(np.r_[rows, rows + 1], np.r_[1 - share, share], 2 * _VALUE_STEPS + 1)
        total += counts @ _cumulant_table(float(p))
    return total


@lru_cache(maxsize=128)
def _cumulant_table(p: float) -> Floats:
    tilted = np.outer(np.linspace(-1, 1, 2 * _VALUE_STEPS + 1), TILTS) / math.sqrt(p * (1 - p))
    return np.maximum(np.logaddexp(math.log(p) + tilted * (1 - p), math.log1p(-p) - tilted * p), 0.0)
