"""The windows of a suspect, in steps: a few sure ones first, and more only where they are still needed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.candidates import FRAGMENT_EXTENT, LINE_EXTENT, POOR_EXTENT
from coremark_core.matching.features import (
    DRAWING_FEATURES,
    FEWEST_FEATURES,
    ROOMY,
    SUREST,
    drawing_windows,
    pack_features,
)
from coremark_core.matching.lookup import FLIP_SLOPE
from coremark_core.matching.pictures import shrink
from coremark_core.matching.scale_space import SIGMAS, Level, scale_space
from coremark_core.matching.window_codes import Described, describe
from coremark_core.matching.windows import LONG, SHORT, WindowRule, Windows, find_windows, spread

SUSPECT_PIXELS = 5_000_000  # the most that windows are described from
MOST_SCROLLED = 12  # pages' worth of pixels and of windows, for a long and narrow suspect
FIRST_WINDOWS = 200  # enough to find a whole page
FURTHER_WINDOWS = 2500
DENSE_WINDOWS = 6000
SQUASHED_WINDOWS = 200
PLAIN_WINDOWS = 250  # of the surest kind: about ten lines
TEXT_WINDOWS = 4  # a picture that is full of detail and has fewer shows no text
SQUASHED_PART = 400  # sure windows, about a dozen lines: no more of a picture than this is unsquashed
BAND_SIGMAS = 48.0  # about eight lines, or one window across them: the height of the bands that are taken
FEWEST_BANDS = 3
SQUASHED_SIGMA = 2.6  # pixels: text of twice this scale is shrunk before it is unsquashed
BUSY_TILE = 3.0  # grey levels a sigma: a tile with steeper gradients shows more than noise
SPARSE_TILES = 2000  # with so little detail, as in a dozen lines, every possible window can be tried
CLEANED_WINDOWS = 1000
# Of a picture's middle that is streaked or stained. With less, most windows fit between the streaks.
BLOT_SHARES = (0.04, 0.4)
BLOT_PIXELS = 7  # of a suspect at half size: dark areas that are wider are streaks or stains, not strokes
BLOT_WIDTH = 0.1  # of a picture's side: what is dark over more than this is a desk or a shadow

CLEAN = WindowRule(coherence=0.15, peak=0.7, slack=0.92, partners=1, clearness=1.3)
LIKELY = WindowRule(coherence=0.15, peak=0.8, slack=0.85, partners=2, clearness=1.2)
# The border of a crop or a streak outweighs the text beside it, so that no scale stands out there.
POSSIBLE = WindowRule(coherence=0.05, peak=0.0, slack=0.7, partners=3, clearness=1.1)


@dataclass(frozen=True)
class WindowBatch:
    """Windows that are looked up together."""

    windows: Described
    stretch: tuple[float, float] = (1.0, 1.0)  # pixels of the suspect in one of theirs, across and down


class Query:
    """A suspect, as the index needs it. Each step is worked out only when it is asked for."""

    def __init__(self, grey: Grey, spotless: bool = False) -> None:
        self.grey, self._spotless = grey, spotless
        self._given: list[Described] = []  # the windows that a search has asked for
        # A scrolling screenshot holds many pages, and each needs its share.
        scrolled = min(max(grey.shape) / min(grey.shape) / math.sqrt(2), 3 * grey.size / SUSPECT_PIXELS)
        self.pages = min(max(scrolled, 1), MOST_SCROLLED)
        self._factor = math.ceil(math.sqrt(grey.size / (self.pages * SUSPECT_PIXELS)))

    @cached_property
    def _levels(self) -> list[Level]:
        return scale_space(self.grey, 2 * self._factor)

    @cached_property
    def _roomy(self) -> Windows:
        return find_windows(self._levels, ROOMY)

    @cached_property
    def _surest(self) -> Windows:
        return self._roomy.take(self._roomy.peak >= SUREST.peak)

    @cached_property
    def sparse(self) -> bool:
        """Whether it shows so little that every possible window can be tried."""
        return not self._levels or bool((self._levels[0].tensors[..., 2] > BUSY_TILE**2).sum() < SPARSE_TILES)

    @property
    def plain(self) -> bool:
        """Whether it shows many lines of clear text."""
        return len(self._surest) >= PLAIN_WINDOWS

    @property
    def least_extent(self) -> float:
        """On how much text it must agree with a page for that to be worth trying."""
        return FRAGMENT_EXTENT if self.sparse else LINE_EXTENT if self.plain else POOR_EXTENT

    def features(self) -> bytes:
        """Return the windows that a search has asked for, in the stored form of a page's."""
        return pack_features(Described.join(*self._given))

    def _giving(self, batch: WindowBatch) -> WindowBatch:
        self._given.append(batch.windows)
        return batch

    @property
    def _textless(self) -> bool:
        return len(self._surest) < TEXT_WINDOWS and not self.sparse

    @property
    def _blotted(self) -> bool:
        """Whether the middle of it is mostly paper, but is crossed by dark bands."""
        if self.sparse or len(self._levels) <= len(SIGMAS):
            return False
        small = self._levels[len(SIGMAS)].blurred[::3, ::3].astype(np.uint8)
        reach = round(BLOT_WIDTH * min(small.shape)) | 1
        paper = cv2.morphologyEx(small, cv2.MORPH_CLOSE, np.ones((reach, reach), np.uint8))
        middle = tuple(slice(side // 6, side - side // 6) for side in small.shape)
        return bool(BLOT_SHARES[0] < np.mean(small[middle] < 0.45 * paper[middle]) < BLOT_SHARES[1])

    def first(self) -> WindowBatch:
        """Return a few sure windows from all over the suspect."""
        return self._giving(_batch(self._levels, self._surest, self.pages * FIRST_WINDOWS))

    def further(self, within: Mask, effort: float) -> WindowBatch:
        """Return many windows, the less sure ones too, from the part that a coarse map marks."""
        if self._spotless and effort == 1 and not self.plain and len(self._surest) >= FEWEST_FEATURES:
            windows = find_windows(self._levels, CLEAN, (LONG, SHORT), within)
        elif self.sparse or effort > 1:
            windows = find_windows(self._levels, POSSIBLE, (LONG, SHORT), within)
        elif self._textless:
            windows = self._surest
        elif self.plain:
            windows = self._roomy.take(self._inside(within, self._roomy.centre))
        else:
            windows = find_windows(self._levels, LIKELY, (LONG, SHORT), within)
        if len(self._surest) < FEWEST_FEATURES:
            windows = Windows.join(windows, drawing_windows(self._levels, DRAWING_FEATURES))
        return self._giving(_batch(self._levels, windows, effort * self.pages * FURTHER_WINDOWS))

    def _inside(self, within: Mask, places: Floats) -> Mask:
        (height, width), (rows, columns) = self.grey.shape, within.shape
        row, column = (places.imag * rows / height).astype(int), (places.real * columns / width).astype(int)
        return np.asarray(within[row, column])

    def dense(self) -> WindowBatch:
        """Return the windows that another page could have of any line, for a clean picture."""
        rule, lengths = (POSSIBLE, [LONG, SHORT]) if self.sparse else (CLEAN, [LONG])
        windows = find_windows(self._levels, rule, lengths)
        evened = replace(windows, certainty=np.sqrt(windows.certainty))
        return _batch(self._levels, evened, self.pages * DENSE_WINDOWS)

    def restored(self, effort: float) -> Iterator[WindowBatch]:
        """Yield windows of the suspect as it may have been before it was squashed, or streaked.

        A standard fax has pixels that are twice as high as wide, and many viewers show them square.
        """
        if self._spotless or min(self.grey.shape) < 2 * self._factor or not len(self._surest):
            return
        if self._blotted:
            levels = scale_space(_without_blots(shrink(self.grey, 2 * self._factor, 2 * self._factor)), 2)
            batch = _batch(levels, find_windows(levels, LIKELY, (LONG, SHORT)), self.pages * CLEANED_WINDOWS)
            yield self._giving(replace(batch, stretch=(2 * self._factor, 2 * self._factor)))
        if self._textless:
            return
        sure = self._surest
        spans = sure.end - sure.start
        # A fax is squashed from top to bottom. If its lines run that way too, it may have been turned.
        turned = effort > 1 or np.median(abs(spans.imag) - abs(spans.real)) > 0
        wanted = min(int(np.quantile(sure.sigma, 0.25) / SQUASHED_SIGMA), min(self.grey.shape) // 2)
        factor = max(self._factor, wanted)
        rows = self._some_rows(effort * self.pages * SQUASHED_PART)
        part = self.grey[rows]
        for stretch in [(2 * factor, factor), (factor, 2 * factor)][: 1 + turned]:
            levels = scale_space(shrink(part, *stretch), 2, 2 * len(SIGMAS) + 1)
            batch = _batch(levels, find_windows(levels, SUREST), effort * self.pages * SQUASHED_WINDOWS)
            centre = batch.windows.centre
            row = np.clip(centre.imag * stretch[1], 0, len(rows) - 1).astype(int)
            placed = replace(batch.windows, centre=centre + 1j * (rows[row] - row) / stretch[1])
            yield self._giving(WindowBatch(placed, stretch))

    def _some_rows(self, windows: float) -> Ints:
        """Return bands of rows from all over the suspect that hold about so many of its sure windows."""
        sure, height = self._surest, len(self.grey)
        side = max(round(BAND_SIGMAS * float(np.median(sure.sigma))), 1)
        counts = np.bincount((sure.centre.imag // side).astype(int), minlength=-(-height // side))
        bands = np.flatnonzero(counts)
        wanted = min(max(math.ceil(len(bands) * windows / len(sure)), FEWEST_BANDS), len(bands))
        chosen = bands[np.linspace(0, len(bands) - 1, 2 * wanted + 1)[1::2].round().astype(int)]
        return np.flatnonzero(np.isin(np.arange(height) // side, chosen))


def describe_suspect(grey: Grey, spotless: bool = False) -> Query:
    """Return the query for a suspect's picture, in which text may have any size and lie at any angle.

    A `spotless` picture was drawn from live text, and so is not searched for as a fax or a streaked copy.
    """
    return Query(grey, spotless)


def _without_blots(picture: Grey) -> Grey:
    """Return the ink of a picture on white paper. What a blot hides is filled with its row's mean ink.

    A gap would be as strong an anchor as the blot was, and would take the place of the text's own anchors.
    """
    fine = cv2.GaussianBlur(picture, (3, 3), 0)
    ground = cv2.morphologyEx(fine, cv2.MORPH_CLOSE, np.ones((BLOT_PIXELS, BLOT_PIXELS), np.uint8))
    share = np.minimum(np.arange(256) / (np.quantile(ground[::8, ::8], 0.9) + 1), 1)
    root, clear = (cv2.LUT(ground, np.rint(255 * share**power).astype(np.uint8)) for power in (1, 2))
    ink = cv2.multiply(cv2.subtract(ground, fine), root, scale=1 / 255)
    row = (picture.shape[1] // 6 + 1, 1)
    usual = cv2.divide(cv2.blur(ink, row), np.maximum(cv2.blur(clear, row), np.uint8(13)), scale=255)
    return cv2.bitwise_not(cv2.add(ink, cv2.multiply(cv2.bitwise_not(clear), usual, scale=1 / 255)))


def _batch(levels: list[Level], windows: Windows, most: float) -> WindowBatch:
    """Describe the surest windows, and add the other readings of those whose standard form is in doubt."""
    found = describe(levels, spread(windows, round(most)))
    found = Described.join(found, found.take(found.light).negated(0.5))  # a dark border makes text seem light
    doubtful = found.take(found.heading < 0.4)
    return WindowBatch(Described.join(found, doubtful.turned(np.exp(-FLIP_SLOPE * doubtful.heading))))
