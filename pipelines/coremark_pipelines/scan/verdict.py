"""From the readings of one suspect document to its verdicts, by both readers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from coremark_core.blind.reader import Observation
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.related.holders import holders_of
from coremark_pipelines.related.records import went_on_unseen
from coremark_pipelines.related.relations import RelatedPages
from coremark_pipelines.results import Finding, Status
from coremark_pipelines.scan.by_fingerprint import FingerprintJudge, Seen
from coremark_pipelines.scan.by_mark_id import by_mark_id
from coremark_pipelines.scan.host import Host
from coremark_pipelines.scan.reading import PageReading
from coremark_pipelines.scan.rules import Rules, Verdict

RETIRED_ID = "it bears the mark id of a recipient who has been forgotten"
PASSED_ON_ID = "it bears a mark id that was also passed on in another document of the archive"


def decide(
    readings: Iterable[PageReading],
    related: RelatedPages | None,
    rules: Rules,
    sha256: str = "",
    host: Host | None = None,
) -> list[Verdict]:
    """Return a document's verdicts in page order, at least one for each page, and the pooled ones last."""
    seen: list[Seen] = []
    observations: dict[int, Observation | None] = {}
    defaults: dict[int, Finding] = {}
    also_counted, host = 0, host or Host()
    for reading in readings:
        matches = zip(reading.matches, reading.notes, strict=True)
        seen += [Seen(reading.page, place, *each) for place, each in enumerate(matches)]
        also_counted += reading.look_alike_holders
        if reading.blind_tried:
            observations[reading.page] = reading.observation
        defaults[reading.page] = _nothing_found(reading, rules)
    verdicts = list(by_mark_id(observations, rules))
    if related is not None:
        catalog = (
            FingerprintJudge(seen, also_counted, sha256, host, related, rules).verdicts() if seen else []
        )
        verdicts = _reconcile(catalog, [_checked(each, seen, host, related.catalog) for each in verdicts])
    settled = {verdict.finding.page for verdict in verdicts}
    verdicts += [Verdict(finding) for page, finding in defaults.items() if page not in settled]
    return sorted(verdicts, key=lambda verdict: verdict.finding.page or math.inf)


def _checked(blind: Verdict, seen: Sequence[Seen], host: Host, catalog: Catalog) -> Verdict:
    """Withhold a mark id that may have come to the suspect by way of another catalogued document."""
    finding = blind.finding
    assert finding.mark_id is not None
    # A suspect that is one of our pages, and bears the id of someone who never held it, shows a quotation.
    ours = [each for each in seen if each.match.primary and not each.note.partial]
    pages = {each.match.page_id for each in ours if finding.page in (None, each.page)} | host.page_ids
    holders = (
        {each.mark_id for group in holders_of(catalog, pages).values() for each in group} if pages else set()
    )
    if len(catalog.retired.reader().select([f"{finding.mark_id:010x}"])):
        reason, name = RETIRED_ID, None
    elif (pages and finding.mark_id not in holders) or went_on_unseen(catalog, finding.mark_id):
        reason, name = PASSED_ON_ID, finding.recipient
    else:
        return blind
    return Verdict(
        Finding(Status.RECOGNIZED, page=finding.page, reader=finding.reader, reason=reason, strokes_of=name)
    )


def _reconcile(catalog: list[Verdict], blind: list[Verdict]) -> list[Verdict]:
    """Settle the pages that both readers had. What the fingerprint shows overrules a mark id."""
    decisive = [each for each in catalog if each.recipient or each.finding.strokes_of or each.finding.merged]
    settled = {page for each in decisive for page, _ in each.matches}
    named = {each.finding.mark_id for each in decisive}
    doubted = any(not each.recipient for each in decisive)
    blind = [
        each
        for each in blind
        if (
            each.finding.page not in settled
            if each.finding.page
            else not doubted and each.finding.mark_id not in named
        )
    ]
    # Where a mark id was read, the little that matched the catalog was not the page itself.
    read = {each.finding.page for each in blind if each.finding.status == Status.TRACED}
    return [*(each for each in catalog if each.recipient or each.finding.page not in read), *blind]


def _nothing_found(reading: PageReading, rules: Rules) -> Finding:
    if reading.error:
        return Finding(Status.ERROR, page=reading.page, reason=reading.error)
    causes = ["no page of the catalog matches"] if rules.catalog_share else []
    causes += ["no mark id of this key could be read"] if reading.blind_tried else []
    return Finding(Status.NOT_FOUND, page=reading.page, reason=", and ".join(causes))
