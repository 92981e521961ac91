"""Which characters hold which bit: the baseline, selection by λ, and the ES modulator's sub-lines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.cores.find import Cores, find_cores, length_threshold
from coremark_core.layout.lines import span
from coremark_core.layout.segment import Layout, segment
from coremark_core.published.joining import joined, text_frame
from coremark_core.published.parameters import Parameters

REFERENCE_TEXT_HEIGHT = 45  # pixels: 12 pt Latin text at 600 dpi, for which T_c is given
FULL_LINE = 0.7  # share of the longest line; a shorter one is a heading or the end of a paragraph


@dataclass(frozen=True)
class Slots:
    """A page as the scheme sees it. The arrays have an entry for each character."""

    layout: Layout
    cores: Cores
    tolerance: int  # T_c in this page's pixels
    length_threshold: float  # T_λ, and 0 without selection
    baseline: Mask
    slot: Ints  # the index of the bit that the character holds, or -1

    @property
    def capacity(self) -> int:
        return int(self.slot.max(initial=-1)) + 1

    @property
    def thickness_threshold(self) -> float:
        """T_Δ: the mean thickness of the baseline's cores."""
        thickness = self.cores.thickness[self.baseline & (self.cores.thickness > 0)]
        return float(thickness.mean()) if len(thickness) else 0.0

    def bits(self) -> Mask:
        """Return every slot's bit, 1 for thin. A sub-line votes, and its mean thickness breaks a tie."""
        held = self.slot >= 0
        margin = self.thickness_threshold - self.cores.thickness[held]
        votes = np.bincount(self.slot[held], np.where(margin >= 0, 1, -1))
        return np.asarray(np.where(votes == 0, np.bincount(self.slot[held], margin), votes) >= 0)


def find_slots(binary: Grey, parameters: Parameters) -> Slots:
    """Segment a page on which 0 is ink, find its cores, and give the characters their slots."""
    layout = joined(segment(binary))
    tolerance = round(parameters.tolerance * layout.text_height / REFERENCE_TEXT_HEIGHT)
    cores = find_cores(layout, tolerance)
    shortest = length_threshold(cores.length, parameters.selection_share) if parameters.selection else 0.0
    line = layout.characters.line
    start, stop, full = places_in_line(layout)
    baseline = line == (line[full][0] if full.any() else -1)
    selected = cores.length > shortest
    if parameters.modulator:
        usable = full & ~baseline & (cores.thickness > 0)
        slot = sub_line_slots(line, start, stop, usable, selected, cores.length, int(parameters.sub_lines))
    else:
        slot = np.where(selected & ~baseline, np.cumsum(selected & ~baseline) - 1, -1)
    return Slots(layout, cores, tolerance, shortest, baseline, slot)


def places_in_line(layout: Layout) -> tuple[Floats, Floats, Mask]:
    """Return each character's start and stop as shares of its line, and whether that line is full."""
    boxes, pieces = layout.characters, text_frame(layout)
    start, stop = pieces.along - pieces.length / 2, pieces.along + pieces.length / 2
    first, last = span(start, stop, boxes.line)
    origin, length = first[boxes.line], (last - first)[boxes.line]
    return (start - origin) / length, (stop - origin) / length, length >= FULL_LINE * length.max(initial=0)


def sub_line_slots(
    line: Ints, start: Floats, stop: Floats, usable: Mask, selected: Mask, merit: Floats, sub_lines: int
) -> Ints:
    """Return each character's slot under the ES modulator, or -1.

    A sub-line's bit is held by its complete, selected characters. If it has none, the character of
    greatest `merit` whose centre lies in it stands in: skipping the sub-line would move every later bit.
    """
    index = np.minimum(((start + stop) / 2 * sub_lines).astype(np.int64), sub_lines - 1)
    holds = usable & selected & (start * sub_lines >= index) & (stop * sub_lines <= index + 1)
    slot = np.full(len(line), -1)
    slot[usable] = np.unique((line * sub_lines + index)[usable], return_inverse=True)[1]
    for empty in np.setdiff1d(slot[usable], slot[holds]):
        members = np.flatnonzero(slot == empty)
        holds[members[np.argmax(merit[members])]] = True
    return np.where(holds, slot, -1)
