"""The catalog reader: find a suspect's page, register it, measure its carriers and score the recipients."""

from coremark_core.matching.blobs import FormatError
from coremark_core.matching.candidates import Candidate, merge_candidates
from coremark_core.matching.index import (
    INDEX_VERSION,
    SHARD_PAGES,
    Query,
    Shard,
    build_shard,
    describe_suspect,
)
from coremark_core.matching.matches import Match, match_pages
from coremark_core.matching.measuring import Measurements
from coremark_core.matching.reference import PageRecord, describe_page, page_picture
from coremark_core.matching.scoring import Scores, Sighting, judge

__all__ = [
    "INDEX_VERSION",
    "SHARD_PAGES",
    "Candidate",
    "FormatError",
    "Match",
    "Measurements",
    "PageRecord",
    "Query",
    "Scores",
    "Shard",
    "Sighting",
    "build_shard",
    "describe_page",
    "describe_suspect",
    "judge",
    "match_pages",
    "merge_candidates",
    "page_picture",
]
