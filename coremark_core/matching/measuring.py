"""How far each carrier's centre has moved. Nothing here knows a key or a recipient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, sum_kernel
from coremark_core.matching.fitting import ALIKE, Fit
from coremark_core.matching.pictures import blur, shrunk
from coremark_core.matching.reference import Reference
from coremark_core.outlines.snapping import without_snapping

SEEN_SHARE = 0.5  # of a carrier's pattern must be inside the suspect
LEAST_NOISE = 0.2  # variance in edits: however clean the suspect, a shift of half an edit is not certain
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_BOX_SIGMA = 0.4  # pixels: the reference's own pixels are boxes, which blur its strokes a little more
USUAL_SHIFT = 0.8  # in edits: what is left of an edit after printing, blur and the fit


@dataclass(frozen=True)
class Measurements(Columns):
    """The carriers that a suspect shows."""

    carrier: Ints  # which of the page's, and so which bit of a fingerprint
    x: Floats  # on the page
    y: Floats
    suspect_x: Floats
    suspect_y: Floats
    vertical: Mask
    shift: Floats  # right or down, in edits at strength 1
    value: Floats  # the shift as it is scored: between -1 and 1, and small where it is in doubt


def measure(reference: Reference, fit: Fit) -> Measurements:
    """Project what the page does not explain on each carrier's two edit patterns."""
    carriers, vertical = reference.carriers, reference.carriers.vertical
    middle = carriers.start + (carriers.length - 1) / 2
    x, y = np.where(vertical, [carriers.centre_middle, middle], [middle, carriers.centre_middle])
    factors, corner = np.array(reference.factors), np.array(fit.corner)
    axis = np.where(vertical, 0, 1)  # along which the edges move
    across, along = factors[axis], factors[1 - axis]
    curve = np.array([carriers.centre_first, carriers.centre_middle, carriers.centre_last])
    moved, energy, noise = _project(
        fit.residual,
        fit.inside,
        vertical,
        shrunk(carriers.start - 0.5, along) - corner[1 - axis],
        carriers.length / along,
        np.ascontiguousarray((shrunk(curve, across) - corner[axis]).T),
        carriers.thickness / across,
        math.hypot(fit.sigma, _BOX_SIGMA),
    )
    cells = shrunk(shrunk(np.column_stack([x, y]), factors) - corner, fit.cell)
    column, row = np.clip(np.rint(cells), 0, np.array(fit.inked.shape[::-1]) - 1).astype(int).T
    around = blur(fit.likeness, 0.6) / np.maximum(blur(fit.inked.astype(float), 0.6), 1e-3)
    kept = np.flatnonzero((energy > 0) & (around[row, column] > ALIKE))
    edit = (carriers.step / 2 / across)[kept]  # how far a centre moves
    shift = moved[kept] / edit * _polarity(reference)[kept]
    noise, energy = noise[kept], energy[kept] * edit**2
    if reference.origins is not None:  # live text, whose glyphs a viewer may have put on whole pixels
        shift = without_snapping(shift, noise, energy, carriers.take(kept), reference.origins[kept])
    value = _weigh(shift, noise, energy)
    seen = _interpolate(fit.places, cells[kept])
    x, y, seen_x, seen_y, shift, value = np.array([x[kept], y[kept], *seen.T, shift, value], np.float32)
    return Measurements(kept.astype(np.int32), x, y, seen_x, seen_y, vertical[kept], shift, value)


def _polarity(reference: Reference) -> Floats:
    """Return 1 for a dark stroke, and -1 for a light one on a dark panel, which leaves the opposite trace."""
    carriers, picture = reference.carriers, reference.picture
    factor, other = np.where(carriers.vertical[:, None], reference.factors, reference.factors[::-1]).T
    t = np.array([-0.5, 0, 0.5])[:, None]
    line = shrunk(carriers.start + (carriers.length - 1) * (t + 1) / 2, other)
    chord = (carriers.centre_first + carriers.centre_last) / 2
    slant = (carriers.centre_last - carriers.centre_first) / 2
    centre = shrunk(carriers.centre_middle + t * slant + t * t * (chord - carriers.centre_middle), factor)

    def grey(side: int) -> Floats:
        place = centre + side * (carriers.thickness / factor / 2 + 1)
        x, y = np.rint(np.where(carriers.vertical, [place, line], [line, place])).astype(int)
        return np.asarray(picture[y.clip(0, picture.shape[0] - 1), x.clip(0, picture.shape[1] - 1)].mean(0))

    return np.where(grey(-1) + grey(1) >= 2 * grey(0), 1.0, -1.0)


def _weigh(shift: Floats, noise: Floats, energy: Floats) -> Floats:
    """Return each bit's expected value, given its shift. That weighs the clear ones up and clips outliers."""
    if not len(shift):
        return shift
    doubt = (noise + np.median(noise) + 1e-9) / energy
    # Noise is correlated between pixels, so its scale is taken from the spread of the shifts themselves.
    spread = np.median(np.maximum(shift**2 - USUAL_SHIFT**2, shift**2 / 4) / doubt) / _MEDIAN_SQUARE
    return np.asarray(np.tanh(USUAL_SHIFT * shift / (spread * doubt + LEAST_NOISE)))


def _interpolate(places: Floats, cells: Floats) -> Floats:
    """Return the suspect's places for points given in cells."""
    found = [np.zeros((0, 2))]
    for first in range(0, len(cells), 30_000):  # OpenCV's limit on a side
        at = cells[None, first : first + 30_000].astype(np.float32)
        found.append(
            cv2.remap(places, at[..., 0], at[..., 1], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)[0]
        )
    return np.concatenate(found)


@sum_kernel
def _project(
    residual: Floats,
    inside: Mask,
    vertical: Mask,
    start: Floats,
    length: Floats,
    curve: Floats,
    thickness: Floats,
    sigma: float,
) -> tuple[Floats, Floats, Floats]:
    """Return each centre's shift in pixels, its pattern's energy, and the variance that is left around it.

    Moving an edge adds or takes a blurred line of ink. The sum of both edges' lines is a change of
    thickness, which spells the mark id and is set aside. Their difference is a shift.
    """
    moved, energy, noise = np.zeros(len(start)), np.zeros(len(start)), np.zeros(len(start))
    bell = np.exp(-((np.arange(129) / 32) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
    for index in range(len(start)):
        upright, half, reach = vertical[index], thickness[index] / 2, thickness[index] / 2 + 2 * sigma
        lines, places = residual.shape if upright else residual.shape[::-1]
        first, middle, last = curve[index, 0], curve[index, 1], curve[index, 2]
        begin, end = start[index], start[index] + length[index]
        whole = ss = st = tt = sr = tr = rr = count = 0.0
        for line in range(math.floor(begin), math.ceil(end) + 1):
            share = min(max(0.5 + min(line - begin, end - line) / (2 * sigma), 0.0), 1.0)
            t = min(max(2 * (line - begin) / length[index] - 1, -1.0), 1.0)
            centre = middle + t * (last - first) / 2 + t * t * ((first + last) / 2 - middle)
            for place in range(math.ceil(centre - reach), math.floor(centre + reach) + 1):
                low = bell[min(int(abs(place - centre + half) * 32 / sigma + 0.5), 128)]
                high = bell[min(int(abs(place - centre - half) * 32 / sigma + 0.5), 128)]
                shift, thicken = share * (high - low), share * (high + low)
                whole += shift * shift
                y, x = (line, place) if upright else (place, line)
                if 0 <= line < lines and 0 <= place < places and inside[y, x]:
                    left = residual[y, x]
                    ss, st, tt = ss + shift * shift, st + shift * thicken, tt + thicken * thicken
                    sr, tr, rr, count = sr + shift * left, tr + thicken * left, rr + left * left, count + 1
        if ss > 0 and ss - st * st / tt > SEEN_SHARE * whole:
            energy[index] = ss - st * st / tt
            moved[index] = (sr - tr * st / tt) / energy[index]
            noise[index] = max(rr - tr * tr / tt - moved[index] ** 2 * energy[index], 0.0) / count
    return moved, energy, noise
