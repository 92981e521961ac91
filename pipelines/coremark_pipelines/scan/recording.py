"""Write the measurements and pictures behind a suspect's verdicts to the results tables."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from coremark_core.arrays import Mask
from coremark_core.keys import fingerprint
from coremark_core.matching import Match, Scores
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.results import Finding, Reader, Results
from coremark_pipelines.results.schemas import MEASUREMENTS
from coremark_pipelines.scan.reading import PageReading, source_picture
from coremark_pipelines.scan.rules import Rules, Verdict
from coremark_pipelines.scan.withholding import without
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.storage.threads import concurrently

BUFFER_BYTES = 32 << 20  # of measurements and pictures, before they are written


@dataclass(frozen=True)
class Recorded:
    """A finding, and the id under which its evidence was recorded."""

    finding: Finding
    finding_id: str


class Recorder:
    """A buffer for the evidence of many suspects, so that tables get few files. Call `flush` at the end."""

    def __init__(self, results: Results, catalog: Catalog | None, rules: Rules) -> None:
        self._results, self._catalog, self._rules = results, catalog, rules
        self._drawn = "", b""  # the last page id, and its picture
        self._evidence: list[Row] = []
        self._measurements: list[pa.Table] = []
        self._buffered = 0

    def record(
        self, identity: tuple[str, ...], verdicts: Sequence[Verdict], readings: Iterable[PageReading]
    ) -> list[Recorded]:
        """Take one suspect's verdicts, and return its findings. Their ids follow from `identity`."""
        findings = [verdict.finding for verdict in verdicts]
        # The findings are part of the name: a second attempt that reads one more page numbers them
        # differently, and must not inherit the first one's evidence.
        name = hashlib.blake2b(ascii((identity, findings)).encode(), digest_size=8)
        ids = [f"{name.hexdigest()}-{number:06}" for number in range(1, len(verdicts) + 1)]
        uses: dict[int | None, list[tuple[int, int | None]]] = defaultdict(list)
        for row, verdict in enumerate(verdicts):
            for page, place in verdict.matches:
                uses[page].append((row, place))
            if verdict.finding.reader == Reader.BLIND:
                uses[verdict.finding.page].append((row, None))
        # A finding's measurements must lie in one file, so those of a pooled one wait for its last page.
        pooled: dict[int, list[pa.Table]] = defaultdict(list)
        for reading in readings:
            for row, used in uses[reading.page]:
                if used is not None:
                    match = reading.matches[used]
                    if (left_out := verdicts[row].left_out.get((reading.page, used))) is not None:
                        match = without(match, left_out)
                    agrees = self._agrees(match, verdicts[row])
                    findings[row] = _counted(findings[row], len(match.measurements), agrees)
                    pooled[row].append(_measurements(ids[row], reading.page, match, agrees))
                if findings[row].page is not None:
                    shown = self._pictures(reading, used)
                    self._keep(ids[row], shown, verdicts[row].scores, pooled.pop(row, []))
        for row, tables in pooled.items():
            self._keep(ids[row], {}, verdicts[row].scores, tables)
        return [Recorded(*each) for each in zip(findings, ids, strict=True)]

    def flush(self) -> None:
        """Write the evidence that is still held."""
        writes = [partial(self._results.evidence.append, self._evidence)]
        if self._measurements:
            writes.append(partial(self._results.measurements.append, pa.concat_tables(self._measurements)))
        concurrently(lambda write: write(), writes)
        self._measurements, self._evidence, self._buffered = [], [], 0

    def _agrees(self, match: Match, verdict: Verdict) -> Mask | None:
        if verdict.recipient is None:
            return None
        bits = fingerprint(self._rules.key, match.page_id, verdict.recipient, match.carrier_count)
        return np.asarray((match.measurements.value > 0) == bits[match.measurements.carrier])

    def _pictures(self, reading: PageReading, place: int | None) -> Row:
        height, width = reading.shape
        row: Row = {"suspect_picture": reading.picture, "suspect_width": width, "suspect_height": height}
        if place is None:
            return row
        match = reading.matches[place]
        return row | {
            "suspect_outline": match.suspect_outline.ravel().tolist(),
            "page_picture": self._source_picture(match.page_id),
            "page_width": int(match.page_shape[1]),
            "page_height": int(match.page_shape[0]),
            "page_outline": match.page_outline.ravel().tolist(),
            "coverage": float(match.coverage),
            "inverted": bool(match.inverted),
            "mirrored": bool(match.mirrored),
        }

    def _source_picture(self, page_id: str) -> bytes:
        """Draw only the pages that a finding shows: a form letter may match dozens of look-alikes."""
        assert self._catalog is not None
        if self._drawn[0] != page_id:
            self._drawn = page_id, source_picture(self._catalog.reference(page_id))
        return self._drawn[1]

    def _keep(self, finding_id: str, pictures: Row, scores: Scores | None, tables: list[pa.Table]) -> None:
        row = pictures | {"finding_id": finding_id}
        if scores is not None:
            row |= {"scores": np.sort(scores.z)[::-1].tolist(), "threshold": self._rules.threshold(scores)}
        self._evidence.append(row)
        self._measurements += tables
        self._buffered += sum(table.nbytes for table in tables)
        self._buffered += sum(len(value) for value in pictures.values() if isinstance(value, bytes))
        if self._buffered > BUFFER_BYTES:
            self.flush()


def _counted(finding: Finding, carriers: int, agrees: Mask | None) -> Finding:
    agreeing = None if agrees is None else (finding.agreeing or 0) + int(agrees.sum())
    return replace(finding, carriers=(finding.carriers or 0) + carriers, agreeing=agreeing)


def _measurements(finding_id: str, page: int, match: Match, agrees: Mask | None) -> pa.Table:
    count = len(match.measurements)
    columns = vars(match.measurements) | {
        "finding_id": pa.repeat(finding_id, count),
        "page": np.full(count, page),
        "page_id": pa.repeat(match.page_id, count),
        "agrees": pa.nulls(count, pa.bool_()) if agrees is None else agrees,
    }
    return pa.table([columns[name] for name in MEASUREMENTS.columns.names], schema=MEASUREMENTS.columns)
