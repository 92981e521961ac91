"""How much the mark id changes the weight of a page's type: as little as still lets the key alone read it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coremark_core.arrays import Floats
from coremark_core.mark.analysis import PageAnalysis

BODY_STEP = 1.25  # times the median step of its direction: a carrier with a longer one is large or bold type
NO_MARK_ID = "marked without a mark id: tracing needs the catalog"


def least_weight(analysis: PageAnalysis) -> float:
    """Return the share of a step by which a page's mark id changes strokes, or 0 if it could not be read."""
    if analysis.readable != "blind":
        return 0.0
    return min(round(25 / len(analysis.carriers) ** 0.5, 2), 1.0)


def with_weight(analysis: PageAnalysis, weight: float | None) -> PageAnalysis:
    """Return the analysis of a page whose copies get this weight. None is the full one, and 0 no mark id."""
    if weight == 0 and analysis.readable == "blind":
        return replace(analysis, weight=weight, readable="catalog", reason=NO_MARK_ID)
    return replace(analysis, weight=weight)


def carrier_weights(analysis: PageAnalysis) -> Floats:
    """Return the share of its own step by which the mark id changes each carrier.

    Headings and bold type show a change most, and have too few like strokes to be measured well. So the
    heavier a stroke is than the body's, the less it changes, in pixels too.
    """
    carriers = analysis.carriers
    if analysis.weight is None:
        return np.ones(len(carriers))
    weights = np.full(len(carriers), analysis.weight)
    for direction in (carriers.vertical, ~carriers.vertical):
        if direction.any():
            step = np.maximum(carriers.step[direction], 1e-6)
            weights[direction] *= np.minimum(BODY_STEP * np.median(step) / step, 1) ** 2
    return weights
