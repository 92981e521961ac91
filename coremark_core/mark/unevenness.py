"""How much a mark makes the weight of the type vary, which is what a reader can see of it."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Grey

SYLLABLE = 0.9  # text heights: the standard deviation of the window over which ink is summed
_WINDOW_PIXELS = 4.0  # the pages are shrunk until it is this
_INKED = 0.5  # share of the ink of dense text, below which a place is a margin or a gap
_DENSE = 0.9  # the quantile of the ink at marked places that counts as dense text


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
