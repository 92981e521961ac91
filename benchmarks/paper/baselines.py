"""Wu04, Tan19 and Yang23, written from the CoreMark paper's short descriptions of them (its section III).

They are not the authors' code. Each is read with positions given, which is kinder than the paper was.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from benchmarks.paper.channels import Capture, registered
from benchmarks.paper.methods import GIVEN, Marked
from coremark_core import Parameters
from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.layout.binarize import binarize
from coremark_core.published.scheme import cut_out
from coremark_core.published.slots import Slots, find_slots

ROOM = 8  # pixels round a character in which it may grow
PLAY = np.ones((7, 7), np.uint8)  # how far a printed character may lie from where it was put
_RING = [(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)]


@dataclass(frozen=True)
class Wu04:
    """Wu and Liu, 2004: a block's black pixels number an even or an odd multiple of the step Q."""

    step: int = 500
    block: int = 200
    layers: int = 1  # only pixels on the original contour may flip

    def capacity(self, page: Grey) -> int:
        return len(self._blocks(page))

    def embed(self, page: Grey, bits: Mask) -> Marked:
        ink, blocks = page == 0, self._blocks(page)[: len(bits)]
        for block, bit in zip(blocks, bits, strict=True):
            count = int(ink[block].sum())
            ink[block] = flipped(ink[block], _quantised(count, self.step, bit) - count, self.layers)

        def read(capture: Capture) -> Mask:
            seen = _ink(capture, page.shape)
            return np.rint([seen[block].sum() / self.step for block in blocks]) % 2 == 1

        return Marked(_page(ink), {GIVEN: read})

    def _blocks(self, page: Grey) -> list[tuple[slice, slice]]:
        """Return the blocks that have ink to spare."""
        rows, columns = ([slice(at, at + self.block) for at in range(0, n, self.block)] for n in page.shape)
        return [(y, x) for y in rows for x in columns if (page[y, x] == 0).sum() >= 2 * self.step]


@dataclass(frozen=True)
class Tan19:
    """Tan and others, 2019: a character's ink, over the mean, is an even or an odd multiple of the step K.

    The mean is that of the baseline, which is not edited.
    """

    step: float = 0.25
    modulator: bool = False
    layers: int = 4

    def capacity(self, page: Grey) -> int:
        return self._slots(page).capacity

    def embed(self, page: Grey, bits: Mask) -> Marked:
        slots, marked = self._slots(page), page.copy()
        held = np.flatnonzero((slots.slot >= 0) & (slots.slot < len(bits)))
        baseline = [Glyph(marked, slots, character) for character in np.flatnonzero(slots.baseline)]
        glyphs = [Glyph(marked, slots, character) for character in held]
        step = self.step * np.mean([glyph.ink.sum() for glyph in baseline])
        for glyph, bit in zip(glyphs, bits[slots.slot[held]], strict=True):
            count = int(glyph.ink.sum())
            glyph.paint(flipped(glyph.ink, _quantised(count, step, bit) - count, self.layers, glyph.free))

        def read(capture: Capture) -> Mask:
            seen = _ink(capture, page.shape)
            unit = self.step * np.mean([glyph.within(seen).sum() for glyph in baseline])
            steps = np.array([glyph.within(seen).sum() for glyph in glyphs]) / max(unit, 1)
            return np.bincount(slots.slot[held], np.cos(np.pi * steps)) < 0

        return Marked(marked, {GIVEN: read})

    def _slots(self, page: Grey) -> Slots:
        return find_slots(page, Parameters(modulator=self.modulator))


@dataclass(frozen=True)
class Yang23:
    """Yang and others, 2023: of two neighbours, one's centroid lies further right in its box, by R percent.

    A centroid moves when one half of the character gains a layer of pixels and the other loses one.
    """

    step: float = 12
    layers: int = 2

    def capacity(self, page: Grey) -> int:
        return find_slots(page, Parameters()).capacity // 2

    def embed(self, page: Grey, bits: Mask) -> Marked:
        slots, marked = find_slots(page, Parameters()), page.copy()
        glyphs = [Glyph(marked, slots, character) for character in np.flatnonzero(slots.slot >= 0)]
        pairs = list(zip(glyphs[: 2 * len(bits) : 2], glyphs[1 : 2 * len(bits) : 2], strict=True))
        for pair, bit in zip(pairs, bits, strict=True):
            ahead, behind = pair[::-1] if bit else pair
            for glyph, rightward in [(ahead, True), (behind, False)] * self.layers:
                if _centroid(ahead.ink) - _centroid(behind.ink) < self.step:
                    glyph.paint(_leaning(glyph, rightward))

        def read(capture: Capture) -> Mask:
            seen = _ink(capture, page.shape)
            return np.array([_centroid(a.within(seen)) < _centroid(b.within(seen)) for a, b in pairs])

        return Marked(marked, {GIVEN: read})


class Glyph:
    """One character of a page that is being marked."""

    def __init__(self, page: Grey, slots: Slots, character: int) -> None:
        self._window, self.ink, self.free = cut_out(page, slots.layout, character, ROOM)
        boxes, (height, width) = slots.layout.characters, self.ink.shape
        top, left = max(boxes.top[character] - ROOM, 0), max(boxes.left[character] - ROOM, 0)
        self._place = np.s_[top : top + height, left : left + width]

    def paint(self, ink: Mask) -> None:
        self._window[self.ink], self._window[ink], self.ink = 255, 0, ink

    def within(self, seen: Mask) -> Mask:
        """Return this character's ink in a registered capture."""
        return seen[self._place] & self.free & cv2.dilate(self.ink.view(np.uint8), PLAY).view(bool)


def flipped(ink: Mask, change: int, layers: int, free: Mask | bool = True) -> Mask:
    """Add or remove up to `change` contour pixels, those that disturb the outline least first."""
    growing, left = change > 0, abs(change)
    area = ink.copy() if growing else ~ink  # the colour that gains
    for _ in range(layers):
        padded = np.pad(area, 1, mode="edge")
        ring = np.array([np.roll(padded, (-y, -x), (0, 1))[1:-1, 1:-1] for y, x in _RING])
        joins_nothing = (ring != np.roll(ring, 1, 0)).sum(axis=0) == 2
        flippable = np.flatnonzero(~area & joins_nothing & ring[1::2].any(axis=0) & (free | (not growing)))
        chosen = flippable[np.argsort(-ring.sum(axis=0).ravel()[flippable], kind="stable")[:left]]
        area.flat[chosen], left = True, left - len(chosen)
        if not left:
            break
    return area if growing else ~area


def _quantised(count: int, step: float, odd: bool) -> int:
    """Return the nearest multiple of `step`, from one step up, that is odd or even as asked."""
    multiple = 2 * round((count / step - odd) / 2) + odd
    return round((multiple or 2) * step)


def _leaning(glyph: Glyph, rightward: bool) -> Mask:
    left, _, width, _ = cv2.boundingRect(glyph.ink.view(np.uint8))
    x = np.arange(glyph.ink.shape[1])
    inside = glyph.free & (left <= x) & (x < left + width)
    heavy, light = (flipped(glyph.ink, sign * glyph.ink.size, 1, inside) for sign in (1, -1))
    return np.where((x >= left + width / 2) == rightward, heavy, light)


def _centroid(ink: Mask) -> float:
    """Return how far along its own box the ink's centroid lies, in percent."""
    columns: Floats = np.trim_zeros(ink.sum(axis=0))
    return (
        100 * np.average(np.arange(len(columns)) + 0.5, weights=columns) / len(columns) if ink.any() else 50
    )


def _ink(capture: Capture, shape: tuple[int, ...]) -> Mask:
    return binarize(registered(capture, shape)) == 0


def _page(ink: Mask) -> Grey:
    return np.where(ink, np.uint8(0), np.uint8(255))
