"""Score the holders of the pages that a suspect shows, with and without the strokes that others have too."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from coremark_core.arrays import Floats, Mask
from coremark_core.matching import Match, PageMeasurement
from coremark_core.matching.bound import Pool, ScoreSums, looks_merged
from coremark_core.matching.scoring import carrier_values, page_fingerprints, score_page
from coremark_core.related.strokes import DOUBT_Z, has_second_fingerprint
from coremark_pipelines.tracing.catalogs import Catalogs, Holder
from coremark_pipelines.tracing.shared_strokes import SharedStrokes

OPEN_PAGES = 64  # of a pool, whose showings are still being averaged; a film comes back to a page soon

Holders = Mapping[str, Sequence[Holder]]  # by page id


@dataclass(frozen=True)
class Ranking:
    """What a finding keeps of one test of everyone who holds a page."""

    z: Floats  # the highest first
    best: ScoreSums  # of whoever scored highest, if the page has any holder
    merged: bool  # the suspect looks merged from several of their copies


@dataclass(frozen=True)
class HolderScores:
    """Everyone's scores on some strokes."""

    holders: Sequence[Holder]
    sums: ScoreSums

    def proved(self, log10_needed: float) -> list[Holder]:
        """Return those whose bound for one comparison is this low, the strongest first."""
        z = self.sums.z
        rows = np.flatnonzero((self.sums.log_p <= log10_needed * math.log(10)) & (z > 0))
        return [self.holders[row] for row in rows[np.argsort(-z[rows], kind="stable")]]

    def log10_p(self, holder: Holder) -> float:
        """Return a holder's bound for one comparison."""
        return float(self.sums.log_p[self.holders.index(holder)]) / math.log(10)

    def ranking(self) -> Ranking:
        order = np.argsort(-self.sums.z)
        return Ranking(self.sums.z[order], self.sums.take(order[:1]), looks_merged(self.sums))


@dataclass(frozen=True)
class Proof:
    """What some matches show of one holder. The bounds are for one comparison, and named as in `Evidence`."""

    holder: Holder
    log10_p: float
    log10_p_unshared: float
    log10_p_own: float
    z: float  # on the holder's own strokes, like `ranking`
    ranking: Ranking
    shared: tuple[SharedStrokes, ...]  # for each match
    second_fingerprint: bool


class ScorePool:
    """Adds up the matches of any number of pages, in bounded memory.

    A page has one set of bits, so its showings are averaged and scored once. One that comes again long after
    it was scored is passed over, which depends on no recipient.
    """

    def __init__(self, catalogs: Catalogs) -> None:
        self._catalogs = catalogs
        self._pool: Pool[Holder] = Pool()
        self._open: OrderedDict[str, tuple[Sequence[Holder], list[PageMeasurement]]] = OrderedDict()
        self._scored: set[str] = set()

    def add(self, match: Match, holders: Sequence[Holder]) -> None:
        if match.page_id not in self._scored:
            self._open.setdefault(match.page_id, (holders, []))[1].append(PageMeasurement.of(1, match))
            self._open.move_to_end(match.page_id)
        if len(self._open) > OPEN_PAGES:
            self._score_oldest()

    def result(self) -> HolderScores:
        while self._open:
            self._score_oldest()
        return HolderScores(*self._pool.result())

    def _score_oldest(self) -> None:
        page_id, (holders, showings) = self._open.popitem(last=False)
        self._scored.add(page_id)
        values = [carrier_values(showings)]
        for number, group in groupby(holders, lambda each: each.catalog):
            some = list(group)
            self._pool.add(some, score_page(self._catalogs.members[number].key, page_id, some, values)[0])


def score_holders(catalogs: Catalogs, matches: Sequence[Match], given: Holders) -> HolderScores:
    """Score everyone who holds any of the pages, on these matches together."""
    pool = ScorePool(catalogs)
    for match in matches:
        pool.add(match, given[match.page_id])
    return pool.result()


def without(match: Match, carriers: Mask) -> Match:
    """Return a match that lacks the measurements of these carriers."""
    return replace(match, measurements=match.measurements.take(~carriers[match.measurements.carrier]))


def prove(
    catalogs: Catalogs,
    matches: Sequence[Match],
    given: Holders,
    test: HolderScores,
    holder: Holder,
    shared: Sequence[SharedStrokes],
) -> Proof:
    """Score a holder who has passed `test` again, without the strokes that they may have passed on."""

    def retested(left_out: Sequence[Mask], among: Holders) -> HolderScores:
        if not any(each.any() for each in left_out):
            return test
        return score_holders(
            catalogs, [without(*each) for each in zip(matches, left_out, strict=True)], among
        )

    unshared = retested([each.found for each in shared], dict.fromkeys(given, (holder,)))
    own = retested([each.left_out for each in shared], given)
    # Two colluders' copies look like one copy that was marked twice. But then the catalog knows both.
    alone = np.count_nonzero(abs(test.sums.z) >= 2 * DOUBT_Z) == 1 or not looks_merged(test.sums)
    return Proof(
        holder,
        test.log10_p(holder),
        unshared.log10_p(holder),
        own.log10_p(holder),
        float(own.sums.z[own.holders.index(holder)]),
        own.ranking(),
        tuple(shared),
        alone and any(_marked_again(catalogs, *each, holder) for each in zip(matches, shared, strict=True)),
    )


def _marked_again(catalogs: Catalogs, match: Match, shared: SharedStrokes, holder: Holder) -> bool:
    seen = without(match, shared.left_out).measurements
    bits, _ = page_fingerprints(catalogs.key_of(holder), match.page_id, [holder], match.carrier_count)
    return has_second_fingerprint(seen.shift, bits[0][seen.carrier])
