"""Run-length coding. A page has far fewer runs than pixels, so all later stages work on runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Ints, kernel
from coremark_core.bitmap import count_bits, lowest_bit

_ONE = np.uint64(1)


@dataclass(frozen=True)
class Runs:
    """Runs of ink along the rows of a page, or along its columns.

    The runs of row `i` are `first[i]` up to `first[i + 1]`, in order. Each covers `start` up to `stop`.
    """

    first: Ints
    start: Ints
    stop: Ints


def row_runs(ink: Ints) -> Runs:
    """Return the horizontal runs in a bitmap's words."""
    return Runs(*_row_runs(ink))


def column_runs(ink: Ints, rows: Runs) -> tuple[Runs, Ints]:
    """Return the vertical runs in a bitmap's words, and the index of the row run in which each starts."""
    first, start, stop, origin = _column_runs(ink, rows.first, rows.stop)
    return Runs(first, start, stop), origin


@kernel
def _row_runs(ink: Ints) -> tuple[Ints, Ints, Ints]:
    most = np.uint64(0)
    for word in ink.ravel():
        most += count_bits(word & ~(word << _ONE))
    first = np.zeros(len(ink) + 1, np.int32)
    ends = np.empty((2, np.int64(most)), np.int32)
    count = np.uint64(0)
    for y in range(len(ink)):
        carry = np.uint64(0)
        for index in range(ink.shape[1]):
            word = ink[y, index]
            changes = word ^ ((word << _ONE) | carry)
            carry = word >> np.uint64(63)
            while changes:
                ends[count & _ONE, count >> _ONE] = 64 * index + lowest_bit(changes)
                count += _ONE
                changes &= changes - _ONE
        first[y + 1] = count >> _ONE
    return first, ends[0, : first[-1]], ends[1, : first[-1]]


@kernel
def _column_runs(ink: Ints, row_first: Ints, row_stop: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    height, words = ink.shape
    first = np.zeros(64 * words + 1, np.int32)
    for y in range(height):
        for index in range(words):
            begun = ink[y, index] & ~ink[y - 1, index] if y else ink[y, index]
            while begun:
                first[np.uint64(64 * index + lowest_bit(begun) + 1)] += 1
                begun &= begun - _ONE
    first = np.cumsum(first).astype(np.int32)
    start, origin = np.empty(first[-1], np.int32), np.empty(first[-1], np.int32)
    stop = np.full(first[-1], height, np.int32)
    latest = first[:-1] - 1
    for y in range(height):
        run = np.uint64(row_first[y])
        for index in range(words):
            word = ink[y, index]
            above = ink[y - 1, index] if y else np.uint64(0)
            begun, ended = word & ~above, above & ~word
            while ended:
                stop[np.uint32(latest[np.uint32(64 * index + lowest_bit(ended))])] = y
                ended &= ended - _ONE
            while begun:
                x = np.uint32(64 * index + lowest_bit(begun))
                while row_stop[run] <= x:
                    run += _ONE
                latest[x] += 1
                start[np.uint32(latest[x])], origin[np.uint32(latest[x])] = y, run
                begun &= begun - _ONE
    return first, start, stop, origin
