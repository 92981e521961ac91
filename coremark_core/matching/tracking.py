"""Follow a page across a suspect, window by window, outward from the pairs that found it.

Each window of a few words gets its own affine map, starting from that of a neighbour that has already
locked, and the best locks go first. So curl and folds are followed, and clutter stops nothing but itself.
A track never crosses a cut, where the page goes on in another place: that may be someone else's copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.candidates import Pairs
from coremark_core.matching.pictures import blur, shrink, shrunk, unshrunk
from coremark_core.matching.reference import Reference
from coremark_core.matching.window_alignment import SPACING, grow

TEXT_PIXELS = 4.5  # the text's height while tracking: words are shapes, and a lock pulls in from two pixels
FEWEST_LOCKS = 4
SURE_LOCKS = 40  # about a line and a half: no phrase has so many, whatever lies around them
PAGE_LOCKS = 150  # about eight lines
NEARBY_HEIGHTS = 2  # text heights, beyond a window's length
SEEN_SHARE = 0.35  # of a window's detail must be inside the suspect
LINE_SEEN_SHARE = 0.12  # the same where the suspect may show one line of its three
LINE_REACH = (3.0, 1.0)  # lengths of a pair's window, along and across its line, that count as near it
# Lengths in pixels of the page while it is tracked.
LETTER_SIGMA = 0.8
MEAN_REACH = 4.0  # the mean along a line is taken this far to either side
TEXT_SHARE = 0.4  # of the detail at the pairs: a place with less is not text
FARTHEST_BEND = 1.5  # perspective puts a corner of the page at most so many times as far as a pair expects
HOMOGRAPHY_SLACK = 2 * SPACING  # pixels: curl takes a window this far from a flat sheet


class _Way(Enum):
    """What is compared: the two pictures, or their lines of text near the pairs, or all their lines."""

    WHOLE = auto()
    NEAR_LINES = auto()
    ALL_LINES = auto()


@dataclass(frozen=True)
class Track:
    """A smooth map from a reference picture to a suspect."""

    maps: Floats  # (rows, columns, 2, 3): for each window, the affine map of the whole picture
    locked: Mask
    contradicted: int  # windows, anywhere on the page, where the suspect shows something else
    spacing: float  # between windows, in pixels of the reference; the first is half of that from the corner
    scale: float  # suspect pixels in one of the reference
    text: tuple[Mask, int] | None = None  # all of the suspect that counts, shrunk by this factor
    open_ended: bool = False  # it reaches the edge of the part of the page that was looked at

    def places(self, x: Floats, y: Floats) -> Floats:
        """Return x and y on the suspect, along the last axis, for a grid of points on the reference."""
        at = [shrunk(side, self.spacing).astype(np.float32) for side in (x, y)]
        rows = [
            cv2.remap(
                self.maps[:, :, axis].copy(), at[0], at[1], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
            )
            for axis in (0, 1)
        ]
        return np.stack([row[..., 0] * x + row[..., 1] * y + row[..., 2] for row in rows], axis=-1)

    def strays(self, pairs: Pairs, reference: Reference) -> Mask:
        """Return which pairs lie elsewhere on the suspect than this map puts them."""
        x, y = self.places(pairs.page.real[None], shrunk(pairs.page.imag, reference.aspect)[None])[0].T
        return np.asarray(abs(x + 1j * y - pairs.suspect) > reference.text_height * self.scale)


class Suspect:
    """A suspect's pixels, and its smaller sizes, each made once however many pages are tried."""

    def __init__(self, grey: Grey, in_full: Callable[[], Grey] | None = None) -> None:
        self.shape = grey.shape
        self._sizes, self._in_full = {1: grey}, in_full
        self._sharpest: Suspect | None = None

    def sharpest(self) -> Suspect:
        """Return the same area with all the pixels that it has, which are decoded at the first call."""
        if self._in_full and not self._sharpest:
            self._sharpest = Suspect(self._in_full())
        return self._sharpest or self

    def shrunk_by(self, scale: float) -> tuple[Grey, int]:
        """Return it shrunk by the largest whole factor up to `scale`, and that factor."""
        factor = max(min(int(scale), *self.shape), 1)
        if factor not in self._sizes:
            self._sizes[factor] = shrink(self._sizes[1], factor, factor)
        return self._sizes[factor], factor


def track(reference: Reference, suspect: Suspect, pairs: Pairs) -> Track | None:
    """Return the map, or None if the suspect does not show this page after all.

    A window spans nearly three lines. If few lock, the suspect may be a crop of fewer lines or be streaked,
    and it is tracked again on its lines of text alone.
    """
    whole = _track(reference, suspect, pairs, _Way.WHOLE)
    if whole is not None and whole.locked.sum() >= PAGE_LOCKS:
        return whole
    lines = _track(reference, suspect, pairs, _Way.NEAR_LINES)
    if lines is not None and lines.open_ended:
        lines = _track(reference, suspect, pairs, _Way.ALL_LINES)
    return (
        lines if lines is not None and (whole is None or lines.locked.sum() > whole.locked.sum()) else whole
    )


def holds_nearby(reference: Reference, suspect: Suspect, pairs: Pairs) -> bool:
    """Tell whether the page can be tracked just around its pairs, which is a quick test of a few of them."""
    reach = float(abs(pairs.span).max()) + NEARBY_HEIGHTS * reference.text_height
    page, page_corner = _around(
        reference.picture, pairs.page.real + 1j * pairs.page.imag / reference.aspect, reach
    )
    seen, corner = _around(suspect.shrunk_by(1)[0], pairs.suspect, reach * float(abs(pairs.turn).max()))
    origin = complex(page_corner.real, page_corner.imag * reference.aspect)
    moved = replace(pairs, page=pairs.page - origin, suspect=pairs.suspect - corner)
    return bool(seen.size) and track(replace(reference, picture=page), Suspect(seen), moved) is not None


def _around(picture: Grey, places: Floats, reach: float) -> tuple[Grey, complex]:
    left, top = (max(int(each.min() - reach), 0) for each in (places.real, places.imag))
    right, bottom = (int(each.max() + reach) for each in (places.real, places.imag))
    return picture[top:bottom, left:right], complex(left, top)


def _track(reference: Reference, suspect: Suspect, pairs: Pairs, way: _Way) -> Track | None:
    factor = max(round(reference.text_height / TEXT_PIXELS), 1)
    if min(reference.picture.shape) < 4 * factor:
        return None
    scale = float(np.median(abs(pairs.turn)))
    small, seen_factor = suspect.shrunk_by(scale * factor * 0.9)
    frame, (small, corner) = small.shape, _within_reach(small, seen_factor, reference, pairs)
    pairs = replace(pairs, suspect=pairs.suspect - corner * seen_factor)
    if min(small.shape) < 2:
        return None
    size, shown = scale * factor / seen_factor, None
    picture = shrink(reference.picture, factor, factor)
    shape = (-(-picture.shape[0] // SPACING), -(-picture.shape[1] // SPACING))
    unseen = np.zeros(shape, bool)
    if way is _Way.WHOLE:
        page, seen = _detail(picture, 1.0), _detail(small, size)
    else:
        on_page = (pairs.page.real + 1j * pairs.page.imag / reference.aspect) / factor
        page_spans = (pairs.span.real + 1j * pairs.span.imag / reference.aspect) / factor
        span = np.where(pairs.mirrored, pairs.span.conj(), pairs.span)
        on_suspect = (pairs.suspect + 0.5 + 0.5j) / seen_factor
        seen_spans = (pairs.turn * span + pairs.shear * span.conj()) / seen_factor
        page, (rows, columns) = np.zeros(picture.shape, np.float32), _near(on_page, page_spans, picture, way)
        page[rows, columns] = _along(_fine(picture[rows, columns], 1.0), 1.0, _direction(page_spans))
        unseen[:] = True
        unseen[tuple(slice(each.start // SPACING, -(-each.stop // SPACING)) for each in (rows, columns))] = (
            False
        )
        seen, shown = _lines_seen(small, size, on_suspect, seen_spans, way)
    seen *= np.float32(-1 if pairs.inverted[0] else 1)
    page = cv2.copyMakeBorder(page, SPACING, 2 * SPACING, SPACING, 2 * SPACING, cv2.BORDER_CONSTANT)
    maps, quality = np.zeros((*shape, 2, 3)), np.zeros(shape)
    share = SEEN_SHARE if way is _Way.WHOLE else LINE_SEEN_SHARE
    grow(page, seen, share, maps, quality, *_seeds(pairs, reference.aspect, factor, seen_factor, shape))
    # A shared phrase, or a margin that happens to fit, is ringed by more windows of other words than it has.
    if (quality > 0).sum() < max(FEWEST_LOCKS, min((quality < 0).sum(), SURE_LOCKS)):
        return None
    grow(page, seen, share, maps, quality, *_across_gaps(maps, quality > 0))
    # From steps around a window's centre in small pixels, to places in whole pictures.
    linear = maps[..., :2] * seen_factor / factor
    centres = unshrunk(_centres(shape), factor)
    offset = unshrunk(maps[..., 2], seen_factor) - np.einsum("...ij,...j->...i", linear, centres)
    offset += np.array([corner.real, corner.imag]) * seen_factor
    whole = _blend(np.concatenate([linear, offset[..., None]], axis=-1), quality > 0)
    scale = float(np.sqrt(np.median(abs(np.linalg.det(linear[quality > 0])))))
    contradicted, text = int((quality < 0).sum()), None
    if shown is not None:
        text, top, left = (np.zeros(frame, bool), seen_factor), int(corner.imag), int(corner.real)
        text[0][top : top + shown.shape[0], left : left + shown.shape[1]] = shown
    beyond = cv2.dilate(unseen.view(np.uint8), np.ones((5, 5), np.uint8)) > 0
    locked, spacing = quality > 0, SPACING * factor
    return Track(
        whole.astype(np.float32), locked, contradicted, spacing, scale, text, bool((locked & beyond).any())
    )


def _within_reach(small: Grey, factor: int, reference: Reference, pairs: Pairs) -> tuple[Grey, complex]:
    """Return the part of a suspect, shrunk by `factor`, that the page can cover, and that part's corner."""
    height, width = reference.picture.shape[0] * reference.aspect, reference.picture.shape[1]
    steps = np.array([0, width, 1j * height, width + 1j * height])[:, None] - pairs.page
    steps = np.where(pairs.mirrored, steps.conj(), steps)
    ends = (pairs.suspect + FARTHEST_BEND * (pairs.turn * steps + pairs.shear * steps.conj())) / factor
    reach = LINE_REACH[0] * float(abs(pairs.turn * pairs.span).max()) / factor
    return _around(small, ends.ravel(), reach)


def _fine(picture: Grey, size: float) -> Floats:
    """Blur away what is finer than a letter. `size` is the picture's pixels in one of the page's."""
    return blur(picture.astype(np.float32), max(LETTER_SIGMA * size, 0.3))


def _detail(picture: Grey, size: float) -> Floats:
    """Keep what is about the size of a letter, which shadows are not."""
    fine = _fine(picture, size)
    return cv2.subtract(fine, cv2.blur(fine, (2 * round(3.5 * size) + 1,) * 2))


def _near(places: Floats, spans: Floats, picture: Grey, way: _Way) -> tuple[slice, slice]:
    """Return the rows and the columns of a picture whose lines are compared: at least one of each."""
    height, width = picture.shape
    if way is _Way.ALL_LINES:
        return slice(0, height), slice(0, width)
    reach = np.array([1, -1])[:, None, None] * (LINE_REACH[0] + np.array([1j, -1j])[:, None] * LINE_REACH[1])
    corners = places + reach * spans
    top, left = (
        int(np.clip(corners.imag.min(), 0, height - 1)),
        int(np.clip(corners.real.min(), 0, width - 1)),
    )
    bottom, right = np.clip([corners.imag.max(), corners.real.max()], (top + 1, left + 1), (height, width))
    return slice(top, int(bottom)), slice(left, int(right))


def _direction(spans: Floats) -> complex:
    return complex(np.exp(0.5j * np.angle((spans**2).sum())))


def _lines_seen(small: Grey, size: float, places: Floats, spans: Floats, way: _Way) -> tuple[Floats, Mask]:
    """Return the detail of a suspect's lines of text, which is not a number elsewhere, and where they are.

    Beside a line or two there is blank paper, the border of a crop or a streak, where the page has more text.
    All of those are even along the line. Text changes both along and across it.
    """
    (rows, columns), direction = _near(places, spans, small, way), _direction(spans)
    fine, cos, sin = _fine(small[rows, columns], size), (direction**2).real, (direction**2).imag
    mixed = np.array(
        [[cos / 4, sin / 2, -cos / 4], [-sin / 2, 0, -sin / 2], [-cos / 4, sin / 2, cos / 4]], np.float32
    )
    energy = blur(abs(cv2.filter2D(fine, -1, mixed, borderType=cv2.BORDER_REPLICATE)), 1.2 * size)
    last = np.array(fine.shape)[::-1, None] - 1
    x, y = np.clip([places.real - columns.start, places.imag - rows.start], 0, last).astype(int)
    text, side = (energy > TEXT_SHARE * np.median(energy[y, x])).view(np.uint8), 2 * round(2 * size) + 1
    seen, shown = np.full(small.shape, np.nan, np.float32), np.zeros(small.shape, bool)
    shown[rows, columns] = cv2.morphologyEx(text, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    seen[rows, columns] = np.where(shown[rows, columns], _along(fine, size, direction), np.float32(np.nan))
    return seen, shown


def _along(fine: Floats, size: float, direction: complex) -> Floats:
    """Keep what changes along the lines."""
    reach = max(round(MEAN_REACH * size), 1)
    steps = np.arange(-reach, reach + 1) * direction
    x, y = (
        np.maximum(1 - abs(np.arange(-reach, reach + 1) - each[:, None]), 0)
        for each in (steps.real, steps.imag)
    )
    stroke = (y.T @ x / len(steps)).astype(np.float32)
    stroke = stroke[np.ix_(stroke.any(1), stroke.any(0))]  # a thin kernel is several times quicker
    return np.asarray(fine - cv2.filter2D(fine, -1, stroke, borderType=cv2.BORDER_REPLICATE))


def _centres(shape: tuple[int, ...]) -> Floats:
    return np.stack(np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), axis=-1) * SPACING + SPACING // 2


def _seeds(
    pairs: Pairs, aspect: float, factor: int, seen_factor: int, shape: tuple[int, int]
) -> tuple[Ints, Floats]:
    """Return the window that holds each pair, and the pair's map for it."""
    place = shrunk(np.column_stack([pairs.page.real, shrunk(pairs.page.imag, aspect)]), factor)
    column, row = np.clip(place // SPACING, 0, np.array(shape[::-1]) - 1).astype(np.int64).T
    right = (pairs.turn + pairs.shear) * factor / seen_factor
    down = (pairs.turn - pairs.shear) * np.where(pairs.mirrored, -1j, 1j) * aspect * factor / seen_factor
    step = np.column_stack([column, row]) * SPACING + SPACING // 2 - place
    centre = (pairs.suspect + 0.5 + 0.5j) / seen_factor - 0.5 - 0.5j + right * step[:, 0] + down * step[:, 1]
    columns = np.stack([right, down, centre], axis=-1)
    return np.column_stack([row, column]), np.stack([columns.real, columns.imag], axis=1).astype(float)


def _across_gaps(maps: Floats, locked: Mask) -> tuple[Ints, Floats]:
    """Guess maps for the text beyond blank paper: a homography, plus the nearest locks' departure from it."""
    centres = _centres(locked.shape).astype(float)
    homography, _ = cv2.findHomography(centres[locked], maps[locked][..., 2], cv2.RANSAC, HOMOGRAPHY_SLACK)
    if homography is None:
        return np.zeros((0, 2), np.int64), np.zeros((0, 2, 3))
    here, right, down = (
        cv2.perspectiveTransform(centres + step, homography) for step in ((0, 0), (1, 0), (0, 1))
    )
    guess = np.stack([right - here, down - here, here], axis=-1)
    guess += _blend(maps - guess, locked)
    return np.ascontiguousarray(np.argwhere(~locked)), guess[~locked]


def _blend(maps: Floats, locked: Mask) -> Floats:
    """Smooth the locked windows' maps a little, and give every other window those of the nearest."""
    weighted = np.dstack([maps.reshape(*locked.shape, 6), np.ones(locked.shape)]) * locked[..., None]
    spreads = ((0.5, 1), (1.5, 1e-2), (6.0, 1e-4))
    total = sum(share * blur(weighted, sigma) for sigma, share in spreads) + 1e-12 * weighted.sum((0, 1))
    return np.asarray(total[..., :6] / total[..., 6:]).reshape(maps.shape)
