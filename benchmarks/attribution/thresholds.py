"""Measure the verdict's two thresholds about pictures: the least size, and a second fingerprint."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

from benchmarks.attribution.routes import scaled
from benchmarks.report import markdown
from coremark_core.arrays import Grey
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient, fingerprint
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.matching import (
    Match,
    PageIndex,
    PageMeasurement,
    describe_page,
    describe_suspect,
    match_pages,
    score_recipients,
)
from coremark_core.related.strokes import has_second_fingerprint
from coremark_core.simulation import CHANNELS, capture, typeset

KEY, ANN, BOB = Key(bytes(32)), Recipient("ann", 1), Recipient("bob", 2)
HEIGHTS = (1.4, 1.7, 2.0, 2.3, 2.6, 3.0, 4.0)  # pixels
ENLARGED = (6, 12)  # the heights in pixels to which a leaker enlarges the text again
LEADINGS = (1.15, 1.5, 2.0)  # ems: lines that stand apart stay apart longest


class _Page:
    """One catalogued page."""

    def __init__(self, grey: Grey, bilevel: bool = False) -> None:
        self.grey, self.analysis = grey, analyze_page(grey, bilevel=bilevel)
        facts = {"page_id": self.analysis.page_id, "text_height": self.analysis.text_height}
        self._record = describe_page(grey, self.analysis.carriers, bilevel=bilevel, **facts)
        self._index = PageIndex.of([(self.analysis.page_id, self._record.features)])

    def copy(self, recipient: Recipient, strength: float = 1.0) -> Grey:
        return apply_moves(self.grey, mark_moves(self.analysis, KEY, recipient, strength))

    def match(self, suspect: Grey) -> Match | None:
        """Search for this page alone and with all effort, as `scan --source` does."""
        candidates = self._index.search(describe_suspect(suspect), thorough=True)
        return next(iter(match_pages(suspect, candidates, lambda _: self._record.reference)), None)

    def z(self, suspect: Grey) -> float:
        if (match := self.match(suspect)) is None:
            return 0.0
        return float(score_recipients(KEY, [PageMeasurement.of(1, match)], {match.page_id: [ANN]})[0].z[0])


def size_table() -> str:
    """Return the best score of any capture of a small picture of a copy, by the height of its text."""
    pages = [
        _Page(typeset(seed, inches=(7, 9), dpi=300, points=11, margin=0.2, leading=leading))
        for seed, leading in enumerate(LEADINGS)
    ]
    rows = []
    for strength in (1, 3):
        best = dict.fromkeys(HEIGHTS, 0.0)
        for page in pages:
            copy = page.copy(ANN, strength)
            for height in HEIGHTS:
                small = scaled(copy, height / page.analysis.text_height)
                best[height] = max(best[height], *(page.z(scaled(small, to / height)) for to in ENLARGED))
        rows.append([f"--strength {strength}", *(f"{z:.1f}" if z else "none" for z in best.values())])
    return markdown(["Highest z, by the text's height in pixels", *map(str, HEIGHTS)], rows)


def second_fingerprint_table() -> str:
    """Return how often a second fingerprint is seen, in copies that have one and in copies that do not."""
    channels: dict[str, Callable[[Grey, float], Grey]] = {
        name: partial(capture, channel=name) for name in CHANNELS
    }
    channels["a fax"] = lambda page, dpi: np.where(scaled(page, 200 / dpi * 0.98) > 128, 255, 0).astype(
        np.uint8
    )
    channels["every other pixel"] = lambda page, dpi: cv2.resize(page, None, fx=0.5, fy=0.5, interpolation=0)
    seen = {name: ([], []) for name in channels}
    for seed, (dpi, bilevel) in enumerate([(300, False), (300, True), (200, True), (600, True)]):
        page = _Page(typeset(seed, inches=(6, 3), dpi=dpi, points=11, margin=0.1, bilevel=bilevel), bilevel)
        once = page.copy(ANN)
        bits = fingerprint(KEY, page.analysis.page_id, ANN, len(page.analysis.carriers))
        for kind, copy in enumerate([once, _Page(once, bilevel).copy(BOB)]):
            for name, channel in channels.items():
                if match := page.match(channel(copy, dpi)):
                    measured = match.measurements
                    seen[name][kind].append(has_second_fingerprint(measured.shift, bits[measured.carrier]))
    rows = [[name, *(f"{sum(each)} of {len(each)}" for each in both)] for name, both in seen.items()]
    return markdown(["A second fingerprint was seen", "Marked once", "Marked twice"], rows)
