"""JPEG's Huffman coding of blocks (ITU-T T.81, annexes C, F, G and K), as kernels.

Coded data is held without its stuffed bytes, in words of 32 bits, and a position in it counts bits. A block
is 64 coefficients in zigzag order: the DC coefficient, which is coded as the difference from that of the
block before it, and 63 AC coefficients. A kernel that reads raises ValueError if the data is corrupt.
"""

from __future__ import annotations

import heapq
from functools import lru_cache, partial

import numpy as np

from coremark_core.arrays import Ints, kernel

LARGEST = 1023  # of a coefficient; the codes have no room for more
BLOCK_WORDS = 64  # that a block can take at the most, with a margin
_LONGEST = 16  # bits of a code word
_SHORT = 10  # bits; nearly all code words are found in a table of this width, which stays in the cache
_SKIP = 13  # bits that are looked at to pass over several symbols at once
_END_OF_BLOCK, _SIXTEEN_ZEROS = 0x00, 0xF0
DC_SYMBOLS = tuple(range(12))
AC_SYMBOLS = (_END_OF_BLOCK, _SIXTEEN_ZEROS, *(16 * run + size for run in range(16) for size in range(1, 11)))
_BITS = np.array([each.bit_length() for each in range(2 * LARGEST + 2)], np.uint8)
# Counting the references to the arrays that a helper is given would take half of the time.
_inlined = partial(kernel, forceinline=True, _nrt=False)


@lru_cache(maxsize=16)
def code_tables(table: bytes) -> tuple[Ints, Ints]:
    """Return a table for reading and one for writing, from 16 counts of code words and then their symbols.

    The first gives a length and a symbol for the bits that come next. The second gives a symbol's code word
    and length. The length is the high byte of the one and the low byte of the other, or 0 for none.
    """
    reading, writing = np.zeros((1 << _SHORT) + (1 << _LONGEST), np.uint16), np.zeros(256, np.int64)
    lengths = (length for length, count in enumerate(table[:_LONGEST], 1) for _ in range(count))
    start = 0  # of the next code word, filled up to the longest
    for length, symbol in zip(lengths, table[_LONGEST:], strict=True):
        spare = _LONGEST - length
        if (end := start + (1 << spare)) >= 1 << _LONGEST:
            raise ValueError("too many code words")
        reading[(1 << _SHORT) + start : (1 << _SHORT) + end] = length << 8 | symbol
        writing[symbol], start = (start >> spare) << 8 | length, end
    short = reading[1 << _SHORT :: 1 << (_LONGEST - _SHORT)]
    reading[: 1 << _SHORT] = np.where(short >> 8 <= _SHORT, short, 0)
    return reading, writing


def fitted_table(counts: Ints, symbols: tuple[int, ...]) -> bytes:
    """Return a table that suits these counts, and that also has the symbols which a copy may come to need."""
    reserved = 256  # takes the code word of all ones, which the standard forbids
    lengths = dict.fromkeys((*symbols, reserved), 0)
    trees = [(int(counts[each]) + 1, [each]) for each in symbols] + [(0, [reserved])]
    heapq.heapify(trees)
    while len(trees) > 1:
        (one, left), (other, right) = heapq.heappop(trees), heapq.heappop(trees)
        for symbol in left + right:
            lengths[symbol] += 1
        heapq.heappush(trees, (one + other, left + right))
    sizes = np.bincount(list(lengths.values()), minlength=_LONGEST + 1)
    for length in range(len(sizes) - 1, _LONGEST, -1):  # shorten those that are too long, as in figure K.3
        while sizes[length]:
            shorter = np.flatnonzero(sizes[: length - 1])[-1]
            np.add.at(sizes, [length, length - 1, shorter + 1, shorter], [-2, 1, 2, -1])
    sizes[np.flatnonzero(sizes)[-1]] -= 1
    return bytes([*sizes[1 : _LONGEST + 1].tolist(), *sorted(symbols, key=lengths.__getitem__)])


@_inlined
def _peek(words: Ints, at: int) -> int:
    """Return the 32 bits at a position."""
    index = np.uint64(at >> 5)
    pair = np.uint64(words[index]) << np.uint64(32) | np.uint64(words[index + np.uint64(1)])
    return int(np.int64(pair << np.uint64(at & 31) >> np.uint64(32)))


@_inlined
def _put(words: Ints, at: int, bits: int, count: int) -> int:
    """Write 1 to 32 bits, and return the position after them. The rest of the word at `at` must be zeros."""
    index, pair = np.uint64(at >> 5), np.uint64(bits) << np.uint64(64 - count - (at & 31))
    words[index] |= pair >> np.uint64(32)
    words[index + np.uint64(1)] = pair & np.uint64(0xFFFFFFFF)
    return at + count


@_inlined
def _copy(words: Ints, start: int, end: int, out: Ints, at: int) -> int:
    """Write the bits from `start` to `end`, and return the position after them."""
    first, stop = at >> 5, at + end - start
    out[first] |= _peek(words, start) >> (at & 31)
    for word in range(first + 1, (stop >> 5) + 1):
        out[np.uint64(word)] = _peek(words, start - at + 32 * word)
    out[stop >> 5] &= ~(0xFFFFFFFF >> (stop & 31))
    return stop


@_inlined
def _symbol(tables: Ints, table: int, ahead: int) -> tuple[int, int]:
    """Return the length of the code word that 32 bits begin with, or 0 if there is none, and its symbol."""
    entry = tables[np.uint64(table), np.uint64(ahead >> (32 - _SHORT))]
    if not entry:
        entry = tables[np.uint64(table), np.uint64((1 << _SHORT) + (ahead >> (32 - _LONGEST)))]
    return int(np.int64(entry) >> 8), int(np.int64(entry) & 255)


@_inlined
def _value(ahead: int, length: int, size: int) -> int:
    """Return the number of `size` bits that follows a code word of `length` bits."""
    ones = (1 << size) - 1
    bits = ahead >> (32 - length - size) & ones
    return bits - ones * (2 * bits <= ones)


@_inlined
def _put_value(words: Ints, at: int, codes: Ints, table: int, zeros: int, value: int) -> int:
    size = np.int64(_BITS[np.uint64(abs(value))])
    code = codes[np.uint64(table), np.uint64(16 * zeros + size)]
    return _put(
        words, at, (code >> 8) << size | (value - (value < 0)) & ((1 << size) - 1), (code & 255) + size
    )


@_inlined
def _places(block: Ints, final: int, places: Ints) -> int:
    """List the AC coefficients up to `final` that are not zero, without a branch, and return their number."""
    count = 0
    for place in range(1, final + 1):
        places[np.uint64(count)] = place
        count += block[place] != 0
    return count


@_inlined
def _put_ac(words: Ints, at: int, codes: Ints, table: int, block: Ints, final: int, places: Ints) -> int:
    """Write the AC coefficients up to `final`, which is 63 or else the place of one that is not zero."""
    last = 0
    for index in range(_places(block, final, places)):
        zeros, last = places[index] - last - 1, places[index]
        for _ in range(zeros >> 4):
            at = _put_value(words, at, codes, table, 15, 0)
        at = _put_value(words, at, codes, table, zeros & 15, int(np.int64(block[np.uint64(last)])))
    return _put_value(words, at, codes, table, 0, 0) if last < final else at


@_inlined
def _end_interval(at: int, limit: int) -> int:
    if not 0 <= limit - at < 8:
        raise ValueError("coded data does not end where its blocks do")
    return limit


@kernel
def _skips(tables: Ints) -> Ints:
    """Return, for each AC table and the bits that come next, what all the whole symbols in them add up to.

    That is 256 times their coefficients, 128 if the last one ends the block, and their bits.
    """
    skips = np.zeros((len(tables) // 2, 1 << _SKIP), np.int16)
    for component in range(len(skips)):
        for bits in range(1 << _SKIP):
            used = places = ended = 0
            while not ended and places < 64:
                length, symbol = _symbol(tables, 2 * component + 1, bits << (32 - _SKIP + used) & 0xFFFFFFFF)
                if not length or used + length + (symbol & 15) > _SKIP or (symbol and not symbol & 15):
                    break
                used, ended = used + length + (symbol & 15), 128 * (symbol == _END_OF_BLOCK)
                places += (symbol >> 4) + (symbol != _END_OF_BLOCK)
            skips[component, bits] = places << 8 | ended | used
    return skips


@kernel
def index_scan(
    words: Ints,
    limits: Ints,
    interval: int,
    unit: Ints,
    tables: Ints,
    has_dc: bool,
    has_ac: bool,
    found: Ints,
) -> None:
    """Find each block of a scan that has all the bits of its DC coefficients, its AC coefficients or both.

    `limits` are the ends of the restart intervals, which have `interval` blocks. `unit` has the component of
    each block of a minimum coded unit. `tables` has a DC and an AC table for each component. A row of
    `found` gets a block's DC coefficient, and the start and the end of its AC coefficients.
    """
    at, last, skips = 0, np.zeros(4, np.int64), _skips(tables)
    for part in range(len(limits)):
        last[:] = turn = 0
        for block in range(part * interval, min((part + 1) * interval, len(found))):
            component, turn = unit[turn], turn + 1 if turn + 1 < len(unit) else 0
            if has_dc:
                ahead = _peek(words, at)
                length, size = _symbol(tables, 2 * component, ahead)
                if not length or size > 11:
                    raise ValueError("a bad code word")
                last[component] += _value(ahead, length, size)
                at += length + size
            found[block, 0], found[block, 1], place = last[component], at, 1 if has_ac else 64
            while place < 64:
                ahead = _peek(words, at)
                skip = skips[np.uint64(component), np.uint64(ahead >> (32 - _SKIP))]
                if skip and place + (skip >> 8) < 64:
                    at, place = at + (skip & 127), 64 if skip & 128 else place + (skip >> 8)
                    continue
                length, symbol = _symbol(tables, 2 * component + 1, ahead)
                at += length + (symbol & 15)
                if not symbol & 15 and symbol != _SIXTEEN_ZEROS:
                    place = 64 if length and not symbol else 65
                    break
                place += (symbol >> 4) + 1
            if place > 64 or at > limits[part] or not -LARGEST - 1 <= last[component] <= LARGEST:
                raise ValueError("a bad block")
            found[block, 2] = at
        at = _end_interval(at, limits[part])


@kernel
def splice_scan(
    words: Ints,
    found: Ints,
    interval: int,
    unit: Ints,
    tables: Ints,
    codes: Ints,
    has_dc: bool,
    has_ac: bool,
    order: Ints,
    rows: Ints,
    changes: Ints,
    out: Ints,
) -> int:
    """Write an indexed scan again, without restarts, and return its length.

    `order` has the numbers of its blocks. A block's entry in `rows` is the row of `changes` to add to it,
    or -1 if its bits are to be copied.
    """
    last, drifts = np.zeros(4, np.int64), np.zeros(4, np.bool_)  # whether a DC difference must be coded anew
    block, places = np.zeros(64, np.int16), np.zeros(64, np.int64)
    out[0] = at = copied = turn = restart = 0
    previous = np.full(4, -1, np.int64)
    for index in range(len(found) + 1):
        component, turn = unit[turn], turn + 1 if turn + 1 < len(unit) else 0
        if index == restart:
            drifts[:], restart = True, restart + interval
        if index < len(found) and rows[order[index]] < 0 and not drifts[component]:
            previous[component] = index
            continue
        end = found[index - 1, 2] if index else 0
        at = _copy(words, copied, end, out, at)
        if index == len(found):
            break
        row, copied = rows[order[index]], found[index, 1]
        if has_dc:
            before = found[previous[component], 0] if previous[component] >= 0 else last[component]
            dc = min(max(found[index, 0] + (changes[row, 0] if row >= 0 else 0), -LARGEST - 1), LARGEST)
            at = _put_value(out, at, codes, 2 * component, 0, dc - before)
            last[component], previous[component] = dc, -1
        drifts[component] = has_dc and last[component] != found[index, 0]
        if has_ac and row >= 0:
            changed, final, end = 0, 63, found[index, 2]
            for place in range(changes.shape[1]):
                block[place] = changes[row, place]
                changed = max(changed, place * (changes[row, place] != 0))
            place = 0
            while copied < end:
                ahead = _peek(words, copied)
                length, symbol = _symbol(tables, 2 * component + 1, ahead)
                copied, place = copied + length + (symbol & 15), place + (symbol >> 4) + 1
                block[np.uint64(place)] += _value(ahead, length, symbol & 15)
                if place > changed and symbol & 15:  # from here on, the bits are the same
                    final = place
                    break
            for place in range(changes.shape[1]):
                block[place] = min(max(block[place], -LARGEST), LARGEST)
            at = _put_ac(out, at, codes, 2 * component + 1, block, final, places)
    return at


@kernel
def read_scan(
    words: Ints,
    limits: Ints,
    interval: int,
    unit: Ints,
    tables: Ints,
    band: tuple[int, int, int, int],
    order: Ints,
    blocks: Ints,
) -> None:
    """Add a scan of any kind to `blocks`, whose rows it visits in `order`. See `index_scan` for the rest.

    `band` has the first and the last coefficient, and the lowest bit of the scan before and of this one.
    """
    first, final, refines, shift = band
    at, last = 0, np.zeros(4, np.int64)
    for part in range(len(limits)):
        last[:] = empty = 0  # the number of blocks to come that have no further coefficient
        for index in range(part * interval, min((part + 1) * interval, len(order))):
            component, block, place = unit[index % len(unit)], order[index], max(first, 1)
            if first == 0 and refines:
                blocks[block, 0] |= _peek(words, at) >> 31 << shift
                at += 1
            elif first == 0:
                ahead = _peek(words, at)
                length, size = _symbol(tables, 2 * component, ahead)
                if not length or size > 11:
                    raise ValueError("a bad code word")
                last[component] += _value(ahead, length, size)
                blocks[block, 0], at = last[component] << shift, at + length + size
            while place <= final:
                zeros, value = 64, 0
                if not empty:
                    ahead = _peek(words, at)
                    length, symbol = _symbol(tables, 2 * component + 1, ahead)
                    zeros, size = symbol >> 4, symbol & 15
                    if not length or (refines and size > 1):
                        raise ValueError("a bad code word")
                    value, at = _value(ahead, length, size) << shift, at + length + size
                    if not size and zeros < 15:
                        if zeros and not first:
                            raise ValueError("a run of empty blocks in a sequential scan")
                        empty = 1 << zeros | ahead >> (32 - length - zeros) & ((1 << zeros) - 1)
                        at, zeros = at + zeros, 64
                # A refining scan has one more bit for each coefficient on the way that is known already.
                while refines and place <= final and (zeros > 0 or blocks[block, place] != 0):
                    known = blocks[block, place]
                    if known:
                        blocks[block, place] += (_peek(words, at) >> 31 << shift) * (1 if known > 0 else -1)
                    at, zeros, place = at + (known != 0), zeros - (known == 0), place + 1
                if empty:
                    empty -= 1
                    break
                place += zeros
                if place > final:
                    raise ValueError("a bad block")
                blocks[block, place], place = value, place + 1
            if at > limits[part]:
                raise ValueError("coded data ends before its blocks do")
        at = _end_interval(at, limits[part])


@kernel
def count_symbols(blocks: Ints, order: Ints, unit: Ints, has_dc: bool, has_ac: bool, counts: Ints) -> None:
    """Add the symbols that `write_scan` would write to `counts`, which has a DC and an AC row a component."""
    last, places = np.zeros(4, np.int64), np.zeros(64, np.int64)
    for index in range(len(order)):
        component, block, before = unit[index % len(unit)], blocks[order[index]], 0
        if has_dc:
            counts[2 * component, _BITS[abs(block[0] - last[component])]] += 1
            last[component] = block[0]
        if has_ac:
            for each in range(_places(block, 63, places)):
                zeros, before = places[each] - before - 1, places[each]
                counts[2 * component + 1, _SIXTEEN_ZEROS] += zeros >> 4
                counts[2 * component + 1, 16 * (zeros & 15) + _BITS[abs(block[before])]] += 1
            counts[2 * component + 1, _END_OF_BLOCK] += before < 63


@kernel
def write_scan(
    blocks: Ints, order: Ints, unit: Ints, codes: Ints, has_dc: bool, has_ac: bool, out: Ints
) -> int:
    """Write the rows of `blocks` in `order` as a scan that `index_scan` reads, and return its length."""
    last, places = np.zeros(4, np.int64), np.zeros(64, np.int64)
    out[0] = at = 0
    for index in range(len(order)):
        component, block = unit[index % len(unit)], blocks[order[index]]
        if has_dc:
            at = _put_value(out, at, codes, 2 * component, 0, block[0] - last[component])
            last[component] = block[0]
        if has_ac:
            at = _put_ac(out, at, codes, 2 * component + 1, block, 63, places)
    return at
