"""Both readers, set up for one copy of one page as `scan` would be for its catalog."""

from __future__ import annotations

from dataclasses import dataclass

from coremark_core.arrays import Grey
from coremark_core.blind.reader import decode, observe
from coremark_core.keys import Key, Recipient
from coremark_core.matching import (
    PageMeasurement,
    PageRecord,
    Shard,
    build_shard,
    describe_suspect,
    match_pages,
    score_recipients,
)
from coremark_pipelines.results import Reader, Status
from coremark_pipelines.scan.options import MAX_P

RECIPIENTS = 1000  # who are taken to have the page: the more there are, the more proof it takes to name one


@dataclass(frozen=True)
class Attempt:
    """What one reader made of one capture. It is `traced` only if the right recipient was named."""

    reader: Reader
    status: Status
    log10_p: float | None = None
    wrongly_named: int = 0


class Readers:
    """The copy is `recipient`'s, who is one of many."""

    def __init__(self, key: Key, page_id: str, record: PageRecord) -> None:
        names = [f"recipient {number}" for number in range(RECIPIENTS)]
        self._everyone = [Recipient(name, key.mark_id(name)) for name in names]
        self.recipient = self._everyone[0]
        self._key, self._page_id, self._reference = key, page_id, record.reference
        self._index = Shard.from_bytes(build_shard([(page_id, record.features)]))

    def with_catalog(self, grey: Grey) -> Attempt:
        matches = match_pages(grey, self._index.search(describe_suspect(grey)), lambda _: self._reference)
        if not matches:
            return Attempt(Reader.CATALOG, Status.NOT_FOUND)
        sightings = [PageMeasurement.of(1, match) for match in matches]
        tests = score_recipients(self._key, sightings, {self._page_id: self._everyone})
        named = {row for scores in tests for row in scores.named(MAX_P)}
        log10_p = min(float(scores.log10_p[0]) for scores in tests)
        status = Status.TRACED if 0 in named else Status.RECOGNIZED
        return Attempt(Reader.CATALOG, status, log10_p, len(named - {0}))

    def blind(self, grey: Grey) -> Attempt:
        observation = observe(grey, self._key)
        reading = decode([observation], self._key, MAX_P) if observation else None
        if reading and reading.mark_id == self.recipient.mark_id:
            return Attempt(Reader.BLIND, Status.TRACED, reading.log10_p)
        return Attempt(Reader.BLIND, Status.NOT_FOUND, wrongly_named=int(reading is not None))
