"""Look for one known page in a picture, as a scan would in a catalog of that page alone."""

from __future__ import annotations

from coremark_core.arrays import Grey
from coremark_core.matching import (
    Match,
    PageIndex,
    PageMeasurement,
    describe_suspect,
    features_from,
    match_pages,
)


def find_page(grey: Grey, page_id: str, reference: bytes) -> Match | None:
    """Return the page as the picture shows it, or None if it does not show the page."""
    candidates = PageIndex.of([(page_id, features_from(reference))]).search(describe_suspect(grey))
    return next(iter(match_pages(grey, candidates, lambda _: reference)), None)


def measure_page(grey: Grey, page_id: str, reference: bytes) -> PageMeasurement | None:
    """Return the page's carriers as the picture shows them, or None if it does not show the page."""
    match = find_page(grey, page_id, reference)
    return PageMeasurement.of(1, match) if match else None
