"""One pass of embedding: give each character's core the thickness that its bit asks for."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Grey, Mask
from coremark_core.layout.segment import Layout
from coremark_core.published.edits import Goal, box_of, edited
from coremark_core.published.parameters import Parameters
from coremark_core.published.slots import Slots


def target_thickness(threshold: float, thin: bool, strength: int) -> int:
    """Return the embedding equation's bound: the most a thin core (bit 1) or the least a thick one may be."""
    return max(int(threshold) - strength, 1) if thin else int(threshold) + strength + 1


def write_bits(page: Grey, slots: Slots, bits: Mask, parameters: Parameters, rng: Generator | None) -> None:
    """Edit, in place, each core that does not yet hold its bit.

    Without `rng`, an edit is made in the first way that `edited` finds. With it, on the side that keeps the
    character's box, on which segmentation depends; chance breaks ties, so that retries do not go in circles.
    """
    threshold, strength = slots.thickness_threshold, int(parameters.strength)
    room = target_thickness(threshold, False, strength)
    for character in np.flatnonzero((slots.slot >= 0) & (slots.slot < len(bits))).tolist():
        thin, thickness = bool(bits[slots.slot[character]]), slots.cores.thickness[character]
        shortest = slots.length_threshold if slots.cores.length[character] > slots.length_threshold else 0
        target = target_thickness(threshold, thin, strength)
        goal = Goal(thin, target, shortest, slots.tolerance, parameters.edit_share)
        if not goal.excess(thickness):
            continue
        window, glyph, free = cut_out(page, slots.layout, character, room)
        ways = edited(glyph, free, goal)
        bare = replace(goal, thickness=target_thickness(threshold, thin, 0))
        if not ways and bare.excess(thickness):
            # Give up the margin, then the place among the selected, then the gap to the neighbours.
            anywhere = np.pad(np.ones_like(free[2:, 2:]), 1)
            ways = (
                edited(glyph, free, bare)
                or edited(glyph, free, replace(bare, shortest=0))
                or edited(glyph, anywhere, replace(bare, shortest=0))
            )
        if rng:
            moved = [box_of(way) != box_of(glyph) for way in ways]
            ways = [ways[index] for index in np.argsort(moved + rng.random(len(ways)))]
        if ways:
            window[glyph], window[ways[0]] = 255, 0


def cut_out(page: Grey, layout: Layout, character: int, room: int) -> tuple[Grey, Mask, Mask]:
    """Return a view of the page round a character, the character's own ink, and where ink may be added."""
    boxes, rows = layout.characters, layout.rows
    top, left = max(boxes.top[character] - room, 0), max(boxes.left[character] - room, 0)
    window = page[top : boxes.bottom[character] + room, left : boxes.right[character] + room]
    glyph = np.zeros(window.shape, bool)
    first, last = rows.first[[boxes.top[character], boxes.bottom[character]]]
    own = first + np.flatnonzero(layout.row_character[first:last] == character)
    for run, y in zip(own, np.searchsorted(rows.first, own, side="right") - 1, strict=True):
        glyph[y - top, rows.start[run] - left : rows.stop[run] - left] = True
    taken = cv2.dilate(((window == 0) & ~glyph).view(np.uint8), np.ones((3, 3), np.uint8))
    return window, glyph, np.pad(taken[1:-1, 1:-1] == 0, 1)
