"""From the readings of one suspect document to its verdicts, by both readers.

Each claim that someone's strokes are on the suspect becomes one `Evidence`, and `decide` answers it. The
pages are gone through twice and never held together, because a suspect may have thousands.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from coremark_core.attribution import Decision, Evidence, decide, some_of
from coremark_core.blind.reader import Observation, decode
from coremark_core.matching import Match
from coremark_core.related.passages import overlap
from coremark_pipelines.results import Finding, Reader, Status
from coremark_pipelines.tracing.catalogs import Holder
from coremark_pipelines.tracing.examining import PageReading, Sighting, Tracer
from coremark_pipelines.tracing.places import LISTED_PLACES, Places
from coremark_pipelines.tracing.proofs import (
    HolderScores,
    Proof,
    Ranking,
    ScorePool,
    prove,
    score_holders,
    without,
)
from coremark_pipelines.tracing.quotations import FORGOTTEN, went_on_unseen
from coremark_pipelines.tracing.shared_strokes import SharedStrokes, shared_strokes

NO_PROOF = "the page is in the catalog, but no recipient's fingerprint was proved"
NO_CARRIERS = "the page is in the catalog, but the part that was seen carries no mark"
NEVER_ISSUED = "the page is in the catalog, but no marked copy of it was issued"
NOT_ON_RECORD = (
    "it bears a mark id of this key under which the catalog has no copy of the page, so the catalog may be "
    "older than the copy, or rebuilt: scan with the newest catalog, or without one and with --recipients"
)
MERGED = "it looks merged from several copies, and recipients may have taken part who cannot be proved"
POOLED = "proved by the file's pages together, and by none alone"
MARK_ID_ONLY = (
    "a lead to confirm with the catalog: it was read from the mark id alone, which someone who holds a copy "
    "could transplant, and which knows of no quotation and no namesake"
)
UNKNOWN_ID = "no known recipient has this mark id; if you assigned the ids, pass that list with --recipients"
ANY_COPY = [(datetime.min, True)]  # of a page that no catalog has: it may be of any age, and a PDF

Pages = Callable[[], Iterable[PageReading]]  # each call yields a document's pages in order


@dataclass(frozen=True)
class Verdict:
    """A finding, and what it rests on."""

    finding: Finding
    reading: PageReading | None = None  # of its page, if there is something to show
    matches: tuple[tuple[int, Match], ...] = ()  # each with its page, and with only the strokes that count
    ranking: Ranking | None = None
    threshold: float | None = None  # the z that would name whoever scored highest
    holder: Holder | None = None  # who is named by their fingerprint


def verdicts(tracer: Tracer, pages: Pages, sha256: str = "") -> Iterator[Verdict]:
    """Yield a document's verdicts in page order, at least one for each page, and the pooled ones last."""
    fingerprints = _FingerprintReader(tracer, sha256) if tracer.catalogs else None
    mark_ids = _MarkIdReader(tracer, fingerprints)
    for reading in pages():
        mark_ids.count(reading)
        if fingerprints:
            fingerprints.count(reading)
    if fingerprints:
        fingerprints.finish_counting()
    for reading in pages():
        found = list(fingerprints.of_page(reading)) if fingerprints else []
        read = list(mark_ids.of_page(reading, found))
        if any(each.finding.status == Status.TRACED for each in read):
            found = []  # the little that matched the catalog was not the page itself
        yield from [*found, *read] or [Verdict(_nothing_found(tracer, reading))]
    if fingerprints:
        yield from fingerprints.pooled(pages)
    yield from mark_ids.pooled(pages)


class _FingerprintReader:
    """The tests of everyone who was given the pages that one document shows."""

    def __init__(self, tracer: Tracer, sha256: str) -> None:
        self._tracer, self.catalogs = tracer, tracer.related.catalogs
        self.places = Places(self.catalogs, sha256)
        self._pooling = ScorePool(self.catalogs)
        self._pool: HolderScores | None = None
        self._comparisons = self._primaries = self._proving = 0
        self.proved_by_pool: list[Holder] = []
        self.named: set[int] = set()  # mark ids, like the next
        self.withheld: set[int] = set()
        self.doubted = False  # a name was withheld, or a page looks merged

    def count(self, reading: PageReading) -> None:
        """Take in a page. The bound on each test depends on how many the whole file has."""
        self._comparisons += reading.comparisons
        self._proving += sum(bool(each.proofs) for each in reading.sightings)
        for match in (each.match for each in reading.sightings if each.match.primary):
            self._primaries += 1
            self._pooling.add(match, self.places.count(match.page_id))

    def finish_counting(self) -> None:
        self._pool_merged = False
        if self._primaries > 1:
            self._pool = self._pooling.result()
            self._comparisons += len(self._pool.holders)
            self.proved_by_pool = self._pool.proved(self._tracer.needed(self._comparisons))
            # Pages that each prove someone else make the pool look merged, though no page is.
            self._pool_merged = self._proving < 2 and self._pool.ranking().merged

    def of_page(self, reading: PageReading) -> Iterator[Verdict]:
        """Answer each claim on a page. Another page in the same place as a traced one is not worth a row."""
        claims = [
            (each, self._answer([(reading.page, each)], proof, each.ranking.merged, reading))
            for each in reading.sightings
            for proof in each.proofs
            if proof.log10_p + self._correction(each) <= math.log10(self._tracer.max_p)
        ]
        traced = [each for each, verdict in claims if verdict.holder]
        reported, said = list(traced), set()
        for each, verdict in claims:
            who = verdict.finding.recipient, verdict.finding.strokes_of, id(each)
            outdone = any(other is not each and overlap(each.match, other.match) for other in traced)
            if who not in said and (verdict.holder or not outdone):
                said.add(who)
                reported.append(each)
                yield verdict
        for each in reading.sightings:
            if each.match.primary and not any(overlap(each.match, other.match) for other in reported):
                yield self._recognized(reading, each)

    def pooled(self, pages: Pages) -> Iterator[Verdict]:
        """Answer the claims that only the pages together prove."""
        for holder in self.proved_by_pool:
            if holder.mark_id not in self.named:
                said = holder.mark_id in self.withheld
                if (verdict := self._of_pool(pages, holder)).holder or not said:
                    yield verdict

    def _of_pool(self, pages: Pages, holder: Holder) -> Verdict:
        assert self._pool is not None
        seen: list[tuple[int, Sighting]] = []
        shared: list[SharedStrokes] = []
        for reading in pages():
            beside = [*(each.match for each in reading.sightings), *reading.views]
            for each in reading.sightings:
                if each.match.primary and holder in self.places.holders(each.match.page_id):
                    seen.append((reading.page, each))
                    known = (proof.shared[0] for proof in each.proofs if proof.holder == holder)
                    # With a margin of 0, every relative that could matter is compared.
                    related = self._tracer.related
                    shared.append(
                        next(known, None) or shared_strokes(related, each.match, holder, beside, lambda _: 0)
                    )
        matches = [each.match for _, each in seen]
        given = self.catalogs.holders({match.page_id for match in matches})
        proof = prove(
            self.catalogs, matches, given, score_holders(self.catalogs, matches, given), holder, shared
        )
        proof = replace(proof, log10_p=self._pool.log10_p(holder))  # the test that was counted
        return self._answer(seen, proof, self._pool.ranking().merged, None)

    def _recognized(self, reading: PageReading, seen: Sighting) -> Verdict:
        issued = bool(len(seen.ranking.z))
        reason = (NO_PROOF if issued else NEVER_ISSUED) if len(seen.match.measurements) else NO_CARRIERS
        merged = seen.ranking.merged or (issued and self._pool_merged)
        self.doubted |= merged
        known = (each.mark_id for each in self.places.holders(seen.match.page_id))
        stray = reading.stray_id is not None and reading.stray_id not in known
        finding = Finding(
            Status.RECOGNIZED,
            page=reading.page,
            reader=Reader.CATALOG,
            reason=_joined(reason, merged and MERGED, stray and NOT_ON_RECORD),
            partial=seen.partial,
            merged=merged,
        )
        finding = self.places.recognized(finding, seen)
        return Verdict(finding, reading, ((reading.page, seen.match),), *self._chart(seen.ranking, seen))

    def _answer(
        self, seen: Sequence[tuple[int, Sighting]], proof: Proof, merged: bool, reading: PageReading | None
    ) -> Verdict:
        """Decide on one claim, and say where the page stands. Without a reading, the claim is the pool's."""
        holder, sightings = proof.holder, [each for _, each in seen]
        evidence = self._evidence(proof, sightings)
        decision = decide(evidence)
        finding = Finding(
            Status.TRACED if decision.named else Status.RECOGNIZED,
            page=reading.page if reading else None,
            reader=Reader.CATALOG,
            partial=any(each.partial for each in sightings),
            merged=merged,
        )
        finding = _decided(finding, evidence, decision, holder.name, holder.mark_id)
        (self.named if decision.named else self.withheld).add(holder.mark_id)
        self.doubted |= not decision.named
        if not decision.named:
            if reading:
                finding = self.places.recognized(finding, replace(sightings[0], look_alikes=()))
            return Verdict(finding, reading, tuple((page, each.match) for page, each in seen))
        reason = _joined(not reading and POOLED, merged and MERGED, finding.reason)
        finding = self.places.traced(replace(finding, z=proof.z, reason=reason), holder, sightings)
        counted = tuple(
            (page, without(each.match, shared.left_out))
            for (page, each), shared in zip(seen, proof.shared, strict=True)
        )
        return Verdict(finding, reading, counted, *self._chart(proof.ranking, sightings[0]), holder)

    def _evidence(self, proof: Proof, sightings: Sequence[Sighting]) -> Evidence:
        correction, places = self._correction(sightings[0]), self.places
        copies = {copy for each in sightings for copy in places.issued(each.match.page_id, proof.holder)}
        recorded = {place for each in proof.shared for place in each.recorded}
        bearing = {*recorded, *places.names({page for each in proof.shared for page in each.bearing})}
        unsure = places.names({page for each in proof.shared for page in each.unsure})
        return Evidence(
            max_p=self._tracer.max_p,
            log10_p=min(proof.log10_p + correction, 0),
            log10_p_unshared=min(proof.log10_p_unshared + correction, 0),
            log10_p_own=min(proof.log10_p_own + correction, 0),
            bearing=tuple(sorted(bearing)[:LISTED_PLACES]),
            unsure=tuple(unsure[:LISTED_PLACES]),
            unsearched=self.catalogs.unsearched_since(copies)[:LISTED_PLACES],
            incomplete=self.catalogs.incomplete_since(copies),
            is_source=places.is_source,
            is_others_copy=places.is_copy_of_other_than(proof.holder.name),
            second_fingerprint=proof.second_fingerprint,
            forgotten=False,  # or they would hold no page
            overruled=False,
        )

    def _correction(self, seen: Sighting) -> float:
        """Allow for all the file's tests. Each primary match could have had its look-alikes tried."""
        if seen.among:
            return self._tracer.correction(seen.among * self._primaries, look_alikes=True)
        return self._tracer.correction(self._comparisons)

    def _chart(self, ranking: Ranking, seen: Sighting) -> tuple[Ranking, float | None]:
        needed = ranking.best.threshold(math.log(self._tracer.max_p) - self._correction(seen) * math.log(10))
        return ranking, float(needed[0]) if len(needed) else None


class _MarkIdReader:
    """The mark ids that a document bears. Every page that was tried, under every key, counts as a test."""

    def __init__(self, tracer: Tracer, fingerprints: _FingerprintReader | None) -> None:
        self._tracer, self._fingerprints = tracer, fingerprints
        self._tried = 0
        self._read: set[int] = set()
        # Pages that were read stay out of the pool, where they would drown a second recipient's weak ones.
        self._unread: list[dict[int, Observation]] = [{} for _ in tracer.keys]

    def count(self, reading: PageReading) -> None:
        self._tried += bool(reading.observations)

    @property
    def _share(self) -> float:
        """The part of the file's budget for one key's pool, and for all of its pages together."""
        return (1 - self._tracer.catalog_share) / len(self._tracer.keys) / (2 if self._tried > 1 else 1)

    def of_page(self, reading: PageReading, found: Sequence[Verdict]) -> Iterator[Verdict]:
        """Answer the mark id on a page, on which the catalog reader has `found` this."""
        settled = any(each.finding.reason_code or each.finding.merged for each in found)
        if self._fingerprints and self._fingerprints.proved_by_pool:
            settled |= any(each.match.primary for each in reading.sightings)
        for key, observation in enumerate(reading.observations):
            if observation is None:
                continue
            if claim := self._decode(key, [observation], self._share / self._tried):
                yield from self._answer(key, *claim, [reading], settled, reading)
            else:
                self._unread[key][reading.page] = observation

    def pooled(self, pages: Pages) -> Iterator[Verdict]:
        """Answer the mark ids that only the unread pages together show."""
        fingerprints = self._fingerprints
        for key, unread in enumerate(self._unread if self._tried > 1 else ()):
            claim = self._decode(key, list(unread.values()), self._share) if unread else None
            if claim and claim[0] not in self._read:
                settled = fingerprints is not None and (
                    fingerprints.doubted or claim[0] in fingerprints.named
                )
                shown = [replace(each, picture=None) for each in pages() if each.page in unread]
                yield from self._answer(key, *claim, shown, settled, None)

    def _decode(self, key: int, observations: list[Observation], share: float) -> tuple[int, float] | None:
        read = decode(observations, self._tracer.keys[key], self._tracer.max_p * share)
        return None if read is None else (read.mark_id, read.log10_p - math.log10(share))

    def _answer(
        self,
        key: int,
        mark_id: int,
        log10_p: float,
        shown: Sequence[PageReading],
        settled: bool,
        reading: PageReading | None,
    ) -> Iterator[Verdict]:
        """Decide on one mark id. One that is overruled gets no row, since the fingerprint has one."""
        self._read.add(mark_id)
        names = self._tracer.names[key]
        name = names.get(mark_id)
        evidence = Evidence(max_p=self._tracer.max_p, log10_p=log10_p, by_mark_id=True, key_alone=True)
        if self._fingerprints:
            evidence = self._with_catalogs(evidence, self._fingerprints, key, mark_id, shown, settled)
        decision = decide(evidence)
        if settled and not decision.named:
            return
        status = Status.TRACED if decision.named else Status.RECOGNIZED
        finding = Finding(status, page=reading.page if reading else None, reader=Reader.BLIND)
        finding = _decided(finding, evidence, decision, None if evidence.forgotten else name, mark_id)
        if decision.named:
            unknown = name is None and bool(names or self._fingerprints)
            reason = _joined(not reading and POOLED, MARK_ID_ONLY, unknown and UNKNOWN_ID)
            finding = replace(finding, reason=reason)
        yield Verdict(finding, reading)

    @staticmethod
    def _with_catalogs(
        evidence: Evidence,
        fingerprints: _FingerprintReader,
        key: int,
        mark_id: int,
        shown: Sequence[PageReading],
        settled: bool,
    ) -> Evidence:
        """Add what the catalogs know. A mark id is spread over its page, so no part of it is anyone's own."""
        places, catalog = fingerprints.places, fingerprints.catalogs.members[key].catalog
        sightings = (each for reading in shown for each in reading.sightings)
        ours = {each.match.page_id for each in sightings if each.match.primary and not each.partial}
        # One of our pages that bears the id of someone who never held it must be quoting their copy.
        held = any(each.mark_id == mark_id for page_id in ours for each in places.holders(page_id))
        bearing = [] if held else places.names(ours)
        bearing += [FORGOTTEN] * went_on_unseen(catalog, mark_id)
        unsure = places.names({view.page_id for reading in shown for view in reading.views})
        return replace(
            evidence,
            key_alone=False,
            log10_p_unshared=0 if bearing else evidence.log10_p,
            log10_p_own=0 if bearing or unsure else evidence.log10_p,
            bearing=tuple(bearing[:LISTED_PLACES]),
            unsure=tuple(unsure[:LISTED_PLACES]),
            unsearched=fingerprints.catalogs.unsearched_since(ANY_COPY)[:LISTED_PLACES],
            incomplete=fingerprints.catalogs.incomplete_since(ANY_COPY),
            is_source=places.is_source,
            is_others_copy=places.is_copy_of_other_than(catalog.recipient_with_id(mark_id)),
            second_fingerprint=False,  # without a reference, no fingerprint can be seen
            forgotten=bool(len(catalog.readers["retired"].select([f"{mark_id:010x}"]))),
            overruled=settled,
        )


def _decided(
    finding: Finding, evidence: Evidence, decision: Decision, name: str | None, mark_id: int
) -> Finding:
    """Write a decision into a finding. Nowhere else does a finding get a recipient."""
    finding = replace(finding, reason_code=decision.code, evidence=evidence.to_json())
    if decision.named:
        weakest = max(evidence.log10_p, evidence.log10_p_own or -math.inf)
        note = (
            evidence.bearing
            and f"strokes that were also passed on in {some_of(evidence.bearing)} were not counted"
        )
        named = replace(finding, recipient=name, mark_id=mark_id, log10_p=weakest)
        return replace(named, reason=note or None, passed_on_in=evidence.bearing or None)
    whose = f"the copy issued to {name}" if name else "a copy that was made with this key"
    return replace(
        finding,
        reason=f"the strokes are those of {whose}, but {decision.reason}",
        strokes_of=name,
        passed_on_in=evidence.bearing or evidence.unsearched or evidence.unsure or None,
    )


def _nothing_found(tracer: Tracer, reading: PageReading) -> Finding:
    if reading.error:
        return Finding(Status.ERROR, page=reading.page, reason=reading.error)
    causes = ["no page of the catalog matches"] if tracer.catalogs else []
    causes += ["no mark id of this key could be read"] if reading.observations else []
    return Finding(Status.NOT_FOUND, page=reading.page, reason=", and ".join(causes))


def _joined(*clauses: str | bool | None) -> str | None:
    return "; ".join(each for each in clauses if isinstance(each, str)) or None
