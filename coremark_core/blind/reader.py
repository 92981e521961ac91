"""Read a mark id with the key alone: observe each page, then decode one page or several together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.blind.align import Alignment, GridSearch, align
from coremark_core.blind.geometry import fit_sheet
from coremark_core.blind.picture import WorkingPicture, flatten, picture_of, working_picture
from coremark_core.blind.thickness import Votes, measure_strokes, outline_shapes, thickness_votes
from coremark_core.cores.strokes import trace_strokes
from coremark_core.keys import Key
from coremark_core.mark import grid, message
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.selection import select_carriers

FEWEST_STROKES = 150  # the message has 72 bits and the pilots as many again
MOST_TRIES = 1024  # a longer list finds hardly more marks
SEEN_Z = 5.0  # pilot score below which an alignment is not worth decoding
SURE_Z = 7.0  # and above which no other view of the page need be tried; 8.5 is the most there can be
ROUNDS = 6  # of sorting strokes into classes of like shape; more gain nothing
LENGTH_DOUBT = 0.3  # share by which a stroke's length in a suspect may differ from that in its source
OWN_MARK_Z = 5.5  # of the best guess at a source's grid; the faintest ids that can be read give 6
OWN_MARK_P = 1e-8  # chance that an unmarked source is refused: archives have millions of pages

SAME_PIXELS = GridSearch(0.95, 1.05)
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
        votes = measure_votes(view)
        found = align(votes, pilots, search) if votes else None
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
    """Return the mark id that a source already bears, using the strokes that its analysis has traced."""
    strokes, size = analysis.strokes, analysis.text_height
    if len(strokes) < FEWEST_STROKES:
        return None
    if analysis.dark_text is None:  # the runs of a bilevel page hold all that its pixels can tell
        thickness, shapes, rounds = strokes.thickness, outline_shapes(strokes, size), 2
    else:
        flat = flatten(analysis.dark_text.grey, analysis.dark_text.light)
        thickness, shapes = measure_strokes(flat, strokes, analysis.contours, size)
        rounds = ROUNDS
    x, y = grid.upright(*strokes.middles(), analysis.skew, analysis.pixel_aspect)
    line = analysis.characters.line[strokes.character]
    votes = thickness_votes(x, y, strokes.vertical, line, thickness, shapes, rounds)
    seen = _observation(align(votes, message.pilots(key), SAME_PIXELS, OWN_MARK_Z))
    return decode([seen], key, OWN_MARK_P) if seen else None


def measure_votes(picture: WorkingPicture) -> Votes | None:
    """Return a vote for each stroke, with the skew undone, or None if there are too few."""
    layout = picture.layout
    strokes, contours = trace_strokes(layout)
    if len(strokes) < FEWEST_STROKES:
        return None
    thickness, shapes = measure_strokes(picture.grey, strokes, contours, layout.text_height)
    x, y = grid.upright(*strokes.middles(), layout.skew)
    line = layout.characters.line[strokes.character]
    votes = thickness_votes(x, y, strokes.vertical, line, thickness, shapes, ROUNDS)
    # Only the longer strokes were carriers. The threshold is known roughly, so the cut is soft.
    _, _, least = select_carriers(layout, strokes, bilevel=False)
    carrier = np.clip((strokes.length / least - 1 + LENGTH_DOUBT) / (2 * LENGTH_DOUBT), 0, 1)
    return replace(votes, value=votes.value * carrier).take(carrier > 0)


def _views(picture: WorkingPicture, thorough: bool) -> Iterator[tuple[WorkingPicture, GridSearch]]:
    yield picture, FLAT
    sheet = fit_sheet(picture.layout) if thorough else None
    if sheet:
        yield picture_of(sheet.unwarp(picture.grey)), UNWARPED


def _observation(found: Alignment | None) -> Observation | None:
    return Observation(found.soft, found.pilot_z) if found and found.pilot_z >= SEEN_Z else None
