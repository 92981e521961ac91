"""From the pixels of one suspect document to its findings: search, read, decide and record."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from coremark_core.arrays import Grey
from coremark_core.matching import Candidate, FormatError, describe_suspect
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.scan.holders import Holders
from coremark_pipelines.scan.reading import PageReading, read_page
from coremark_pipelines.scan.recording import Recorded, Recorder
from coremark_pipelines.scan.steps import ScanContext
from coremark_pipelines.scan.verdict import decide


def read_suspect_page(
    scan: ScanContext, page: int, grey: Grey, candidates: Sequence[Candidate] | None
) -> PageReading:
    """Look one page up, unless its `candidates` are known already, and measure it.

    The pages of a long document are read by different workers, so a reading must survive pickling.
    """
    if candidates is None:
        candidates = _search(scan, grey)
    references = _References(scan)
    while True:
        try:
            return read_page(page, grey, scan.rules.key, scan.rules.blind, candidates, references.load)
        except _Missing as missing:
            candidates = [each for each in candidates if each.page_id != missing.page_id]
        except FormatError as error:
            raise CoreMarkError(f"Cannot use the catalog's reference {references.last}: {error}") from None


def trace_document(
    scan: ScanContext,
    sha256: str,
    readings: Callable[[], Iterable[PageReading]],
    recorder: Recorder,
    label: str = "",
) -> list[Recorded]:
    """Decide on all pages of one document together, record the evidence, and return the findings.

    `sha256` is the hash of the document's own bytes. Each call of `readings` yields its pages in order.
    `label` only goes into the finding ids. The findings do not say where the document lay, because
    they also serve every other suspect with the same bytes.
    """
    verdicts = decide(readings(), Holders(scan.catalog), scan.rules)
    return recorder.record((scan.basis, sha256, label), verdicts, readings())


def _search(scan: ScanContext, grey: Grey) -> list[Candidate]:
    return scan.index.search(describe_suspect(grey)) if scan.index and scan.index.shards else []


class _Missing(Exception):
    """A page has features but no reference: its `embed` was killed before any copy of it was written."""

    def __init__(self, page_id: str) -> None:
        self.page_id = page_id


class _References:
    def __init__(self, scan: ScanContext) -> None:
        self._catalog, self.last = scan.catalog, ""

    def load(self, page_id: str) -> bytes:
        assert self._catalog is not None
        self.last = str(self._catalog.reference_file(page_id))
        try:
            return self._catalog.reference(page_id)
        except FileNotFoundError:
            if self._catalog.issues([page_id]):
                raise CoreMarkError(
                    f"The catalog has lost {self.last}, which traces a page. Restore it from a backup."
                ) from None
            raise _Missing(page_id) from None
