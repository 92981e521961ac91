"""Tell ink from paper on yellowed, stained and unevenly lit pages, and under light-on-dark text."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.bitmap import Bitmap

TILES = 256  # along the page's longer side: the light is taken as even within one
MIN_TILE = 4  # pixels
INK_SHARE = 0.45  # of the local contrast; a little under half keeps hairlines whole
FAINTEST_SHARE = 0.33  # of the page's usual contrast: show-through and stains stay below it
FAINTEST_LEVELS = 16  # grey levels: paper grain and JPEG noise stay below it
PANEL_TILES = 5  # a dark area narrower than this is a bold stroke, not a background
PANEL_SURE_SHARE = 0.75  # of a whole panel is dark, where it touches other ink and has no clear outline
PANEL_RIM_SHARE = 0.85  # of a panel's outline is dark
PANEL_DARK_SHARE = 0.6  # letters cover less than this of any area; a dark background covers more


@dataclass(frozen=True)
class Light:
    """The grey level of the paper, and its distance from the ink's, for each tile of a page."""

    paper: Floats
    contrast: Floats
    tile: int

    def paper_at(self, x: Floats, y: Floats) -> Floats:
        """Return the level of the paper round these points."""
        row, column = (np.maximum(side / self.tile, 0).astype(np.intp) for side in (y, x))
        return np.asarray(self.smooth_paper()[row, column])

    def smooth_paper(self) -> Floats:
        """Return the level of the paper in each tile, without what a heavy letter takes from it."""
        return cv2.GaussianBlur(self.paper, (0, 0), 1.5)

    def depth(self, page: Grey, x: Floats, y: Floats) -> Floats:
        """Return how much darker than its paper the page is at these points."""
        row, column = np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)
        row, column = row.clip(0, page.shape[0] - 1), column.clip(0, page.shape[1] - 1)
        return np.asarray(self.paper[row // self.tile, column // self.tile] - page[row, column])

    def spread(self, levels: Floats, shape: tuple[int, ...]) -> Grey:
        """Interpolate one level a tile to one a pixel."""
        size = (levels.shape[1] * self.tile, levels.shape[0] * self.tile)
        return cv2.resize(np.clip(levels + 0.5, 0, 255).astype(np.uint8), size)[: shape[0], : shape[1]]


def binarize(grey: Grey) -> Grey:
    """Return 0 for ink and 255 for paper. Light text on a dark ground counts as ink."""
    page = dark_on_light(grey)
    return threshold(page, measure_light(page))


def threshold(page: Grey, light: Light) -> Grey:
    """Return 0 for ink and 255 for paper, on a page of dark text."""
    inked = light.contrast[light.contrast > 2 * FAINTEST_LEVELS]
    usual = float(np.quantile(inked, 0.75)) if inked.size else 255.0
    # Contrast falls with the light, so the floor does too.
    floor = FAINTEST_SHARE * usual * np.minimum(light.paper / max(np.quantile(light.paper, 0.75), 1), 1)
    depth = np.maximum(INK_SHARE * light.contrast, np.maximum(floor, FAINTEST_LEVELS))
    return cv2.compare(page, light.spread(light.paper - depth, page.shape), cv2.CMP_GE)


def measure_light(page: Grey) -> Light:
    """Return the local paper level and contrast of a page of dark text."""
    tile = _tile(page)
    darkest, lightest = _extremes(np.ascontiguousarray(page), tile)
    # The lightest pixel overshoots by the noise, and by the halo of a sharpened photo; the mean does not.
    means = _means(page, max(tile // 2, 1))
    level = cv2.resize(cv2.dilate(means, _square(5)), darkest.shape[::-1], interpolation=cv2.INTER_AREA)
    blended = cv2.addWeighted(level, 0.6, lightest, 0.4, 0)
    paper = cv2.blur(cv2.morphologyEx(blended, cv2.MORPH_CLOSE, _square(5)).astype(np.float32), (3, 3))
    ink = cv2.blur(cv2.erode(darkest, _square(5)).astype(np.float32), (3, 3))
    return Light(paper, np.maximum(paper - ink, 0), tile)


def dark_on_light(grey: Grey) -> Grey:
    """Return the page with its dark panels inverted, or the same array if it has none."""
    panels = find_panels(grey)
    return grey if panels is None else inverted(grey, panels)


def inverted(grey: Grey, panels: Mask) -> Grey:
    """Return the page with ink and paper exchanged wherever a coarse map of it is true."""
    # Which column and row of the map each pixel takes, so that only the part with panels is touched.
    rows, columns = (
        cv2.resize(np.arange(coarse, dtype=np.int32)[None], (fine, 1), interpolation=cv2.INTER_NEAREST)[0]
        for coarse, fine in zip(panels.shape, grey.shape, strict=True)
    )
    page, dark = grey.copy(), np.flatnonzero(panels.any(axis=1))
    flips = panels[dark].take(columns, axis=1).astype(np.uint8) * np.uint8(255)
    for flip, first, stop in zip(flips, *np.searchsorted(rows, [dark, dark + 1]), strict=True):
        page[first:stop] ^= flip
    return page


def find_panels(page: Grey | Bitmap) -> Mask | None:
    """Return a coarse map of the dark panels that bear light text, or None if the page has none."""
    step = max(_tile(page) // 4, 1)
    sample = page.sampled(step) if isinstance(page, Bitmap) else np.ascontiguousarray(page[::step, ::step])
    _, dark = cv2.threshold(sample, 0, 255, cv2.THRESH_BINARY_INV | cv2.THRESH_OTSU)
    side = PANEL_TILES * 4 + 1
    density = cv2.blur(dark, (side, side))
    if density.max() <= PANEL_DARK_SHARE * 255:
        return None
    dark, crowded = np.minimum(dark, 1), density > PANEL_DARK_SHARE * 255
    # A closing fills in the letters and leaves the panel's outline where it was.
    solid = cv2.morphologyEx(dark, cv2.MORPH_CLOSE, _square(side // 2 | 1))
    solid = cv2.morphologyEx(solid, cv2.MORPH_OPEN, _square(side))
    solid = cv2.bitwise_and(solid, cv2.dilate(crowded.astype(np.uint8), _square(side)))
    count, regions = cv2.connectedComponents(solid, connectivity=4)
    label: Ints = regions
    # Shadowed paper is dark as well, but there the details are darker still: their skew is negative.
    detail = sample.astype(np.float32) - cv2.blur(sample, (side // 2 | 1,) * 2)
    inner = cv2.erode(solid, _square(side // 2 | 1)).astype(bool)
    region, cubes = label[inner], detail[inner] * detail[inner] ** 2
    skew, spread = np.bincount(region, cubes, count), np.bincount(region, np.abs(cubes), count)
    panel = (skew > 0.3 * spread) & (spread > FAINTEST_LEVELS**3 * np.bincount(region, None, count))
    # Heavy letters can close up into a dark area too, but a panel has a dark margin, or is darker all over.
    rim = solid > cv2.erode(solid, _square(5))
    margin, overall = (
        np.bincount(label[part], dark[part], count) / np.maximum(np.bincount(label[part], None, count), 1)
        for part in (rim, solid > 0)
    )
    panel &= (margin > PANEL_RIM_SHARE) | (overall > PANEL_SURE_SHARE)
    return np.asarray(panel.take(label)) if panel.any() else None


def _tile(page: Grey | Bitmap) -> int:
    return max(max(page.shape) // TILES, MIN_TILE)


def _square(side: int) -> Grey:
    return np.ones((side, side), np.uint8)


def _means(page: Grey, side: int) -> Grey:
    height, width = max(page.shape[0] // side, 1), max(page.shape[1] // side, 1)
    if 2 < side <= min(*page.shape, 256):  # the same result as OpenCV's, which is quick only for a side of 2
        return _square_means(np.ascontiguousarray(page), side)
    return cv2.resize(page[: height * side, : width * side], (width, height), interpolation=cv2.INTER_AREA)


@kernel
def _square_means(page: Grey, side: int) -> Grey:
    means = np.empty((page.shape[0] // side, page.shape[1] // side), np.uint8)
    columns, share = np.empty(page.shape[1], np.uint16), np.float32(1) / np.float32(side * side)
    for band in range(len(means)):
        columns[:] = 0
        for y in range(band * side, (band + 1) * side):
            row = page[y]
            for x in range(len(row)):
                columns[x] += row[x]
        for square in range(means.shape[1]):
            total = np.uint64(0)
            for x in range(np.uint64(square * side), np.uint64((square + 1) * side)):
                total += columns[x]
            means[band, square] = np.rint(np.float32(np.int32(total)) * share)
    return means


@kernel
def _extremes(page: Grey, tile: int) -> tuple[Grey, Grey]:
    """Return the darkest and the lightest pixel of each tile."""
    height, width = page.shape
    darkest = np.empty((-(-height // tile), -(-width // tile)), np.uint8)
    lightest, low, high = np.empty_like(darkest), np.empty(width, np.uint8), np.empty(width, np.uint8)
    for band in range(len(darkest)):
        low[:], high[:] = 255, 0
        for y in range(band * tile, min((band + 1) * tile, height)):
            row = page[y]
            for x in range(width):
                low[x], high[x] = min(low[x], row[x]), max(high[x], row[x])
        for square in range(darkest.shape[1]):
            least, most = np.uint8(255), np.uint8(0)
            for x in range(np.uint64(square * tile), np.uint64(min((square + 1) * tile, width))):
                least, most = min(least, low[x]), max(most, high[x])
            darkest[band, square], lightest[band, square] = least, most
    return darkest, lightest
