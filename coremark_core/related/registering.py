"""Measure our page's carriers in the picture of another catalogued page, as if that were a suspect."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.candidates import Candidate, Pairs
from coremark_core.matching.matches import Match, match_page
from coremark_core.related.layout import CarrierLayout, inside_outline
from coremark_core.related.passages import TEXT_PIXELS, word_shapes
from coremark_core.related.placements import (
    PHRASE_LINES,
    REACH,
    SMALL_TEXT_PIXELS,
    WINDOW,
    Placement,
    along_lines,
)

MOST_SEEDS = 60  # of a placement's points; tracking spreads from them over the rest
SAMPLED_POINTS = 12
PATCH = (14 * TEXT_PIXELS, 3 * TEXT_PIXELS)  # the width and height of what is compared: three words of a line
SEARCH_PIXELS = TEXT_PIXELS
SAME_WORDS = 0.65  # correlation; other words reach about 0.5 somewhere within the search
PHRASE = 12  # text heights between the outermost points of about six words
# Text heights around the measured carriers that count as shown too.
MARGIN, SMALL_TEXT_MARGIN = 1, 3
# The height of small letters, in a page's own pixels. `benchmarks/attribution` measures that no capture
# of text of 2.0 pixels is even found, and that those of 2.3 can be traced.
UNTRACEABLE_PIXELS = 1.8
MOST_ZOOM = 4


@dataclass(frozen=True)
class Reproduction:
    """A part of our page as another page shows it."""

    shown: Mask  # for each of our carriers, whether the other page may show it
    carrier: Ints  # those that could be measured there
    shift: Floats  # from their places on our page, in edits at strength 1
    places: Floats  # of the measured ones, in the other page's picture
    legible: bool  # the catalog's picture shows this text about as well as the page itself does


def _confirmed_points(
    ours: CarrierLayout, theirs: CarrierLayout, placement: Placement
) -> tuple[Floats, float]:
    """Compare the two pictures around some points, which the index may have paired by chance.

    Return those places on our page at which the other shows the same words, and their share of all tried.
    """
    spread = np.lexsort((placement.ours.real, placement.ours.imag))
    tried = spread[np.linspace(0, len(spread) - 1, min(len(spread), SAMPLED_POINTS)).astype(int)]
    step = ours.text_height / TEXT_PIXELS
    coarseness = 0.6 / max(step * placement.step.least_scale, 0.1)  # the blur of their pixels, in a patch's
    right, down = placement.step(np.array([step, step * 1j]))
    alike = []
    for row in tried:
        words = _patch(ours.picture, placement.ours[row], step, step * 1j, 0)
        around = _patch(theirs.picture, placement.theirs[row], right, down, SEARCH_PIXELS)
        words, around = word_shapes(words, math.hypot(0.8, coarseness)), word_shapes(around)
        fits = cv2.matchTemplate(-around if placement.inverted else around, words, cv2.TM_CCOEFF_NORMED)
        alike.append(words.std() > 1 and fits.max() > SAME_WORDS)
    return placement.ours[tried[alike]], float(np.mean(alike))


def phrase_at(ours: CarrierLayout, theirs: CarrierLayout, placement: Placement) -> Mask | None:
    """Return our carriers in and beside a placement if it is only a phrase or two, and else None."""
    phrase = placement.phrase(ours)
    if phrase is None and placement.lines(ours) <= PHRASE_LINES and not _goes_on(ours, theirs, placement):
        return along_lines(ours, placement.ours)
    return phrase


def _goes_on(ours: CarrierLayout, theirs: CarrierLayout, placement: Placement) -> bool:
    """Tell whether two pages also share the lines above or below a placement, or more of the same line."""
    points, step = placement.ours, ours.text_height * ours.line_direction
    along = (points / step).real
    ends = np.array([along.argmin(), along.argmax()])
    probes = np.r_[np.repeat(ends, 4), ends]
    offsets = step * np.r_[np.tile([-5j, -3j, 3j, 5j], 2), -2 * WINDOW, 2 * WINDOW]
    moved = placement.step(offsets)
    beyond = replace(placement, ours=points[probes] + offsets, theirs=placement.theirs[probes] + moved)
    return bool(len(_confirmed_points(ours, theirs, beyond)[0]))


def reproduction_on(
    ours: CarrierLayout, reference: bytes, theirs: CarrierLayout, placement: Placement
) -> Reproduction | None:
    """Return what the other page shows of ours at a placement, or None if it shows no more than a phrase.

    Legible text that cannot be registered here could not be registered in a capture of that page either. But
    small text may be clearer on the page than in the catalog's picture of it. If it cannot be registered, it
    is returned as shown, with nothing measured. So is a certain placement. Text that is too small on the page
    itself for any capture to be traced passes no strokes on.
    """
    if placement.text_pixels(ours, theirs) < UNTRACEABLE_PIXELS:
        return None
    points, share = (placement.ours, 1.0) if placement.certain else _confirmed_points(ours, theirs, placement)
    if not len(points):
        return None
    measured = _measured(ours, reference, theirs.picture, placement)
    if measured is None and max(np.ptp(points.real), np.ptp(points.imag)) < PHRASE * ours.text_height:
        return None
    measured = measured or _measured(ours, reference, _cut_out(ours, theirs.picture, placement), placement)
    if measured is not None:
        # Registration may lose a creased or curled part, which is on the other page all the same.
        shown = measured.shown | along_lines(ours, points)
        return replace(measured, shown=shown, legible=measured.legible or theirs.has_every_pixel)
    if not (placement.certain or placement.is_small(ours)):
        return None
    points = placement.ours if share >= 0.5 else points
    shown = ours.near(points, REACH) | inside_outline(points, ours.places)
    return Reproduction(shown, np.zeros(0, np.int32), np.zeros(0), np.zeros(0, complex), legible=False)


def reproduction_of(ours: CarrierLayout, match: Match, zoom: int = 1, corner: complex = 0) -> Reproduction:
    """Return what a match of our page shows, in a picture that was cut at `corner` and then enlarged."""
    seen = match.measurements
    outline = ours.from_page(*match.page_outline.T)
    shown = ours.near(np.r_[ours.places[seen.carrier], outline], MARGIN if zoom == 1 else SMALL_TEXT_MARGIN)
    enclosed = inside_outline(outline, ours.places)
    if enclosed[seen.carrier].sum() > enclosed.sum() / 2:  # gaps in one passage, not the body of a letter
        shown |= enclosed
    places = (seen.suspect_x + 0.5 + 1j * (seen.suspect_y + 0.5)) / zoom - 0.5 - 0.5j + corner
    return Reproduction(shown, seen.carrier, seen.shift, places, legible=zoom == 1)


def _measured(
    ours: CarrierLayout, reference: bytes, picture: Grey, placement: Placement
) -> Reproduction | None:
    zoom, corner = 1, 0j
    if placement.is_small(ours):  # only the part that can show our page is enlarged
        size = ours.text_height * placement.step.least_scale
        zoom = min(math.ceil(SMALL_TEXT_PIXELS / max(size, 1)), MOST_ZOOM)
        height, width = ours.picture.shape
        steps = np.array([0, width, 1j * height, width + 1j * height]) - placement.ours.mean()
        ends = placement.theirs.mean() + 1.2 * placement.step(steps)
        left, top = (max(int(side.min()), 0) for side in (ends.real, ends.imag))
        picture = picture[
            top : max(int(ends.imag.max()), top + 1), left : max(int(ends.real.max()), left + 1)
        ]
        if not picture.size:
            return None
        picture, corner = (
            cv2.resize(picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC),
            complex(left, top),
        )
    seeds = _seeds(replace(placement, theirs=placement.theirs - corner), zoom, ours.text_height)
    match = match_page(picture, Candidate(ours.page.page_id, seeds), reference)
    return reproduction_of(ours, match, zoom, corner) if match else None


def _cut_out(ours: CarrierLayout, picture: Grey, placement: Placement) -> Grey:
    """Blank all but the text of a placement, as a crop would. Other words can spoil registration."""
    corners = np.array([WINDOW + 1.3j, WINDOW - 1.3j, -WINDOW - 1.3j, -WINDOW + 1.3j])
    around = (
        placement.theirs[:, None] + placement.step(corners * ours.text_height * ours.line_direction)
    ).ravel()
    kept = np.zeros_like(picture)
    cv2.fillConvexPoly(kept, cv2.convexHull(np.column_stack([around.real, around.imag]).astype(np.int32)), 1)
    return np.where(kept > 0, picture, np.uint8(0 if placement.inverted else 255))


def _patch(picture: Grey, centre: complex, right: complex, down: complex, margin: int) -> Grey:
    """Sample a few words around a place, with these steps between pixels."""
    fine = min(math.ceil(abs(right)), 16)  # samples along a pixel's side, so that no stroke is skipped
    width, height = (side + 2 * margin for side in PATCH)
    right, down = right / fine, down / fine
    corner = centre - right * (width * fine - 1) / 2 - down * (height * fine - 1) / 2
    affine = np.array([right, down, corner])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    size = width * fine, height * fine
    large = cv2.warpAffine(
        picture, np.array([affine.real, affine.imag]), size, None, flags, cv2.BORDER_REPLICATE
    )
    return cv2.resize(large, (width, height), interpolation=cv2.INTER_AREA)


def _seeds(placement: Placement, zoom: int, text_height: float) -> Pairs:
    step = -(-len(placement.ours) // MOST_SEEDS)
    page, suspect = placement.ours[::step], (placement.theirs[::step] + 0.5 + 0.5j) * zoom - 0.5 - 0.5j
    count, mirrored = len(page), placement.step.mirrored
    weights = placement.step.turn * zoom, placement.step.shear * zoom
    turn, shear = weights[::-1] if mirrored else weights
    return Pairs(
        feature=np.arange(count, dtype=np.int32),
        page=page.astype(np.complex64),
        suspect=suspect.astype(np.complex64),
        turn=np.full(count, turn, np.complex64),
        shear=np.full(count, shear, np.complex64),
        sigma=np.full(count, text_height / 2, np.float32),
        distance=np.zeros(count, np.float32),
        inverted=np.full(count, placement.inverted),
        mirrored=np.full(count, mirrored),
        span=np.full(count, PATCH[0] / TEXT_PIXELS * text_height, np.complex64),
    )
