"""CCITT Group 4 (ITU-T T.6).

Pillow spends most of its time on this format packing and unpacking bits, and libtiff decodes a
damaged stream into noise without an error. The streams written here equal libtiff's byte for byte.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel
from coremark_pipelines.documents.codecs.fax_codes import END, MODE_TABLE, SYMBOLS, WORD_BITS, WORDS
from coremark_pipelines.documents.codecs.fax_rows import (
    as_words,
    blank_rows,
    find_changes,
    padded,
    paint,
    put,
    put_differences,
    take,
    take_differences,
    with_room,
)

_MISSING_ROWS = 0.01  # of the height: some scanners end the page properly, but a few rows early


def encode_group4(pixels: Grey, white: int = 255) -> bytes:
    """Return the stream of a (height, width) page of 0 and 255. Pixels of `white` are white runs."""
    width = pixels.shape[1]
    return _encode(*as_words(pixels), width, white, blank_rows(width), WORDS).tobytes()


def decode_group4(stream: bytes, width: int, height: int, white: int = 255) -> Grey:
    """Return a (height, width) page of 0 and 255. Raises ValueError or EOFError if it is damaged."""
    pixels, data, bits = np.empty((height, width), np.uint8), padded(stream), 8 * len(stream)
    rows, reached, ended = _decode(data, bits, pixels, white, blank_rows(width), SYMBOLS)
    if ended and height - rows <= max(1, _MISSING_ROWS * height):
        pixels[rows:] = pixels[rows - 1, 0] if rows else white
    elif rows < height and reached + WORD_BITS > bits:
        raise EOFError(f"the Group 4 data ends in row {rows + 1} of {height}")
    elif rows < height:
        raise ValueError(f"a bad Group 4 code in row {rows + 1} of {height}")
    return pixels


@kernel
def _encode(flat: Grey, words: Ints, width: int, white: int, rows: Ints, codes: Ints) -> Grey:
    above, row, stream, at = rows[0], rows[1], np.zeros(flat.size // 128, np.uint8), 0
    for start in range(0, flat.size, width):
        stream = with_room(stream, at, width)
        find_changes(flat, words, start, width, white, row)
        at = put_differences(stream, at, row, above, width, codes)
        above, row = row, above
    for _ in range(2):
        at = put(stream, at, codes[MODE_TABLE, END])
    return stream[: (at + 7) >> 3]


@kernel
def _decode(
    stream: Grey, bits: int, pixels: Grey, white: int, rows: Ints, symbols: Ints
) -> tuple[int, int, bool]:
    """Return how many rows are sound, the bit reached, and whether the stream says that it ends there."""
    above, row, at = rows[0], rows[1], 0
    for y in range(len(pixels)):
        sound, after = take_differences(stream, at, row, above, pixels.shape[1], symbols)
        if not sound or after > bits:
            return y, after, take(stream, at, symbols[MODE_TABLE])[0] == END
        paint(pixels[y], row, white)
        above, row, at = row, above, after
    return len(pixels), at, False
