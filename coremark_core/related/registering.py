"""Measure our page's carriers in the picture of another catalogued page, as if that were a suspect."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.matching.candidates import Candidate, Pairs
from coremark_core.matching.matches import match_pages
from coremark_core.related.layout import CarrierLayout, inside_outline
from coremark_core.related.placements import Placement

SMALL_TEXT_PIXELS = 6.0  # a picture in which our text is smaller is enlarged before it is registered
MOST_SEEDS = 60  # of a placement's points; tracking spreads from them over the rest
MARGIN = 3  # text heights around the measured carriers: a quotation may end in the middle of a line


@dataclass(frozen=True)
class Reproduction:
    """A part of our page as another page shows it."""

    shown: Mask  # for each of our carriers, whether the other page may show it
    carrier: Ints  # those that could be measured there
    shift: Floats  # from their places on our page, in edits at strength 1
    places: Floats  # of the measured ones, in the other page's picture


def reproduction_on(
    ours: CarrierLayout, reference: bytes, theirs: CarrierLayout, placement: Placement
) -> Reproduction | None:
    """Return what the other page shows of ours at a placement, or None if it cannot be registered there."""
    zoom = 2 if ours.text_height * abs(placement.turn) < SMALL_TEXT_PIXELS else 1
    picture = cv2.resize(theirs.picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
    candidate = Candidate(ours.page.page_id, _seeds(placement, zoom, ours.text_height))
    match = next(iter(match_pages(picture, [candidate], lambda _: reference)), None)
    if match is None:
        return None
    seen = match.measurements
    outline = ours.from_page(*match.page_outline.T)
    shown = ours.near(np.r_[ours.places[seen.carrier], outline], MARGIN)
    enclosed = inside_outline(outline, ours.places)
    if enclosed[seen.carrier].sum() > enclosed.sum() / 2:  # gaps in one passage, not the body of a letter
        shown |= enclosed
    places = (seen.suspect_x + 0.5 + 1j * (seen.suspect_y + 0.5)) / zoom - 0.5 - 0.5j
    return Reproduction(shown, seen.carrier, seen.shift, places)


def _seeds(placement: Placement, zoom: int, text_height: float) -> Pairs:
    step = -(-len(placement.ours) // MOST_SEEDS)
    page, suspect = placement.ours[::step], (placement.theirs[::step] + 0.5 + 0.5j) * zoom - 0.5 - 0.5j
    count = len(page)
    return Pairs(
        feature=np.arange(count, dtype=np.int32),
        page=page.astype(np.complex64),
        suspect=suspect.astype(np.complex64),
        turn=np.full(count, placement.turn * zoom, np.complex64),
        shear=np.zeros(count, np.complex64),
        sigma=np.full(count, text_height / 2, np.float32),
        distance=np.zeros(count, np.float32),
        inverted=np.full(count, placement.inverted),
        mirrored=np.full(count, placement.mirrored),
    )
