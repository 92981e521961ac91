"""Look for one known page in a picture, as a scan would in a catalog of that page alone."""

from __future__ import annotations

from coremark_core.arrays import Grey
from coremark_core.matching import PageMeasurement, Shard, build_shard, describe_suspect, match_pages
from coremark_core.matching.features import pack_features, page_features
from coremark_core.matching.reference import read_reference, square_pixels


def sight_page(grey: Grey, page_id: str, reference: bytes) -> PageMeasurement | None:
    """Return the page's carriers as the picture shows them, or None if it does not show the page."""
    source = read_reference(reference)
    features = page_features(square_pixels(source.picture, source.aspect), source.text_height * source.aspect)
    index = Shard.from_bytes(build_shard([(page_id, pack_features(features))]))
    matches = match_pages(grey, index.search(describe_suspect(grey)), lambda _: reference)
    return PageMeasurement.of(1, matches[0]) if matches else None
