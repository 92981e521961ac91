"""How much the mark id changes the weight of a page's type: as little as still lets the key alone read it.

A weight is a share of a carrier's step. The forecast of what a reader will make of one was fitted to the
worst of a simulated screenshot, print-scan and phone photo, on 53 typeset pages, scans and office PDFs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.blind.votes import Comparison
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.grid import SLOTS

WEIGHTS = np.arange(1, 21) / 20  # few, so that the pages of a PDF share the variants of their glyphs
FLOOR = 0.25  # clean type looks even at this weight, and a printer rounds less to whole dots or to nothing
CLEAN_LIMIT = 0.45  # above this, clean type looks patchy
SCATTER_HIDES = 8.0  # weight that a scan hides, for each share of their thickness by which its strokes vary
BODY_STEP = 1.25  # times the median step of its direction: a carrier with a longer one is large or bold type
BODY_STEP_INCHES = 1 / 520  # of 14 pt type; larger type changes by no more than that may
SLIDE_TYPE, SLIDE_CARRIERS = 1.4, 1000  # times that step, and fewer carriers: a slide, where any change shows
TRUE_DPI = 150  # a lower figure in a file is a screen's, or a default, and says nothing of the type's size
SHEET_INCHES = 11.69  # a larger page is taken to be shrunk to A4
OVERRIDE = 3.0  # times the variety, in steps: that is then nearly twice the weight of an earlier mark id
OVERRIDING_WEIGHTS = (0.6, 3.0)

# Bits of information that a slot gives the reader. Decoding fails near 0.4, and forecasts err by a quarter.
WANTED_BITS, LEAST_BITS = 0.76, 0.55

# The error with which a reader measures a stroke, as a share of its thickness, has four parts.
SCATTER_ERROR = 1.4  # times the scatter among the occurrences of a letter, which only a scan has
VARIETY_ERROR = 1.35  # times the difference between like strokes, which a channel makes harder to tell apart
PRINT_ERROR_INCHES = 1 / 2600  # over the thickness: the ragged edge of toner
GREY_ERROR = 0.5  # over the squared thickness in pixels: a printer cuts a grey hairline at one level
DRAWN_DPI = 300  # at which live text is taken to be drawn, in grey, for a screen or a printer
OUTLINE_SHARE = 0.75  # of a change to a glyph's outline shows in the strokes that a reader traces

NO_MARK_ID = "marked without a mark id: tracing needs the catalog"
WOULD_SHOW = "a mark id that could be read would show on this page: tracing needs the catalog"
TOO_WEAK = "at this strength the mark id is too faint: tracing needs the catalog"

# For the measure of unevenness.
SYLLABLE = 0.9  # text heights: the standard deviation of the window over which ink is summed
_WINDOW_PIXELS = 4.0  # the pages are shrunk until it is this
_INKED = 0.5  # share of the ink of dense text, below which a place is a margin or a gap
_DENSE = 0.9  # the quantile of the ink at marked places that counts as dense text


def least_weight(analysis: PageAnalysis, strength: float = 1.0) -> float:
    """Return the weight that a page's mark id needs, or 0 if none that does not show could be read.

    A `strength` under 1 would take the id below what is read, so the weight makes up for it.
    """
    comparison = analysis.comparison() if analysis.readable == "blind" else None
    if comparison is None:
        return 0.0
    most = CLEAN_LIMIT
    if analysis.dpi and analysis.dpi >= TRUE_DPI:
        size = float(np.median(analysis.carriers.step)) / _inch(analysis) / BODY_STEP_INCHES
        most = 0.0 if size > SLIDE_TYPE and len(analysis.carriers) < SLIDE_CARRIERS else most / max(size, 1)
    most, weakening = max(most, SCATTER_HIDES * comparison.scatter), min(strength, 1.0)
    allowed = WEIGHTS[WEIGHTS * weakening <= most + 1e-9]
    bits = _forecast(analysis, comparison)(allowed * weakening)
    if not len(allowed) or bits[-1] < LEAST_BITS:
        return 0.0
    return float(allowed[(bits >= WANTED_BITS) & (allowed * weakening >= FLOOR)].min(initial=allowed[-1]))


def overriding_weight(analysis: PageAnalysis, strength: float = 1.0) -> float:
    """Return a weight that drowns the mark id which a page bears already, however much that shows.

    The earlier id makes like strokes differ, so it is no stronger than their variety suggests.
    """
    comparison, carriers = analysis.comparison(), analysis.carriers
    if comparison is None or not len(carriers):
        return OVERRIDING_WEIGHTS[1]
    earlier = comparison.variety / float(np.median(carriers.step / carriers.thickness))
    return round(float(np.clip(OVERRIDE * earlier / min(strength, 1.0), *OVERRIDING_WEIGHTS)), 1)


def with_weight(analysis: PageAnalysis, weight: float | None, strength: float = 1.0) -> PageAnalysis:
    """Return the analysis of a page whose copies get this weight. None is the full one, and 0 no mark id."""
    weighted = replace(analysis, weight=weight)
    if analysis.readable != "blind" or weight is None:
        return weighted
    if not weight:
        reason = NO_MARK_ID if least_weight(analysis, strength) else WOULD_SHOW
        return replace(weighted, readable="catalog", reason=reason)
    comparison = analysis.comparison() if strength < 1 else None
    if comparison and _forecast(analysis, comparison)(np.array([weight * strength]))[0] < LEAST_BITS:
        return replace(weighted, readable="catalog", reason=TOO_WEAK)
    return weighted


def carrier_weights(analysis: PageAnalysis) -> Floats:
    """Return the share of its own step by which the mark id changes each carrier."""
    if analysis.weight is None:
        return np.ones(len(analysis.carriers))
    return analysis.weight * _body_shares(analysis)


def _body_shares(analysis: PageAnalysis) -> Floats:
    """Return 1 for each carrier of the body type, and less for heavier ones.

    Headings and bold type show a change most, and have too few like strokes to be measured well. So the
    heavier a stroke is than the body's, the less it changes, in pixels too.
    """
    carriers = analysis.carriers
    shares = np.ones(len(carriers))
    for direction in (carriers.vertical, ~carriers.vertical):
        if direction.any():
            step = np.maximum(carriers.step[direction], 1e-6)
            shares[direction] = np.minimum(BODY_STEP * np.median(step) / step, 1) ** 2
    return shares


def _inch(analysis: PageAnalysis) -> float:
    """Return the page's pixels to an inch of its print."""
    return max(analysis.dpi or 0.0, max(analysis.shape) / SHEET_INCHES)


def _forecast(analysis: PageAnalysis, comparison: Comparison) -> Callable[[Floats], Floats]:
    """Return a function from weights to the bits that a slot is expected to give at each, on average."""
    carriers, inch = analysis.carriers, _inch(analysis)
    of_page = (SCATTER_ERROR * comparison.scatter) ** 2 + (VARIETY_ERROR * comparison.variety) ** 2
    variance = of_page + (PRINT_ERROR_INCHES * inch / carriers.thickness) ** 2
    if not analysis.bilevel:
        pixels = carriers.thickness * (min(DRAWN_DPI / inch, 1) if analysis.in_outlines else 1)
        variance += (GREY_ERROR / pixels**2) ** 2
    change = _body_shares(analysis) * carriers.step / carriers.thickness
    change *= OUTLINE_SHARE if analysis.in_outlines else 1
    power = np.bincount(analysis.slots, change**2 / variance, SLOTS)
    # The capacity of a binary channel with Gaussian noise, to within 0.02 bits.
    return lambda weights: 1 - np.exp(-0.65 * np.outer(weights**2, power)).mean(axis=1)


def unevenness(source: Grey, copy: Grey, text_height: float) -> float:
    """Return the standard deviation of the relative change in ink, from syllable to syllable.

    The two pages have the same size, and `text_height` is in their pixels. 0.04 means 4%.
    """
    factor = min(_WINDOW_PIXELS / (SYLLABLE * text_height), 1.0)
    size = [max(round(side * factor), 1) for side in source.shape[::-1]]

    def smooth(levels: Grey) -> Grey:
        small = cv2.resize(levels.astype(np.float32), size, interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(small, (0, 0), SYLLABLE * text_height * factor)

    before, after = smooth(source), smooth(copy)
    paper = float(np.median(source[::4, ::4]))
    ink = np.abs(paper - before)
    changed = np.abs(after - before) > 1e-2  # pictures and unmarked text would dilute the figure
    if not changed.any():
        return 0.0
    inked = changed & (ink > max(_INKED * np.quantile(ink[changed], _DENSE), 1.0))
    return float(np.std((before - after)[inked] / ink[inked])) if inked.any() else 0.0
