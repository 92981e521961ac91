"""The catalog reader's verdicts on one suspect document.

Someone is named only if they are proved twice: on all that was measured, which is what the bound is about,
and again without the strokes that others may have been given too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from coremark_core.keys import Recipient
from coremark_core.matching import Match, PageMeasurement, Scores, score_recipients
from coremark_pipelines.related.holders import holders_of
from coremark_pipelines.related.relations import RelatedPages
from coremark_pipelines.related.second_hand import SecondHand
from coremark_pipelines.results import Finding, Reader, Status
from coremark_pipelines.scan.host import Host
from coremark_pipelines.scan.places import Places
from coremark_pipelines.scan.reading import MatchNote
from coremark_pipelines.scan.rules import POOLED, Rules, Verdict
from coremark_pipelines.scan.withholding import (
    overlap,
    partly_passed_on,
    second_hand_strokes,
    withheld,
    without,
)

NO_PROOF = "the page is in the catalog, but no recipient's fingerprint was proved"
NO_CARRIERS = "the page is in the catalog, but the part that was seen carries no mark"
NEVER_ISSUED = "the page is in the catalog, but no marked copy of it was issued"
MERGED = "it looks merged from several copies, and recipients may have taken part who cannot be proved"


@dataclass(frozen=True)
class Seen:
    """One match on one page of a suspect."""

    page: int
    place: int  # among that page's matches
    match: Match
    note: MatchNote

    @property
    def measurement(self) -> PageMeasurement:
        return PageMeasurement.of(self.page, self.match)


class FingerprintJudge:
    """The tests of everyone who was given the pages that one suspect document shows."""

    def __init__(
        self,
        seen: Sequence[Seen],
        also_counted: int,
        sha256: str,
        host: Host,
        related: RelatedPages,
        rules: Rules,
    ) -> None:
        self._seen, self._host, self._related, self._rules = seen, host, related, rules
        catalog = related.catalog
        self._given = holders_of(catalog, {each.match.page_id for each in seen})
        self._places = Places(catalog, sha256, {each.match.page_id for each in seen if each.match.primary})
        self._owners = catalog.copies_with_hash({sha256, *host.sha256s})  # by hash
        self._places.owners.update([self._owners.pop(sha256)] if sha256 in self._owners else [])
        tests = score_recipients(rules.key, [each.measurement for each in seen], self._given)
        self._comparisons = tests[0].comparisons + also_counted
        self._tests = [rules.counted(each, self._comparisons) for each in tests]
        self._pool = self._tests[-1] if self._tests[-1].tested is None else None
        self._pages: dict[int, list[tuple[Seen, Scores]]] = defaultdict(list)
        for each, scores in zip(seen, self._tests, strict=False):
            self._pages[each.page].append((each, scores))

    def verdicts(self) -> list[Verdict]:
        """Return the verdicts on each page, and then those that only the pages together prove."""
        verdicts = [each for tests in self._pages.values() for each in self._of_page(tests)]
        if self._pool is None:
            return verdicts
        named = {each.finding.recipient for each in verdicts}
        withheld_from = {each.finding.strokes_of for each in verdicts}
        for row in self._pool.named(self._rules.max_p):
            recipient = self._pool.recipients[row]
            if recipient.name not in named:
                theirs = [each for each in self._seen if recipient in self._given[each.match.page_id]]
                verdict = self._of_proof([each for each in theirs if each.match.primary], self._pool, row)
                if verdict.recipient or recipient.name not in withheld_from:
                    verdicts.append(verdict)
                    named.add(verdict.finding.recipient)
        return verdicts

    def _of_page(self, tests: Sequence[tuple[Seen, Scores]]) -> Iterator[Verdict]:
        """Name everyone who is proved on any match. Another page in the same place is not worth a row."""
        proofs = [
            (each, self._of_proof([each], scores, row))
            for each, scores in tests
            for row in scores.named(self._rules.max_p)
        ]
        traced = [each for each, verdict in proofs if verdict.recipient]
        reported = list(traced)
        said = set()
        for each, verdict in proofs:
            who = verdict.finding.recipient, verdict.finding.strokes_of, each.place
            others = [other for other in traced if other is not each]
            if who not in said and (
                verdict.recipient or not any(overlap(each.match, o.match) for o in others)
            ):
                said.add(who)
                reported.append(each)
                yield verdict
        for each, scores in tests:
            if each.match.primary and not any(overlap(each.match, other.match) for other in reported):
                yield self._recognized(each, scores)

    def _recognized(self, seen: Seen, scores: Scores) -> Verdict:
        reason = NO_PROOF if scores.recipients else NEVER_ISSUED
        reason = reason if len(seen.match.measurements) else NO_CARRIERS
        merged = scores.merged or bool(
            self._pool and self._pool.merged and scores.recipients and not self._spliced
        )
        finding = self._finding(Status.RECOGNIZED, [seen], merged, reason)
        finding = self._places.recognized(finding, seen.match.page_id, seen.note)
        return Verdict(finding, ((seen.page, seen.place),), scores)

    @property
    def _spliced(self) -> bool:
        """Whether several pages name someone each, which alone makes the pool look merged."""
        return sum(bool(each.named(self._rules.max_p)) for each in self._tests[: len(self._seen)]) > 1

    def _of_proof(self, seen: Sequence[Seen], scores: Scores, row: int) -> Verdict:
        """Name a recipient who is proved on these matches, or say why the name is withheld."""
        recipient, pooled = scores.recipients[row], scores.tested is None
        matches = tuple((each.page, each.place) for each in seen)
        # Leaving out all that any related page may show is quick. Only if that fails are they all compared.
        examined = all(recipient in each.note.second_hand for each in seen)  # the margin then changes nothing
        for margin in (0.0,) if examined else (math.inf, 0.0):
            found = [self._second_hand(each, recipient, margin) for each in seen]
            rest = self._without(seen, found) if any(each.carriers.any() for each in found) else scores
            rest_row = rest.recipients.index(recipient)
            if rest_row in rest.named(self._rules.max_p):
                break
        elsewhere = self._known_elsewhere(recipient, seen)
        unchecked = self._unchecked_sources(recipient, seen)
        if elsewhere or unchecked or rest_row not in rest.named(self._rules.max_p):
            finding = self._finding(Status.RECOGNIZED, seen, scores.merged, None, pooled)
            if not pooled:
                finding = self._places.recognized(
                    finding, seen[0].match.page_id, replace(seen[0].note, look_alikes=())
                )
            if elsewhere and not any(each.bearing or each.recorded for each in found):
                found = [SecondHand(found[0].carriers, recorded=[elsewhere])]
            return Verdict(withheld(finding, recipient, found, self._places, unchecked), matches)
        finding = replace(
            self._finding(Status.TRACED, seen, scores.merged, POOLED if pooled else None, pooled),
            recipient=recipient.name,
            mark_id=recipient.mark_id,
            log10_p=float(max(scores.log10_p[row], rest.log10_p[rest_row])),
            z=float(rest.z[rest_row]),
        )
        finding = self._places.traced(finding, recipient, {each.match.page_id: each.note for each in seen})
        left_out = {match: each.carriers for match, each in zip(matches, found, strict=True)}
        return Verdict(partly_passed_on(finding, found, self._places), matches, rest, recipient, left_out)

    def _finding(
        self, status: Status, seen: Sequence[Seen], merged: bool, reason: str | None, pooled: bool = False
    ) -> Finding:
        return Finding(
            status,
            page=None if pooled else seen[0].page,
            reader=Reader.CATALOG,
            reason="; ".join(filter(None, [reason, MERGED if merged else None])) or None,
            partial=any(each.note.partial for each in seen),
            merged=merged,
        )

    def _second_hand(self, seen: Seen, recipient: Recipient, margin: float) -> SecondHand:
        if recipient in seen.note.second_hand:
            return seen.note.second_hand[recipient]
        beside = [
            each.match for each, _ in self._pages[seen.page] if each.match.page_id != seen.match.page_id
        ]
        return second_hand_strokes(
            self._related, self._rules.key, seen.match, recipient, beside, lambda _: margin
        )

    def _without(self, seen: Sequence[Seen], found: Sequence[SecondHand]) -> Scores:
        """Score everyone again, without the strokes that one of them may have passed on."""
        rest = [
            PageMeasurement.of(each.page, without(each.match, strokes.carriers))
            for each, strokes in zip(seen, found, strict=True)
        ]
        return self._rules.counted(
            score_recipients(self._rules.key, rest, self._given)[-1], self._comparisons
        )

    def _unchecked_sources(self, recipient: Recipient, seen: Sequence[Seen]) -> list[str]:
        """Return the documents that may quote this recipient's pages unseen, and could not be searched."""
        if not self._related.earlier.missing:
            return []
        issues = self._related.catalog.issues({each.match.page_id for each in seen})
        return self._related.earlier.may_quote(
            min(each.time for each in issues if each.recipient == recipient.name)
        )

    def _known_elsewhere(self, recipient: Recipient, seen: Sequence[Seen]) -> str | None:
        """Return what shows that others had the suspect: its own bytes, or the file that encloses it."""
        if self._places.is_source:
            return "this very file, which is one of the archive's own documents"
        if self._places.owners and recipient.name not in self._places.owners:
            return "this very file, which was issued to someone else"
        foreign = self._host.page_ids and not self._host.page_ids & {each.match.page_id for each in seen}
        if foreign or set(self._owners.values()) - {recipient.name}:
            return "the PDF that encloses it, which is one of the archive's own documents"
        return None
