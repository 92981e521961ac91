"""Allow for viewers that draw each glyph at a whole pixel, or at a half, a third or a quarter of one.

That moves a glyph by several times as much as the mark moves its strokes. But the error is a sawtooth
of the glyph's exact origin, whose period follows from the viewer's scale. The period and the phase are
found in the measurements themselves, so the screenshot may have been cropped or scaled since. No key or
recipient is known here, so the bound on false findings is untouched.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Floats
from coremark_core.cores.carriers import Carriers

FEWEST_CARRIERS = 60  # in one direction; fewer cannot show a sawtooth
FREQUENCIES = (0.05, 2.2)  # steps to a page pixel: from whole pixels at 25 dpi to quarters at 250 dpi
LEAST_POWER = 15.0  # of the strongest frequency, where noise has 1 on average and about 10 at most

_FINE = 8  # places to a page pixel, when origins are sorted into bins
_OVERSAMPLING = 4  # of the spectrum
_PHASES = 64
_OUTLIER = 3  # times the median shift
_DOUBT = 4  # carriers' worth of belief that strokes of one shape have no error in common
_SAWTOOTH = (np.arange(_PHASES)[:, None] + np.arange(_PHASES) + 0.5) / _PHASES % 1 - 0.5


def without_snapping(
    shift: Floats, noise: Floats, energy: Floats, carriers: Carriers, origins: Floats
) -> Floats:
    """Return the carriers' shifts, in edits, less what the viewer's rounding added. Most suspects have none.

    `noise` and `energy` are those of each measurement. `origins` are `TextCarriers.origins`, or NaN.
    """
    shift = shift.copy()
    for direction in (carriers.vertical, ~carriers.vertical):
        rows = np.flatnonzero(direction & np.isfinite(origins))
        if len(rows) >= FEWEST_CARRIERS:
            own = carriers.take(rows)
            edit = own.step / 2
            weight = energy[rows] / edit**2 / (noise[rows] + np.median(noise[rows]) + 1e-9)
            weight = np.minimum(weight / np.median(weight), 2)
            shift[rows] -= _rounding(shift[rows] * edit, weight, own, origins[rows]) / edit
    return shift


def _rounding(moved: Floats, weight: Floats, carriers: Carriers, origins: Floats) -> Floats:
    """Return how much of each carrier's movement, in page pixels, the viewer made."""
    limit = _OUTLIER * np.median(np.abs(moved))
    tooth = _sawtooth(np.clip(moved, -limit, limit) * weight, weight, origins - origins.min())
    if tooth is None:
        return np.zeros(len(moved))
    error = tooth * (np.clip(moved, -limit, limit) * weight @ tooth) / (tooth**2 @ weight)
    # Such a viewer draws one glyph with the same pixels wherever it stands, and so with the same errors.
    shapes = [2 * carriers.thickness, carriers.length / 2, 2 * (carriers.centre_middle - origins)]
    for columns in (shapes, [*shapes, np.floor(3 * (tooth + 0.5))]):
        group = np.unique(np.rint(np.column_stack(columns)), axis=0, return_inverse=True)[1].ravel()
        left = np.clip(moved - error, -limit, limit) * weight
        error += (np.bincount(group, left)[group] - left) / (
            np.bincount(group, weight)[group] - weight + _DOUBT
        )
    return np.asarray(error)


def _sawtooth(weighted: Floats, weight: Floats, origins: Floats) -> Floats | None:
    """Return the sawtooth of the origins, from -0.5 to 0.5, that fits best. None if none stands out."""
    size = 1 << int(_OVERSAMPLING * _FINE * (origins.max() + 64)).bit_length()
    spectrum = np.fft.rfft(np.bincount(np.rint(origins * _FINE).astype(np.intp), weighted, size))
    first, stop = (round(each * size / _FINE) for each in FREQUENCIES)
    power = np.abs(spectrum[first:stop]) ** 2
    if not power.max() > LEAST_POWER * (weighted @ weighted):
        return None
    best, found = -1.0, None
    for frequency in (first + power.argmax() + np.linspace(-2, 2, 17)) * _FINE / size:
        phase = (origins * frequency * _PHASES).astype(np.intp) % _PHASES
        sums, weights = (np.bincount(phase, each, _PHASES) for each in (weighted, weight))
        explained = (_SAWTOOTH @ sums) ** 2 / (_SAWTOOTH**2 @ weights)
        if explained.max() > best:
            best, found = explained.max(), _SAWTOOTH[explained.argmax(), phase]
    return found
