"""Write the measurements and pictures behind a suspect's verdicts to the results tables."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from coremark_core.arrays import Mask
from coremark_core.keys import fingerprint
from coremark_core.matching import Match, page_picture
from coremark_pipelines.results import Finding, Results
from coremark_pipelines.results.schemas import MEASUREMENTS
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.catalogs import Catalogs, Holder
from coremark_pipelines.tracing.examining import PICTURE_PIXELS, small_jpeg
from coremark_pipelines.tracing.verdicts import Verdict

BUFFER_BYTES = 8 << 20  # of measurements and pictures, before they are written


@dataclass(frozen=True)
class Recorded:
    """A finding, and the id under which its evidence was recorded."""

    finding: Finding
    finding_id: str


class Recorder:
    """A buffer for the evidence of many suspects, so that tables get few files. Call `flush` at the end."""

    def __init__(self, results: Results, catalogs: Catalogs | None) -> None:
        self._results, self._catalogs = results, catalogs
        self._drawn = "", b""  # the last page id, and its picture
        self._evidence: list[Row] = []
        self._measurements: list[pa.Table] = []
        self._dismissed: list[Row] = []
        self._buffered = 0

    def record(self, identity: tuple[str, ...], verdicts: Iterable[Verdict]) -> list[Recorded]:
        """Take one suspect's verdicts as they come, and return its findings.

        An id follows from `identity` and the findings so far. A second attempt that reads one more page thus
        numbers its findings differently, and cannot inherit the first one's evidence.
        """
        name, found = hashlib.blake2b(ascii(identity).encode(), digest_size=8), []
        for number, verdict in enumerate(verdicts, 1):
            name.update(ascii(verdict.finding).encode())
            finding, finding_id, tables = verdict.finding, f"{name.hexdigest()}-{number:06}", []
            for page, match in verdict.matches:
                agrees = self._agrees(match, verdict.holder)
                finding = _counted(finding, len(match.measurements), agrees)
                tables.append(_measurements(finding_id, page, match, agrees))
            if verdict.reading or tables:
                self._keep(finding_id, verdict, tables)
            found.append(Recorded(finding, finding_id))
        return found

    def keep_dismissed(self, suspect_page: str, features: bytes, least_extent: float) -> None:
        """Take the windows of a page in which nothing was found."""
        self._dismissed.append(
            {"suspect_page": suspect_page, "features": features, "least_extent": least_extent}
        )
        self._hold(len(features))

    def flush(self) -> None:
        """Write the evidence that is still held."""
        measurements = pa.concat_tables(self._measurements) if self._measurements else []
        self._results.commit(
            {"evidence": self._evidence, "measurements": measurements, "dismissed": self._dismissed}
        )
        self._measurements, self._evidence, self._dismissed, self._buffered = [], [], [], 0

    def _hold(self, size: int) -> None:
        self._buffered += size
        if self._buffered > BUFFER_BYTES:
            self.flush()

    def _agrees(self, match: Match, holder: Holder | None) -> Mask | None:
        if holder is None or self._catalogs is None:
            return None
        bits = fingerprint(self._catalogs.key_of(holder), match.page_id, holder, match.carrier_count)
        return np.asarray((match.measurements.value > 0) == bits[match.measurements.carrier])

    def _pictures(self, verdict: Verdict) -> Row:
        if (reading := verdict.reading) is None:
            return {}
        height, width = reading.shape
        row: Row = {"suspect_picture": reading.picture, "suspect_width": width, "suspect_height": height}
        if not verdict.matches:
            return row
        ((_, match),) = verdict.matches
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
        assert self._catalogs is not None
        if self._drawn[0] != page_id:
            self._drawn = page_id, small_jpeg(page_picture(self._catalogs.reference(page_id), PICTURE_PIXELS))
        return self._drawn[1]

    def _keep(self, finding_id: str, verdict: Verdict, tables: list[pa.Table]) -> None:
        """Hold a finding's rows. They are written together, because its measurements must lie in one file."""
        pictures = self._pictures(verdict)
        row = pictures | {"finding_id": finding_id}
        if verdict.ranking is not None:
            row |= {"scores": verdict.ranking.z.tolist(), "threshold": verdict.threshold}
        self._evidence.append(row)
        self._measurements += tables
        size = sum(len(value) for value in pictures.values() if isinstance(value, bytes))
        self._hold(size + sum(table.nbytes for table in tables))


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
