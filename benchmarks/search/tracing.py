"""Trace each capture against one segment, and count what that costs."""

from __future__ import annotations

import pickle
import time
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np

from benchmarks.search.pages import KEY, LEAKER, NO_TEXT, NOT_OURS, Leak, distractor, leak, recipients
from coremark_core.matching import (
    PageIndex,
    PageMeasurement,
    describe_suspect,
    match_pages,
    page_picture,
    score_recipients,
)
from coremark_core.matching.versions import Segment
from coremark_pipelines.index.ranges import RangeReader
from coremark_pipelines.storage.location import Location

RECIPIENTS = 10_000
MAX_P = 1e-6
RELATED = "The search for a traced page's relatives"


def kept(path: Path, make):
    """Return what a file holds, and make it first if it is missing."""
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def leaked(work: Path, number: int) -> Leak:
    return kept(work / f"leak-{number}.pickle", lambda: leak(number))


def measure(work: Path, leaks: int, segment: Segment) -> tuple[dict[str, np.ndarray], float]:
    """Return mean figures for each kind of suspect, and the peak memory in MB.

    The figures are: whether the answer was right, the innocents named, the seconds, the ranges and the bytes.
    """
    cv2.setNumThreads(1)
    reader = RangeReader({segment: Location.parse(work)})
    index, everyone, rows = PageIndex([segment], reader), recipients(RECIPIENTS), defaultdict(list)
    references = {case.page_id: case.record.reference for case in (leaked(work, n) for n in range(leaks))}
    stand_in = distractor(0).reference  # for a synthetic page, so that trying one costs what it would

    def spent() -> np.ndarray:
        return np.array([time.process_time(), reader.reads, reader.bytes_read])

    for number in [0, *range(leaks)]:  # the first round only loads the compiled kernels
        case = leaked(work, number)
        if not number:
            rows.clear()
        for kind, encoded in case.captures:
            grey, before = cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE), spent()
            found = match_pages(
                grey, index.search(describe_suspect(grey)), lambda name: references.get(name, stand_in)
            )
            cost = spent() - before
            seen = [PageMeasurement.of(1, match) for match in found]
            tests = score_recipients(KEY, seen, {each.page_id: everyone for each in seen})
            named = {scores.recipients[row] for scores in tests for row in scores.named(MAX_P)}
            right = (
                not any(each.primary for each in found) if kind in (NOT_OURS, NO_TEXT) else LEAKER in named
            )
            rows[kind].append([right, len(named - {LEAKER}), *cost])
        picture, before = page_picture(case.record.reference, 10_000), spent()
        related = index.search_all(picture).candidates
        rows[RELATED].append([case.page_id in [each.page_id for each in related], 0, *(spent() - before)])
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return {kind: np.mean(each, axis=0) for kind, each in rows.items()}, int(peak.split()[1]) / 1e3
