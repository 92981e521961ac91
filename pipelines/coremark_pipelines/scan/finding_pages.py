"""Find the catalogued pages that one suspect page shows, and measure them."""

from __future__ import annotations

from coremark_core.arrays import Grey
from coremark_core.matching import FormatError, Match, describe_suspect, match_pages
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.scan.steps import ScanContext


def find_pages(scan: ScanContext, grey: Grey) -> list[Match]:
    """Look a suspect page up, and return its matches."""
    candidates = scan.index.search(describe_suspect(grey)) if scan.index else []
    references = _References(scan)
    while True:
        try:
            return match_pages(grey, candidates, references.load)
        except _Missing as missing:
            candidates = [each for each in candidates if each.page_id != missing.page_id]
        except FormatError as error:
            raise CoreMarkError(f"Cannot use the catalog's reference {references.last}: {error}") from None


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
            self._catalog.refuse_if_issued(page_id)
            raise _Missing(page_id) from None
