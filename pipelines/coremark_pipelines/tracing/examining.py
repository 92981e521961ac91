"""Learn all that one page of a suspect can tell, while its pixels are still at hand.

This is the costly part of a verdict. It is done page by page, so that many workers share a long file.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_core.blind.reader import Observation, decode, observe
from coremark_core.keys import Key
from coremark_core.matching import Candidate, Match, match_pages
from coremark_core.matching.pictures import shrink
from coremark_core.matching.reference import read_reference
from coremark_core.matching.versions import is_view
from coremark_core.related.annotations import fitting_copies
from coremark_core.related.look_alikes import carry_over, fits_as_well
from coremark_core.related.passages import overlap, shows_other_text
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.catalogs import Catalogs, Holder
from coremark_pipelines.tracing.proofs import HolderScores, Proof, Ranking, prove, score_holders, without
from coremark_pipelines.tracing.relatives import PHRASE_EXTENT, RelatedPages, Relative
from coremark_pipelines.tracing.shared_strokes import shared_strokes

PICTURE_PIXELS = 1100  # the longer side of a picture in the report: body text stays just legible
PICTURE_QUALITY = 60
OVERRULING_CARRIERS = 250  # half of what a mark id needs; a match of fewer may be just a shared letterhead
LOOK_ALIKE_SHARE = 0.5  # of a match's carriers that another page must seem to have, to be tried in its place
LOOK_ALIKE_BUDGET = 0.1  # of the catalog reader's, for the holders of the pages that were not matched
EXTENT_CARRIERS = 30  # twice those in one unit of extent: a page that shares less cannot have half of them

FilledCopy = tuple[str, int]  # the hash of a source, and a page of it


@dataclass(frozen=True)
class Tracer:
    """The keys, catalogs and thresholds of one scan.

    A file has one budget, `max_p`: the chance that any finding of it names someone whose copy it is not.
    The two readers have half each when both may run. Each spreads its part over its tests, and every
    `log10_p` is scaled to match, so that it can be compared with `max_p` itself.
    """

    keys: tuple[Key, ...]  # in the order of the catalogs, if there are any
    names: tuple[Mapping[int, str], ...]  # for each key, by mark id
    max_p: float
    catalog_share: float  # of a file's budget; the blind reader has the rest
    catalogs: Catalogs | None = None

    @cached_property
    def related(self) -> RelatedPages:
        """The relations between catalogued pages, which each worker keeps for itself."""
        assert self.catalogs is not None
        return RelatedPages(self.catalogs)

    def correction(self, comparisons: int, look_alikes: bool = False) -> float:
        """Return what the catalog reader adds to the `log10_p` of one among so many comparisons.

        The look-alikes have a part of the budget of their own, so that they need be counted only if tried.
        """
        share = self.catalog_share * (LOOK_ALIKE_BUDGET if look_alikes else 1 - LOOK_ALIKE_BUDGET)
        return math.log10(max(comparisons, 1) / share)

    def needed(self, comparisons: int, look_alikes: bool = False) -> float:
        """Return the `log10_p` that one among so many comparisons must reach."""
        return math.log10(self.max_p) - self.correction(comparisons, look_alikes)


@dataclass(frozen=True)
class Sighting:
    """One match, with what the suspect's pixels and the catalog say about it."""

    match: Match
    ranking: Ranking
    proofs: tuple[Proof, ...] = ()  # as if this page were the whole file, whose verdict can name no more
    among: int = 0  # if it is a look-alike of the page that was matched, the holders of all those
    partial: bool = False  # the suspect shows other text where the page has its own
    look_alikes: tuple[str, ...] = ()  # ids of the pages that have all the wording that the suspect shows
    filled: Mapping[FilledCopy | None, bool] = field(default_factory=dict)  # whether each fits; None is blank


@dataclass(frozen=True)
class PageReading:
    """All that is kept of a suspect page once its pixels are gone. It is pickled for a long file."""

    page: int  # from 1
    shape: tuple[int, ...] = (0, 0)
    sightings: tuple[Sighting, ...] = ()
    comparisons: int = 0  # of the matches' holders
    observations: tuple[Observation | None, ...] = ()  # for each key, if the blind reader was tried
    views: tuple[Match, ...] = ()  # that the suspect shows. One that it was captured from always fits it
    stray_id: int | None = None  # a mark id on a page of the catalog on which no holder was proved
    picture: bytes | None = None  # of the suspect, if there may be something to show
    error: str | None = None


def examine_page(
    tracer: Tracer, page: int, grey: Grey, matches: Sequence[Match], views: Sequence[Candidate] = ()
) -> PageReading:
    """Test the holders of a page's matches. If it has hardly any, and the scan allows it, look for a mark id.

    A page that matches is not read blind: a mark id can be transplanted, so the fingerprint overrules it.
    `views` are those that the search for the suspect has come across.
    """
    matched = sum(len(match.measurements) for match in matches if match.primary)
    tried = tracer.catalog_share < 1 and matched < OVERRULING_CARRIERS
    observations = tuple(observe(grey, key) for key in tracer.keys) if tried else ()
    reading = PageReading(page, grey.shape, observations=observations)
    if not matches and all(each is None for each in observations):
        return reading
    if views and tracer.catalogs:
        references = tracer.catalogs.references(each.page_id for each in views)
        kept = [each for each in views if each.page_id in references]
        reading = replace(reading, views=tuple(match_pages(grey, kept, references.__getitem__)))
    if matches:
        examination = _Examination(tracer, grey, matches, reading.views)
        reading = replace(reading, sightings=examination.finish(), comparisons=examination.comparisons)
    if matched >= OVERRULING_CARRIERS and not any(each.proofs for each in reading.sightings):
        reading = replace(reading, stray_id=_mark_id(tracer, grey))
    return replace(reading, picture=small_jpeg(grey))


def _mark_id(tracer: Tracer, grey: Grey) -> int | None:
    """Read a mark id that names nobody, but may show that the catalog lacks the copy."""
    seen = ((key, observe(grey, key)) for key in tracer.keys)
    read = (decode([each], key, tracer.max_p) for key, each in seen if each is not None)
    return next((each.mark_id for each in read if each is not None), None)


def small_jpeg(grey: Grey) -> bytes:
    """Return a picture as the report shows it."""
    # Halving is many times faster than any other ratio, so it does most of the shrinking.
    while max(grey.shape) >= 2 * PICTURE_PIXELS and min(grey.shape) > 1:
        grey = shrink(grey, 2, 2)
    factor = PICTURE_PIXELS / max(grey.shape)
    if factor < 1:
        size = [max(1, round(side * factor)) for side in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, PICTURE_QUALITY])[1].tobytes()


class _Examination:
    def __init__(self, tracer: Tracer, grey: Grey, matches: Sequence[Match], views: Sequence[Match]) -> None:
        self._grey, self._beside = grey, [*matches, *views]
        self._related, self._catalogs, self._matches = tracer.related, tracer.related.catalogs, matches
        self._matched = {match.page_id for match in matches}
        self._tracer, self._given = tracer, self._catalogs.holders(self._matched)
        self.comparisons = sum(len(self._given[match.page_id]) for match in matches)

    def finish(self) -> tuple[Sighting, ...]:
        """Return a sighting of each match, and of each look-alike on which someone is proved."""
        sightings = [self._tested(match, self._test(match)) for match in self._matches]
        for place, match in enumerate(self._matches):
            explained = any(self._stands(each) and overlap(match, each.match) for each in sightings)
            if match.primary and len(match.measurements) and not explained:
                as_well, proving = self._try_look_alikes(match)
                sightings[place] = replace(sightings[place], look_alikes=as_well)
                sightings += proving
        shown = {each.match.page_id for each in sightings if each.match.primary or each.proofs}
        forms = self._catalogs.annotations_of(shown)
        return tuple(
            self._compared(each, forms) if each.match.primary or each.proofs else each for each in sightings
        )

    def _look_alikes(self, match: Match) -> list[Relative]:
        seen = match.measurements.carrier
        least = min(len(seen) / EXTENT_CARRIERS, PHRASE_EXTENT)
        return [
            each
            for each in self._related.of(match.page_id).all_relatives
            if each.extent >= least
            and not is_view(each.page_id)
            and (each.presumed if each.phrases is None else each.phrases)[seen].mean() >= LOOK_ALIKE_SHARE
        ]

    def _try_look_alikes(self, match: Match) -> tuple[tuple[str, ...], list[Sighting]]:
        """Score each look-alike's holders. Return those that fit as well, and those that prove someone."""
        relations, relatives = self._related.of(match.page_id), self._look_alikes(match)
        others = {each.page_id for each in relatives} - self._matched
        self._given |= self._catalogs.holders(others)
        among, as_well, proving = sum(len(self._given[each]) for each in others), [], []
        for relative, page in relations.opened(relatives):
            partners = relations.all_partners(relative, page)
            if partners is None:
                continue
            if fits_as_well(match, partners):
                as_well.append(relative.page_id)
            if relative.page_id in others:
                carried = carry_over(match, partners, page)
                if (test := self._test(carried)).proved(self._needed(among)):
                    proving.append((carried, test))
        return tuple(as_well), [self._tested(*each, among) for each in proving]

    def _needed(self, among: int) -> float:
        return self._tracer.needed(among or self.comparisons, look_alikes=bool(among))

    def _test(self, match: Match) -> HolderScores:
        return score_holders(self._catalogs, [match], self._given)

    def _tested(self, match: Match, test: HolderScores, among: int = 0) -> Sighting:
        needed = self._needed(among)
        proofs = tuple(self._proof(match, test, holder, needed) for holder in test.proved(needed))
        return Sighting(match, test.ranking(), proofs, among)

    def _proof(self, match: Match, test: HolderScores, holder: Holder, needed: float) -> Proof:
        def margin(left_out: Mask) -> float:
            rest = score_holders(self._catalogs, [without(match, left_out)], {match.page_id: [holder]})
            return needed - rest.log10_p(holder)

        shared = shared_strokes(self._related, match, holder, self._beside, margin)
        given = {match.page_id: self._given[match.page_id]}
        return prove(self._catalogs, [match], given, test, holder, [shared])

    def _stands(self, sighting: Sighting) -> bool:
        """Tell whether a holder's own strokes explain a match, so that no look-alike need be tried."""
        return any(proof.log10_p_own <= self._needed(sighting.among) for proof in sighting.proofs)

    def _compared(self, sighting: Sighting, forms: Sequence[Row]) -> Sighting:
        """Add which filled copies of a form the suspect fits, and whether it shows only a passage."""
        match, filled = sighting.match, {}
        if rows := [row for row in forms if row["page_id"] == match.page_id]:
            fits = fitting_copies(self._grey, match, [None, *(row["patches"] for row in rows)])
            copies = [None, *((row["source_sha256"], row["page"]) for row in rows)]
            filled = dict(zip(copies, np.asarray(fits).tolist(), strict=True))
        # The catalog's picture of a form shows the values of one copy only.
        other_copy = any(filled.values()) and not all(filled.values())
        page = read_reference(self._catalogs.reference(match.page_id))
        return replace(
            sighting, filled=filled, partial=not other_copy and shows_other_text(self._grey, match, page)
        )
