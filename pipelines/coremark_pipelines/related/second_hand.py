"""Find which of the strokes that prove a recipient also went to others, on other pages of the archive.

All of this looks at the recipient's bits, so it may only ever take strokes out of the evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key, Recipient
from coremark_core.matching import Measurements
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.placements import Placement
from coremark_core.related.registering import phrase_at
from coremark_core.related.strokes import Bearing, bearing, evidence_weights
from coremark_pipelines.related.relations import Relations, Relative

AMPLE = 4.0  # powers of ten to spare, since the comparisons on a long file's other pages count too
FIRST_RELATIVES = 6  # are compared even if the strokes that no relative may have are proof enough
MINOR_SHARE = 0.35  # of the evidence; a page whose phrases in common make up less is not compared
DOUBTFUL_SHARE = 0.6  # and if they make up less than this, they count unless the strokes are found there
PAIRED_EVIDENCE = 0.5  # of the evidence in shared text must lie on carriers that both pages have
EXPLAINED_SHARE = 0.8  # of a placement's points lie on text that has been compared already


@dataclass
class SecondHand:
    """The strokes of one page that do not count against one recipient, and the reasons."""

    carriers: Mask  # for each of the page's
    bearing: list[str] = field(default_factory=list)  # ids of the pages on which the strokes were found
    unsure: list[str] = field(default_factory=list)  # and of those on which they cannot be ruled out
    recorded: list[str] = field(default_factory=list)  # places in the archive, from the table of quotations


class StrokeCheck:
    """A check of one recipient's strokes on one page, as one suspect shows them.

    `margin` tells by how many powers of ten the recipient is proved, or is not, without some carriers.
    """

    def __init__(
        self,
        relations: Relations,
        key: Key,
        recipient: Recipient,
        seen: Measurements,
        margin: Callable[[Mask], float],
    ) -> None:
        self._relations, self._margin = relations, margin
        count = len(relations.layout.places)
        bits, bias = page_fingerprints(key, relations.layout.page.page_id, [recipient], count)
        self._deviation = bits[0] - bias
        self._seen, self._shift, self._weights = np.zeros(count, bool), np.zeros(count), np.zeros(count)
        self._seen[seen.carrier], self._shift[seen.carrier] = True, seen.shift
        self._weights[seen.carrier] = evidence_weights(seen.shift, self._deviation[seen.carrier])

    def run(self, found: SecondHand, beside: Sequence[Relative]) -> None:
        """Add to `found` by comparing relatives, until the rest of them can no longer change the verdict.

        A relative that was not compared keeps all the strokes that it may show out of the evidence. So a
        letterhead that thousands of pages share costs nothing, as long as the body is proof enough.
        `beside` are pages that the suspect itself shows in the same place.
        """
        found.carriers |= self._relations.unsearched
        waiting = self._by_urgency(
            [each for each in self._relations.relatives if not self._minor(each.phrases)]
        )
        batch, waiting = [*waiting[:FIRST_RELATIVES], *beside], waiting[FIRST_RELATIVES:]
        while True:
            for relative, page in self._relations.opened(batch):
                if (
                    relative.page_id not in found.bearing
                    or (relative.presumed & self._seen & ~found.carriers).any()
                ):
                    self._compare(relative, page, found)
            waiting = [each for each in waiting if (each.presumed & self._seen & ~found.carriers).any()]
            at_worst = np.logical_or.reduce([found.carriers, *(each.presumed for each in waiting)])
            if not waiting or self._margin(at_worst) >= AMPLE or self._margin(found.carriers) < 0:
                found.carriers = at_worst & self._seen
                return
            size = 4 * max(len(batch), FIRST_RELATIVES)
            batch, waiting = waiting[:size], waiting[size:]

    def _compare(self, relative: Relative, page: CarrierLayout, found: SecondHand) -> None:
        """Add the seen carriers that a relative bears or may bear, in any place where it shows our text."""
        layout, phrases = self._relations.layout, {}
        compared = np.zeros(0, complex)  # places on the other page

        def at(number: int) -> tuple[Bearing, Mask]:
            nonlocal compared
            placement = relative.placements[number]
            if len(compared) and page.near(compared, 3, placement.theirs).mean() >= EXPLAINED_SHARE:
                return Bearing.CLEAR, self._seen  # the same words stand elsewhere on our page too
            state, shown, places = self._at(relative, page, number, placement)
            compared = np.r_[compared, places]
            return state, shown

        def note(state: Bearing, shown: Mask) -> None:
            if state is not Bearing.CLEAR and (shown & self._seen).any():
                found.carriers |= shown & self._seen
                (found.bearing if state is Bearing.BEARS else found.unsure).append(relative.page_id)

        for number, placement in enumerate(relative.placements):
            phrase = phrase_at(layout, page, placement)
            if phrase is None:
                note(*at(number))
            elif (phrase & self._seen).any():
                phrases[number] = phrase
        in_phrases = np.logical_or.reduce([np.zeros_like(self._seen), *phrases.values()])
        if (
            self._minor(in_phrases)
            or self._margin(found.carriers) < 0
            or self._margin(found.carriers | in_phrases) >= AMPLE
        ):
            return
        doubtful = np.zeros_like(self._seen)  # phrases that are too short to clear
        for number, phrase in phrases.items():
            state, shown = at(number)
            if state is Bearing.UNSURE and (shown & ~phrase).sum() <= phrase.sum() / 2:
                doubtful |= shown & self._seen
            else:
                note(state, shown)
        if doubtful.sum() >= DOUBTFUL_SHARE * self._seen.sum():
            note(Bearing.UNSURE, doubtful)

    def _minor(self, phrases: Mask | None) -> bool:
        """Tell whether all the phrases that one page shares with ours are a small part of the evidence.

        Any two pages share some phrases. A suspect that goes on with our words where the other page has
        different ones was not taken from that page.
        """
        return phrases is not None and bool(self._weights[phrases].sum() < MINOR_SHARE * self._weights.sum())

    def _at(
        self, relative: Relative, page: CarrierLayout, number: int, placement: Placement
    ) -> tuple[Bearing, Mask, Floats]:
        """Return what one placement bears, on which carriers, and where the compared text lies."""
        relations, by_carriers = self._relations, Bearing.UNSURE
        # Comparing the two pages' own carriers is a hundred times quicker than registering a picture.
        if (partners := relations.partners(relative, page, number)) is not None:
            places = page.places[partners.theirs]
            by_carriers = self._bearing(partners.ours, partners.shift)
            evidence = self._weights[relations.layout.near(placement.ours, 1)].sum()
            complete = self._weights[partners.ours].sum() >= PAIRED_EVIDENCE * evidence
            if by_carriers is Bearing.CLEAR and complete and page.near(places, 3, placement.theirs).all():
                return Bearing.CLEAR, self._seen, places
        reproduction = relations.reproduction(relative, page, number)
        if reproduction is None:
            return Bearing.CLEAR, self._seen, np.zeros(0, complex)
        state = (
            by_carriers
            if by_carriers is Bearing.BEARS
            else self._bearing(reproduction.carrier, reproduction.shift)
        )
        return state, reproduction.shown, reproduction.places

    def _bearing(self, carrier: Ints, shift: Floats) -> Bearing:
        rows = carrier[self._seen[carrier]]
        return bearing(
            shift[self._seen[carrier]], self._shift[rows], self._deviation[rows], self._weights[rows]
        )

    def _by_urgency(self, relatives: Sequence[Relative]) -> list[Relative]:
        """Put first the relatives that show much of what few others show: a quotation, not a letterhead."""
        crowd = sum((each.presumed for each in relatives), np.zeros(len(self._seen)))
        worth = np.where(self._seen, 1, 0.1) / np.maximum(crowd, 1)
        return sorted(relatives, key=lambda each: -worth[each.presumed].sum())
