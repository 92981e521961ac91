"""Read the published scheme, with its ES modulator, from a capture about which nothing is given."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from benchmarks.paper.likelihood import log_odds
from coremark_core import Parameters
from coremark_core.arrays import Grey, Mask
from coremark_core.blind.geometry import fit_sheet
from coremark_core.blind.picture import flatten, resize, working_picture
from coremark_core.layout.binarize import measure_light
from coremark_core.published.slots import find_slots

TEXT_HEIGHTS = (50, 75)  # pixels: a blind read works at about the detail at which the page was marked
# Shares of the ink's darkness. Which stroke is the core turns on a few pixels, so each level has a vote.
# They are under a half, because a hairline that breaks stops being the core.
INK_LEVELS = (0.23, 0.29, 0.35, 0.41, 0.48)


def read_blind(grey: Grey, parameters: Parameters, count: int) -> Mask:
    """Straighten the capture by its text, find the sub-lines, and let them vote."""
    straightened = _straightened(grey)
    if straightened is None:
        return np.zeros(count, bool)
    darkness, detail = straightened
    sample = darkness[::5, ::5]
    ink = float(np.quantile(sample, 0.9, weights=sample > sample.max() / 4, method="inverted_cdf"))
    views = [find_slots(cv2.compare(darkness, level * ink, cv2.CMP_LT), parameters) for level in INK_LEVELS]
    # A view in which a line has come apart has lost step, and it shows in the number of sub-lines.
    capacities = [view.capacity for view in views]
    usual = max(capacities, key=lambda capacity: (capacities.count(capacity), capacity))
    views = [view for view in views if view.capacity == usual]
    return sum(log_odds(darkness, view, parameters.sub_lines, count, detail) for view in views) >= 0


def _straightened(grey: Grey) -> tuple[Grey, float] | None:
    """Return the text's darkness, flat and upright, and the capture's pixels for each of its own."""
    picture = working_picture(grey)
    if picture is None or not picture.layout.text_height:
        return None
    zoom = grey.shape[1] / picture.grey.shape[1]
    height = picture.layout.text_height * zoom
    factor = float(np.clip(height, *TEXT_HEIGHTS) / height)
    page = resize(flatten(grey, measure_light(grey)), factor)
    if sheet := fit_sheet(picture.layout):
        centre = tuple(side * zoom * factor for side in sheet.centre)
        page = replace(sheet, centre=centre, radius=sheet.radius * zoom * factor).unwarp(page)
    return cv2.bitwise_not(page), 1 / factor
