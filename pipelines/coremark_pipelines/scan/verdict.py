"""From the readings of one suspect file to its findings.

A file has one budget, `max_p`: the chance that any finding of it names someone whose copy it is not.
The two readers have half each when both may run. Each spreads its part over its page tests and its
pooled test, and every `log10_p` is scaled to match, so that it can be compared with `max_p` itself.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats
from coremark_core.blind.reader import Observation, decode
from coremark_core.keys import Key, Recipient
from coremark_core.matching import PageMeasurement, Scores, score_recipients
from coremark_pipelines.results import Finding, Reader, Status
from coremark_pipelines.scan.heredity import Heredity
from coremark_pipelines.scan.holders import Holders
from coremark_pipelines.scan.reading import PageReading

SAME_REGION = 0.5  # two matches that share this much of the smaller one's area show the same thing

NO_PROOF = "the page is in the catalog, but no recipient's fingerprint was proved"
NO_CARRIERS = "the page is in the catalog, but the part that was seen carries no mark"
NEVER_ISSUED = "the page is in the catalog, but no marked copy of it was issued"
FILED_BACK = "the fingerprint on it is also on a marked copy that was filed back and issued to others"
POOLED = "proved by the file's pages together, and by none alone"
MARK_ID_ONLY = "read from the mark id alone, which someone who holds a copy could transplant"
UNKNOWN_ID = "no known recipient has this mark id: ids of your own need their list, with --recipients"


@dataclass(frozen=True)
class Rules:
    """What every file of a scan is judged by."""

    key: Key
    max_p: float
    catalog_share: float  # of a file's budget; the blind reader has the rest
    names: Mapping[int, str]  # by mark id

    @property
    def blind(self) -> bool:
        """Whether the blind reader may run."""
        return self.catalog_share < 1

    def threshold(self, scores: Scores) -> float:
        """Return the z at which the bound, comparisons x exp(-z²/2), is the catalog reader's budget."""
        return math.sqrt(2 * math.log(max(scores.comparisons, 1) / (self.max_p * self.catalog_share)))


@dataclass(frozen=True)
class Verdict:
    """A finding, and what it rests on."""

    finding: Finding
    matches: tuple[tuple[int, int], ...] = ()  # each is a page, and a place in that page's matches
    scores: Scores | None = None
    recipient: Recipient | None = None


@dataclass(frozen=True)
class _Seen:
    """A match, without what judging does not need: a long file has thousands."""

    sighting: PageMeasurement
    place: int
    outline: Floats


_Test = tuple[_Seen, Scores]


def decide(readings: Iterable[PageReading], holders: Holders, rules: Rules) -> list[Verdict]:
    """Return a file's verdicts in page order, at least one for each page, and the pooled ones last."""
    seen: list[_Seen] = []
    observations: dict[int, Observation | None] = {}
    defaults: dict[int, Finding] = {}
    for reading in readings:
        page = reading.page
        for place, match in enumerate(reading.matches):
            seen.append(_Seen(PageMeasurement.of(page, match), place, match.suspect_outline))
        if reading.blind_tried:
            observations[page] = reading.observation
        defaults[page] = _nothing_found(reading, rules)
    verdicts = _reconcile([*_by_fingerprint(seen, holders, rules)], [*_by_mark_id(observations, rules)])
    settled = {verdict.finding.page for verdict in verdicts}
    verdicts += [Verdict(finding) for page, finding in defaults.items() if page not in settled]
    return sorted(verdicts, key=lambda verdict: verdict.finding.page or math.inf)


def _reconcile(catalog: list[Verdict], blind: list[Verdict]) -> list[Verdict]:
    """Settle the pages that both readers had. A proved fingerprint overrules a mark id."""
    proved = {page for each in catalog if each.recipient for page, _ in each.matches}
    named = {each.finding.mark_id for each in catalog}
    blind = [
        each
        for each in blind
        if (each.finding.page not in proved if each.finding.page else each.finding.mark_id not in named)
    ]
    # Where a mark id was read, the little that matched the catalog was not the page itself.
    read = {each.finding.page for each in blind}
    return [*(each for each in catalog if each.recipient or each.finding.page not in read), *blind]


def _nothing_found(reading: PageReading, rules: Rules) -> Finding:
    if reading.error:
        return Finding(Status.ERROR, page=reading.page, reason=reading.error)
    causes = ["no page of the catalog matches"] if rules.catalog_share else []
    causes += ["no mark id of this key could be read"] if reading.blind_tried else []
    return Finding(Status.NOT_FOUND, page=reading.page, reason=", and ".join(causes))


def _by_fingerprint(seen: Sequence[_Seen], holders: Holders, rules: Rules) -> Iterator[Verdict]:
    if not seen:
        return
    given = holders.recipients({each.sighting.page_id for each in seen})
    tests = score_recipients(rules.key, [each.sighting for each in seen], given, share=rules.catalog_share)
    pages: dict[int, list[_Test]] = defaultdict(list)
    for scores in tests:
        if scores.sighting is not None:
            pages[seen[scores.sighting].sighting.page].append((seen[scores.sighting], scores))
    heredity = Heredity(rules.key, holders.reference)
    verdicts = [each for page in pages.values() for each in _of_page(page, holders, heredity, rules.max_p)]
    yield from verdicts
    named = {verdict.recipient for verdict in verdicts}
    for scores in tests:
        for row in scores.named(rules.max_p) if scores.sighting is None else ():
            recipient = scores.recipients[row]
            if recipient not in named and _pool_stands(recipient, scores, pages.values(), heredity, rules):
                yield _pooled(seen, scores, row, given, holders)


def _of_page(tests: Sequence[_Test], holders: Holders, heredity: Heredity, max_p: float) -> Iterator[Verdict]:
    """Name everyone who is proved on any match. A near-duplicate of a traced page is not worth a row."""
    proved = [
        [row for row in test[1].named(max_p) if not _inherited(test, row, tests, heredity)] for test in tests
    ]
    traced = [each for (each, _), rows in zip(tests, proved, strict=True) if rows]
    for (each, scores), rows in zip(tests, proved, strict=True):
        page, page_id = each.sighting.page, each.sighting.page_id
        matches = ((page, each.place),)
        for row in rows:
            finding = holders.trace(_traced(scores, row, page), [page_id])
            yield Verdict(finding, matches, scores, scores.recipients[row])
        if each.sighting.primary and not any(_overlap(each, other) for other in traced):
            withheld = bool(scores.named(max_p))
            reason = FILED_BACK if withheld else NO_PROOF if scores.recipients else NEVER_ISSUED
            reason = reason if len(each.sighting.carrier) else NO_CARRIERS
            finding = Finding(Status.RECOGNIZED, page=page, reader=Reader.CATALOG, reason=reason)
            yield Verdict(holders.recognize(finding, page_id), matches, None if withheld else scores)


def _inherited(test: _Test, row: int, tests: Sequence[_Test], heredity: Heredity) -> bool:
    """This only ever withholds a name, so the bound holds though it looks at that recipient's bits."""
    each, scores = test
    recipient, page_id = scores.recipients[row], each.sighting.page_id
    return any(
        heredity.explains(recipient, scores.z[row], page_id, other.sighting.page_id, theirs)
        for other, theirs in tests
        if other.sighting.page_id != page_id and _overlap(each, other)
    )


def _pool_stands(
    recipient: Recipient, pool: Scores, pages: Iterable[Sequence[_Test]], heredity: Heredity, rules: Rules
) -> bool:
    """Tell whether a pooled finding holds without the pages whose fingerprint may be inherited."""
    theirs = [
        (test[0].sighting, _inherited(test, test[1].recipients.index(recipient), tests, heredity))
        for tests in pages
        for test in tests
        if test[0].sighting.primary and recipient in test[1].recipients
    ]
    own = [sighting for sighting, inherited in theirs if not inherited]
    if len(own) in (0, len(theirs)):
        return bool(own)
    rest = score_recipients(rules.key, own, {sighting.page_id: [recipient] for sighting in own})[-1]
    return bool(rest.z[0] >= rules.threshold(pool))


def _pooled(
    seen: Sequence[_Seen],
    scores: Scores,
    row: int,
    given: Mapping[str, Sequence[Recipient]],
    holders: Holders,
) -> Verdict:
    recipient = scores.recipients[row]
    pooled = [each for each in seen if each.sighting.primary]
    theirs = [each for each in pooled if recipient in given[each.sighting.page_id]]
    finding = replace(_traced(scores, row, None), reason=POOLED)
    finding = holders.trace(finding, [each.sighting.page_id for each in theirs])
    return Verdict(finding, tuple((each.sighting.page, each.place) for each in theirs), scores, recipient)


def _traced(scores: Scores, row: int, page: int | None) -> Finding:
    return Finding(
        Status.TRACED,
        page=page,
        recipient=scores.recipients[row].name,
        mark_id=scores.recipients[row].mark_id,
        log10_p=float(scores.log10_p[row]),
        reader=Reader.CATALOG,
        z=float(scores.z[row]),
    )


def _overlap(one: _Seen, other: _Seen) -> bool:
    if one is other:
        return True
    hulls = [cv2.convexHull(np.asarray(each.outline, np.float32)) for each in (one, other)]
    shared = cv2.intersectConvexConvex(hulls[0], hulls[1])[0]
    return shared > SAME_REGION * min(cv2.contourArea(hull) for hull in hulls)


def _by_mark_id(observations: Mapping[int, Observation | None], rules: Rules) -> Iterator[Verdict]:
    """Every page that was tried counts as a test, even one that showed no sign of a mark."""
    signs = {page: each for page, each in observations.items() if each is not None}
    share = (1 - rules.catalog_share) / (2 if len(observations) > 1 else 1)
    found, unread = [], {}
    for page, observation in signs.items():
        if finding := _decode([observation], page, share / len(observations), rules):
            found.append(finding)
        else:
            unread[page] = observation
    # Pages that were read stay out of the pool, where they would drown a second recipient's weak ones.
    if unread and len(observations) > 1:
        pooled = _decode(list(unread.values()), min(unread) if len(unread) == 1 else None, share, rules)
        if pooled and pooled.mark_id not in {finding.mark_id for finding in found}:
            found.append(pooled if pooled.page else replace(pooled, reason=f"{POOLED}; {pooled.reason}"))
    return map(Verdict, found)


def _decode(observations: list[Observation], page: int | None, share: float, rules: Rules) -> Finding | None:
    reading = decode(observations, rules.key, rules.max_p * share)
    if reading is None:
        return None
    name = rules.names.get(reading.mark_id)
    unknown = f"; {UNKNOWN_ID}" if name is None and (rules.names or rules.catalog_share) else ""
    return Finding(
        Status.TRACED,
        page=page,
        recipient=name,
        mark_id=reading.mark_id,
        log10_p=reading.log10_p - math.log10(share),
        reader=Reader.BLIND,
        reason=MARK_ID_ONLY + unknown,
    )
