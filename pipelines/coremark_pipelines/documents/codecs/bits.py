"""Rows of samples of under 8 bits, or of 9 to 15: most significant first, each row padded to whole bytes."""

from __future__ import annotations

import imagecodecs
import numpy as np

from coremark_pipelines.documents.colours import Samples


def unpack_rows(rows: Samples, bits: int, width: int) -> Samples:
    """Return (height, width) samples from (height, bytes) rows."""
    if bits == 1:
        return np.unpackbits(rows, axis=1, count=width)
    if 8 % bits:
        samples = imagecodecs.packints_decode(rows.tobytes(), "u1" if bits < 8 else "u2", bits, runlen=width)
        return np.asarray(samples).reshape(len(rows), width)
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    samples = (rows[:, :, None] >> shifts) & ((1 << bits) - 1)
    return np.ascontiguousarray(samples.reshape(len(rows), -1)[:, :width])


def pack_rows(samples: Samples, bits: int) -> Samples:
    """Return (height, bytes) rows. Only a sample's low bits count, and at one bit any but 0 is 1."""
    if bits == 1:
        return np.packbits(samples, axis=1)
    if 8 % bits:
        packed = imagecodecs.packints_encode(np.ascontiguousarray(samples), bits, runlen=samples.shape[1])
        return np.frombuffer(packed, np.uint8).reshape(len(samples), -1)
    share = 8 // bits
    rows = np.zeros((len(samples), -(-samples.shape[1] // share)), np.uint8)
    for place in range(share):
        column = samples[:, place::share] & ((1 << bits) - 1)
        rows[:, : column.shape[1]] |= column << (8 - bits * (place + 1))
    return rows


def unpack_bilevel(rows: Samples, width: int, *, zero_is_white: bool) -> Samples:
    """Return (height, width) pixels of 0 and 255 from rows of one bit a pixel."""
    pixels = unpack_rows(~rows if zero_is_white else rows, 1, width)
    return np.asarray(np.negative(pixels, out=pixels))  # 1 wraps round to 255


def pack_bilevel(pixels: Samples, *, zero_is_white: bool) -> Samples:
    """Return the rows of one bit a pixel that `unpack_bilevel` reads."""
    rows = pack_rows(pixels, 1)
    return ~rows if zero_is_white else rows
