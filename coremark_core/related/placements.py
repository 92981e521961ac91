"""Where one catalogued page may show a part of another. A page may show several parts, or one part twice."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Mask
from coremark_core.matching.candidates import Pairs
from coremark_core.matching.matches import Match
from coremark_core.related.layout import CarrierLayout

REACH = 6  # text heights around a point of a placement, within which the two pages may still be alike
POINT_SLACK, DRIFT = 1.0, 0.03  # how far a point may be off: in text heights, plus a share of its distance
FEWEST_POINTS = 2
WINDOW = 12  # text heights: the length of the text that the index compares around a point
PHRASE_LINES = 2  # two shared phrases may lie alike on both pages by chance; three hardly ever do
SMALL_TEXT_PIXELS = 6.0  # the height below which text is poorly seen in a reference picture


@dataclass(frozen=True)
class Placement:
    """Points that show the same words on our page and on another, as places in their reference pictures."""

    ours: Floats
    theirs: Floats
    turn: complex  # a step on our page is this multiple of it on theirs; if mirrored, of its conjugate
    mirrored: bool
    inverted: bool
    from_suspect: bool = False  # the points come from a suspect that shows both pages, and not from the index

    def lines(self, page: CarrierLayout) -> float:
        """Return on how many of our lines the index found points. A suspect's points are not counted."""
        across = np.sort((self.ours / page.line_direction).imag)
        return np.inf if self.from_suspect else 1 + int(np.sum(np.diff(across) > page.text_height))

    def phrase(self, page: CarrierLayout) -> Mask | None:
        """Return our carriers around the points, or None if the pages may share more than a phrase or two.

        The index finds only bits of very small text, so those are never taken for a phrase.
        """
        small = page.text_height * abs(self.turn) < SMALL_TEXT_PIXELS
        return None if small or self.lines(page) > PHRASE_LINES else along_lines(page, self.ours)

    def reversed(self) -> Placement:
        """Return the same placement as the other page sees it."""
        turn = 1 / (self.turn.conjugate() if self.mirrored else self.turn)
        return Placement(self.theirs, self.ours, turn, self.mirrored, self.inverted, self.from_suspect)

    def affine(self, centre: complex) -> Floats:
        """Return the weights of a step from `centre`, of its conjugate and of 1, that give their place."""
        steps = np.conj(self.ours - centre) if self.mirrored else self.ours - centre
        offsets = self.theirs - self.turn * steps
        offset = np.median(offsets.real) + 1j * np.median(offsets.imag)
        return np.array([0, self.turn, offset] if self.mirrored else [self.turn, 0, offset])


def along_lines(page: CarrierLayout, points: Floats) -> Mask:
    """Return the carriers of the few words on either side of each point."""
    steps = np.arange(-WINDOW, WINDOW + 1, 2) * page.text_height * page.line_direction
    return page.near((points[:, None] + steps).ravel(), 1)


def placements_of(pairs: Pairs, text_height: float) -> list[Placement]:
    """Group the pairs that a search for our page found on another page. The largest group comes first."""
    groups, left = [], np.ones(len(pairs), bool)
    for seed in range(len(pairs)):
        if left[seed]:
            members, turn = _fitting(pairs, seed, left, text_height)
            left &= ~members
            mirrored, inverted = bool(pairs.mirrored[seed]), bool(pairs.inverted[seed])
            if members.sum() >= FEWEST_POINTS:
                groups.append(
                    Placement(pairs.page[members], pairs.suspect[members], turn, mirrored, inverted)
                )
    return sorted((each.reversed() for each in groups), key=lambda each: -len(each.ours))


def placement_through(
    ours: Match, page: CarrierLayout, theirs: Match, other: CarrierLayout
) -> Placement | None:
    """Return where one page lies on another according to a suspect that matches both, if they meet in it."""
    seen = theirs.measurements
    on_suspect = np.vstack([np.column_stack([seen.suspect_x, seen.suspect_y]), theirs.suspect_outline])
    on_page = other.from_page(*np.vstack([np.column_stack([seen.x, seen.y]), theirs.page_outline]).T)
    if len(on_page) < 4 or len(ours.measurements) < FEWEST_POINTS:
        return None
    homography, _ = cv2.findHomography(on_suspect, np.column_stack([on_page.real, on_page.imag]))
    if homography is None:
        return None
    points = np.column_stack([ours.measurements.suspect_x, ours.measurements.suspect_y]).astype(float)
    there = cv2.perspectiveTransform(points[None], homography)[0]
    on_sheet = ((there >= 0) & (there < other.picture.shape[::-1])).all(1)
    if on_sheet.sum() < FEWEST_POINTS:
        return None
    here, there = page.places[ours.measurements.carrier][on_sheet], there[on_sheet] @ [1, 1j]
    mirrored = ours.mirrored != theirs.mirrored
    turn = _turn(np.conj(here) if mirrored else here, there, 1, 1e-9)
    return Placement(here, there, turn, mirrored, ours.inverted != theirs.inverted, True) if turn else None


def _fitting(pairs: Pairs, seed: int, left: Mask, text_height: float) -> tuple[Mask, complex]:
    """Return the pairs that one similarity through the seed explains, and its scale and rotation."""
    page = np.conj(pairs.page) if pairs.mirrored[seed] else pairs.page
    left = left & (pairs.mirrored == pairs.mirrored[seed]) & (pairs.inverted == pairs.inverted[seed])
    steps, seen = page - page[seed], pairs.suspect - pairs.suspect[seed]
    turn = first = complex(pairs.turn[seed])
    for drift in (2 * DRIFT, DRIFT, DRIFT / 2):
        members = left & (abs(seen - turn * steps) <= POINT_SLACK * text_height + drift * abs(seen))
        turn = _turn(steps[members], seen[members], first, (5 * text_height / abs(first)) ** 2)
    return members, turn


def _turn(source: Floats, target: Floats, usual: complex, stiffness: float) -> complex:
    """Fit the scale and rotation from some places to others, and stay near `usual` if they are few."""
    source, target = source - source.mean(), target - target.mean()
    return complex((np.vdot(source, target) + stiffness * usual) / (np.vdot(source, source).real + stiffness))
