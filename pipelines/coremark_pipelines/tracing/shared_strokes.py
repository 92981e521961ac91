"""Find which of the strokes that prove a recipient can also be seen in another page or view.

All of this looks at the recipient's bits, so it may only ever take strokes out of the evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.matching import Match
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.registering import Reproduction, phrase_at
from coremark_core.related.strokes import Bearing, bearing, evidence_weights
from coremark_pipelines.tracing.catalogs import Catalogs, Holder
from coremark_pipelines.tracing.quotations import recorded_strokes
from coremark_pipelines.tracing.relatives import (
    PASSAGE_EXTENT,
    PHRASE_EXTENT,
    RelatedPages,
    Relations,
    Relative,
)

FEW_CARRIERS = 300  # about three lines of text
AMPLE = 4.0  # powers of ten to spare, since the comparisons on a long file's other pages count too
FIRST_RELATIVES = 6  # are compared even if the strokes that no relative may have are proof enough
MINOR_SHARE = 0.35  # of the evidence; a page whose phrases in common make up less is not compared
DOUBTFUL_SHARE = 0.6  # and if they make up less than this, they count unless the strokes are found there
PAIRED_EVIDENCE = 0.5  # of the evidence in shared text must lie on carriers that both pages have
EXPLAINED_SHARE = 0.8  # of a placement's points lie on text that has been compared already

Margin = Callable[[Mask], float]  # by how many powers of ten a recipient is proved without some carriers


@dataclass
class SharedStrokes:
    """The strokes of one page that do not count against one recipient. The masks are of its carriers."""

    found: Mask  # those that were found elsewhere
    left_out: Mask  # those too, and all that could not be ruled out or were not checked
    bearing: list[str] = field(default_factory=list)  # ids of the pages and views on which they were found
    unsure: list[str] = field(default_factory=list)  # and of those on which they cannot be ruled out
    recorded: list[str] = field(default_factory=list)  # places in the archive, from the table of quotations

    def add(self, state: Bearing, carriers: Mask) -> None:
        self.left_out |= carriers
        if state is Bearing.BEARS:
            self.found |= carriers


def shared_strokes(
    related: RelatedPages, match: Match, holder: Holder, beside: Sequence[Match], margin: Margin
) -> SharedStrokes:
    """Return the strokes of a match that others may have been given, and where.

    `beside` are the matches of the same suspect page. One of them may quote this page in a picture that is
    too poor for the index, and the suspect then shows where.
    """
    shared = SharedStrokes(*np.zeros((2, match.carrier_count), bool))
    seen = match.measurements.carrier
    if not len(seen):
        return shared
    relations = related.of(match.page_id)
    proof = _ProvingStrokes(related.catalogs, match, holder)
    for quoted in recorded_strokes(
        related.catalogs.quotations_of(match.page_id), holder, match.carrier_count
    ):
        state = Bearing.BEARS if quoted.place else proof.on(quoted.carrier, quoted.shift, quoted.legible)
        if state is not Bearing.CLEAR and quoted.shown[seen].any():
            shared.add(state, quoted.shown)
            pages = shared.bearing if state is Bearing.BEARS else shared.unsure
            (shared.recorded if quoted.place else pages).append(quoted.place or "")
    relatives = relations.relatives
    if len(seen) <= min(FEW_CARRIERS, match.carrier_count / 2):
        relatives = [*relatives, *relations.nearby(seen)]
    _Check(relations, proof, margin, shared).run(relatives, list(relations.shown_beside(match, beside)))
    return shared


class _ProvingStrokes:
    """What one suspect shows of one recipient's strokes. The arrays have an entry for each carrier."""

    def __init__(self, catalogs: Catalogs, match: Match, holder: Holder) -> None:
        count, seen = match.carrier_count, match.measurements
        bits, bias = page_fingerprints(catalogs.key_of(holder), match.page_id, [holder], count)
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


class _Comparison:
    """The comparison with one relative: first the passages that it shares, and then perhaps the phrases."""

    def __init__(self, relations: Relations, relative: Relative, proof: _ProvingStrokes) -> None:
        self.relative, self._relations, self._proof = relative, relations, proof
        self._compared = np.zeros(0, complex)  # places on the other page
        self._phrases: dict[int, Mask] | None = None  # by placement

    @property
    def phrases(self) -> Mask:
        """Our carriers in the phrases that are left to compare."""
        nothing = np.zeros_like(self._proof.seen)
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
                self._proof.on(whole.carrier, whole.shift, not self._is_small()),
                whole.shown | self.relative.presumed,
            )

    def in_phrases(self, page: CarrierLayout) -> Iterator[tuple[Bearing, Mask, bool]]:
        """Yield the same for the phrases. Those too short to tell come last, together, and flagged."""
        if self._phrases is None:
            yield from ((*each, False) for each in self.passages(page))
        short = []
        for number, phrase in (self._phrases or {}).items():
            if (phrase & self._proof.seen).any() and (found := self._at(page, number)):
                state, part = found
                if state is Bearing.UNSURE and (part.shown & ~phrase).sum() <= phrase.sum() / 2:
                    short.append(part)
                else:
                    yield state, part.shown, False
        if short:
            carrier, first = np.unique(np.concatenate([each.carrier for each in short]), return_index=True)
            shift = np.concatenate([each.shift for each in short])[first]
            legible, measured = all(each.legible for each in short), all(len(each.carrier) for each in short)
            state = self._proof.on(carrier, shift, legible)
            state = Bearing.UNSURE if state is Bearing.CLEAR and not measured else state
            yield state, np.logical_or.reduce([each.shown for each in short]), state is Bearing.UNSURE

    def _is_small(self) -> bool:
        return any(each.is_small(self._relations.layout) for each in self.relative.placements)

    def _at(self, page: CarrierLayout, number: int) -> tuple[Bearing, Reproduction] | None:
        """Return what one placement bears and what it shows, or None if it shows nothing new of ours."""
        relations, proof, placement = self._relations, self._proof, self.relative.placements[number]
        if len(self._compared) and page.near(self._compared, 3, placement.theirs).mean() >= EXPLAINED_SHARE:
            return None  # the same words stand elsewhere on our page too
        bears = None
        # Comparing the two pages' own carriers is much quicker than registering a picture.
        if (partners := relations.partners(self.relative, page, number)) is not None:
            places, state = page.places[partners.theirs], proof.on(partners.ours, partners.shift)
            shared = relations.layout.near(placement.ours, 1)
            complete = proof.weights[partners.ours].sum() >= PAIRED_EVIDENCE * proof.weights[shared].sum()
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
        return Bearing.BEARS if bears else proof.on(found.carrier, found.shift, found.legible), found


class _Check:
    """A check of one recipient's strokes on one page, which adds what it finds to `shared`.

    Relatives are compared only while that can change the verdict. One that is not compared keeps all the
    strokes that it may show out of the evidence. So a letterhead that thousands of pages share costs
    nothing, as long as the body is proof enough.
    """

    def __init__(
        self, relations: Relations, proof: _ProvingStrokes, margin: Margin, shared: SharedStrokes
    ) -> None:
        self._relations, self._proof, self._margin, self._shared = relations, proof, margin, shared

    def run(self, relatives: Sequence[Relative], beside: Sequence[Relative]) -> None:
        """Check these relatives, and the pages that the suspect itself shows `beside` ours."""
        self._shared.left_out |= self._relations.unsearched
        listed, neighbours = (
            [_Comparison(self._relations, each, self._proof) for each in group]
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
        self._shared.left_out &= self._proof.seen
        self._shared.found &= self._proof.seen

    def _check_passages(self, listed: Sequence[_Comparison], always: Sequence[_Comparison]) -> None:
        waiting = self._by_urgency(listed)
        batch, waiting = [*waiting[:FIRST_RELATIVES], *always], waiting[FIRST_RELATIVES:]
        while True:
            for comparison, page in self._opened(batch):
                relative = comparison.relative
                if relative.page_id not in self._shared.bearing or self._matters(relative.presumed):
                    for state, shown in comparison.passages(page):
                        self._note(comparison, state, shown)
            waiting = [each for each in waiting if self._matters(each.relative.presumed)]
            if self._settled([each.relative.presumed for each in waiting]):
                return
            size = 4 * max(len(batch), FIRST_RELATIVES)
            batch, waiting = waiting[:size], waiting[size:]

    def _check_phrases(self, comparisons: Sequence[_Comparison]) -> None:
        """Check the pages whose phrases in common with ours make up much of the evidence that is left.

        Any two pages share some phrases. A suspect that goes on with our words where the other page has
        different ones was not taken from that page.
        """
        while True:
            left = self._proof.weights * ~self._shared.left_out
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
        at_worst = self._shared.left_out.copy()
        for each in unchecked:
            at_worst |= each
        if unchecked and self._margin(at_worst) < AMPLE and self._margin(self._shared.left_out) >= 0:
            return False
        self._shared.left_out = at_worst
        return True

    def _matters(self, carriers: Mask) -> bool:
        return bool((carriers & self._proof.seen & ~self._shared.left_out).any())

    def _note(self, comparison: _Comparison, state: Bearing, shown: Mask) -> None:
        if state is Bearing.UNSURE:
            shown = shown & ~self._cleared_in_finer_views(comparison.relative)
        if state is not Bearing.CLEAR and (shown & self._proof.seen).any():
            self._shared.add(state, shown)
            pages = self._shared.bearing if state is Bearing.BEARS else self._shared.unsure
            pages.append(comparison.relative.page_id)

    def _cleared_in_finer_views(self, relative: Relative) -> Mask:
        """Return the carriers that a page shows too poorly to tell, and its own views show to be clear."""
        cleared = np.zeros_like(self._proof.seen)
        views = [
            _Comparison(self._relations, each, self._proof) for each in self._relations.views_of(relative)
        ]
        for comparison, page in self._opened(views):
            for state, shown in comparison.passages(page):
                if state is Bearing.CLEAR:
                    cleared |= shown
        return cleared

    def _opened(self, comparisons: Sequence[_Comparison]) -> Iterator[tuple[_Comparison, CarrierLayout]]:
        of_relative = {each.relative: each for each in comparisons}
        return ((of_relative[each], page) for each, page in self._relations.opened(list(of_relative)))

    def _by_urgency(self, comparisons: Sequence[_Comparison]) -> list[_Comparison]:
        """Put first the relatives that show much of what few others show: a quotation, not a letterhead."""
        crowd = sum((each.relative.presumed for each in comparisons), np.zeros(len(self._proof.seen)))
        worth = np.where(self._proof.seen, 1, 0.1) / np.maximum(crowd, 1)
        return sorted(comparisons, key=lambda each: -worth[each.relative.presumed].sum())
