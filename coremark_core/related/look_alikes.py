"""Pair the carriers of two pages that show the same text, such as two letters of one mail merge.

What was measured for a carrier of one page then holds for its partner on the other, so a suspect is
registered once, however many pages look like it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints
from coremark_core.matching.matches import Match
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.placements import REACH, Placement

# How far a carrier may lie from its partner, across the stroke, in text heights. Each round of pairing
# fits a better map for the next. The last still allows for the mark's own shift.
SLACKS = (0.4, 0.25, 0.2)
ALONG_SLACK = 0.3  # text heights along the stroke, whose ends are less sharply defined than its edges
USUAL_DISTANCE = 0.07  # text heights across the stroke; partners by chance lie 0.1 apart
SPREADS = 5.0  # times the usual distance between partners, beyond which a pair is dropped in the end,
MOST_EDITS, LEAST_ALONG_SLACK = 4.0, 0.06  # unless it is within so many edits across and text heights along
FEWEST_PARTNERS = 12
PAIRED_SHARE = 0.45  # of the carriers in the shared text; other words in the same lines pair about a fifth
RUN = 16  # neighbouring carriers, which make about three words
RUN_PARTNERS = 4  # a run with fewer partners is other wording


@dataclass(frozen=True)
class Partners(Columns):
    """Carriers of one page, each with the carrier on the same stroke of another page."""

    ours: Ints
    theirs: Ints
    sign: Floats  # -1 where the other page is turned, so that its set bit moves the stroke the other way
    shift: Floats  # of the stroke on the other page from its place on ours, in edits at strength 1
    place: Floats  # of the partner, in the other page's own pixels, as x + iy


def pair_carriers(ours: CarrierLayout, theirs: CarrierLayout, placement: Placement) -> Partners | None:
    """Return the partners in the text that two pages share, or None if too few carriers have one."""
    rows = np.flatnonzero(theirs.near(placement.theirs, REACH))
    if min(len(rows), len(ours.places)) < FEWEST_PARTNERS:
        return None
    places, centre = theirs.places[rows], placement.theirs.mean()
    terms = np.column_stack([places - centre, np.conj(places - centre), np.ones(len(rows))])
    weights = placement.reversed().affine(centre)
    for slack in SLACKS:
        moved = weights[0] * theirs.directions[rows] + weights[1] * np.conj(theirs.directions[rows])
        mapped = terms @ weights
        partner = ours.nearest(mapped, abs(moved.real) > abs(moved.imag))
        direction = ours.directions[partner]
        apart = (mapped - ours.places[partner]) / direction / ours.text_height
        agreement = (moved / direction).real / abs(moved)
        paired = (
            (abs(apart.real) < slack) & (abs(apart.imag) < max(slack, ALONG_SLACK)) & (abs(agreement) > 0.95)
        )
        if paired.sum() < FEWEST_PARTNERS:
            return None
        weights = weights + _correction(
            terms[paired], (ours.places[partner] - mapped)[paired], ours.text_height
        )
    if paired.sum() < PAIRED_SHARE * theirs.near(placement.theirs, 1, places).sum():
        return None
    if np.median(abs(apart.real[paired])) > USUAL_DISTANCE:
        return None
    # Other words pair by chance a third of the time. On clean pages, true partners lie far closer than those.
    across, along = (SPREADS * np.median(abs(each[paired])) for each in (apart.real, apart.imag))
    paired &= abs(apart.real) < np.maximum(across, MOST_EDITS * ours.edits[partner] / ours.text_height)
    paired &= abs(apart.imag) < max(along, LEAST_ALONG_SLACK)
    kept = np.flatnonzero(paired)
    kept = kept[np.unique(partner[kept], return_index=True)[1]]  # each of our carriers is one bit
    shift = ((terms @ weights - ours.places[partner]) / direction).real / ours.edits[partner]
    return Partners(
        partner[kept].astype(np.int32),
        rows[kept].astype(np.int32),
        np.sign(agreement[kept]).astype(np.int8),
        shift[kept].astype(np.float32),
        (theirs.to_page(places[kept]) @ [1, 1j]).astype(np.complex64),
    )


def carry_over(match: Match, partners: Partners, page: CarrierLayout) -> Match:
    """Return the match of a look-alike `page`, from the match of the page that the partners belong to."""
    _, seen, paired = np.intersect1d(match.measurements.carrier, partners.ours, return_indices=True)
    first = np.unique(partners.theirs[paired], return_index=True)[1]
    measured, partners = match.measurements.take(seen[first]), partners.take(paired[first])
    measured = replace(
        measured,
        carrier=partners.theirs,
        x=partners.place.real,
        y=partners.place.imag,
        vertical=page.page.carriers.vertical[partners.theirs],
        shift=measured.shift * partners.sign,
        value=measured.value * partners.sign,
    )
    corners = _corners(partners.place)
    return replace(
        match,
        page_id=page.page.page_id,
        page_shape=page.page.page_shape,
        carrier_count=len(page.places),
        measurements=measured,
        page_outline=np.column_stack([measured.x, measured.y])[corners],
        suspect_outline=np.column_stack([measured.suspect_x, measured.suspect_y])[corners],
        coverage=len(measured) / len(page.places),
        primary=False,
    )


def fits_as_well(match: Match, partners: Partners) -> bool:
    """Tell whether a look-alike has all the wording that the suspect shows of the matched page."""
    paired = np.isin(np.sort(match.measurements.carrier), partners.ours)
    return len(paired) >= RUN and bool(np.convolve(paired, np.ones(RUN), "valid").min() >= RUN_PARTNERS)


def _correction(terms: Floats, errors: Floats, text_height: float) -> Floats:
    """Fit an affine map to the errors. A little stiffness keeps a single line from fixing a shear."""
    stiffness = np.diag([text_height, text_height, 0])
    return np.asarray(np.linalg.lstsq(np.vstack([terms, stiffness]), np.r_[errors, 0, 0, 0])[0])


def _corners(places: Floats) -> Ints:
    """Return the outermost of some places, in order around them."""
    if not len(places):
        return np.zeros(0, np.intp)
    outermost = (places[:, None] * np.exp(-2j * np.pi * np.arange(16) / 16)).real.argmax(0)
    return np.array(list(dict.fromkeys(outermost)))
