"""Compare one other page with the strokes that prove one recipient on ours."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key, Recipient
from coremark_core.matching import Measurements
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.registering import Reproduction, phrase_at
from coremark_core.related.strokes import Bearing, bearing, evidence_weights
from coremark_pipelines.related.relations import PASSAGE_EXTENT, Relations, Relative

PAIRED_EVIDENCE = 0.5  # of the evidence in shared text must lie on carriers that both pages have
EXPLAINED_SHARE = 0.8  # of a placement's points lie on text that has been compared already


class Evidence:
    """What one suspect shows of one recipient's strokes. The arrays have an entry for each carrier."""

    def __init__(self, relations: Relations, key: Key, recipient: Recipient, seen: Measurements) -> None:
        count = len(relations.layout.places)
        bits, bias = page_fingerprints(key, relations.layout.page.page_id, [recipient], count)
        self._deviation = bits[0] - bias
        self.seen, self._shift, self.weights = np.zeros(count, bool), np.zeros(count), np.zeros(count)
        self.seen[seen.carrier], self._shift[seen.carrier] = True, seen.shift
        self.weights[seen.carrier] = evidence_weights(seen.shift, self._deviation[seen.carrier])

    def on(self, carrier: Ints, shift: Floats, legible: bool = False) -> Bearing:
        """Tell whether another page, on which these carriers have these shifts, bears the same strokes."""
        rows = carrier[self.seen[carrier]]
        return bearing(
            shift[self.seen[carrier]], self._shift[rows], self._deviation[rows], self.weights[rows], legible
        )


class PageComparison:
    """The comparison with one relative: first the passages that it shares, and then perhaps the phrases."""

    def __init__(self, relations: Relations, relative: Relative, evidence: Evidence) -> None:
        self.relative, self._relations, self._evidence = relative, relations, evidence
        self._compared = np.zeros(0, complex)  # places on the other page
        self._phrases: dict[int, Mask] | None = None  # by placement

    @property
    def phrases(self) -> Mask:
        """Our carriers in the phrases that are left to compare."""
        nothing = np.zeros_like(self._evidence.seen)
        if self._phrases is None:
            return nothing if self.relative.phrases is None else self.relative.phrases
        return np.asarray(np.logical_or.reduce([nothing, *self._phrases.values()]))

    def passages(self, page: CarrierLayout) -> Iterator[tuple[Bearing, Mask]]:
        """Yield what the relative bears wherever it shares more than a phrase, and on which carriers."""
        self._phrases, shown = {}, False
        for number, placement in enumerate(self.relative.placements):
            if (phrase := phrase_at(self._relations.layout, page, placement)) is not None:
                self._phrases[number] = phrase
            elif found := self._at(page, number):
                shown = True
                yield found[0], found[1].shown
        # The index found much that none of the placements explains. The page may be bent or badly stretched.
        if (
            not shown
            and self.relative.extent >= PASSAGE_EXTENT
            and (whole := self._relations.searched_in(page))
        ):
            yield (
                self._evidence.on(whole.carrier, whole.shift, not self._is_small()),
                whole.shown | self.relative.presumed,
            )

    def in_phrases(self, page: CarrierLayout) -> Iterator[tuple[Bearing, Mask, bool]]:
        """Yield the same for the phrases. Those too short to tell come last, together, and flagged."""
        if self._phrases is None:
            yield from ((*each, False) for each in self.passages(page))
        short = []
        for number, phrase in (self._phrases or {}).items():
            if (phrase & self._evidence.seen).any() and (found := self._at(page, number)):
                state, part = found
                if state is Bearing.UNSURE and (part.shown & ~phrase).sum() <= phrase.sum() / 2:
                    short.append(part)
                else:
                    yield state, part.shown, False
        if short:
            carrier, first = np.unique(np.concatenate([each.carrier for each in short]), return_index=True)
            shift = np.concatenate([each.shift for each in short])[first]
            legible, measured = all(each.legible for each in short), all(len(each.carrier) for each in short)
            state = self._evidence.on(carrier, shift, legible)
            state = Bearing.UNSURE if state is Bearing.CLEAR and not measured else state
            yield state, np.logical_or.reduce([each.shown for each in short]), state is Bearing.UNSURE

    def _is_small(self) -> bool:
        return any(each.is_small(self._relations.layout) for each in self.relative.placements)

    def _at(self, page: CarrierLayout, number: int) -> tuple[Bearing, Reproduction] | None:
        """Return what one placement bears and what it shows, or None if it shows nothing new of ours."""
        relations, evidence, placement = self._relations, self._evidence, self.relative.placements[number]
        if len(self._compared) and page.near(self._compared, 3, placement.theirs).mean() >= EXPLAINED_SHARE:
            return None  # the same words stand elsewhere on our page too
        bears = None
        # Comparing the two pages' own carriers is much quicker than registering a picture.
        if (partners := relations.partners(self.relative, page, number)) is not None:
            places, state = page.places[partners.theirs], evidence.on(partners.ours, partners.shift)
            shared = relations.layout.near(placement.ours, 1)
            complete = (
                evidence.weights[partners.ours].sum() >= PAIRED_EVIDENCE * evidence.weights[shared].sum()
            )
            paired = Reproduction(
                self.relative.presumed, partners.ours, partners.shift, places, legible=False
            )
            if state is Bearing.CLEAR and complete and page.near(places, 3, placement.theirs).all():
                self._compared = np.r_[self._compared, places]
                return state, paired
            bears = (state, paired) if state is Bearing.BEARS else None
        if (found := relations.reproduction(self.relative, page, number)) is None:
            return bears
        self._compared = np.r_[self._compared, found.places]
        return Bearing.BEARS if bears else evidence.on(found.carrier, found.shift, found.legible), found
