"""The windows of a suspect, in steps: a few sure ones first, and more only where they are still needed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_core.matching.codes import Described, describe
from coremark_core.matching.features import FEWEST_FEATURES, SUREST, drawing_windows, spread
from coremark_core.matching.lookup import FLIP_SLOPE
from coremark_core.matching.pictures import shrink
from coremark_core.matching.scale_space import Level, scale_space
from coremark_core.matching.windows import LONG, SHORT, Rule, Windows, find_windows

SUSPECT_PIXELS = 5_000_000  # the most that windows are described from
MOST_SCROLLED = 12  # pages' worth of pixels and of windows, for a long and narrow suspect
FIRST_WINDOWS = 200  # enough to find a whole page
FURTHER_WINDOWS = 2500
DENSE_WINDOWS = 6000
SQUASHED_WINDOWS = 200
FRAGMENT_WINDOWS = 250  # a suspect with fewer of the surest shows only a few lines
BUSY_TILE = 3.0  # grey levels a sigma: a tile with steeper gradients shows more than noise
SPARSE_TILES = 2000  # with so little detail, as in a dozen lines, every possible window can be tried
CLEANED_WINDOWS = 1000
BLOT_PIXELS = 7  # at half size: dark areas that are wider than this are streaks or stains, not strokes

CLEAN = Rule(coherence=0.15, peak=0.7, slack=0.92, partners=1, clearness=1.3)
LIKELY = Rule(coherence=0.15, peak=0.8, slack=0.85, partners=2, clearness=1.2)
# The border of a crop or a streak outweighs the text beside it, so that no scale stands out there.
POSSIBLE = Rule(coherence=0.05, peak=0.0, slack=0.7, partners=3, clearness=1.1)


@dataclass(frozen=True)
class Batch:
    """Windows that are looked up together."""

    windows: Described
    stretch: tuple[float, float] = (1.0, 1.0)  # pixels of the suspect in one of theirs, across and down


class Query:
    """A suspect, as the index needs it. Each step is worked out only when it is asked for."""

    def __init__(self, grey: Grey) -> None:
        self.grey = grey
        # A scrolling screenshot holds many pages, and each needs its share.
        scrolled = min(max(grey.shape) / min(grey.shape) / math.sqrt(2), 3 * grey.size / SUSPECT_PIXELS)
        self.pages = min(max(scrolled, 1), MOST_SCROLLED)
        self._factor = math.ceil(math.sqrt(grey.size / (self.pages * SUSPECT_PIXELS)))

    @cached_property
    def _levels(self) -> list[Level]:
        return scale_space(self.grey, 2 * self._factor)

    @cached_property
    def _surest(self) -> Windows:
        return find_windows(self._levels, SUREST)

    @property
    def fragment(self) -> bool:
        """Whether it shows only a few lines of clear text."""
        return len(self._surest) < FRAGMENT_WINDOWS

    @property
    def _sparse(self) -> bool:
        return not self._levels or (self._levels[0].tensors[..., 2] > BUSY_TILE**2).sum() < SPARSE_TILES

    def first(self) -> Batch:
        """Return a few sure windows from all over the suspect."""
        return _batch(self._levels, self._surest, self.pages * FIRST_WINDOWS)

    def further(self, within: Mask | None, effort: float = 1.0) -> Batch:
        """Return many windows, the less sure ones too, from the part that a coarse map marks."""
        rule = POSSIBLE if self._sparse or effort > 1 else LIKELY
        windows = find_windows(self._levels, rule, (LONG, SHORT), within)
        if len(self._surest) < FEWEST_FEATURES:
            windows = Windows.join(windows, drawing_windows(self._levels, FURTHER_WINDOWS // 2))
        return _batch(self._levels, windows, effort * self.pages * FURTHER_WINDOWS)

    def dense(self) -> Batch:
        """Return the windows that another page could have of any line, for a clean picture."""
        windows = find_windows(self._levels, POSSIBLE if self._sparse else CLEAN, (LONG, SHORT))
        evened = replace(windows, certainty=np.sqrt(windows.certainty))
        return _batch(self._levels, evened, self.pages * DENSE_WINDOWS)

    def restored(self) -> Iterator[Batch]:
        """Yield windows of the suspect as it may have been before it was squashed, or streaked.

        A standard fax has pixels that are twice as high as wide, and many viewers show them square.
        """
        if min(self.grey.shape) < 2 * self._factor or not len(self._surest):
            return
        if self.fragment and not self._sparse:
            small = shrink(self.grey, 2 * self._factor, 2 * self._factor)
            ground = cv2.morphologyEx(small, cv2.MORPH_CLOSE, np.ones((BLOT_PIXELS, BLOT_PIXELS), np.uint8))
            levels = scale_space(255 - (ground - small), 2)
            batch = _batch(levels, find_windows(levels, LIKELY, (LONG, SHORT)), self.pages * CLEANED_WINDOWS)
            yield replace(batch, stretch=(2 * self._factor, 2 * self._factor))
        for across, down in ((2, 1), (1, 2)):
            stretch = (across * self._factor, down * self._factor)
            levels = scale_space(shrink(self.grey, *stretch), 2)
            batch = _batch(levels, find_windows(levels, SUREST), self.pages * SQUASHED_WINDOWS)
            yield replace(batch, stretch=stretch)


def describe_suspect(grey: Grey) -> Query:
    """Return the query for a suspect's picture, in which text may have any size and lie at any angle."""
    return Query(grey)


def _batch(levels: list[Level], windows: Windows, most: float) -> Batch:
    """Describe the surest windows, and add the other readings of those whose standard form is in doubt."""
    found = describe(levels, spread(windows, round(most)))
    found = Described.join(found, found.take(found.light).negated(0.5))  # a dark border makes text seem light
    doubtful = found.take(found.heading < 0.4)
    return Batch(Described.join(found, doubtful.turned(np.exp(-FLIP_SLOPE * doubtful.heading))))
