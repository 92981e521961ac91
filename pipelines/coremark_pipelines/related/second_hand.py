"""Find which of the strokes that prove a recipient also went to others, on other pages of the archive.

All of this looks at the recipient's bits, so it may only ever take strokes out of the evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key, Recipient
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.placements import Placement
from coremark_core.related.strokes import Bearing, bearing, evidence_weights
from coremark_pipelines.related.relations import Relations, Relative

FIRST_RELATIVES = 6  # are compared even if the strokes that no relative may have are proof enough
EXPLAINED_SHARE = 0.8  # of a placement's points lie on text that has been compared already


@dataclass
class SecondHand:
    """The strokes of one page that do not count against one recipient, and the reasons."""

    carriers: Mask  # for each of the page's
    bearing: list[str] = field(default_factory=list)  # ids of the pages on which the strokes were found
    unsure: list[str] = field(default_factory=list)  # and of those on which they cannot be ruled out
    recorded: list[str] = field(default_factory=list)  # places in the archive, from the table of quotations


class StrokeCheck:
    """A check of one recipient's strokes on one page, as one suspect shows them."""

    def __init__(
        self, relations: Relations, key: Key, recipient: Recipient, carrier: Ints, shift: Floats
    ) -> None:
        self._relations = relations
        count = len(relations.layout.places)
        bits, bias = page_fingerprints(key, relations.layout.page.page_id, [recipient], count)
        self._deviation = bits[0] - bias
        self._seen, self._shift, self._weights = np.zeros(count, bool), np.zeros(count), np.zeros(count)
        self._seen[carrier], self._shift[carrier] = True, shift
        self._weights[carrier] = evidence_weights(shift, self._deviation[carrier])

    def run(self, found: SecondHand, beside: Sequence[Relative], enough: Callable[[Mask], bool]) -> None:
        """Add to `found` by comparing relatives, until the proof is `enough` without the doubtful carriers.

        A relative that was not compared keeps all the strokes that it may show out of the evidence. So a
        letterhead that thousands of pages share costs nothing, as long as the body is proof enough.
        `beside` are pages that the suspect itself shows in the same place, and are always compared.
        """
        found.carriers |= self._relations.unsearched
        waiting = self._by_urgency(self._relations.relatives)
        batch, waiting = [*beside, *waiting[:FIRST_RELATIVES]], waiting[FIRST_RELATIVES:]
        while True:
            for relative, page in self._relations.opened(batch):
                for state, carriers in self.compare(relative, page):
                    found.carriers |= carriers
                    (found.bearing if state is Bearing.BEARS else found.unsure).append(relative.page_id)
            waiting = [each for each in waiting if (each.presumed & self._seen & ~found.carriers).any()]
            at_worst = np.logical_or.reduce([found.carriers, *(each.presumed for each in waiting)])
            if not waiting or enough(at_worst):
                found.carriers = at_worst & self._seen
                return
            size = 4 * max(len(batch), FIRST_RELATIVES)
            batch, waiting = waiting[:size], waiting[size:]

    def compare(self, relative: Relative, page: CarrierLayout) -> Iterator[tuple[Bearing, Mask]]:
        """Yield the seen carriers that a relative bears or may bear, for each place where it shows ours."""
        compared = np.zeros(0, complex)  # places on the other page
        for number, placement in enumerate(relative.placements):
            if len(compared) and page.near(compared, 3, placement.theirs).mean() >= EXPLAINED_SHARE:
                continue  # the same words stand elsewhere on our page too
            state, shown, places = self._at(relative, page, number, placement)
            compared = np.r_[compared, places]
            if state is not Bearing.CLEAR and (shown & self._seen).any():
                yield state, shown & self._seen

    def _at(
        self, relative: Relative, page: CarrierLayout, number: int, placement: Placement
    ) -> tuple[Bearing, Mask, Floats]:
        """Return what one placement bears, on which carriers, and where the compared text lies."""
        relations, by_carriers = self._relations, Bearing.UNSURE
        # Comparing the two pages' own carriers is a hundred times quicker than registering a picture.
        if (partners := relations.partners(relative, page, number)) is not None:
            places = page.places[partners.theirs]
            by_carriers = self._bearing(partners.ours, partners.shift)
            if by_carriers is Bearing.CLEAR and page.near(places, 3, placement.theirs).all():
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
