"""Tell a page, or a crop of it, from another page that only shares a passage with it."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.matches import Match
from coremark_core.matching.pictures import blur
from coremark_core.matching.reference import Reference
from coremark_core.related.rectifying import rectify

TEXT_PIXELS = 5  # the height of text while it is compared, at which words are shapes
TILE = (3 * TEXT_PIXELS, 8 * TEXT_PIXELS)  # rows and columns of the tiles that are compared: a word or two
SAME_WORDS = 0.55  # correlation above which a tile shows the page's own words
FAINTEST_TEXT = 3.0  # grey levels of detail, root mean square; a tile of the page with less is blank
TEXT_CONTRAST = 0.5  # as a share of the matched text's; a thumb, glare or a desk has less detail
FEWEST_TILES = 6  # of other text, which is about half a line
OTHER_SHARE = 0.2  # tiles of other text for each that matches; a stamp or a note in the margin makes fewer
SEARCH_PIXELS = 4 * TEXT_PIXELS  # how far curl may have moved the page's own words from their place
SAMPLED_TILES = 24
SAME_REGION = 0.5  # two matches that share this much of the smaller one's area show the same thing


def overlap(one: Match, other: Match) -> bool:
    """Tell whether two matches of one suspect page lie in the same part of it."""
    hulls = [cv2.convexHull(np.asarray(each.suspect_outline, np.float32)) for each in (one, other)]
    if one is other or min(map(len, hulls)) < 3:
        return one is other or cv2.pointPolygonTest(hulls[1], hulls[0].mean((0, 1)).tolist(), False) >= 0
    shared = cv2.intersectConvexConvex(hulls[0], hulls[1])[0]
    return shared > SAME_REGION * min(cv2.contourArea(hull) for hull in hulls)


def shows_other_text(grey: Grey, match: Match, page: Reference) -> bool:
    """Tell whether a suspect shows other text where the page that it matches has text of its own."""
    if match.coverage > 1 / (1 + OTHER_SHARE):
        return False
    factor = TEXT_PIXELS / page.text_height
    height, width = page.picture.shape
    size = max(round(width * factor / page.aspect), TILE[1]), max(round(height * factor), TILE[0])
    rectified, inside = rectify(grey, match, size)
    ours, theirs = (
        word_shapes(cv2.resize(page.picture, size, interpolation=cv2.INTER_AREA)),
        word_shapes(rectified),
    )
    our_energy, their_energy = _tile_means(ours * ours), _tile_means(theirs * theirs)
    correlation = _tile_means(ours * theirs) / np.sqrt(our_energy * their_energy + 1e-6)
    compared = (our_energy > FAINTEST_TEXT**2) & (_tile_means(inside.astype(np.float32)) > 0.9)
    same = compared & (correlation > SAME_WORDS)
    if not same.any():
        return False
    contrast = their_energy / (our_energy + 1e-6)
    other = compared & ~same & (contrast > TEXT_CONTRAST**2 * np.median(contrast[same]))
    needed = max(FEWEST_TILES, OTHER_SHARE * same.sum())
    return bool(other.sum() >= needed and other.sum() * _share_not_nearby(ours, theirs, other) >= needed)


def word_shapes(picture: Grey, sigma: float = 0.8) -> Floats:
    """Keep what changes both along and across the lines. Rules and the lines themselves are on any page."""
    detail = blur(picture.astype(np.float32), sigma)
    detail = detail - cv2.blur(detail, (2 * TEXT_PIXELS + 1, 1))
    return np.asarray(detail - cv2.blur(detail, (1, 2 * TEXT_PIXELS + 1)))


def _tile_means(values: Floats) -> Floats:
    rows, columns = values.shape[0] // TILE[0], values.shape[1] // TILE[1]
    whole = values[: rows * TILE[0], : columns * TILE[1]]
    return cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)


def _share_not_nearby(ours: Floats, theirs: Floats, tiles: Mask) -> float:
    """Return the share of these tiles whose words the suspect does not show close by either."""
    corners = np.argwhere(tiles) * TILE
    padded = np.pad(theirs, SEARCH_PIXELS)
    missing = []
    for top, left in corners[:: max(len(corners) // SAMPLED_TILES, 1)]:
        words = ours[top : top + TILE[0], left : left + TILE[1]]
        around = padded[top : top + TILE[0] + 2 * SEARCH_PIXELS, left : left + TILE[1] + 2 * SEARCH_PIXELS]
        missing.append(cv2.matchTemplate(around, words, cv2.TM_CCOEFF_NORMED).max() < SAME_WORDS)
    return float(np.mean(missing))
