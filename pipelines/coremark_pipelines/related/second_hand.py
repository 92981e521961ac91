"""Find which of the strokes that prove a recipient also went to others, on other pages of the archive.

All of this looks at the recipient's bits, so it may only ever take strokes out of the evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Mask
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.strokes import Bearing
from coremark_pipelines.related.comparing import Evidence, PageComparison
from coremark_pipelines.related.relations import PHRASE_EXTENT, Relations, Relative

AMPLE = 4.0  # powers of ten to spare, since the comparisons on a long file's other pages count too
FIRST_RELATIVES = 6  # are compared even if the strokes that no relative may have are proof enough
MINOR_SHARE = 0.35  # of the evidence; a page whose phrases in common make up less is not compared
DOUBTFUL_SHARE = 0.6  # and if they make up less than this, they count unless the strokes are found there


@dataclass
class SecondHand:
    """The strokes of one page that do not count against one recipient, and the reasons."""

    carriers: Mask  # for each of the page's
    bearing: list[str] = field(default_factory=list)  # ids of the pages on which the strokes were found
    unsure: list[str] = field(default_factory=list)  # and of those on which they cannot be ruled out
    recorded: list[str] = field(default_factory=list)  # places in the archive, from the table of quotations


class StrokeCheck:
    """A check of one recipient's strokes on one page, which adds what it finds to `found`.

    `margin` tells by how many powers of ten the recipient is proved, or is not, without some carriers.
    Relatives are compared only while that can change the verdict. One that is not compared keeps all the
    strokes that it may show out of the evidence. So a letterhead that thousands of pages share costs
    nothing, as long as the body is proof enough.
    """

    def __init__(
        self, relations: Relations, evidence: Evidence, margin: Callable[[Mask], float], found: SecondHand
    ) -> None:
        self._relations, self._evidence, self._margin, self._found = relations, evidence, margin, found

    def run(self, relatives: Sequence[Relative], beside: Sequence[Relative]) -> None:
        """Check these relatives, and the pages that the suspect itself shows `beside` ours."""
        self._found.carriers |= self._relations.unsearched
        listed, neighbours = (
            [PageComparison(self._relations, each, self._evidence) for each in group]
            for group in (relatives, beside)
        )
        # Of a poor picture the index finds only bits, so the largest of the rest are looked at too.
        rest = [each for each in listed if each.relative.phrases is not None]
        rest = [each for each in rest if each.relative.extent >= PHRASE_EXTENT]
        largest = sorted(rest, key=lambda each: -each.relative.extent)[:FIRST_RELATIVES]
        self._check_passages(
            [each for each in listed if each.relative.phrases is None], [*largest, *neighbours]
        )
        self._check_phrases([*listed, *neighbours])
        self._found.carriers &= self._evidence.seen

    def _check_passages(self, listed: Sequence[PageComparison], always: Sequence[PageComparison]) -> None:
        found, waiting = self._found, self._by_urgency(listed)
        batch, waiting = [*waiting[:FIRST_RELATIVES], *always], waiting[FIRST_RELATIVES:]
        while True:
            for comparison, page in self._opened(batch):
                if comparison.relative.page_id not in found.bearing or self._matters(
                    comparison.relative.presumed
                ):
                    for state, shown in comparison.passages(page):
                        self._note(comparison, state, shown)
            waiting = [each for each in waiting if self._matters(each.relative.presumed)]
            if self._settled([each.relative.presumed for each in waiting]):
                return
            size = 4 * max(len(batch), FIRST_RELATIVES)
            batch, waiting = waiting[:size], waiting[size:]

    def _check_phrases(self, comparisons: Sequence[PageComparison]) -> None:
        """Check the pages whose phrases in common with ours make up much of the evidence that is left.

        Any two pages share some phrases. A suspect that goes on with our words where the other page has
        different ones was not taken from that page.
        """
        while True:
            left = self._evidence.weights * ~self._found.carriers
            major = [left[each.phrases].sum() > MINOR_SHARE * left.sum() for each in comparisons]
            batch = [each for each, is_major in zip(comparisons, major, strict=True) if is_major]
            comparisons = [each for each, is_major in zip(comparisons, major, strict=True) if not is_major]
            if not batch:
                return
            if self._settled([each.phrases for each in batch]):
                continue
            for comparison, page in self._opened(batch):
                for state, shown, doubtful in comparison.in_phrases(page):
                    if not doubtful or left[shown].sum() >= DOUBTFUL_SHARE * left.sum():
                        self._note(comparison, state, shown)

    def _settled(self, unchecked: Sequence[Mask]) -> bool:
        """Leave these carriers out and return true, if checking them could not change the verdict."""
        at_worst = self._found.carriers.copy()
        for each in unchecked:
            at_worst |= each
        if unchecked and self._margin(at_worst) < AMPLE and self._margin(self._found.carriers) >= 0:
            return False
        self._found.carriers = at_worst
        return True

    def _matters(self, carriers: Mask) -> bool:
        return bool((carriers & self._evidence.seen & ~self._found.carriers).any())

    def _note(self, comparison: PageComparison, state: Bearing, shown: Mask) -> None:
        if state is not Bearing.CLEAR and (shown & self._evidence.seen).any():
            self._found.carriers |= shown
            pages = self._found.bearing if state is Bearing.BEARS else self._found.unsure
            pages.append(comparison.relative.page_id)

    def _opened(
        self, comparisons: Sequence[PageComparison]
    ) -> Iterator[tuple[PageComparison, CarrierLayout]]:
        of_relative = {each.relative: each for each in comparisons}
        return ((of_relative[each], page) for each, page in self._relations.opened(list(of_relative)))

    def _by_urgency(self, comparisons: Sequence[PageComparison]) -> list[PageComparison]:
        """Put first the relatives that show much of what few others show: a quotation, not a letterhead."""
        crowd = sum((each.relative.presumed for each in comparisons), np.zeros(len(self._evidence.seen)))
        worth = np.where(self._evidence.seen, 1, 0.1) / np.maximum(crowd, 1)
        return sorted(comparisons, key=lambda each: -worth[each.relative.presumed].sum())
