"""The rules by which every file of a scan is judged, and the verdicts that come of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Mask
from coremark_core.keys import Key, Recipient
from coremark_core.matching import Scores
from coremark_pipelines.results import Finding

POOLED = "proved by the file's pages together, and by none alone"


@dataclass(frozen=True)
class Rules:
    """The key and the thresholds of one scan.

    A file has one budget, `max_p`: the chance that any finding of it names someone whose copy it is not.
    The two readers have half each when both may run. Each spreads its part over its tests, and every
    `log10_p` is scaled to match, so that it can be compared with `max_p` itself.
    """

    key: Key
    max_p: float
    catalog_share: float  # of a file's budget; the blind reader has the rest
    names: Mapping[int, str]  # by mark id

    @property
    def blind(self) -> bool:
        """Whether the blind reader may run."""
        return self.catalog_share < 1

    def counted(self, scores: Scores, comparisons: int) -> Scores:
        """Return scores whose bound allows for so many comparisons in the whole file."""
        return Scores.of(scores.tested, scores.recipients, scores.sums, comparisons, self.catalog_share)

    def threshold(self, scores: Scores) -> float | None:
        """Return the z that it takes to name the recipient who scores highest, if there is any."""
        needed = scores.sums.threshold(math.log(self.max_p * self.catalog_share / max(scores.comparisons, 1)))
        return float(needed[np.argmax(scores.z)]) if len(needed) else None


@dataclass(frozen=True)
class Verdict:
    """A finding, and what it rests on."""

    finding: Finding
    matches: tuple[tuple[int, int], ...] = ()  # each is a page, and a place in that page's matches
    scores: Scores | None = None
    recipient: Recipient | None = None
    # For each match, the carriers that do not count.
    left_out: Mapping[tuple[int, int], Mask] = field(default_factory=dict)
