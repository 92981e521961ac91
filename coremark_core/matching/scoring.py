"""Score recipients against measurements, with a bound on the chance of naming an innocent one.

For someone whose copy it is not, the fingerprint's bits are fair coins that the measurements `v` know
nothing of. By Hoeffding's inequality their score `z = Σ v·bit / ‖v‖` then reaches any value with chance
at most `exp(-z²/2)`, whatever the channel and however poor the measurements. So nothing that makes,
weighs or chooses measurements may look at a recipient's bits.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coremark_core.arrays import Floats, Ints
from coremark_core.keys import Key, Recipient, fingerprint

if TYPE_CHECKING:
    from coremark_core.matching.matches import Match

_BLOCK = 256  # recipients whose fingerprints are in memory at once


@dataclass(frozen=True)
class PageMeasurement:
    """What scoring needs of a match."""

    page: int  # of the suspect file
    page_id: str
    carrier: Ints
    value: Floats
    primary: bool = True  # only these are pooled

    @classmethod
    def of(cls, page: int, match: Match) -> PageMeasurement:
        """Return the sighting of a match on one page of a suspect file."""
        return cls(page, match.page_id, match.measurements.carrier, match.measurements.value, match.primary)


@dataclass(frozen=True)
class Scores:
    """One test of everyone who was given the page or pages."""

    sighting: int | None  # which one was tested; None for the pooled test
    recipients: Sequence[Recipient]
    z: Floats
    log10_p: Floats  # bounds the chance that any innocent recipient scores as high in any test of the file
    comparisons: int  # recipients in all of the file's tests together

    def named(self, max_p: float) -> list[int]:
        """Return the rows of those who are proved, the strongest first."""
        rows = np.flatnonzero((self.log10_p <= math.log10(max_p)) & (self.z > 0))
        return [int(row) for row in rows[np.argsort(-self.z[rows], kind="stable")]]


def score_recipients(
    key: Key,
    sightings: Sequence[PageMeasurement],
    given: Mapping[str, Sequence[Recipient]],
    share: float = 1.0,
) -> list[Scores]:
    """Return a test for each of a suspect file's sightings, then a pooled one if several are primary.

    `given` lists the recipients of each page id. `share` is the part of the file's budget that these
    tests may spend; `log10_p` is scaled by it, and so compares with the whole budget.
    """
    of_page: dict[str, list[int]] = defaultdict(list)
    for index, sighting in enumerate(sightings):
        of_page[sighting.page_id].append(index)
    pooling = sum(sighting.primary for sighting in sightings) > 1
    tests: dict[int | None, tuple[Sequence[Recipient], Floats]] = {}
    pool = _Pool()
    for page_id, indices in of_page.items():
        recipients = given.get(page_id, ())
        values = _values([sightings[index] for index in indices])
        sums = _sums(key, page_id, recipients, values)
        for row, index in enumerate(indices):
            tests[index] = recipients, _ratio(sums[:, row], np.sum(values[row] ** 2))
        # Two sightings of one bit are one coin, so they are added before the norm is taken.
        primary = np.array([sightings[index].primary for index in indices])
        if pooling and primary.any():
            weight = 1 / math.sqrt(primary.sum())
            pool.add(
                recipients, weight * sums[:, primary].sum(1), np.sum((weight * values[primary].sum(0)) ** 2)
            )
    order: list[int | None] = [*range(len(sightings))]
    if pooling:
        order.append(None)
        tests[None] = pool.scores()
    comparisons = sum(len(recipients) for recipients, _ in tests.values())
    counted = math.log10(max(comparisons, 1) / share)
    return [Scores(index, *tests[index], _log10_p(tests[index][1], counted), comparisons) for index in order]


class _Pool:
    """Each recipient's sum and squared norm, over the pages that they were given."""

    def __init__(self) -> None:
        self._rows: dict[Recipient, int] = {}
        self._totals: Floats = np.zeros((0, 2))

    def add(self, recipients: Iterable[Recipient], sums: Floats, energy: float) -> None:
        rows = [self._rows.setdefault(recipient, len(self._rows)) for recipient in recipients]
        self._totals = np.pad(self._totals, [(0, len(self._rows) - len(self._totals)), (0, 0)])
        # Indexing, not add.at: a recipient who is listed twice must still count once.
        self._totals[rows] += np.column_stack([sums, np.full(len(sums), energy)])

    def scores(self) -> tuple[Sequence[Recipient], Floats]:
        return list(self._rows), _ratio(self._totals[:, 0], self._totals[:, 1])


def _values(sightings: Sequence[PageMeasurement]) -> Floats:
    """Return a row for each sighting of one page, with a column for each bit."""
    bits = max(int(sighting.carrier.max(initial=-1)) for sighting in sightings) + 1
    return np.array([np.bincount(each.carrier, np.nan_to_num(each.value), bits) for each in sightings], float)


def _sums(key: Key, page_id: str, recipients: Sequence[Recipient], values: Floats) -> Floats:
    """Return Σ v·bit, with a row for each recipient and a column for each row of `values`."""
    sums = np.zeros((len(recipients), len(values)))
    for first in range(0, len(recipients), _BLOCK):
        block = recipients[first : first + _BLOCK]
        bits = np.array([fingerprint(key, page_id, recipient, values.shape[1]) for recipient in block], float)
        sums[first : first + _BLOCK] = 2 * (bits @ values.T) - values.sum(1)
    return sums


def _ratio(sums: Floats, energy: Floats | float) -> Floats:
    return np.asarray(np.where(np.asarray(energy) > 1e-12, sums / np.sqrt(np.maximum(energy, 1e-12)), 0.0))


def _log10_p(z: Floats, counted: float) -> Floats:
    return np.asarray(np.minimum(counted - np.maximum(z, 0) ** 2 / (2 * math.log(10)), 0))
