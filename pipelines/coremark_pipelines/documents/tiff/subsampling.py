"""YCbCr whose chroma has fewer samples than its luma (TIFF 6.0, section 21). Factors are across and down.

Chroma is repeated on reading and averaged on writing, so that what was not edited comes back exactly.
"""

from __future__ import annotations

import numpy as np

from coremark_pipelines.documents.colours import Samples

Factors = tuple[int, int]


def enlarged(plane: Samples, factors: Factors) -> Samples:
    """Return a plane of chroma with one sample a pixel."""
    return plane if factors == (1, 1) else plane.repeat(factors[0], axis=1).repeat(factors[1], axis=0)


def reduced(plane: Samples, factors: Factors) -> Samples:
    """Return a plane of chroma with one sample a block."""
    if factors == (1, 1):
        return plane
    return np.asarray(np.rint(_blocks(plane, factors).mean(axis=2, dtype=np.float32)).astype(plane.dtype))


def units_shape(height: int, width: int, factors: Factors) -> tuple[int, int, int]:
    """Return the shape of a piece's data units. Each is a block of luma, row by row, and then Cb and Cr."""
    return -(-height // factors[1]), -(-width // factors[0]), factors[0] * factors[1] + 2


def from_units(units: Samples, factors: Factors) -> Samples:
    """Return (height, width, 3) samples, in whole blocks."""
    (across, down), (rows, columns, _) = factors, units.shape
    luma = units[..., :-2].reshape(rows, columns, down, across).swapaxes(1, 2).reshape(rows * down, -1)
    return np.dstack([luma, enlarged(units[..., -2:], factors)])


def to_units(samples: Samples, factors: Factors) -> Samples:
    """Return the data units of (height, width, 3) samples."""
    luma, blue, red = np.moveaxis(samples, 2, 0)
    return np.dstack([_blocks(luma, factors), reduced(blue, factors), reduced(red, factors)])


def _blocks(plane: Samples, factors: Factors) -> Samples:
    """Return (rows, columns, samples of a block). The last row and column fill what is left of theirs."""
    (across, down), (height, width) = factors, plane.shape
    padded = np.pad(plane, ((0, -height % down), (0, -width % across)), "edge")
    rows, columns = padded.shape[0] // down, padded.shape[1] // across
    return padded.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
