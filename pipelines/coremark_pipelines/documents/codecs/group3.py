"""CCITT Group 3 (ITU-T T.4), and the bare runs that TIFF takes from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel
from coremark_core.bitmap import Bitmap
from coremark_pipelines.documents.codecs.fax_rows import (
    END,
    MODE_TABLE,
    SYMBOLS,
    WORDS,
    blank_rows,
    find_changes,
    padded,
    paint,
    put,
    put_differences,
    put_run,
    take_differences,
    take_runs,
    with_room,
)

_LINE_END_ZEROS = 11  # and then a one
_ROWS_A_GROUP = 4  # the standard's K at fine resolution: one row of runs, then three of differences
_BAD_ROWS = 0.02  # of the height: line noise spoils some rows of a received fax, which stays legible


class Group3(NamedTuple):
    """The variant of the code."""

    line_ends: bool = True  # a code word stands before each row
    filled: bool = False  # each row begins on a whole byte
    two_dimensional: bool = False


def encode_group3(page: Grey | Bitmap, variant: Group3, white: int = 255) -> bytes:
    """Return the stream of a black and white page. Pixels of the grey level `white` are white runs."""
    bitmap = Bitmap.of(page)
    return _encode(bitmap.words, bitmap.width, not white, variant, blank_rows(bitmap.width), WORDS).tobytes()


def decode_group3(stream: bytes, width: int, height: int, variant: Group3, white: int = 255) -> Bitmap:
    """Return the page of a stream. A few bad rows repeat the row above, as on a fax machine."""
    page, data, bits = Bitmap.blank(width, height), padded(stream), 8 * len(stream)
    rows, bad = _decode(data, bits, page.words, width, not white, variant, blank_rows(width), SYMBOLS)
    if rows < height:
        raise EOFError(f"the Group 3 data ends in row {rows + 1} of {height}")
    if bad > (_BAD_ROWS * height if variant.line_ends else 0):
        raise ValueError(f"bad Group 3 codes in {bad} rows of {height}")
    return page


@kernel
def _encode(words: Ints, width: int, negative: bool, variant: Group3, rows: Ints, codes: Ints) -> Grey:
    above, row, stream, at = rows[0], rows[1], np.zeros(words.size, np.uint8), 0
    for y in range(len(words)):
        stream = with_room(stream, at, width)
        find_changes(words, y, width, negative, row)
        if variant.filled:
            at += -(at + (_LINE_END_ZEROS + 1) * variant.line_ends) & 7
        if variant.line_ends:
            at = put(stream, at, codes[MODE_TABLE, END])
        in_runs = not variant.two_dimensional or y % _ROWS_A_GROUP == 0
        if variant.two_dimensional:
            stream[at >> 3] |= in_runs << (7 - (at & 7))
            at += 1
        if in_runs:
            left, change = 0, 0
            while left < width:
                at = put_run(stream, at, row[change] - left, change & 1, codes)
                left, change = row[change], change + 1
        else:
            at = put_differences(stream, at, row, above, width, codes)
        above, row = row, above
    return stream[: (at + 7) >> 3]


@kernel
def _bit(stream: Grey, at: int) -> int:
    return int(stream[at >> 3] >> (7 - (at & 7)) & 1)


@kernel
def _after_line_end(stream: Grey, at: int, bits: int) -> int:
    zeros = 0
    while at < bits:
        one = _bit(stream, at)
        at += 1
        if one and zeros >= _LINE_END_ZEROS:
            break
        zeros = 0 if one else zeros + 1
    return at


@kernel
def _decode(
    stream: Grey,
    bits: int,
    words: Ints,
    width: int,
    negative: bool,
    variant: Group3,
    rows: Ints,
    symbols: Ints,
) -> tuple[int, int]:
    """Return how many rows the stream holds, and how many of those are bad."""
    above, row, at, bad = rows[0], rows[1], 0, 0
    for y in range(len(words)):
        at = _after_line_end(stream, at, bits) if variant.line_ends else at + (-at & 7) * variant.filled
        if at >= bits:
            return y, bad
        if variant.two_dimensional and not _bit(stream, at):
            sound, after = take_differences(stream, at + 1, row, above, width, symbols)
        else:
            sound, after = take_runs(stream, at + variant.two_dimensional, row, width, symbols)
        if sound and after <= bits:
            above, row, at = row, above, after
        else:
            bad += 1
        paint(words, y, width, negative, above)
    return len(words), bad
