"""CCITT Group 4 (ITU-T T.6).

Pillow spends most of its time on this format packing and unpacking bits, and libtiff decodes a
damaged stream into noise without an error. The streams written here equal libtiff's byte for byte.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel
from coremark_core.bitmap import Bitmap
from coremark_pipelines.documents.codecs.fax_rows import (
    END,
    MODE_TABLE,
    SYMBOLS,
    WORD_BITS,
    WORDS,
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


def encode_group4(page: Grey | Bitmap, white: int = 255) -> bytes:
    """Return the stream of a black and white page. Pixels of the grey level `white` are white runs."""
    bitmap = Bitmap.of(page)
    return _encode(bitmap.words, bitmap.width, not white, blank_rows(bitmap.width), WORDS).tobytes()


def decode_group4(stream: bytes, width: int, height: int, white: int = 255) -> Bitmap:
    """Return the page of a stream. Raises ValueError or EOFError if it is damaged."""
    page, data, bits = Bitmap.blank(width, height), padded(stream), 8 * len(stream)
    rows, reached, ended = _decode(data, bits, page.words, width, not white, blank_rows(width), SYMBOLS)
    if ended and height - rows <= max(1, _MISSING_ROWS * height):
        if page.words[rows - 1, 0] & 1 if rows else not white:  # they take the colour of the margin
            page.words[rows:] = Bitmap.of(np.zeros((1, width), np.uint8)).words
    elif rows < height and reached + WORD_BITS > bits:
        raise EOFError(f"the Group 4 data ends in row {rows + 1} of {height}")
    elif rows < height:
        raise ValueError(f"a bad Group 4 code in row {rows + 1} of {height}")
    return page


@kernel
def _encode(words: Ints, width: int, negative: bool, rows: Ints, codes: Ints) -> Grey:
    above, row, stream, at = rows[0], rows[1], np.zeros(words.size, np.uint8), 0
    for y in range(len(words)):
        stream = with_room(stream, at, width)
        find_changes(words, y, width, negative, row)
        at = put_differences(stream, at, row, above, width, codes)
        above, row = row, above
    for _ in range(2):
        at = put(stream, at, codes[MODE_TABLE, END])
    return stream[: (at + 7) >> 3]


@kernel
def _decode(
    stream: Grey, bits: int, words: Ints, width: int, negative: bool, rows: Ints, symbols: Ints
) -> tuple[int, int, bool]:
    """Return how many rows are sound, the bit reached, and whether the stream says that it ends there."""
    above, row, at = rows[0], rows[1], 0
    for y in range(len(words)):
        sound, after = take_differences(stream, at, row, above, width, symbols)
        if not sound or after > bits:
            return y, after, take(stream, at, symbols, MODE_TABLE)[0] == END
        paint(words, y, width, negative, row)
        above, row, at = row, above, after
    return len(words), at, False
