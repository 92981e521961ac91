"""Check a suspect against its candidates, and measure every page that it does show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.candidates import PAGE_EXTENT, Candidate, undisputed
from coremark_core.matching.fitting import ALIKE, Fit, fit
from coremark_core.matching.lines import explained_share
from coremark_core.matching.measuring import Measurements, measure
from coremark_core.matching.pictures import unshrunk
from coremark_core.matching.reference import Reference, read_reference
from coremark_core.matching.tracking import Suspect, holds_nearby, track

MOST_MISSES = 4  # candidates that prove false, before the weaker ones are given up
FEWEST_CELLS = 25  # of one text height, that look like the page: about five words
PHRASE_CARRIERS = 300  # about three lines: a smaller match must be clean to count as the page
MISFIT_SHARE = 0.25  # cells that differ, in and around a clean match, for each that fits
EXPLAINED_SHARE = 0.85  # of the lines of a crop, in a clean match
FEWEST_TO_NAME = 30  # carriers: a score cannot pass the square root of their number
MOST_LOOK_ALIKES = 4  # pages that are registered in one place; the verdict finds the others from these
RIVAL_SHARE = 0.3  # a page with fewer pairs than this share of a match in the same place only shares phrases
MAP_SIDE = 128  # of the rough map of a suspect on which matches claim their places
OWN_SHARE = 0.5  # of a primary match lies where no better one does


@dataclass(frozen=True)
class Match:
    """A catalogued page that a suspect shows, or shows part of."""

    page_id: str
    page_shape: tuple[int, int]
    carrier_count: int  # on the whole page
    measurements: Measurements
    page_outline: Floats  # (corners, 2): x and y around what was seen
    suspect_outline: Floats  # the same corners on the suspect
    coverage: float  # the share of the page's carriers that were measured
    inverted: bool
    mirrored: bool
    primary: bool  # false if another page fits the same part of the suspect better, or if only a phrase fits


@dataclass(frozen=True)
class _Found:
    match: Match
    pairs: int
    claim: Mask  # on the rough map
    merit: float


def match_pages(
    grey: Grey, candidates: Sequence[Candidate], reference: Callable[[str], bytes]
) -> list[Match]:
    """Return the candidates that the suspect shows, the best first. `reference` loads one by its page id.

    Of pages that look alike, the best few are returned: only the fingerprint can tell which was leaked.
    """
    suspect, misses = Suspect(grey), 0
    found: list[_Found] = []
    for candidate in candidates:
        rivals = [each for each in found if _lies_within(candidate, each, grey.shape)]
        if len(rivals) >= MOST_LOOK_ALIKES or any(
            len(candidate.pairs) < RIVAL_SHARE * each.pairs for each in rivals
        ):
            continue
        if result := _match(suspect, candidate, read_reference(reference(candidate.page_id))):
            found.append(result)
        misses += not (result and result.match.primary)
        if misses == MOST_MISSES:
            break
    taken = np.zeros((MAP_SIDE, MAP_SIDE), bool)
    matches = []
    for each in sorted(found, key=lambda each: -each.merit):
        primary = each.match.primary and bool((each.claim & ~taken).sum() >= OWN_SHARE * each.claim.sum())
        taken |= each.claim & primary
        matches.append(replace(each.match, primary=primary))
    return matches


def match_page(grey: Grey, candidate: Candidate, reference: bytes) -> Match | None:
    """Return one candidate as the suspect shows it, or None if the suspect does not show it."""
    found = _match(Suspect(grey), candidate, read_reference(reference))
    return found.match if found else None


def _lies_within(candidate: Candidate, rival: _Found, shape: tuple[int, ...]) -> bool:
    seen = candidate.pairs.suspect
    column, row = _on_map(np.column_stack([seen.real, seen.imag]), shape).T
    return bool(cv2.dilate(rival.claim.astype(np.uint8), np.ones((5, 5), np.uint8))[row, column].mean() > 0.8)


def _on_map(places: Floats, shape: tuple[int, ...]) -> Floats:
    return np.asarray(np.clip(places / np.array(shape[::-1]) * MAP_SIDE, 0, MAP_SIDE - 1).astype(np.int32))


def _match(suspect: Suspect, candidate: Candidate, page: Reference) -> _Found | None:
    pairs = undisputed(candidate.pairs)
    if 0 < candidate.extent < PAGE_EXTENT and not holds_nearby(page, suspect, pairs):
        return None
    tracked = track(page, suspect, pairs)
    if tracked is None:
        return None
    fitted = fit(page, suspect, tracked, bool(pairs.inverted[0]))
    alike = fitted.likeness > ALIKE
    if alike.sum() < FEWEST_CELLS:
        return None
    measurements = measure(page, fitted)
    # A few words amid other words are a shared phrase or heading, or a quotation: worth only a score.
    misfits = ((fitted.foreign | (fitted.inked & ~alike)) & fitted.whole).sum()
    clean = misfits <= MISFIT_SHARE * alike.sum() and tracked.contradicted <= tracked.locked.sum()
    if clean and tracked.text is not None:  # the rest of the suspect's line may lie beyond the page's
        text, factor = tracked.text
        reach = fitted.cell * tracked.scale / factor
        clean = explained_share(text, fitted.places[alike] / factor, reach) >= EXPLAINED_SHARE
    phrase = len(measurements) < PHRASE_CARRIERS and not clean
    if phrase and len(measurements) < FEWEST_TO_NAME:
        return None
    page_outline, suspect_outline = _outlines(page, fitted, alike)
    match = Match(
        page_id=candidate.page_id,
        page_shape=page.page_shape,
        carrier_count=len(page.carriers),
        measurements=measurements,
        page_outline=page_outline,
        suspect_outline=suspect_outline,
        coverage=len(measurements) / max(len(page.carriers), 1),
        inverted=bool(pairs.inverted[0]),
        mirrored=bool(pairs.mirrored[0]),
        primary=not phrase,
    )
    claim = np.zeros((MAP_SIDE, MAP_SIDE), np.uint8)
    cv2.fillConvexPoly(claim, cv2.convexHull(_on_map(suspect_outline, suspect.shape)), 1)
    # The area of the suspect that the page explains, less where the page has other words.
    merit = float((fitted.likeness[fitted.inked] - ALIKE).sum()) * (fitted.cell * tracked.scale) ** 2
    return _Found(match, len(candidate.pairs), claim > 0, merit)


def _outlines(page: Reference, fitted: Fit, alike: Mask) -> tuple[Floats, Floats]:
    """Return the hull of the cells that look like the page: on the page, and on the suspect."""
    column, row = (
        cv2.convexHull(np.argwhere(alike)[:, ::-1].astype(np.int32)).reshape(-1, 2).astype(np.intp).T
    )
    centres = unshrunk(np.column_stack([column, row]), fitted.cell) + np.array(fitted.corner)
    on_page = unshrunk(centres, np.array(page.factors))
    return on_page.astype(np.float32), fitted.places[row, column].astype(np.float32)
