"""Read a mark id with the key alone: observe each page, then decode one page or several together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.bitmap import Bitmap
from coremark_core.blind.align import Alignment, GridSearch, align, refit
from coremark_core.blind.geometry import fit_sheet, is_warped
from coremark_core.blind.picture import WorkingPicture, ink_thickness, picture_of, working_picture
from coremark_core.blind.votes import FEWEST_STROKES, THOROUGH, Comparison, stroke_shapes
from coremark_core.cores.strokes import trace_strokes
from coremark_core.keys import Key
from coremark_core.mark import grid, message
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.selection import select_carriers

MOST_TRIES = 1024  # a longer list finds hardly more marks
MOST_P = MOST_TRIES / 2**message.CHECK_BITS  # for the few sources that are decoded at all
FAINT_Z = 3.8  # pilot score below which no revision of the votes brings out a mark
SEEN_Z = 5.0  # below this an alignment is not worth decoding
SURE_Z = 7.0  # above this no other view of the page need be tried; 8.5 is the most there can be
CLEAR_Z = 7.8  # and above this the votes need no revision
REVISIONS = 2  # more gain nothing
CARRIER_LENGTHS = (0.75, 1.4)  # of the length threshold: a stroke was no carrier, and was surely one
OWN_MARK_SCORE = 5.8  # of a source's best grid: one unmarked page in ten reaches it, and quiet copies 7.5

FLAT = GridSearch(0.75, 1.7, aspect=0.01)
UNWARPED = GridSearch(0.75, 1.6, aspect=0.1, shear=0.02)


@dataclass(frozen=True)
class Observation:
    """One page's soft value for each slot, and the strength of its pilots."""

    soft: Floats
    pilot_z: float


@dataclass(frozen=True)
class Reading:
    """A mark id, and a bound on the chance that a page without it would have been read as it was."""

    mark_id: int
    log10_p: float


def observe(grey: Grey, key: Key, *, thorough: bool = True) -> Observation | None:
    """Return what a suspect page says, or None if it shows no sign of this key's mark.

    Without `thorough`, perspective and curl are not undone: enough for screenshots and scans.
    """
    picture = working_picture(grey)
    if picture is None:
        return None
    pilots, best = message.pilots(key), None
    for view, search in _views(picture, thorough):
        comparison = compare_strokes(view)
        found = _aligned(comparison, pilots, search, -np.inf) if comparison else None
        if found and (best is None or found.pilot_z > best.pilot_z):
            best = found
        if best and best.pilot_z >= SURE_Z:
            break
    return _observation(best)


def decode(observations: Sequence[Observation], key: Key, max_p: float) -> Reading | None:
    """Return the mark id that these pages spell together, if it can be accepted at a risk of `max_p`.

    Whatever alignments were tried, one set of soft values comes of them, and only the messages
    checked against the key here can be accepted. Each passes by chance with probability 2 ** -32.
    """
    tries = min(int(max_p * 2**message.CHECK_BITS), MOST_TRIES)
    if not observations or not tries:
        return None
    soft = np.sum([page.soft * page.pilot_z for page in observations], axis=0)
    found = message.read_slots(key, soft, tries)
    if found is None:
        return None
    mark_id, tried = found
    return Reading(mark_id, float(np.log10(tried / 2**message.CHECK_BITS)))


def find_own_mark(analysis: PageAnalysis, key: Key) -> Reading | None:
    """Return the mark id that a source already bears, whether it is a copy, a part of one or a photo of one.

    Nearly all sources bear none, so the strokes that the analysis has traced are looked at first. The whole
    reader is called where they hint at a mark without spelling it, and where the sheet is not flat.
    """
    comparison = analysis.comparison()
    if comparison is None:
        return None
    found = _aligned(comparison, message.pilots(key), FLAT, OWN_MARK_SCORE)
    if (seen := _observation(found)) and (reading := decode([seen], key, MOST_P)):
        return reading
    if not seen and not is_warped(analysis.strokes, analysis.characters, analysis.text_height):
        return None
    grey = Bitmap(analysis.pixels, analysis.shape[1]).grey() if analysis.bilevel else analysis.pixels
    seen = observe(cv2.resize(grey, None, fx=1, fy=analysis.pixel_aspect), key)
    return decode([seen], key, MOST_P) if seen else None


def compare_strokes(picture: WorkingPicture) -> Comparison | None:
    """Compare the strokes that may have been carriers, with the skew undone. None if there are too few."""
    layout = picture.layout
    strokes, contours = trace_strokes(layout)
    if len(strokes) < FEWEST_STROKES:
        return None
    # Only the longer strokes were carriers. The threshold is known roughly, so the cut is soft.
    _, _, least = select_carriers(layout, strokes, bilevel=False)
    carrier = np.minimum((strokes.length / least - CARRIER_LENGTHS[0]) / np.ptp(CARRIER_LENGTHS), 1)
    thickness = ink_thickness(picture.grey, strokes, contours)
    shapes = stroke_shapes(strokes, thickness, layout.characters, layout.text_height)
    columns = *grid.upright(*strokes.middles(), layout.skew), strokes.vertical, thickness, shapes, carrier
    x, y, vertical, thickness, shapes, carrier = (column[carrier > 0] for column in columns)
    return Comparison(x, y, vertical, thickness, shapes, carrier, THOROUGH) if len(x) > 1 else None


def _aligned(comparison: Comparison, pilots: Floats, search: GridSearch, least: float) -> Alignment | None:
    found = align(comparison.votes, pilots, search, least)
    if found is None or not FAINT_Z <= found.pilot_z < CLEAR_Z:
        return found
    comparison = copy(comparison)
    for _ in range(REVISIONS):
        comparison.revise(*found.places())
        found = refit(found, comparison.votes, pilots)
    return found


def _views(picture: WorkingPicture, thorough: bool) -> Iterator[tuple[WorkingPicture, GridSearch]]:
    yield picture, FLAT
    sheet = fit_sheet(picture.layout) if thorough else None
    if sheet:
        yield picture_of(sheet.unwarp(picture.grey)), UNWARPED


def _observation(found: Alignment | None) -> Observation | None:
    return Observation(found.soft, found.pilot_z) if found and found.pilot_z >= SEEN_Z else None
