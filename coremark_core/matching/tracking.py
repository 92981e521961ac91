"""Follow a page across a suspect, window by window, outward from the pairs that found it.

Each window of a few words gets its own affine map, starting from that of a neighbour that has already
locked, and the best locks go first. So curl and folds are followed, and clutter stops nothing but itself.
A track never crosses a cut, where the page goes on in another place: that may be someone else's copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.candidates import Pairs
from coremark_core.matching.lines import detail_along, line_directions, text_mask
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
HOMOGRAPHY_SLACK = 2 * SPACING  # pixels: curl takes a window this far from a flat sheet


@dataclass(frozen=True)
class Track:
    """A smooth map from a reference picture to a suspect."""

    maps: Floats  # (rows, columns, 2, 3): for each window, the affine map of the whole picture
    locked: Mask
    contradicted: int  # windows, anywhere on the page, where the suspect shows something else
    spacing: float  # between windows, in pixels of the reference; the first is half of that from the corner
    scale: float  # suspect pixels in one of the reference
    text: tuple[Mask, int] | None = None  # all of the suspect that counts, shrunk by this factor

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
    whole = _track(reference, suspect, pairs, by_line=False)
    if whole is not None and whole.locked.sum() >= PAGE_LOCKS:
        return whole
    lines = _track(reference, suspect, pairs, by_line=True)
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


def _track(reference: Reference, suspect: Suspect, pairs: Pairs, by_line: bool) -> Track | None:
    factor = max(round(reference.text_height / TEXT_PIXELS), 1)
    if min(reference.picture.shape) < 4 * factor:
        return None
    scale = float(np.median(abs(pairs.turn)))
    small, seen_factor = suspect.shrunk_by(scale * factor * 0.9)
    if min(small.shape) < 2:
        return None
    size, shown = scale * factor / seen_factor, None
    if by_line:
        on_page, on_suspect = line_directions(pairs, reference.aspect)
        page = detail_along(shrink(reference.picture, factor, factor), 1.0, on_page)
        seen = detail_along(small, size, on_suspect)
        shown = text_mask(small, size, on_suspect, (pairs.suspect + 0.5 + 0.5j) / seen_factor)
        seen[~shown] = np.nan
    else:
        page, seen = _detail(shrink(reference.picture, factor, factor), 1.0), _detail(small, size)
    seen *= np.float32(-1 if pairs.inverted[0] else 1)
    shape = (-(-page.shape[0] // SPACING), -(-page.shape[1] // SPACING))
    page = cv2.copyMakeBorder(page, SPACING, 2 * SPACING, SPACING, 2 * SPACING, cv2.BORDER_CONSTANT)
    maps, quality = np.zeros((*shape, 2, 3)), np.zeros(shape)
    share = LINE_SEEN_SHARE if by_line else SEEN_SHARE
    grow(page, seen, share, maps, quality, *_seeds(pairs, reference.aspect, factor, seen_factor, shape))
    # A shared phrase, or a margin that happens to fit, is ringed by more windows of other words than it has.
    if (quality > 0).sum() < max(FEWEST_LOCKS, min((quality < 0).sum(), SURE_LOCKS)):
        return None
    grow(page, seen, share, maps, quality, *_across_gaps(maps, quality > 0))
    # From steps around a window's centre in small pixels, to places in whole pictures.
    linear = maps[..., :2] * seen_factor / factor
    centres = unshrunk(_centres(shape), factor)
    offset = unshrunk(maps[..., 2], seen_factor) - np.einsum("...ij,...j->...i", linear, centres)
    whole = _blend(np.concatenate([linear, offset[..., None]], axis=-1), quality > 0)
    scale = float(np.sqrt(np.median(abs(np.linalg.det(linear[quality > 0])))))
    contradicted, text = int((quality < 0).sum()), None if shown is None else (shown, seen_factor)
    return Track(whole.astype(np.float32), quality > 0, contradicted, SPACING * factor, scale, text)


def _detail(picture: Grey, scale: float) -> Floats:
    """Keep what is about the size of a letter, which shadows are not."""
    fine = blur(picture.astype(np.float32), max(0.8 * scale, 0.3))
    return np.asarray(fine - cv2.blur(fine, (2 * round(3.5 * scale) + 1,) * 2))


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
