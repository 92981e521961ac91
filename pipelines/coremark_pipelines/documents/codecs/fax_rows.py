"""One row of a fax, straight between the words of a bitmap and the code words of ITU-T T.4 and T.6.

A row is a list of changes: the columns where the colour differs from the pixel before, ended by
the width. In the standard's names, a0 is the position reached, a1 the row's next change, and b1 the
next change of the row above to the other colour than a0's. Streams are indexed in bits.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel
from coremark_core.bitmap import lowest_bit

# Runs of 0 to 63 pixels, then of 64 to 1728 in steps of 64.
_WHITE = """
00110101 000111 0111 1000 1011 1100 1110 1111 10011 10100 00111 01000 001000 000011 110100 110101
101010 101011 0100111 0001100 0001000 0010111 0000011 0000100 0101000 0101011 0010011 0100100 0011000
00000010 00000011 00011010 00011011 00010010 00010011 00010100 00010101 00010110 00010111 00101000
00101001 00101010 00101011 00101100 00101101 00000100 00000101 00001010 00001011 01010010 01010011
01010100 01010101 00100100 00100101 01011000 01011001 01011010 01011011 01001010 01001011 00110010
00110011 00110100
11011 10010 010111 0110111 00110110 00110111 01100100 01100101 01101000 01100111 011001100 011001101
011010010 011010011 011010100 011010101 011010110 011010111 011011000 011011001 011011010 011011011
010011000 010011001 010011010 011000 010011011
"""
_BLACK = """
0000110111 010 11 10 011 0011 0010 00011 000101 000100 0000100 0000101 0000111 00000100 00000111
000011000 0000010111 0000011000 0000001000 00001100111 00001101000 00001101100 00000110111 00000101000
00000010111 00000011000 000011001010 000011001011 000011001100 000011001101 000001101000 000001101001
000001101010 000001101011 000011010010 000011010011 000011010100 000011010101 000011010110 000011010111
000001101100 000001101101 000011011010 000011011011 000001010100 000001010101 000001010110 000001010111
000001100100 000001100101 000001010010 000001010011 000000100100 000000110111 000000111000 000000100111
000000101000 000001011000 000001011001 000000101011 000000101100 000001011010 000001100110 000001100111
0000001111 000011001000 000011001001 000001011011 000000110011 000000110100 000000110101 0000001101100
0000001101101 0000001001010 0000001001011 0000001001100 0000001001101 0000001110010 0000001110011
0000001110100 0000001110101 0000001110110 0000001110111 0000001010010 0000001010011 0000001010100
0000001010101 0000001011010 0000001011011 0000001100100 0000001100101
"""
# Runs of 1792 to 2560 pixels, of either colour.
_LONG = """
00000001000 00000001100 00000001101 000000010010 000000010011 000000010100 000000010101 000000010110
000000010111 000000011100 000000011101 000000011110 000000011111
"""
# Vertical modes from 3 left to 3 right, pass, horizontal, end of line.
_MODES = "0000010 000010 010 1 011 000011 0000011 0001 001 000000000001"

MODE_TABLE = 2  # tables 0 and 1 hold white and black runs
VERTICAL, PASS, HORIZONTAL, END = 3, 7, 8, 9  # symbols of the mode table; VERTICAL is no shift
LONGEST_RUN = 2560
WORD_BITS = 13  # the longest code word

_ONE, _TWO = np.uint64(1), np.uint64(2)  # unsigned indices need no check for a sign
_SENTINELS = 4  # copies of the width that end a list of changes, so that a2 and b2 always exist


def _tables() -> tuple[Ints, Ints]:
    words = np.zeros((3, 104), np.int64)
    symbols = np.full((3, 1 << WORD_BITS), -1 << 4, np.int16)
    for table, text in enumerate((_WHITE + _LONG, _BLACK + _LONG, _MODES)):
        for symbol, word in enumerate(text.split()):
            words[table, symbol] = int(word, 2) << 4 | len(word)
            spare = WORD_BITS - len(word)
            symbols[table, int(word, 2) << spare : int(word, 2) + 1 << spare] = symbol << 4 | len(word)
    return words, symbols


# Each entry has the length of a code word in its lowest four bits. Above those, WORDS[table, symbol] has the
# code word, and SYMBOLS[table, next 13 bits] has the symbol, or -1 where no word begins so. A run's symbol is
# its length, or 63 + length / 64.
WORDS, SYMBOLS = _tables()


def padded(stream: bytes) -> Grey:
    """Return a stream with room to look ahead of its last code word."""
    return np.frombuffer(stream + bytes(8), np.uint8)


def blank_rows(width: int) -> Ints:
    """Return two rows without changes. They have room for an encoder that writes empty runs."""
    return np.full((2, 2 * width + 4 * _SENTINELS), width, np.int64)


@kernel
def find_changes(words: Ints, y: int, width: int, negative: bool, row: Ints) -> None:
    """List the changes of one row of a bitmap. On a `negative` page, the white runs are those of ink."""
    count, carry = np.uint64(0), np.uint64(negative)
    for index in range(words.shape[1]):
        word = words[y, index]
        changes, carry = word ^ (word << _ONE | carry), word >> np.uint64(63)
        while changes:
            row[count] = 64 * index + lowest_bit(changes)
            count += _ONE
            changes &= changes - _ONE
    for spare in range(_SENTINELS):
        row[count + np.uint64(spare)] = width


@kernel
def paint(words: Ints, y: int, width: int, negative: bool, row: Ints) -> None:
    """Fill one blank row of a bitmap from its changes."""
    change = np.uint64(0)
    while row[change] < width:
        words[y, np.uint64(row[change] >> 6)] ^= _ONE << np.uint64(row[change] & 63)
        change += _ONE
    colour = np.uint64(0) - np.uint64(negative)
    for index in range(words.shape[1]):
        word = words[y, index]
        for shift in (1, 2, 4, 8, 16, 32):  # each bit becomes the parity of the changes up to it
            word ^= word << np.uint64(shift)
        words[y, index] = word = word ^ colour
        colour = np.uint64(0) - (word >> np.uint64(63))
    words[y, width >> 6] &= (_ONE << np.uint64(width & 63)) - _ONE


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
def put(stream: Grey, at: int, word: int) -> int:
    """Write an entry of `WORDS` to a zeroed stream. Return the next bit."""
    window, byte = word >> 4 << (24 - (at & 7) - (word & 15)), np.uint64(at >> 3)
    stream[byte] |= window >> 16
    stream[byte + _ONE] = (window >> 8) & 255
    stream[byte + _TWO] = window & 255
    return at + (word & 15)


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
    a0, a, b = -1, np.uint64(0), np.uint64(0)  # a and b index a1 and the first change above that is past a0
    while a0 < width:
        while above[b] <= a0:
            b += _ONE
        other = b + ((a ^ b) & _ONE)
        shift = row[a] - above[other]
        if above[other + _ONE] < row[a]:
            at = put(stream, at, codes[MODE_TABLE, PASS])
            a0 = above[other + _ONE]
        elif abs(shift) <= 3:
            at = put(stream, at, codes[MODE_TABLE, np.uint64(VERTICAL + shift)])
            a0, a = row[a], a + _ONE
            b = other + _ONE if shift >= 0 else b
        else:
            at, colour = put(stream, at, codes[MODE_TABLE, HORIZONTAL]), 1 if a & _ONE else 0
            at = put_run(stream, at, row[a] - max(a0, 0), colour, codes)
            at = put_run(stream, at, row[a + _ONE] - row[a], 1 - colour, codes)
            a0, a = row[a + _ONE], a + _TWO
    return at


@kernel
def take(stream: Grey, at: int, symbols: Ints, table: int) -> tuple[int, int]:
    """Return the symbol at bit `at`, or -1 if there is none, and the next bit."""
    byte = np.uint64(min(at >> 3, stream.size - 3))
    window = np.int64(stream[byte]) << 16 | np.int64(stream[byte + _ONE]) << 8 | np.int64(stream[byte + _TWO])
    ahead = (window >> (24 - WORD_BITS - (at & 7))) & ((1 << WORD_BITS) - 1)
    entry = int(symbols[np.uint64(table), np.uint64(ahead)])
    return entry >> 4, at + (entry & 15)


@kernel
def _take_run(stream: Grey, at: int, symbols: Ints, colour: int) -> tuple[int, int]:
    run = 0
    while True:
        symbol, at = take(stream, at, symbols, colour)
        if symbol < 64:
            return (run + symbol if symbol >= 0 else -1), at
        run += (symbol - 63) << 6


@kernel
def take_runs(stream: Grey, at: int, row: Ints, width: int, symbols: Ints) -> tuple[bool, int]:
    """Read a row of runs. Return whether it is sound, and the next bit."""
    reached, count = 0, 0
    while reached < width:
        run, at = _take_run(stream, at, symbols, count & 1)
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
    a0, a, b = -1, np.uint64(0), np.uint64(0)
    while a0 < width:
        while above[b] <= a0:
            b += _ONE
        other, reached = b + ((a ^ b) & _ONE), max(a0, 0)
        mode, at = take(stream, at, symbols, MODE_TABLE)
        if mode == PASS:
            a0 = above[other + _ONE]
        elif mode == HORIZONTAL:
            first, at = _take_run(stream, at, symbols, 1 if a & _ONE else 0)
            second, at = _take_run(stream, at, symbols, 0 if a & _ONE else 1)
            a0 = reached + first + second if min(first, second) >= 0 else -1
            row[a], row[a + _ONE] = reached + first, a0
            a += _TWO
        else:
            a0 = above[other] + mode - VERTICAL if 0 <= mode < PASS else -1
            row[a] = a0
            a += _ONE
        if not reached <= a0 <= width or a > np.uint64(2 * width + 2):
            return False, at
    row[np.int64(a) : np.int64(a) + _SENTINELS] = width
    return True, at
