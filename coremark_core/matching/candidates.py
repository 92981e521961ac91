"""From pairs of features that look alike to candidate pages: those on which the pairs agree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel
from coremark_core.matching.features import Features

MOST_CANDIDATES = 64  # for one suspect; each look-alike page among them is measured in full
FEWEST_PAIRS = 5  # that fit one affine map: three of them define it
NEAREST_SIGMAS, FARTHEST_SIGMAS = 3.0, 60.0  # nearer pairs show the same blob; further ones may be bent away
DISTANCE_NOISE = 0.015  # by how much noise alone makes one squared distance exceed another
TURN_SLACK = 0.3  # relative difference of two pairs' scale and rotation, taken together
# How far a pair may be from where it is expected: in sigmas, plus a share of its distance from the pair
# that is being tested. The first round knows only that pair's own rough scale and rotation.
_SLACKS = np.array([(1.0, 0.25), (0.8, 0.08), (0.7, 0.025)])
_STIFFNESS = 15.0  # sigmas squared: holds the map to the pair's own where all others lie along one line


@dataclass(frozen=True)
class Pairs(Columns):
    """Features of a suspect, each with one on a page. Places are complex numbers, x + iy.

    Near a pair, a step `z` on the page is the step `turn * z + shear * conj(z)` on the suspect. If the
    pair is `mirrored`, `z` is conjugated first.
    """

    feature: Ints  # which of the suspect's
    page: Floats  # in the reference picture, stretched to square pixels
    suspect: Floats
    turn: Floats
    shear: Floats
    sigma: Floats  # on the page
    distance: Floats  # between the descriptors, squared
    inverted: Mask
    mirrored: Mask

    @classmethod
    def of(cls, page: Features, suspect: Features, feature: Ints, distance: Floats, mirrored: Mask) -> Pairs:
        """Pair the rows of `page` with these of `suspect`."""
        angle = suspect.angle[feature] - np.where(mirrored, -page.angle, page.angle)
        turn = suspect.sigma[feature] / page.sigma * np.exp(1j * angle)
        seen = suspect.x[feature] + 1j * suspect.y[feature]
        inverted = suspect.dark[feature] != page.dark
        place, seen, turn = np.array([page.x + 1j * page.y, seen, turn], np.complex64)
        sigma = page.sigma.astype(np.float32)
        return cls(feature.astype(np.int32), place, seen, turn, 0 * turn, sigma, distance, inverted, mirrored)


@dataclass(frozen=True)
class Candidate:
    """A page that a suspect may show. It is small, and travels between workers."""

    page_id: str
    pairs: Pairs  # the best supported first


def vote(pairs: Pairs, page: Ints, page_ids: Sequence[str]) -> list[Candidate]:
    """Return a candidate for each page with pairs that agree. `page` indexes `page_ids`."""
    group = page * 4 + pairs.inverted * 2 + pairs.mirrored
    order = np.argsort(group, kind="stable")
    pairs, group = pairs.take(order), group[order]
    place = np.where(pairs.mirrored, pairs.page.conj(), pairs.page)
    bounds = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    support, turn, shear = _agreement(bounds, place, pairs.suspect, pairs.turn, pairs.sigma)
    pairs = replace(pairs, turn=turn, shear=shear)
    agreed = np.flatnonzero(support >= FEWEST_PAIRS)
    agreed = agreed[np.lexsort((-support[agreed], group[agreed]))]
    groups = np.split(agreed, np.flatnonzero(np.diff(group[agreed])) + 1)
    return [Candidate(page_ids[group[rows[0]] // 4], pairs.take(rows)) for rows in groups if len(rows) > 1]


def merge_candidates(lists: Iterable[Sequence[Candidate]]) -> list[Candidate]:
    """Return the best candidates of several searches for one suspect, best first, and each page once.

    A feature's vote is shared among the pages that have it, and the nearest get most. So among letters that
    differ in one line the one with that line comes first, and look-alikes do not crowd out a second page.
    """
    best: dict[str, Candidate] = {}
    for each in (candidate for candidates in lists for candidate in candidates):
        if each.page_id not in best or len(each.pairs) > len(best[each.page_id].pairs):
            best[each.page_id] = each
    if not best:
        return []
    found = sorted(best.values(), key=lambda each: each.page_id)
    feature = np.concatenate([each.pairs.feature for each in found])
    claim = np.exp(-np.concatenate([each.pairs.distance for each in found]).astype(float) / DISTANCE_NOISE)
    owner = np.repeat(np.arange(len(found)), [len(each.pairs) for each in found])
    # The root keeps a page with a thousand look-alikes ahead of one with a few chance pairs.
    votes = np.bincount(owner, np.sqrt(claim / np.bincount(feature, claim)[feature]))
    return [found[index] for index in np.argsort(-votes, kind="stable")[:MOST_CANDIDATES]]


@kernel
def _agreement(
    bounds: Ints, page: Floats, suspect: Floats, turns: Floats, sigma: Floats
) -> tuple[Ints, Floats, Floats]:
    """Fit an affine map around each pair to the others of its group. Return how many fit, and the map."""
    support, fitted, shears = np.zeros(len(page), np.int64), turns.copy(), np.zeros_like(turns)
    near = np.empty(len(page), np.int64)
    for group in range(len(bounds) - 1):
        for one in range(bounds[group], bounds[group + 1]):
            count, size, scale = 0, sigma[one], abs(turns[one])
            for other in range(bounds[group], bounds[group + 1]):
                apart = _squared(page[other] - page[one]) / size**2
                alike = _squared(turns[other] - turns[one]) < (TURN_SLACK * scale) ** 2
                if alike and NEAREST_SIGMAS**2 < apart < FARTHEST_SIGMAS**2:
                    near[count] = other
                    count += 1
            turn, shear = turns[one] + 0j, 0j
            for slack in _SLACKS:
                if count < FEWEST_PAIRS - 1:
                    break
                spread = _STIFFNESS * size**2
                support[one], skew, along, against = 1, 0j, spread * turns[one], 0j
                for other in near[:count]:
                    step, seen = page[other] - page[one], suspect[other] - suspect[one]
                    allowed = scale * (
                        slack[0] * max(size, sigma[other]) + slack[1] * np.sqrt(_squared(step))
                    )
                    if _squared(seen - turn * step - shear * np.conj(step)) < allowed**2:
                        support[one] += 1
                        spread, skew = spread + _squared(step), skew + step * step
                        along, against = along + seen * np.conj(step), against + seen * step
                determinant = spread**2 - _squared(skew)
                turn = (along * spread - against * np.conj(skew)) / determinant
                shear = (against * spread - along * skew) / determinant
            fitted[one], shears[one] = turn, shear
    return support, fitted, shears


@kernel
def _squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
