"""Set the matches of one suspect page among their related pages, while its pixels are still at hand.

This is the costly part of a verdict. It is done page by page, so that many workers share a long file.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_core.keys import Recipient
from coremark_core.matching import Match, PageMeasurement, Scores, score_recipients
from coremark_core.matching.reference import read_reference
from coremark_core.related.annotations import fitting_copies
from coremark_core.related.look_alikes import carry_over, fits_as_well
from coremark_core.related.passages import shows_other_text
from coremark_pipelines.related.holders import holders_of
from coremark_pipelines.related.relations import PHRASE_EXTENT, RelatedPages, Relative
from coremark_pipelines.related.second_hand import SecondHand
from coremark_pipelines.scan.reading import FilledCopy, MatchNote, PageReading
from coremark_pipelines.scan.rules import Rules
from coremark_pipelines.scan.withholding import overlap, second_hand_strokes, without
from coremark_pipelines.storage.tables import Row

LOOK_ALIKE_SHARE = 0.5  # of a match's carriers that another page must seem to have, to be tried in its place
EXTENT_CARRIERS = 30  # twice those in one unit of extent: a page that shares less cannot have half of them


def examine_page(reading: PageReading, grey: Grey, related: RelatedPages, rules: Rules) -> PageReading:
    """Return the reading with a note on each match, and with any look-alike on which someone is proved."""
    return _Examination(reading, related, rules).finish(grey) if reading.matches else reading


class _Examination:
    def __init__(self, reading: PageReading, related: RelatedPages, rules: Rules) -> None:
        self._reading, self._related, self._rules = reading, related, rules
        self._matches = list(reading.matches)
        self._matched = {match.page_id for match in reading.matches}
        self._alike = {
            place: self._look_alikes(match)
            for place, match in enumerate(reading.matches)
            if match.primary and len(match.measurements)
        }
        others = [each.page_id for group in self._alike.values() for each in group]
        self._given = holders_of(related.catalog, {*self._matched, *others})
        # They count whether or not they are scored below, since that depends on the scores.
        self._look_alike_holders = sum(len(self._given[each]) for each in others if each not in self._matched)
        self._comparisons = self._look_alike_holders + sum(len(self._given[each]) for each in self._matched)
        self._second_hand: dict[int, dict[Recipient, SecondHand]] = {}
        self._named: list[Match] = []

    def finish(self, grey: Grey) -> PageReading:
        for place, match in enumerate(self._reading.matches):
            self._check(place, self._proved(match))
        as_well = {}
        for place, relatives in self._alike.items():
            if not any(overlap(self._matches[place], other) for other in self._named):
                as_well[place] = self._try_look_alikes(self._matches[place], relatives)
        shown = {
            place: each
            for place, each in enumerate(self._matches)
            if each.primary or self._second_hand[place]
        }
        filled = self._related.catalog.annotations_of({each.page_id for each in shown.values()})
        notes = [MatchNote()] * len(self._matches)
        for place, match in shown.items():
            fitting = _filled_copies(grey, match, [row for row in filled if row["page_id"] == match.page_id])
            # The catalog's picture of a form shows the values of one copy only.
            other_copy = any(fitting.values()) and not all(fitting.values())
            page = read_reference(self._related.catalog.reference(match.page_id))
            passage = not other_copy and shows_other_text(grey, match, page)
            notes[place] = MatchNote(passage, as_well.get(place, ()), fitting, self._second_hand[place])
        return replace(
            self._reading,
            matches=tuple(self._matches),
            notes=tuple(notes),
            look_alike_holders=self._look_alike_holders,
        )

    def _look_alikes(self, match: Match) -> list[Relative]:
        relatives, seen = self._related.of(match.page_id).relatives, match.measurements.carrier
        possible = (
            each for each in relatives if each.extent >= min(len(seen) / EXTENT_CARRIERS, PHRASE_EXTENT)
        )
        return [
            each
            for each in possible
            if (each.presumed if each.phrases is None else each.phrases)[seen].mean() >= LOOK_ALIKE_SHARE
        ]

    def _try_look_alikes(self, match: Match, relatives: Sequence[Relative]) -> tuple[str, ...]:
        """Score the holders of each look-alike. Return the ids of those that fit as well as the match."""
        relations, as_well, proving = self._related.of(match.page_id), [], []
        for relative, page in relations.opened(relatives):
            partners = relations.all_partners(relative, page)
            if partners is None:
                continue
            if fits_as_well(match, partners):
                as_well.append(relative.page_id)
            if relative.page_id not in self._matched:
                carried = carry_over(match, partners, page)
                if proved := self._proved(carried):
                    proving.append((carried, proved))
        for carried, proved in proving:
            self._matches.append(carried)
            self._check(len(self._matches) - 1, proved)
        return tuple(as_well)

    def _scores(self, match: Match, given: Mapping[str, Sequence[Recipient]]) -> Scores:
        """Score a match as if this page were the whole file. The file's verdict can name no more."""
        (scores,) = score_recipients(self._rules.key, [PageMeasurement.of(1, match)], given)
        return self._rules.counted(scores, self._comparisons)

    def _proved(self, match: Match) -> list[Recipient]:
        scores = self._scores(match, self._given)
        return [scores.recipients[row] for row in scores.named(self._rules.max_p)]

    def _margin(self, match: Match, recipient: Recipient, left_out: Mask) -> float:
        scores = self._scores(without(match, left_out), {match.page_id: [recipient]})
        return math.log10(self._rules.max_p) - float(scores.log10_p[0])

    def _check(self, place: int, proved: Sequence[Recipient]) -> None:
        match = self._matches[place]
        beside = [each for each in self._reading.matches if each.page_id != match.page_id]
        self._second_hand[place] = {}
        for recipient in proved:
            margin = partial(self._margin, match, recipient)
            found = second_hand_strokes(self._related, self._rules.key, match, recipient, beside, margin)
            self._second_hand[place][recipient] = found
            if margin(found.carriers) >= 0:
                self._named.append(match)


def _filled_copies(grey: Grey, match: Match, rows: Sequence[Row]) -> dict[FilledCopy | None, bool]:
    if not rows:
        return {}
    fits = fitting_copies(grey, match, [None, *(row["patches"] for row in rows)])
    copies = [None, *((row["source_sha256"], row["page"]) for row in rows)]
    return dict(zip(copies, np.asarray(fits).tolist(), strict=True))
