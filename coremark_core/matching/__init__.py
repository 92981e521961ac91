"""The catalog reader: find a suspect's page, register it, measure its carriers and score the recipients.

Names load on first use, so that a job with nothing to do starts without numba, OpenCV or faiss.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coremark_core.matching.candidates import Candidate, merge_candidates
    from coremark_core.matching.index import Query, Shard, build_shard, describe_suspect
    from coremark_core.matching.matches import Match, match_pages
    from coremark_core.matching.measuring import Measurements
    from coremark_core.matching.reference import PageRecord, describe_page, page_picture
    from coremark_core.matching.scoring import PageMeasurement, Scores, score_recipients
    from coremark_core.matching.serialization import FormatError
    from coremark_core.matching.versions import INDEX_VERSION, SHARD_PAGES

__all__ = [
    "INDEX_VERSION",
    "SHARD_PAGES",
    "Candidate",
    "FormatError",
    "Match",
    "Measurements",
    "PageMeasurement",
    "PageRecord",
    "Query",
    "Scores",
    "Shard",
    "build_shard",
    "describe_page",
    "describe_suspect",
    "match_pages",
    "merge_candidates",
    "page_picture",
    "score_recipients",
]

_MODULES = {
    "serialization": ("FormatError",),
    "candidates": ("Candidate", "merge_candidates"),
    "index": ("Query", "Shard", "build_shard", "describe_suspect"),
    "matches": ("Match", "match_pages"),
    "measuring": ("Measurements",),
    "reference": ("PageRecord", "describe_page", "page_picture"),
    "scoring": ("Scores", "PageMeasurement", "score_recipients"),
    "versions": ("INDEX_VERSION", "SHARD_PAGES"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
