"""Where one catalogued page may show a part of another. A page may show several parts, or one part twice."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Mask
from coremark_core.matching.candidates import Pairs
from coremark_core.matching.matches import Match
from coremark_core.related.layout import CarrierLayout, inside_outline
from coremark_core.related.rectifying import flat_map, matched_points

REACH = 6  # text heights around a point of a placement, within which the two pages may still be alike
POINT_SLACK, DRIFT = 1.0, 0.03  # how far a point may be off: in text heights, plus a share of its distance
STIFFNESS = 5.0  # text heights that points must span before they change the first guess of a map
FEWEST_POINTS = 2
WINDOW = 12  # text heights: the length of the text that the index compares around a point
PHRASE_LINES = 2  # two shared phrases may lie alike on both pages by chance; three hardly ever do
SMALL_TEXT_PIXELS = 6.0  # the height below which text is poorly seen in a reference picture


@dataclass(frozen=True)
class LinearMap:
    """A map that turns, scales, stretches or mirrors: `z` goes to `turn * z + shear * conj(z)`."""

    turn: complex
    shear: complex

    def __call__(self, steps: Floats | complex) -> Floats:
        return np.asarray(self.turn * steps + self.shear * np.conj(steps))

    @property
    def mirrored(self) -> bool:
        return abs(self.shear) > abs(self.turn)

    @property
    def least_scale(self) -> float:
        """The scale in the direction in which it shrinks most."""
        return abs(abs(self.turn) - abs(self.shear))

    def inverse(self) -> LinearMap:
        determinant = abs(self.turn) ** 2 - abs(self.shear) ** 2 or 1e-9
        return LinearMap(self.turn.conjugate() / determinant, -self.shear / determinant)

    def fitted(self, source: Floats, target: Floats, stiffness: float) -> LinearMap:
        """Fit the map from some places to others. It stays as it is where they span less than `stiffness`."""
        source, target = source - source.mean(), target - target.mean()
        # Least squares, with two more steps that the present map takes: `stiffness` to the right, and down.
        held = 2 * stiffness**2
        spread, skew = np.vdot(source, source).real + held, complex(source @ source)
        along, against = np.vdot(source, target) + held * self.turn, source @ target + held * self.shear
        determinant = spread**2 - abs(skew) ** 2
        turn, shear = along * spread - against * skew.conjugate(), against * spread - along * skew
        return LinearMap(complex(turn / determinant), complex(shear / determinant))


@dataclass(frozen=True)
class Placement:
    """Points that show the same words on our page and on another, as places in their reference pictures."""

    ours: Floats
    theirs: Floats
    step: LinearMap  # from a step on our page to the same step on theirs
    inverted: bool
    certain: bool = False  # a suspect shows both pages in this place, whatever their pictures may say

    def lines(self, page: CarrierLayout) -> float:
        """Return on how many of our lines there are points. A certain placement counts as having many."""
        across, lines = np.sort((self.ours / page.line_direction).imag), 0
        while len(across):
            across, lines = across[across > across[0] + 1.2 * page.text_height], lines + 1
        return np.inf if self.certain else lines

    def is_small(self, page: CarrierLayout) -> bool:
        """Tell whether our text is so small on the other page that the index finds only bits of it."""
        return page.text_height * self.step.least_scale < SMALL_TEXT_PIXELS

    def text_pixels(self, ours: CarrierLayout, theirs: CarrierLayout) -> float:
        """Return how high our text is in the other page's own pixels, at most. Live text has no limit."""
        if theirs.page.origins is not None:
            return np.inf
        return ours.text_height * (abs(self.step.turn) + abs(self.step.shear)) * max(theirs.page.factors)

    def phrase(self, page: CarrierLayout) -> Mask | None:
        """Return our carriers around the points, or None if the pages may share more than a phrase or two."""
        return (
            None if self.is_small(page) or self.lines(page) > PHRASE_LINES else along_lines(page, self.ours)
        )

    def reversed(self) -> Placement:
        """Return the same placement as the other page sees it."""
        return replace(self, ours=self.theirs, theirs=self.ours, step=self.step.inverse())

    def affine(self, centre: complex) -> Floats:
        """Return the weights of a step from `centre`, of its conjugate and of 1, that give their place."""
        offsets = self.theirs - self.step(self.ours - centre)
        return np.array(
            [self.step.turn, self.step.shear, np.median(offsets.real) + 1j * np.median(offsets.imag)]
        )


def along_lines(page: CarrierLayout, points: Floats) -> Mask:
    """Return the carriers of the few words on either side of each point."""
    steps = np.arange(-WINDOW, WINDOW + 1, 2) * page.text_height * page.line_direction
    return page.near((points[:, None] + steps).ravel(), 1)


def placements_of(pairs: Pairs, text_height: float) -> list[Placement]:
    """Group the pairs that a search for our page found on another page. The largest group comes first."""
    groups, left = [], np.ones(len(pairs), bool)
    for seed in range(len(pairs)):
        if left[seed]:
            members, step = _fitting(pairs, seed, left, text_height)
            left &= ~members
            if members.sum() >= FEWEST_POINTS:
                inverted = bool(pairs.inverted[seed])
                groups.append(
                    Placement(pairs.suspect[members], pairs.page[members], step.inverse(), inverted)
                )
    return sorted(groups, key=lambda each: -len(each.ours))


def placement_through(
    ours: Match, page: CarrierLayout, theirs: Match, other: CarrierLayout
) -> Placement | None:
    """Return where one page lies on another according to a suspect that matches both, if they meet in it."""
    if len(ours.measurements) < FEWEST_POINTS:
        return None
    pixels, on_suspect = matched_points(theirs)
    on_page = other.from_page(*pixels.T)
    homography = flat_map(on_suspect, np.column_stack([on_page.real, on_page.imag]), theirs.mirrored)
    points = np.column_stack([ours.measurements.suspect_x, ours.measurements.suspect_y]).astype(float)
    there = cv2.perspectiveTransform(points[None], homography)[0]
    shared = ((there >= 0) & (there < other.picture.shape[::-1])).all(1)
    if not theirs.primary:  # the suspect shows only this much of it
        shared &= inside_outline(theirs.suspect_outline @ [1, 1j], points @ [1, 1j])
    if shared.sum() < FEWEST_POINTS:
        return None
    here, there = page.places[ours.measurements.carrier][shared], there[shared] @ [1, 1j]
    mirrored = ours.mirrored != theirs.mirrored
    source = np.conj(here - here.mean()) if mirrored else here - here.mean()
    turn = complex(np.vdot(source, there) / (np.vdot(source, source).real + 1e-9))
    if not turn:
        return None
    step = (LinearMap(0, turn) if mirrored else LinearMap(turn, 0)).fitted(
        here, there, STIFFNESS * page.text_height
    )
    return Placement(here, there, step, ours.inverted != theirs.inverted, certain=theirs.primary)


def _fitting(pairs: Pairs, seed: int, left: Mask, text_height: float) -> tuple[Mask, LinearMap]:
    """Return the pairs that one affine map through the seed explains, and the map from their page to ours."""
    left = left & (pairs.mirrored == pairs.mirrored[seed]) & (pairs.inverted == pairs.inverted[seed])
    steps, seen = pairs.page - pairs.page[seed], pairs.suspect - pairs.suspect[seed]
    weights = complex(pairs.turn[seed]), complex(pairs.shear[seed])
    step = first = LinearMap(*weights[::-1]) if pairs.mirrored[seed] else LinearMap(*weights)
    for drift in (2 * DRIFT, DRIFT, DRIFT / 2):
        members = left & (abs(seen - step(steps)) <= POINT_SLACK * text_height + drift * abs(seen))
        step = first.fitted(steps[members], seen[members], STIFFNESS * text_height / abs(weights[0]))
    return members, step
