"""The run-length codes of TIFF (PackBits) and of BMP (RLE4 and RLE8)."""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey, kernel

_LONGEST_RUN = 255  # pixels, in a BMP
_END_OF_ROW, _END_OF_PICTURE, _JUMP = 0, 1, 2  # a BMP's codes after a count of 0


def decode_packbits(data: bytes, size: int) -> bytes:
    """Return the first `size` bytes that the data stands for, or fewer if it ends. The rest is ignored."""
    decoded = np.zeros(size, np.uint8)
    return decoded[: _unpack_bits(np.frombuffer(data, np.uint8), decoded)].tobytes()


def decode_bmp_runs(data: bytes, width: int, height: int, bits: int) -> Grey:
    """Return (height, width) palette indices. Those that the code itself skips are 0, as in Windows.

    Raises EOFError if the data ends before it has either filled the picture or said that it is over.
    """
    pixels = np.zeros((height, width), np.uint8)
    if not _paint_bmp_runs(np.frombuffer(data, np.uint8), pixels, bits):
        raise EOFError
    return pixels


def encode_bmp_runs(samples: Grey, bits: int) -> Grey:
    """Return the rows as pairs of a count and a value."""
    starts = np.ones(samples.shape, bool)
    starts[:, 1:] = samples[:, 1:] != samples[:, :-1]
    starts[:, ::_LONGEST_RUN] = True
    at = np.flatnonzero(starts)
    values = samples.reshape(-1)[at] * (0x11 if bits == 4 else 1)
    pairs = np.c_[np.diff(at, append=samples.size), values].astype(np.uint8)
    ended = np.insert(pairs, np.cumsum(starts.sum(axis=1)), _END_OF_ROW, axis=0)
    return np.append(ended, np.array([0, _END_OF_PICTURE], np.uint8))


@kernel
def _byte(data: Grey, at: int) -> int:
    return int(np.int64(data[at]))  # wide enough for sums


@kernel
def _unpack_bits(data: Grey, decoded: Grey) -> int:
    at, filled = 0, 0
    while at + 1 < len(data) and filled < len(decoded):
        code, room = _byte(data, at), len(decoded) - filled
        if code < 128:  # so many bytes and one more follow as they are
            count = min(code + 1, room, len(data) - at - 1)
            for step in range(count):
                decoded[filled + step] = data[at + 1 + step]
            at, filled = at + code + 2, filled + count
        elif code > 128:  # one byte is repeated
            count = min(257 - code, room)
            decoded[filled : filled + count] = data[at + 1]
            at, filled = at + 2, filled + count
        else:
            at += 1
    return filled


@kernel
def _paint_bmp_runs(data: Grey, pixels: Grey, bits: int) -> bool:
    height, width = pixels.shape
    at, y, x = 0, 0, 0
    while at + 1 < len(data) and y < height:
        count, code = _byte(data, at), _byte(data, at + 1)
        at += 2
        if count == 0 and code == _END_OF_PICTURE:
            return True
        if count == 0 and code == _END_OF_ROW:
            y, x = y + 1, 0
            continue
        following = 0 if count else 2 if code == _JUMP else (code * bits + 7) // 8  # bytes
        if at + following > len(data):
            return False
        if count == 0 and code == _JUMP:
            y, x = y + data[at + 1], x + data[at]
        else:  # a run repeats `code`; otherwise `code` pixels follow
            for step in range(min(count or code, width - x)):
                byte = code if count else _byte(data, at + step * bits // 8)
                pixels[y, x + step] = byte if bits == 8 else byte & 15 if step & 1 else byte >> 4
            x += count or code
        at += following + (following & 1)
    return bool(y >= height or (y == height - 1 and x >= width))
