"""Run-length coding. A page has far fewer runs than pixels, so all later stages work on runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Grey, Ints, kernel

_ONE = np.uint64(1)
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_OF_HASH = np.argsort([((int(_DE_BRUIJN) << bit) % 2**64) >> 58 for bit in range(64)])


@dataclass(frozen=True)
class Runs:
    """Runs of ink along the rows of a page, or along its columns.

    The runs of row `i` are `first[i]` up to `first[i + 1]`, in order. Each covers `start` up to `stop`.
    """

    first: Ints
    start: Ints
    stop: Ints


def pack_ink(binary: Grey) -> Ints:
    """Return one bit a pixel, set for ink (0): pixel x is bit `x % 64` of word `x // 64`.

    Each row ends with at least one bit of paper, so that every run has an end.
    """
    height, width = binary.shape
    packed = np.zeros((height, (width // 64 + 1) * 8), np.uint8)
    used = -(-width // 8)
    np.invert(np.packbits(binary, axis=1, bitorder="little"), out=packed[:, :used])
    if width % 8:
        packed[:, used - 1] &= (1 << width % 8) - 1
    return packed.view("<u8")


def row_runs(ink: Ints) -> Runs:
    """Return the horizontal runs of a packed page."""
    return Runs(*_row_runs(ink, int(np.bitwise_count(ink & ~(ink << _ONE)).sum())))


def column_runs(ink: Ints, rows: Runs) -> tuple[Runs, Ints]:
    """Return the vertical runs of a packed page, and the index of the row run in which each starts."""
    first, start, stop, origin = _column_runs(ink, rows.first, rows.stop)
    return Runs(first, start, stop), origin


@kernel
def _lowest_bit(word: np.uint64) -> int:
    return int(_BIT_OF_HASH[((word & (~word + _ONE)) * _DE_BRUIJN) >> np.uint64(58)]) & 63


@kernel
def _row_runs(ink: Ints, most: int) -> tuple[Ints, Ints, Ints]:
    first = np.zeros(len(ink) + 1, np.int32)
    ends = np.empty(2 * most, np.int32)
    count = 0
    for y in range(len(ink)):
        carry = np.uint64(0)
        for index in range(ink.shape[1]):
            word = ink[y, index]
            changes = word ^ ((word << _ONE) | carry)
            carry = word >> np.uint64(63)
            while changes:
                ends[count] = 64 * index + _lowest_bit(changes)
                count += 1
                changes &= changes - _ONE
        first[y + 1] = count // 2
    return first, ends[0:count:2].copy(), ends[1:count:2].copy()


@kernel
def _column_runs(ink: Ints, row_first: Ints, row_stop: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    height, words = ink.shape
    first = np.zeros(64 * words + 1, np.int32)
    for y in range(height):
        for index in range(words):
            begun = ink[y, index] & ~ink[y - 1, index] if y else ink[y, index]
            while begun:
                first[64 * index + _lowest_bit(begun) + 1] += 1
                begun &= begun - _ONE
    first = np.cumsum(first).astype(np.int32)
    start, origin = np.empty(first[-1], np.int32), np.empty(first[-1], np.int32)
    stop = np.full(first[-1], height, np.int32)
    latest = first[:-1] - 1
    for y in range(height):
        run = np.uint64(row_first[y])
        for index in range(words):
            word = ink[y, index]
            changes = word ^ ink[y - 1, index] if y else word
            while changes:
                bit = _lowest_bit(changes)
                x = 64 * index + bit
                changes &= changes - _ONE
                if (word >> np.uint64(bit)) & _ONE:
                    while row_stop[run] <= x:
                        run += _ONE
                    latest[x] += 1
                    start[np.uint32(latest[x])], origin[np.uint32(latest[x])] = y, run
                else:
                    stop[np.uint32(latest[x])] = y
    return first, start, stop, origin
