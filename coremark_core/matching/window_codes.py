"""Describe a window by 64 cosine coefficients. Their signs are its code, and their sizes say which are sure.

Nothing is trained, so a code means the same in every catalog and at every size of catalog. The bits are in
the order of their reliability, because the index looks a code up by its first bits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Grey, Ints, Mask, sum_kernel
from coremark_core.matching.scale_space import Level
from coremark_core.matching.windows import Windows

BITS = 64
_ALONG = 0.04 + 0.92 * (np.arange(56) + 0.5) / 56  # the ends are left out: they are mostly gaps between words
_ACROSS = np.arange(-2, 3) * 0.8  # sigmas
_GRID = np.array([(along, across) for across in _ACROSS for along in _ALONG], np.float32).T.copy()
_HEADING = (7, 0)  # the wave whose sign says which way round a window is read

# Half waves along the line, and the order of the profile across it. The first 36 are the same in a mirror
# that lies along the line, so one look-up also finds the mirror image.
_WAVES = [
    *((along, 0) for along in (9, 10, 8, 11, 12, 6, 13, 14, 5, 15, 16, 17, 18, 4, 19, 20)),
    *((along, 2) for along in (7, 6, 8, 5, 9)),
    *((along, 0) for along in (21, 22, 23, 24)),
    *((along, 2) for along in (10, 4, 11, 12, 13, 14, 3)),
    *((along, 0) for along in (3, 25, 26, 27)),
    *((along, 1) for along in range(3, 22)),
    *((along, 0) for along in range(28, 33)),
    *((along, 2) for along in range(15, 19)),
]


@dataclass(frozen=True)
class Described(Columns):
    """Windows with their coefficients. Each is turned, and negated if it is light, to one standard form."""

    centre: Floats  # x + iy
    span: Floats  # from the start to the end
    sigma: Floats
    light: Mask  # light text on a dark ground
    heading: Floats  # the coefficient that decided which end is the start; it is never negative
    coefficients: Floats  # (windows, BITS), with a root mean square of 1
    certainty: Floats

    @property
    def codes(self) -> Ints:
        return code_of(self.coefficients > 0)

    def turned(self, certainty: Floats | float) -> Described:
        """Return the same windows read from their other ends, with their certainty multiplied."""
        values, sure = self.coefficients * _HALF_TURN, self.certainty * certainty
        return Described(self.centre, -self.span, self.sigma, self.light, self.heading, values, sure)

    def negated(self, certainty: float) -> Described:
        """Return the same windows with ink and paper taken for each other."""
        values, sure = self.coefficients * -_HALF_TURN, self.certainty * certainty
        return Described(self.centre, -self.span, self.sigma, ~self.light, self.heading, values, sure)


def code_of(bits: Mask) -> Ints:
    """Return each row of 64 bits as one number, with the first bit highest."""
    return np.packbits(bits, axis=-1).view(">u8")[..., 0].astype(np.uint64)


def _basis() -> Floats:
    """Return a column for each bit, one for the heading, and one that is positive for light text."""
    bell = np.exp(-(_ACROSS**2) / (2 * 1.1**2))
    profiles, scales = np.linalg.qr(bell[:, None] * _ACROSS[:, None] ** np.arange(3))
    profiles = profiles * np.sign(np.diag(scales)) * (1, 1.6, 1.6)  # text has less of the higher orders
    phase = np.pi * (np.arange(len(_ALONG)) + 0.5) / len(_ALONG)
    taper = np.minimum(2.5 * np.sin(phase), 1)
    columns = []
    for along, order in (*_WAVES, _HEADING):
        wave = np.cos(along * phase)
        wave = taper * (wave - taper @ wave / taper.sum()) * (1 + along / 40)  # blind to shadows and rules
        columns.append(np.outer(profiles[:, order], wave))
    columns.append(np.outer(bell - bell.mean(), taper))
    return np.stack(columns, axis=-1).reshape(-1, BITS + 2).astype(np.float32)


_BASIS = _basis()
_HALF_TURN = np.array([(-1) ** (along + order) for along, order in _WAVES], np.float32)
MIRROR = code_of(np.array([order == 1 for _, order in _WAVES]))[()]  # the bits that a mirror changes


def describe(levels: Sequence[Level], windows: Windows) -> Described:
    """Return the coefficients of windows that were found in these levels."""
    samples = np.empty((len(windows), len(_BASIS)), np.float32)
    for number in np.unique(windows.level):
        level, rows = levels[number], np.flatnonzero(windows.level == number)
        sharp = np.ascontiguousarray(level.sharp)
        _sample(sharp, level.sharp_factor, rows, windows.start, windows.end, windows.sigma, samples)
    values = samples @ _BASIS
    coefficients, light, heading = _standard_form(values)
    span = (windows.end - windows.start) * np.where(heading < 0, -1, 1)
    return Described(
        windows.centre, span, windows.sigma, light, abs(heading), coefficients, windows.certainty
    )


@sum_kernel
def _standard_form(values: Floats) -> tuple[Floats, Mask, Floats]:
    """Scale each row as dark text that is read forward. Also return which were light, and their headings."""
    coefficients, heading = np.empty((len(values), BITS), np.float32), np.empty(len(values), np.float32)
    light = np.empty(len(values), np.bool_)
    for row in range(len(values)):
        energy = np.float32(0)
        for bit in range(BITS):
            energy += values[row, bit] * values[row, bit]
        light[row] = values[row, BITS + 1] > 0
        scale = np.float32((-1 if light[row] else 1) / np.sqrt(energy / BITS + 1e-6))
        heading[row] = scale * values[row, BITS]
        backward = heading[row] < 0
        for bit in range(BITS):
            coefficients[row, bit] = values[row, bit] * (scale * _HALF_TURN[bit] if backward else scale)
    return coefficients, light, heading


@sum_kernel
def _sample(
    sharp: Grey, factor: int, rows: Ints, start: Floats, end: Floats, sigma: Floats, samples: Floats
) -> None:
    """Fill in these rows of `samples` with a picture's values on each window's grid of points."""
    count, pixels, width = samples.shape[1], sharp.ravel(), np.uint32(sharp.shape[1])
    right, bottom = np.float32(sharp.shape[1] - 1.01), np.float32(sharp.shape[0] - 1.01)
    at, u, v = np.empty(count, np.uint32), np.empty(count, np.float32), np.empty(count, np.float32)
    corners, zero, one = np.empty((4, count), np.uint8), np.float32(0), np.uint32(1)
    for row in rows:
        first = np.complex64((start[row] + 0.5 + 0.5j) / factor - 0.5 - 0.5j)
        along = np.complex64((end[row] - start[row]) / factor)
        across = np.complex64(1j * along / abs(along) * sigma[row] / factor)
        # Three loops, because only the middle one cannot use the vector units.
        for k in range(count):
            x = min(max(first.real + along.real * _GRID[0, k] + across.real * _GRID[1, k], zero), right)
            y = min(max(first.imag + along.imag * _GRID[0, k] + across.imag * _GRID[1, k], zero), bottom)
            i, j = np.int32(x), np.int32(y)
            at[k], u[k], v[k] = j * np.int32(width) + i, x - np.float32(i), y - np.float32(j)
        for k in range(count):
            here = at[k]
            corners[0, k], corners[1, k] = pixels[here], pixels[here + one]
            corners[2, k], corners[3, k] = pixels[here + width], pixels[here + width + one]
        for k in range(count):
            a, b = np.float32(corners[0, k]), np.float32(corners[1, k])
            c, d = np.float32(corners[2, k]), np.float32(corners[3, k])
            samples[row, k] = a + u[k] * (b - a) + v[k] * (c - a + u[k] * (d - c - b + a))
