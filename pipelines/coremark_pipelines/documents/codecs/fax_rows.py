"""One row of a fax, straight between bytes of 0 and 255 and the code words of ITU-T T.4 and T.6.

A row is a list of changes: the columns where the colour differs from the pixel before, ended by
the width. In the standard's names, a0 is the position reached, a1 the row's next change, and b1 the
next change of the row above to the other colour than a0's. Streams are indexed in bits.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel
from coremark_pipelines.documents.codecs.fax_codes import (
    HORIZONTAL,
    LONGEST_RUN,
    MODE_TABLE,
    PASS,
    VERTICAL,
    WORD_BITS,
)

_SENTINELS = 4  # copies of the width that end a list of changes, so that a2 and b2 always exist


def as_words(pixels: Grey) -> tuple[Grey, Ints]:
    """Return a page's pixels in one line, and the same memory in words of eight."""
    flat = np.ascontiguousarray(pixels).reshape(-1)
    return flat, flat[: flat.size // 8 * 8].view(np.int64)


def padded(stream: bytes) -> Grey:
    """Return a stream with room to look ahead of its last code word."""
    return np.frombuffer(stream + bytes(8), np.uint8)


def blank_rows(width: int) -> Ints:
    """Return two rows without changes. They have room for an encoder that writes empty runs."""
    return np.full((2, 2 * width + 4 * _SENTINELS), width, np.int64)


@kernel
def find_changes(flat: Grey, words: Ints, start: int, width: int, white: int, row: Ints) -> None:
    """List the changes of the row that begins at pixel `start`."""
    colour, count, at, end = white, 0, start, start + width
    while at < end:
        if at & 7 == 0:  # eight pixels at a time, which read as 0 or -1 while the colour lasts
            word, same = at >> 3, -(colour & 1)
            while word < end >> 3 and words[word] == same:
                word += 1
            at = word << 3
        if at < end and flat[at] != colour:
            row[count] = at - start
            count += 1
            colour ^= 255
        at += 1
    row[count : count + _SENTINELS] = width


@kernel
def paint(pixels: Grey, row: Ints, white: int) -> None:
    """Fill one row of pixels from its changes."""
    left, change = 0, 0
    while left < len(pixels):
        pixels[left : row[change]] = white ^ (255 * (change & 1))
        left, change = row[change], change + 1


@kernel
def with_room(stream: Grey, at: int, width: int) -> Grey:
    """Return the stream, or a longer one, with zeroed room for any row."""
    room = 3 * width + 64  # bytes
    if (at >> 3) + room <= stream.size:
        return stream
    longer = np.zeros(2 * stream.size + room, np.uint8)
    for byte in range(stream.size):
        longer[byte] = stream[byte]
    return longer


@kernel
def put(stream: Grey, at: int, word: Ints) -> int:
    """Write a code word, given with its length, to a zeroed stream. Return the next bit."""
    window = word[0] << (24 - (at & 7) - word[1])
    stream[at >> 3] |= window >> 16
    stream[(at >> 3) + 1] = (window >> 8) & 255
    stream[(at >> 3) + 2] = window & 255
    return int(at + word[1])


@kernel
def put_run(stream: Grey, at: int, run: int, colour: int, codes: Ints) -> int:
    """Write a run of white (0) or black (1)."""
    while run >= 64:
        part = min(run, LONGEST_RUN) >> 6
        at = put(stream, at, codes[colour, 63 + part])
        run -= part << 6
    return put(stream, at, codes[colour, run])


@kernel
def put_differences(stream: Grey, at: int, row: Ints, above: Ints, width: int, codes: Ints) -> int:
    """Write a row as its differences from the one above."""
    a0, a, b = -1, 0, 0  # a and b index a1 and the first change above that is right of a0
    while a0 < width:
        while above[b] <= a0:
            b += 1
        other = b + ((a ^ b) & 1)
        shift = row[a] - above[other]
        mode = PASS if above[other + 1] < row[a] else VERTICAL + shift if abs(shift) <= 3 else HORIZONTAL
        at = put(stream, at, codes[MODE_TABLE, mode])
        if mode == PASS:
            a0 = above[other + 1]
        elif mode == HORIZONTAL:
            at = put_run(stream, at, row[a] - max(a0, 0), a & 1, codes)
            at = put_run(stream, at, row[a + 1] - row[a], 1 - (a & 1), codes)
            a0, a = row[a + 1], a + 2
        else:
            a0, a = row[a], a + 1
    return at


@kernel
def take(stream: Grey, at: int, table: Ints) -> tuple[int, int]:
    """Return the symbol at bit `at`, or -1 if there is none, and the next bit."""
    byte = min(at >> 3, stream.size - 3)
    window = (stream[byte] << 16) | (stream[byte + 1] << 8) | stream[byte + 2]
    ahead = (window >> (24 - WORD_BITS - (at & 7))) & ((1 << WORD_BITS) - 1)
    length = table[ahead, 1]
    return (table[ahead, 0] if length else -1), at + length


@kernel
def _take_run(stream: Grey, at: int, table: Ints) -> tuple[int, int]:
    run = 0
    while True:
        symbol, at = take(stream, at, table)
        if symbol < 64:
            return (run + symbol if symbol >= 0 else -1), at
        run += (symbol - 63) << 6


@kernel
def take_runs(stream: Grey, at: int, row: Ints, width: int, symbols: Ints) -> tuple[bool, int]:
    """Read a row of runs. Return whether it is sound, and the next bit."""
    reached, count = 0, 0
    while reached < width:
        run, at = _take_run(stream, at, symbols[count & 1])
        reached += run
        if run < 0 or reached > width or count > 2 * width:
            return False, at
        row[count] = reached
        count += 1
    row[count : count + _SENTINELS] = width
    return True, at


@kernel
def take_differences(
    stream: Grey, at: int, row: Ints, above: Ints, width: int, symbols: Ints
) -> tuple[bool, int]:
    """Read a row from its differences. Return whether it is sound, and the next bit."""
    a0, a, b, modes = -1, 0, 0, symbols[MODE_TABLE]
    while a0 < width:
        while above[b] <= a0:
            b += 1
        other, reached = b + ((a ^ b) & 1), max(a0, 0)
        mode, at = take(stream, at, modes)
        if mode == PASS:
            a0 = above[other + 1]
        elif mode == HORIZONTAL:
            first, at = _take_run(stream, at, symbols[a & 1])
            second, at = _take_run(stream, at, symbols[1 - (a & 1)])
            a0 = reached + first + second if min(first, second) >= 0 else -1
            row[a], row[a + 1] = reached + first, a0
            a += 2
        else:
            a0 = above[other] + mode - VERTICAL if 0 <= mode < PASS else -1
            row[a] = a0
            a += 1
        if not reached <= a0 <= width or a > 2 * width + 2:
            return False, at
    row[a : a + _SENTINELS] = width
    return True, at
