"""Embed a bit string in a page, and extract it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.keys import Key
from coremark_core.layout.binarize import binarize
from coremark_core.layout.segment import Layout
from coremark_core.published.core_edits import Goal, box_of, edited
from coremark_core.published.parameters import CapacityError, Parameters
from coremark_core.published.slots import Slots, find_slots

# One pass is usual. More are needed when the edits change how the page is cut into characters.
MOST_ATTEMPTS = 5
MOST_PASSES = 6
_DEFAULTS = Parameters()


def embed_bits(
    page: Grey,
    bits: str | Sequence[int] | Ints,
    parameters: Parameters = _DEFAULTS,
    *,
    key: Key | None = None,
) -> Grey:
    """Return a black-and-white copy of the page from which `extract_bits` reads `bits`.

    Args:
        page: (height, width) uint8 grey levels. It is not changed.
        bits: Zeros and ones, as numbers or as a string.
        parameters: The paper's parameters.
        key: If given, the bits are encrypted with a keystream from keyed BLAKE2.

    Returns:
        (height, width) uint8: 0 for ink and 255 for paper. The bits have been read back from it.

    Raises:
        CapacityError: The page holds fewer bits. The error's `capacity` says how many.

    Example:
        >>> from coremark_core.simulation import typeset
        >>> marked = embed_bits(typeset(inches=(3, 1), dpi=600), "1011")
        >>> extract_bits(marked, 4).tolist()
        [1, 0, 1, 1]
    """
    wanted = _keyed(_as_bits(bits), key)
    binary = _binary(page)
    original = find_slots(binary, parameters)
    if len(wanted) > original.capacity:
        raise CapacityError(len(wanted), original.capacity)
    held = 0
    for attempt in range(MOST_ATTEMPTS):
        marked, slots = binary.copy(), original
        rng = np.random.default_rng(attempt) if attempt else None
        for _ in range(MOST_PASSES if attempt else 1):
            write_bits(marked, slots, wanted, parameters, rng)
            slots = find_slots(marked, parameters)
            read = slots.bits()[: len(wanted)]
            if np.array_equal(read, wanted):
                return marked
            held = max(held, int(np.argmax(np.r_[read != wanted[: len(read)], True])))
    raise CapacityError(len(wanted), held)


def extract_bits(
    page: Grey, count: int, parameters: Parameters = _DEFAULTS, *, key: Key | None = None
) -> Ints:
    """Return the first `count` bits of an upright page, as uint8 zeros and ones.

    The scheme cannot tell whether a page is marked: any page with enough text gives bits.

    Args:
        page: (height, width) uint8 grey levels.
        count: The number of bits to read.
        parameters: Those that were used for embedding. `strength` and `edit_share` do not matter.
        key: The key that was used for embedding, if there was one.

    Raises:
        CapacityError: The page holds fewer than `count` bits.

    Example:
        >>> from coremark_core.simulation import typeset
        >>> key = Key.generate()
        >>> marked = embed_bits(typeset(inches=(3, 1), dpi=600), [0, 1, 1], key=key)
        >>> extract_bits(marked, 3, key=key).tolist()
        [0, 1, 1]
    """
    if count < 0:
        raise ValueError(f"count must be 0 or more, not {count}")
    slots = find_slots(_binary(page), parameters)
    if count > slots.capacity:
        raise CapacityError(count, slots.capacity)
    return _keyed(slots.bits()[:count], key).astype(np.uint8)


def _keyed(bits: Mask, key: Key | None) -> Mask:
    return bits if key is None else bits ^ key.bits("published", b"", len(bits))


def _as_bits(bits: str | Sequence[int] | Ints) -> Mask:
    values = np.array(["01".find(bit) for bit in bits] if isinstance(bits, str) else bits)
    if values.ndim != 1 or not np.isin(values, (0, 1)).all():
        raise ValueError("bits must be a string or a flat sequence of zeros and ones")
    return values.astype(bool)


def _binary(page: Grey) -> Grey:
    page = np.asarray(page)
    if page.ndim != 2 or page.dtype != np.uint8 or not page.size:
        raise ValueError(
            f"a page is a (height, width) array of uint8 grey levels, not {page.dtype} {page.shape}"
        )
    page = np.ascontiguousarray(page)
    return binarize(page) if cv2.inRange(page, np.array(1), np.array(254)).any() else page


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
