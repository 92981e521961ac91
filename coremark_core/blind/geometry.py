"""Undo perspective and curl from the text alone, so that the paper's edge need not be in view.

Lines of text meet at one vanishing point and upright strokes at the other. What is left of the lines'
slope is the curl of the sheet.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.cores.strokes import Strokes, trace_strokes
from coremark_core.layout.direction import sharpness, turn
from coremark_core.layout.segment import Characters, Layout

TILES = 6  # across the text's width; a line is taken as straight within one and a half of them
SLOPES = np.radians(np.arange(-14, 14.01, 0.2))  # perspective at 25 degrees fans lines by less than this
FEWEST_GLYPHS = 10  # in a tile
FEWEST_TILES = 8
CURL_DEGREE = 5
STRIDE = 6  # characters over which a line's slope is taken at a glance
UPRIGHT = 0.12  # a slope that differs more from the usual one is that of an italic or a diagonal
WARPED = 0.022  # slope by which the thirds of a flat scan do not differ; a straight grid fits up to 0.04
STRAIGHT = 0.03  # of its length: the most that a stroke may bow and still show which way is up
MESH = 16  # pixels between the points at which the warp is computed exactly


@dataclass(frozen=True)
class SheetShape:
    """A map from each point (u, v) of the flat page to its place in a picture. Lines run along u."""

    centre: tuple[float, float]
    radius: float  # pixels to one unit of u and v
    skew: float
    homography: Floats
    curl: Floats  # coefficients of the sag in v, as a polynomial in u and v
    bounds: tuple[float, float, float, float]  # of the text: u, u, v, v

    def unwarp(self, grey: Grey) -> Grey:
        """Return the text area, upright and flat, at about the same scale."""
        first_u, last_u, first_v, last_v = self.bounds
        step = MESH / self.radius
        u, v = np.meshgrid(np.arange(first_u, last_u + step, step), np.arange(first_v, last_v + step, step))
        sagged = v + np.polynomial.polynomial.polyval2d(u, v, self.curl)
        x, y = turn(*_project(self.homography, u, sagged), -self.skew)
        maps = [
            cv2.resize((side * self.radius + centre).astype(np.float32), None, fx=MESH, fy=MESH)
            for side, centre in zip((x, y), self.centre, strict=True)
        ]
        return cv2.remap(grey, maps[0], maps[1], cv2.INTER_CUBIC, borderValue=255)


def is_warped(strokes: Strokes, characters: Characters, text_height: float) -> bool:
    """Tell, at a glance, whether stems or lines fan out or bend too much for a straight grid to fit."""
    x, y = characters.centre_x, characters.centre_y
    steps = np.flatnonzero(
        (characters.line[STRIDE:] == characters.line[:-STRIDE])
        & (np.abs(characters.height[STRIDE:] - characters.height[:-STRIDE]) < 0.1 * text_height)
    )
    run, rise = x[steps + STRIDE] - x[steps], y[steps + STRIDE] - y[steps]
    if np.abs(run).sum() < np.abs(rise).sum():
        run, rise = rise, run
    straight = np.abs(strokes.bow) < STRAIGHT * strokes.length
    slopes = [(x[steps], y[steps], rise / np.maximum(np.abs(run), 1))]
    (x, y), slant = strokes.middles(), strokes.slant
    slopes += [
        (x[way], y[way], slant[way]) for way in (straight & strokes.vertical, straight & ~strokes.vertical)
    ]
    return any(_variation(*each) > WARPED for each in slopes)


def _variation(x: Floats, y: Floats, slope: Floats) -> float:
    """Return by how much slopes differ between the thirds of a page, beyond what their scatter explains."""
    if len(slope) < 9 * FEWEST_GLYPHS:
        return 0.0
    slope = slope - np.median(slope)
    near = np.abs(slope) < UPRIGHT
    found = 0.0
    for side in (x, y):
        first, second = np.sort(side)[[len(side) // 3, 2 * len(side) // 3]]
        third = (side[near] >= first).astype(np.intp) + (side[near] >= second)
        count = np.maximum(np.bincount(third, minlength=3), 1)
        means = np.bincount(third, slope[near], 3) / count
        found = max(found, float(np.ptp(means) - 3 * np.sqrt(np.mean(slope[near] ** 2) / count.min())))
    return found


def fit_sheet(layout: Layout) -> SheetShape | None:
    """Return the sheet's shape, or None if there is too little text to tell."""
    glyphs = layout.characters
    glyphs = glyphs.take(np.maximum(glyphs.width, glyphs.height) > 0.7 * layout.text_height)
    if len(glyphs) < FEWEST_GLYPHS * FEWEST_TILES:
        return None
    skew = layout.skew + np.pi / 2 * layout.vertical_text
    centre = float(np.median(glyphs.centre_x)), float(np.median(glyphs.centre_y))
    radius = float(np.quantile(np.hypot(glyphs.centre_x - centre[0], glyphs.centre_y - centre[1]), 0.9))

    def local(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return turn((x - centre[0]) / radius, (y - centre[1]) / radius, skew)

    x, y = local(glyphs.centre_x, glyphs.centre_y)
    tiles = _line_slopes(x, y, _extent(glyphs, layout.vertical_text) / radius, layout.text_height / radius)
    if len(tiles) < FEWEST_TILES:
        return None
    at_x, at_y, slope = tiles.T
    strokes = trace_strokes(layout)[0]
    stems = strokes.take(
        (strokes.vertical != layout.vertical_text) & (strokes.length > 0.5 * layout.text_height)
    )
    lean, fan_v = _stem_fan(*local(*stems.middles()), stems, layout)
    # Curl is fitted along with the fan, which it would otherwise bias.
    bends = np.vander(at_x, CURL_DEGREE, increasing=True)
    fan_u = _robust_fit(np.c_[slope * at_x - at_y, bends], slope, np.ones(len(slope)))[0]
    rise = float(np.median(slope - fan_u * (slope * at_x - at_y)))
    homography = np.array([[1, lean, 0], [rise, 1, 0], [fan_u, fan_v, 1]])

    inverse = np.linalg.inv(homography)
    u, v = _project(inverse, at_x, at_y)
    next_u, next_v = _project(inverse, at_x + 1e-3, at_y + 1e-3 * slope)
    curl = _curl(u, v, (next_v - v) / (next_u - u))
    u, v = _project(inverse, x, y)
    margin = 0.05 + 3 * layout.text_height / radius
    low_u, high_u, low_v, high_v = (
        np.clip(end, -2, 2) for side in (u, v) for end in (side.min(), side.max())
    )
    return SheetShape(
        centre,
        radius,
        skew,
        homography,
        curl,
        (low_u - margin, high_u + margin, low_v - margin, high_v + margin),
    )


def _extent(glyphs: Characters, vertical_text: bool) -> Floats:
    return glyphs.width if vertical_text else glyphs.height


def _line_slopes(x: Floats, y: Floats, height: Floats, size: float) -> Floats:
    """Return a row of x, y and the slope of the lines for each tile that has text."""
    (left, right), (top, bottom) = (np.quantile(side, [0.01, 0.99]) for side in (x, y))
    step = max((right - left) / (2 * TILES), 3 * size, (bottom - top) / 60)
    half = max(1.5 * step, 7 * size)
    tiles = []
    for middle_y in np.arange(top + step, bottom, 2 * step):
        band = np.flatnonzero(np.abs(y - middle_y) < half)
        for middle_x in np.arange(left + step / 2, right, step):
            near = band[np.abs(x[band] - middle_x) < half]
            if len(near) >= FEWEST_GLYPHS:
                edges = (y[near] + side * height[near] / 2 for side in (-1, 1))
                score = np.sum([sharpness(x[near], edge, SLOPES, size / 5) for edge in edges], axis=0)
                tiles.append((x[near].mean(), y[near].mean(), np.tan(SLOPES[score.argmax()])))
    return np.array(tiles)


def _stem_fan(x: Floats, y: Floats, stems: Strokes, layout: Layout) -> tuple[float, float]:
    """Return how the upright strokes lean in the middle of the picture, and how quickly they converge."""
    straight = np.abs(stems.bow) < STRAIGHT * stems.length
    if straight.sum() < 30:
        return 0.0, 0.0
    slant = -stems.slant if layout.vertical_text else stems.slant
    lean = np.tan(np.arctan(slant) + layout.skew)
    fit = _robust_fit(
        np.c_[np.ones(len(x)), lean * y - x][straight], lean[straight], stems.length[straight] ** 1.5
    )
    return float(fit[0]), float(fit[1])


def _curl(u: Floats, v: Floats, slope: Floats) -> Floats:
    """Fit the slope that is left, and integrate it along the lines."""
    terms = np.polynomial.polynomial.polyvander2d(u, v, [CURL_DEGREE - 1, 1])
    fit = _robust_fit(terms, slope, np.ones(len(u)))
    return np.polynomial.polynomial.polyint(fit.reshape(CURL_DEGREE, 2), axis=0)


def _robust_fit(terms: Floats, values: Floats, weight: Floats) -> Floats:
    """Least squares that gives outliers ever less say, and shrinks terms that the data leave open."""
    weight = weight / weight.mean()
    error = values - np.median(values)
    for _ in range(12):
        trust = weight / (1 + (error / (1.5 * np.median(np.abs(error)) + 1e-4)) ** 2) ** 2
        normal = terms.T @ (terms * trust[:, None]) + 0.003 * np.eye(terms.shape[1])
        fit = np.linalg.solve(normal, terms.T @ (values * trust))
        error = values - terms @ fit
    return np.asarray(fit)


def _project(matrix: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    across, down, depth = (row[0] * x + row[1] * y + row[2] for row in matrix)
    depth = np.maximum(depth, 0.2)
    return across / depth, down / depth
