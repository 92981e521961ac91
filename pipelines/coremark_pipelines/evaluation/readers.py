"""Both readers, set up for one copy of one page as `scan` would be for its catalog."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Grey
from coremark_core.blind.reader import decode, observe
from coremark_core.keys import Key, Recipient
from coremark_core.matching import (
    PageIndex,
    PageMeasurement,
    PageRecord,
    describe_suspect,
    match_pages,
    score_recipients,
)
from coremark_core.matching.scoring import page_fingerprints
from coremark_core.simulation.collusion import ATTACKS, merged_bits
from coremark_pipelines.options import MAX_P
from coremark_pipelines.results import Reader, Status

RECIPIENTS = 1000  # who are taken to have the page: the more there are, the more proof it takes to name one


@dataclass(frozen=True)
class Attempt:
    """What one reader made of one capture. It is `traced` only if the right recipient was named."""

    reader: Reader
    status: Status
    log10_p: float | None = None
    wrongly_named: int = 0
    colluder_named: bool | None = None  # whether one would be, in each attack, had the page been merged


class Readers:
    """The two readers of one page. Its copy is `recipient`'s, who is one of many."""

    def __init__(self, key: Key, page_id: str, record: PageRecord, colluders: int = 1) -> None:
        names = [f"recipient {number}" for number in range(RECIPIENTS)]
        self._everyone = [Recipient(name, key.mark_id(name)).resisting(colluders) for name in names]
        self.recipient = self._everyone[0]
        self._key, self._page_id, self._reference = key, page_id, record.reference
        self._colluders = self._everyone[:colluders]
        self._index = PageIndex.of([(page_id, record.features)])

    def with_catalog(self, grey: Grey) -> Attempt:
        """Read a capture by its fingerprint."""
        colluding = len(self._colluders) > 1
        matches = match_pages(grey, self._index.search(describe_suspect(grey)), lambda _: self._reference)
        if not matches:
            return Attempt(Reader.CATALOG, Status.NOT_FOUND, colluder_named=False if colluding else None)
        measured_pages = [PageMeasurement.of(1, match) for match in matches]
        named, log10_p = self._named(measured_pages)
        status = Status.TRACED if 0 in named else Status.RECOGNIZED
        if not colluding:
            return Attempt(Reader.CATALOG, status, log10_p, len(named - {0}))
        guilty = set(range(len(self._colluders)))
        merged = [self._named(self._merged(measured_pages, attack))[0] for attack in ATTACKS]
        wrong = len(named - {0}) + sum(len(each - guilty) for each in merged)
        return Attempt(Reader.CATALOG, status, log10_p, wrong, all(each & guilty for each in merged))

    def blind(self, grey: Grey) -> Attempt:
        """Read a capture by its mark id."""
        observation = observe(grey, self._key)
        reading = decode([observation], self._key, MAX_P) if observation else None
        if reading and reading.mark_id == self.recipient.mark_id:
            return Attempt(Reader.BLIND, Status.TRACED, reading.log10_p)
        return Attempt(Reader.BLIND, Status.NOT_FOUND, wrongly_named=int(reading is not None))

    def _named(self, measured_pages: list[PageMeasurement]) -> tuple[set[int], float]:
        """Return the numbers of those who are named, and the `log10_p` of the copy's own recipient."""
        tests = score_recipients(self._key, measured_pages, {self._page_id: self._everyone})
        named = {row for scores in tests for row in scores.named(MAX_P)}
        return named, min(float(scores.log10_p[0]) for scores in tests)

    def _merged(self, measured_pages: list[PageMeasurement], attack: str) -> list[PageMeasurement]:
        """Estimate the measurements of a merged copy in the same capture.

        A channel treats a shift to the left as it does one to the right. So each value keeps its size and
        its error, and changes sign where the colluders keep another form than the recipient's.
        """
        carriers = max(int(each.carrier.max(initial=-1)) for each in measured_pages) + 1
        bits, _ = page_fingerprints(self._key, self._page_id, self._colluders, carriers)
        sign = np.where(merged_bits(bits, attack, np.random.default_rng(0)) == bits[0], 1, -1)
        return [replace(each, value=each.value * sign[each.carrier]) for each in measured_pages]
