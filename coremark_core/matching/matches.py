"""Check a suspect against its candidates, and measure every page that it does show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.candidates import PAGE_EXTENT, Candidate, Pairs, agreeing, occurrences
from coremark_core.matching.fitting import ALIKE, Fit, fit
from coremark_core.matching.measuring import Measurements, measure
from coremark_core.matching.pictures import blur, shrink, unshrunk
from coremark_core.matching.reference import TEXT_PIXELS, Reference, read_reference
from coremark_core.matching.tracking import Suspect, holds_nearby, track

MOST_FALSE_PLACES = 2  # of one page that prove false, before its smaller occurrences are given up
MOST_MISSES = 4  # candidates that prove false, before the weaker ones are given up
MOST_STRONG_MISSES = 12  # and before those are given up too whose pairs agree over several lines
FEWEST_CELLS = 25  # of one text height, that look like the page: about five words
PHRASE_CARRIERS = 300  # about three lines: a smaller match must be clean to count as the page
MISFIT_SHARE = 0.25  # cells that differ, in and around a clean match, for each that fits
EXPLAINED_SHARE = 0.85  # of the lines of a crop, in a clean match
FEWEST_TO_NAME = 30  # carriers: a score cannot pass the square root of their number
MOST_LOOK_ALIKES = 4  # pages that are registered in one place; the verdict finds the others from these
RIVAL_SHARE = 0.3  # a page with fewer pairs than this share of a match in the same place only shares phrases
STRAY_CELLS, STRAY_SHARE = 2.0, 0.5  # a cell is on the outline only if this share of the ink so near it fits
LONE_SHARE = 0.1  # and this share of all cells so near it, which takes about a word
SIGMA_HEIGHTS = 0.4  # the scale at which a line of text is found, in heights of its small letters
MAP_SIDE = 256  # of the rough map of a suspect on which matches claim their places
WITHIN_SHARE = 0.8  # of a candidate's pairs lie on a match's claim, if both are in the same place
OWN_SHARE = 0.5  # of a primary match lies where no better one does


@dataclass(frozen=True)
class Match:
    """One place where a suspect shows a catalogued page, or a part of it."""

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
    strays: Pairs  # of its candidate, which lie on another sheet


def match_pages(
    grey: Grey,
    candidates: Sequence[Candidate],
    reference: Callable[[str], bytes],
    in_full: Callable[[], Grey] | None = None,
) -> list[Match]:
    """Return each occurrence of a page in the suspect, the best first. `reference` loads one by its id.

    Of pages that look alike, the best few are returned: only the fingerprint can tell which was leaked.
    If `grey` is a small picture of the suspect, `in_full` gives all its pixels. It is called only for a
    likely page, and the matches are measured on that picture and have their places in it.
    """
    suspect, misses = Suspect(grey, in_full), 0
    found: list[_Found] = []
    for candidate in candidates:
        if misses >= MOST_MISSES and candidate.extent < PAGE_EXTENT:
            continue
        shown = _occurrences_shown(suspect, candidate, reference, found)
        found += shown or []
        misses += shown is not None and not any(each.match.primary for each in shown)
        if misses == MOST_STRONG_MISSES:
            break
    taken = np.zeros((MAP_SIDE, MAP_SIDE), bool)
    matches = []
    for each in sorted(found, key=lambda each: -each.merit):
        primary = each.match.primary and _has_own_place(each.claim, taken)
        taken |= each.claim & primary
        matches.append(replace(each.match, primary=primary))
    return matches


def match_occurrences(grey: Grey, candidate: Candidate, reference: bytes) -> list[Match]:
    """Return each occurrence of one candidate in the suspect, whatever other pages fit the same places."""
    return [
        each.match for each in _occurrences_shown(Suspect(grey), candidate, lambda _: reference, []) or []
    ]


def match_page(grey: Grey, candidate: Candidate, reference: bytes) -> Match | None:
    """Return a page as the suspect shows it, given pairs that are known to be of one occurrence."""
    found = _match(Suspect(grey), candidate, read_reference(reference))
    return found.match if found else None


def _occurrences_shown(
    suspect: Suspect, candidate: Candidate, reference: Callable[[str], bytes], others: Sequence[_Found]
) -> list[_Found] | None:
    """Match a candidate in each of its places. Return None if other pages have left none worth trying."""
    shown: list[_Found] = []
    taken, failed = np.zeros((MAP_SIDE, MAP_SIDE), bool), 0
    waiting = occurrences(candidate)
    while waiting:
        place = waiting.pop(0)
        rivals = [each for each in others if _lies_within(place, each.claim, suspect.shape)]
        if (
            len(rivals) >= MOST_LOOK_ALIKES
            or any(len(place.pairs) < RIVAL_SHARE * each.pairs for each in rivals)
            or _lies_within(place, taken, suspect.shape)  # a phrase that the page repeats
        ):
            continue
        found = _match(suspect, place, read_reference(reference(place.page_id)))
        if found and _has_own_place(found.claim, taken):
            shown.append(_outside(found, taken, suspect.sharpest().shape) if shown else found)
            taken |= found.claim
            waiting = [*agreeing(place.page_id, found.strays), *waiting]
        elif found and len(shown) == 1 and found.merit > shown[0].merit:  # the same sheet, followed further
            shown, taken = [found], found.claim.copy()
        elif (failed := failed + 1) == MOST_FALSE_PLACES:
            break
    return shown if shown or failed else None


def _has_own_place(claim: Mask, taken: Mask) -> bool:
    return bool(np.count_nonzero(claim & ~taken) >= OWN_SHARE * np.count_nonzero(claim))


def _lies_within(candidate: Candidate, claim: Mask, shape: tuple[int, ...]) -> bool:
    seen = candidate.pairs.suspect
    column, row = _on_map(np.column_stack([seen.real, seen.imag]), shape).T
    return bool(claim[row, column].mean() > WITHIN_SHARE)


def _outside(found: _Found, taken: Mask, shape: tuple[int, ...]) -> _Found:
    """Drop the measurements that lie where another occurrence of the page was measured."""
    seen = found.match.measurements
    column, row = _on_map(np.column_stack([seen.suspect_x, seen.suspect_y]), shape).T
    own = seen.take(~taken[row, column])
    coverage = len(own) / max(found.match.carrier_count, 1)
    return replace(found, match=replace(found.match, measurements=own, coverage=coverage))


def _on_map(places: Floats, shape: tuple[int, ...]) -> Floats:
    return np.asarray(np.clip(places / np.array(shape[::-1]) * MAP_SIDE, 0, MAP_SIDE - 1).astype(np.int32))


def _match(suspect: Suspect, candidate: Candidate, page: Reference) -> _Found | None:
    page, pairs = _at_their_size(page, candidate.pairs)
    if 0 < candidate.extent < PAGE_EXTENT and not holds_nearby(page, suspect, pairs):
        return None
    pairs, suspect = pairs.enlarged(*np.divide(suspect.sharpest().shape, suspect.shape)), suspect.sharpest()
    tracked = track(page, suspect, pairs)
    if tracked is None:
        return None
    strays = candidate.pairs.take(tracked.strays(pairs, page))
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
        clean = _explained_share(text, fitted.places[alike] / factor, reach) >= EXPLAINED_SHARE
    phrase = len(measurements) < PHRASE_CARRIERS and not clean
    if phrase and len(measurements) < FEWEST_TO_NAME:
        return None
    alike = _without_strays(alike, fitted.inked)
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
    column, row = _on_map(fitted.places[alike], suspect.shape).T
    claim[row, column] = 1  # cell by cell, because another sheet may cover a corner or the middle of this one
    reach_on_map = np.ceil(fitted.cell * tracked.scale * MAP_SIDE / np.array(suspect.shape)).astype(int)
    grown = cv2.dilate(claim, np.ones(2 * reach_on_map + 1, np.uint8))
    # The area of the suspect that the page explains, less where the page has other words.
    merit = float((fitted.likeness[fitted.inked] - ALIKE).sum()) * (fitted.cell * tracked.scale) ** 2
    return _Found(match, len(pairs), grown > 0, merit, strays)


def _explained_share(text: Mask, places: Floats, reach: float) -> float:
    """Return how much of the passages of text that these places touch lies within `reach` of one.

    `places` has x and y along its last axis, in pixels of the mask.
    """
    x, y = np.clip(np.rint(places), 0, np.array(text.shape[::-1]) - 1).astype(int).T
    around = np.ones((2 * round(reach) + 1,) * 2, np.uint8)
    passages = cv2.connectedComponents(cv2.dilate(text.astype(np.uint8), around))[1]
    near = np.zeros(text.shape, np.uint8)
    near[y, x] = 1
    touched = text & np.isin(passages, np.unique(passages[y, x]))
    return float((touched & (cv2.dilate(near, around) > 0)).sum() / max(touched.sum(), 1))


def _at_their_size(page: Reference, pairs: Pairs) -> tuple[Reference, Pairs]:
    """Shrink a picture without carriers, if the text that has paired is far larger than its finest.

    A view is kept at the scale of its finest detail, at which large letters are slow and fail to lock.
    """
    height = float(np.quantile(pairs.sigma, 0.1)) / SIGMA_HEIGHTS
    by = min(int(height / TEXT_PIXELS), *page.picture.shape)
    if len(page.carriers) or by < 2 or height < 2 * page.text_height:
        return page, pairs
    factors, place = (page.factors[0] * by, page.factors[1] * by), (pairs.page + 0.5 + 0.5j) / by - 0.5 - 0.5j
    page = replace(page, picture=shrink(page.picture, by, by), factors=factors, text_height=height / by)
    pairs = replace(pairs, page=place, span=pairs.span / by, sigma=pairs.sigma / by)
    return page, replace(pairs, turn=pairs.turn * by, shear=pairs.shear * by)


def _without_strays(alike: Mask, inked: Mask) -> Mask:
    """Drop the cells that fit amid ink that does not, as the margin of another copy or another page does."""
    fitting, around = (blur(each.astype(np.float32), STRAY_CELLS) for each in (alike, inked))
    kept = alike & (fitting > np.maximum(STRAY_SHARE * around, LONE_SHARE))
    return kept if 2 * kept.sum() > alike.sum() else alike


def _outlines(page: Reference, fitted: Fit, alike: Mask) -> tuple[Floats, Floats]:
    """Return the hull of the cells that look like the page: on the page, and on the suspect."""
    column, row = (
        cv2.convexHull(np.argwhere(alike)[:, ::-1].astype(np.int32)).reshape(-1, 2).astype(np.intp).T
    )
    centres = unshrunk(np.column_stack([column, row]), fitted.cell) + np.array(fitted.corner)
    on_page = unshrunk(centres, np.array(page.factors))
    return on_page.astype(np.float32), fitted.places[row, column].astype(np.float32)
