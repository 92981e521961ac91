"""The paper's core of each character: its direction (equations 2 to 4) and its runs (Algorithm 1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel
from coremark_core.layout.runs import Runs
from coremark_core.layout.segment import Layout

SELECTION_SHARE = 0.2  # the paper's λ: this share of the cores, the shortest, is not used


@dataclass(frozen=True)
class Cores(Columns):
    """One core for each character: adjacent long runs, side by side.

    A vertical core is `thickness` column runs from column `x`, the first of which starts at row `y`.
    A horizontal one is row runs from row `y`. A character with no candidate vector has thickness 0.
    """

    vertical: Mask
    x: Ints
    y: Ints
    length: Floats  # the mean length of its runs, in pixels
    thickness: Ints  # the paper's n_core


def find_cores(layout: Layout, tolerance: int) -> Cores:
    """Return the core of every character. `tolerance` is the paper's T_c, in pixels."""
    (across,), (down,) = _clusters(layout, tolerance, 1)
    vertical = across[0] <= down[0]
    return _as_cores(vertical, np.where(vertical, down, across))


def rival_cores(layout: Layout, tolerance: int, count: int) -> list[tuple[Cores, Floats]]:
    """Return every character's `count` longest horizontal clusters, and then as many vertical ones.

    Each comes with the paper's U/K for its direction. A little blur can make any of them the core.
    """
    return [
        (_as_cores(np.full(len(layout.characters), vertical), found), ranked[0][0])
        for vertical, ranked in zip((False, True), _clusters(layout, tolerance, count), strict=True)
        for found in ranked
    ]


def length_threshold(lengths: Floats, share: float = SELECTION_SHARE) -> float:
    """Return the paper's T_λ: the length that `share` of the cores do not exceed."""
    rank = int(np.ceil(len(lengths) * share - 1e-9))
    return float(np.partition(lengths, rank - 1)[rank - 1]) if rank > 0 else 0.0


def _as_cores(vertical: Mask, found: Floats) -> Cores:
    _, line, start, length, thickness = found
    x, y = np.where(vertical, line, start), np.where(vertical, start, line)
    return Cores(vertical, x.astype(np.int64), y.astype(np.int64), length, thickness.astype(np.int64))


def _clusters(layout: Layout, tolerance: int, count: int) -> tuple[list[Floats], list[Floats]]:
    """Return the `count` best clusters of row runs, and of column runs, as `_best_clusters` gives them."""

    def along(runs: Runs, owner: Ints, top: Ints, bottom: Ints, left: Ints, right: Ints) -> list[Floats]:
        # The names are for row runs. Column runs come with the box transposed.
        offset = np.r_[0, np.cumsum(bottom - top)]
        start, length = _candidates(runs.first, runs.start, runs.stop, owner, offset, top, left, right)
        ranked = [_best_clusters(start, length, offset, top, tolerance)]
        while len(ranked) < count:
            firsts, sizes = (offset[:-1] + ranked[-1][1] - top).astype(int), ranked[-1][4].astype(int)
            for first, size in zip(firsts, sizes, strict=True):
                length[first : first + size] = 0
            ranked.append(_best_clusters(start, length, offset, top, tolerance))
        return ranked

    boxes = layout.characters
    return (
        along(layout.rows, layout.row_character, boxes.top, boxes.bottom, boxes.left, boxes.right),
        along(layout.columns, layout.column_character, boxes.left, boxes.right, boxes.top, boxes.bottom),
    )


@kernel
def _candidates(
    first: Ints, start: Ints, stop: Ints, owner: Ints, offset: Ints, top: Ints, left: Ints, right: Ints
) -> tuple[Ints, Ints]:
    """Return each character row's longest black run, with length 0 where a white run is longer."""
    best_start, best = np.zeros(offset[-1], np.int32), np.zeros(offset[-1], np.int32)
    reached, white = np.zeros(offset[-1], np.int32), np.zeros(offset[-1], np.int32)
    for y in range(len(first) - 1):
        for run in range(np.uint64(first[y]), np.uint64(first[y + 1])):
            if owner[run] >= 0:
                character, length = np.uint64(owner[run]), stop[run] - start[run]
                row = np.uint64(offset[character] + y - top[character])
                white[row] = max(white[row], start[run] - max(reached[row], left[character]))
                reached[row] = stop[run]
                best_start[row] = start[run] if length > best[row] else best_start[row]
                best[row] = max(best[row], length)
    for box in range(len(top)):
        for at in range(np.uint64(offset[box]), np.uint64(offset[box + 1])):
            best[at] *= max(white[at], right[box] - reached[at]) <= best[at]
    return best_start, best


@kernel
def _best_clusters(start: Ints, length: Ints, offset: Ints, top: Ints, tolerance: int) -> Floats:
    """Return five rows: U/K, then the best cluster's first row, start, mean length and number of runs."""
    found = np.zeros((5, len(top)))
    for character in range(len(top)):
        row, end = offset[character], offset[character + 1]
        all_length, all_count = 0, 0
        while row < end:
            if length[row] == 0:
                row += 1
                continue
            first, total = row, length[row]
            row += 1
            while (
                row < end
                and length[row] > 0
                and abs(start[row] - start[row - 1]) <= tolerance
                and abs(start[row] + length[row] - start[row - 1] - length[row - 1]) <= tolerance
            ):
                total += length[row]
                row += 1
            all_length, all_count = all_length + total, all_count + row - first
            if total / (row - first) > found[3, character]:
                found[1, character] = top[character] + first - offset[character]
                found[2, character] = start[first]
                found[3, character] = total / (row - first)
                found[4, character] = row - first
        found[0, character] = all_length / max(all_count, 1)
    return found
