"""The catalog reader: find a suspect's page, register it, measure its carriers and score the recipients.

Names load on first use, so that a job with nothing to do starts without numba or OpenCV.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coremark_core.matching.candidates import Candidate
    from coremark_core.matching.features import sound, usable
    from coremark_core.matching.index import PageIndex, SearchResult
    from coremark_core.matching.matches import Match, match_occurrences, match_page, match_pages
    from coremark_core.matching.measuring import Measurements
    from coremark_core.matching.query import Query, describe_suspect
    from coremark_core.matching.reference import PageRecord, describe_page, features_from, page_picture
    from coremark_core.matching.scoring import PageMeasurement, Scores, score_recipients
    from coremark_core.matching.segments import (
        build_segment,
        check_segment_file,
        merged_page_ids,
        merged_part,
        read_page_ids,
    )
    from coremark_core.matching.serialization import FormatError

__all__ = [
    "Candidate",
    "FormatError",
    "Match",
    "Measurements",
    "PageIndex",
    "PageMeasurement",
    "PageRecord",
    "Query",
    "Scores",
    "SearchResult",
    "build_segment",
    "check_segment_file",
    "describe_page",
    "describe_suspect",
    "features_from",
    "match_occurrences",
    "match_page",
    "match_pages",
    "merged_page_ids",
    "merged_part",
    "page_picture",
    "read_page_ids",
    "score_recipients",
    "sound",
    "usable",
]

_MODULES = {
    "candidates": ("Candidate",),
    "features": ("sound", "usable"),
    "index": ("PageIndex", "SearchResult"),
    "matches": ("Match", "match_occurrences", "match_page", "match_pages"),
    "measuring": ("Measurements",),
    "query": ("Query", "describe_suspect"),
    "reference": ("PageRecord", "describe_page", "features_from", "page_picture"),
    "scoring": ("PageMeasurement", "Scores", "score_recipients"),
    "segments": ("build_segment", "check_segment_file", "merged_page_ids", "merged_part", "read_page_ids"),
    "serialization": ("FormatError",),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
