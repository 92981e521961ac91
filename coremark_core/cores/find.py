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
    boxes = layout.characters
    across = _cores(
        layout.rows, layout.row_character, boxes.top, boxes.bottom, boxes.left, boxes.right, tolerance
    )
    down = _cores(
        layout.columns, layout.column_character, boxes.left, boxes.right, boxes.top, boxes.bottom, tolerance
    )
    vertical = across[0] <= down[0]
    _, line, start, length, thickness = np.where(vertical, down, across)
    x, y = np.where(vertical, line, start), np.where(vertical, start, line)
    return Cores(vertical, x.astype(np.int64), y.astype(np.int64), length, thickness.astype(np.int64))


def length_threshold(lengths: Floats, share: float = SELECTION_SHARE) -> float:
    """Return the paper's T_λ: the length that `share` of the cores do not exceed."""
    rank = int(np.ceil(len(lengths) * share - 1e-9))
    return float(np.partition(lengths, rank - 1)[rank - 1]) if rank > 0 else 0.0


def _cores(
    runs: Runs, owner: Ints, top: Ints, bottom: Ints, left: Ints, right: Ints, tolerance: int
) -> Floats:
    """Find cores along one axis. The names are for row runs; column runs come with the box transposed."""
    offset = np.r_[0, np.cumsum(bottom - top)]
    start, length = _candidates(runs.first, runs.start, runs.stop, owner, offset, top, left, right)
    return _best_clusters(start, length, offset, top, tolerance)


@kernel
def _candidates(
    first: Ints, start: Ints, stop: Ints, owner: Ints, offset: Ints, top: Ints, left: Ints, right: Ints
) -> tuple[Ints, Ints]:
    """Return each character row's longest black run, with length 0 where a white run is longer."""
    best_start, best = np.zeros(offset[-1], np.int32), np.zeros(offset[-1], np.int32)
    reached, white = np.zeros(offset[-1], np.int32), np.zeros(offset[-1], np.int32)
    for y in range(len(first) - 1):
        for run in range(first[y], first[y + 1]):
            character = owner[run]
            if character >= 0:
                row = offset[character] + y - top[character]
                white[row] = max(white[row], start[run] - max(reached[row], left[character]))
                reached[row] = stop[run]
                if stop[run] - start[run] > best[row]:
                    best_start[row], best[row] = start[run], stop[run] - start[run]
    for character in range(len(top)):
        for row in range(offset[character], offset[character + 1]):
            if max(white[row], right[character] - reached[row]) > best[row]:
                best[row] = 0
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
