"""From pairs of features that look alike to candidate pages: those on which the pairs agree."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel
from coremark_core.matching.features import Features

MOST_CANDIDATES = 64  # for one suspect; each look-alike page among them is measured in full
FEWEST_PAIRS = 3  # that agree with each other
SLACK_SIGMAS = 1.5  # how far a pair may be from where another one puts it,
SLACK_SHARE = 0.22  # plus this share of their distance, for perspective and for their own errors
NEAREST_SIGMAS, FARTHEST_SIGMAS = 3.0, 90.0  # nearer pairs show the same words; further ones may be bent
TURN_SLACK = 0.3  # relative difference of two pairs' scale and rotation, taken together


@dataclass(frozen=True)
class Pairs(Columns):
    """Features of a suspect, each with one on a page. Places are complex numbers, x + iy.

    Near a pair, a step on the page times `turn` is the step on the suspect. If the pair is `mirrored`,
    the page's step is conjugated first.
    """

    feature: Ints  # which of the suspect's
    page: Floats  # in the reference picture, stretched to square pixels
    suspect: Floats
    turn: Floats
    sigma: Floats  # on the page
    distance: Floats  # between the descriptors, squared
    inverted: Mask
    mirrored: Mask

    @classmethod
    def of(cls, page: Features, suspect: Features, feature: Ints, pose: Ints, distance: Floats) -> Pairs:
        """Pair the rows of `page` with these of `suspect`. A pose is 1 for a half turn, plus 2 for a mirror."""
        mirrored = pose >= 2
        angle = suspect.angle[feature] + np.pi * pose - np.where(mirrored, -page.angle, page.angle)
        turn = suspect.sigma[feature] / page.sigma * np.exp(1j * angle)
        seen = (suspect.x[feature] + 1j * suspect.y[feature]).astype(complex)
        inverted = suspect.dark[feature] != page.dark
        return cls(feature, page.x + 1j * page.y, seen, turn, page.sigma, distance, inverted, mirrored)


@dataclass(frozen=True)
class Candidate:
    """A page that a suspect may show. It is small, and travels between workers."""

    page_id: str
    pairs: Pairs  # the best supported first


def vote(pairs: Pairs, page: Ints, page_ids: Sequence[str]) -> list[Candidate]:
    """Return a candidate for each page with pairs that agree. `page` gives each pair's place in `page_ids`."""
    group = page * 4 + pairs.inverted * 2 + pairs.mirrored
    order = np.lexsort((pairs.turn.real, group))
    pairs, group = pairs.take(order), group[order]
    place = np.where(pairs.mirrored, pairs.page.conj(), pairs.page)
    support = _support(group, place, pairs.suspect, pairs.turn, pairs.sigma)
    agreed = np.flatnonzero(support >= FEWEST_PAIRS - 1)
    agreed = agreed[np.lexsort((pairs.distance[agreed], -support[agreed], group[agreed]))]
    found = []
    for rows in np.split(agreed, np.flatnonzero(np.diff(group[agreed])) + 1):
        rows = rows[support[rows] >= support[rows[:1]].sum() / 8]
        if len(rows) >= FEWEST_PAIRS:
            found.append(Candidate(page_ids[group[rows[0]] // 4], pairs.take(rows)))
    return found


def merge_candidates(lists: Iterable[Sequence[Candidate]]) -> list[Candidate]:
    """Return the best candidates of several searches for one suspect, best first, and each page once.

    A feature's vote is shared among the pages that have it. So among letters that differ in one line the
    one with that line comes first, and many look-alikes do not crowd out a second page.
    """
    best: dict[str, Candidate] = {}
    for each in (candidate for candidates in lists for candidate in candidates):
        if each.page_id not in best or len(each.pairs) > len(best[each.page_id].pairs):
            best[each.page_id] = each
    if not best:
        return []
    found = sorted(best.values(), key=lambda each: each.page_id)
    features = [np.unique(each.pairs.feature) for each in found]
    holders = np.bincount(np.concatenate(features))
    votes = np.array([(holders[each] ** -0.5).sum() for each in features])
    return [found[index] for index in np.argsort(-votes, kind="stable")[:MOST_CANDIDATES]]


@kernel
def _support(group: Ints, page: Floats, suspect: Floats, turn: Floats, sigma: Floats) -> Ints:
    """Count the pairs that agree with each. They are sorted by group, and then by `turn.real`."""
    support = np.zeros(len(group), np.int64)
    for one in range(len(group)):
        slack = TURN_SLACK * abs(turn[one])
        for other in range(one + 1, len(group)):
            change = turn[other] - turn[one]
            if group[other] != group[one] or change.real > slack:
                break
            if change.real**2 + change.imag**2 > slack**2:
                continue
            step, size = page[other] - page[one], max(sigma[one], sigma[other])
            apart = np.sqrt(step.real**2 + step.imag**2)
            if NEAREST_SIGMAS * size < apart < FARTHEST_SIGMAS * size:
                miss = (suspect[other] - suspect[one]) / (turn[one] + change / 2) - step
                if miss.real**2 + miss.imag**2 < (SLACK_SIGMAS * size + SLACK_SHARE * apart) ** 2:
                    support[one] += 1
                    support[other] += 1
    return support
