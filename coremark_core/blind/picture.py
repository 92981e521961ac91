"""Bring a suspect to a working size, flatten its light, and measure its strokes in grey levels.

A stroke's thickness is its darkness summed across it, which blur does not change.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.bitmap import Bitmap
from coremark_core.cores.strokes import Contours, Strokes
from coremark_core.layout.binarize import Light, binarize, dark_on_light, measure_light, threshold
from coremark_core.layout.components import find_components, text_size
from coremark_core.layout.runs import row_runs
from coremark_core.layout.segment import Layout, segment

WORKING_HEIGHT = 22  # pixels of text height: strokes are then three or four pixels thick
SURVEY_SIDE = 2400  # pixels; body text is still legible when a page's longer side has this many
MOST_PIXELS = 24_000_000  # of the working picture, whatever the text's size
MOST_ENLARGED = 3.0
MARGIN = 0.5  # of a stroke's thickness, and at least two pixels: how far blur spreads its ink


@dataclass(frozen=True)
class WorkingPicture:
    """A suspect as it is measured: dark text on even white paper, with its layout."""

    grey: Grey
    layout: Layout


def flatten(page: Grey, light: Light) -> Grey:
    """Divide a page of dark text by its paper, so that shadows and stains turn white."""
    return cv2.divide(page, light.spread(light.smooth_paper(), page.shape), scale=255)


def working_picture(grey: Grey) -> WorkingPicture | None:
    """Return the suspect resized so that its text has the working height, or None if it has no text."""
    shrink = max(round(max(grey.shape) / SURVEY_SIDE), 1)
    survey = resize(grey, 1 / shrink)
    components, _ = find_components(row_runs(Bitmap.of(binarize(survey)).words))
    size = text_size(components, survey.shape) * shrink
    if not size:
        return None
    factor = min(WORKING_HEIGHT / size, MOST_ENLARGED, np.sqrt(MOST_PIXELS / grey.size))
    if factor < 0.6:
        factor = 1 / int(1 / factor + 0.2)  # averaging whole pixels is exact, and much the quickest
    elif factor < 1.2:
        factor = 1.0
    return picture_of(survey if factor == 1 / shrink else resize(grey, factor))


def picture_of(grey: Grey) -> WorkingPicture:
    """Flatten and segment a page that is already at its working size."""
    page = dark_on_light(grey)
    light = measure_light(page)
    return WorkingPicture(flatten(page, light), segment(threshold(page, light)))


def resize(grey: Grey, factor: float) -> Grey:
    """Scale a picture, keeping the sum of the ink across each stroke."""
    if factor == 1 or min(grey.shape) * factor < 1:
        return grey
    return cv2.resize(
        grey, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
    )


def ink_thickness(grey: Grey, strokes: Strokes, contours: Contours, paper: Floats | float = 255) -> Floats:
    """Return each stroke's darkness summed across it, in pixels of full ink, given its paper's level."""
    margin = np.maximum(MARGIN * strokes.thickness, 2.0)
    rows = (contours.low, contours.high, contours.gap_before, contours.gap_after)
    levels = np.maximum(paper, np.ones(len(strokes)))
    return _integrate(grey, levels, strokes.vertical, strokes.start, strokes.length, margin, *rows) / levels


@kernel
def _integrate(
    grey: Grey,
    paper: Floats,
    vertical: Mask,
    start: Ints,
    length: Ints,
    margin: Floats,
    low: Ints,
    high: Ints,
    before: Ints,
    after: Ints,
) -> Floats:
    means = np.zeros(len(start))
    row = 0
    for stroke in range(len(start)):
        page = grey if vertical[stroke] else grey.T
        total = weights = 0.0
        for index in range(length[stroke]):
            first = max(low[row] - min(margin[stroke], before[row] / 2), 0)
            last = min(high[row] + min(margin[stroke], after[row] / 2), page.shape[1])
            # The ends count for less, since they meet serifs and joints.
            weight = min(index + 0.5, length[stroke] - index - 0.5, 1 + length[stroke] / 4)
            for place in range(int(first), int(np.ceil(last))):
                darkness = max(paper[stroke] - page[start[stroke] + index, place], 0.0)
                total += weight * darkness * (min(place + 1, last) - max(place, first))
            weights += weight
            row += 1
        means[stroke] = total / weights
    return means
