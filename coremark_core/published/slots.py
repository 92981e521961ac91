"""Which characters hold which bit: the baseline, selection by λ, and the ES modulator's sub-lines.

Lines and characters are first made whole. The product's mark does not care where one character ends, but
here every extra piece shifts the bits after it. Chinese text needs this most: its punctuation leaves gaps in
a line, and its radicals stand apart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.cores.find import Cores, find_cores, length_threshold
from coremark_core.layout.direction import turn
from coremark_core.layout.segment import Characters, Layout, segment
from coremark_core.layout.text_lines import Pieces, renumber, span
from coremark_core.published.parameters import Parameters

REFERENCE_TEXT_HEIGHT = 45  # pixels: 12 pt Latin text at 600 dpi, for which T_c is given
FULL_LINE = 0.7  # share of the longest line; a shorter one is a heading or the end of a paragraph

WIDEST_GAP = 1.4  # line heights: more than a full-width comma leaves, and less than a gutter
MOST_OVERLAP = 4  # line heights: a stray piece may lie within its line, but not a second, sloping line
SQUARE_HEIGHT = 0.78  # of the line: most Chinese characters are taller, and most Latin ones lower
SQUARE_WIDTH = 1.1  # of their height: the widest that such characters are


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


def joined(layout: Layout) -> Layout:
    """Return the layout with the parts of each line joined and, in a square script, of each character."""
    boxes = layout.characters
    if not len(boxes):
        return layout
    pieces = text_frame(layout)
    lines = pieces.enclose(boxes.line)
    line = _rows(lines, boxes.block[np.unique(boxes.line, return_index=True)[1]])[boxes.line]
    order = np.lexsort((pieces.along - pieces.length / 2, line))
    character = np.argsort(order)
    height = np.quantile(pieces.height, 0.5, weights=pieces.length**2, method="inverted_cdf")
    if height > SQUARE_HEIGHT * np.median(lines.height[boxes.line]):
        character[order] = _squares(pieces.take(order), line[order], SQUARE_WIDTH * float(height))
    first = np.unique(character, return_index=True)[1]
    left, right = span(boxes.left, boxes.right, character)
    top, bottom = span(boxes.top, boxes.bottom, character)
    owner = np.r_[character, -1].astype(np.int32)
    return replace(
        layout,
        characters=Characters(left, top, right, bottom, boxes.block[first], line[first]),
        row_character=owner[layout.row_character],
        column_character=owner[layout.column_character],
    )


def text_frame(layout: Layout) -> Pieces:
    """Return the characters' boxes along and across their lines."""
    boxes = layout.characters
    x, y = turn(boxes.centre_x, boxes.centre_y, layout.skew)
    if layout.vertical_text:
        return Pieces(y, -x, boxes.height, boxes.width)
    return Pieces(x, y, boxes.width, boxes.height)


def _rows(lines: Pieces, block: Ints) -> Ints:
    """Number the lines again, so that the parts of one row of text share the place of the first."""
    height = np.minimum(lines.height, np.quantile(lines.height, 0.75))  # a drop capital joins no two rows
    row = np.arange(len(lines))
    for part in range(len(lines)):
        reach = np.maximum(height, height[part])
        gap = np.abs(lines.along - lines.along[part]) - (lines.length + lines.length[part]) / 2
        level = np.abs(lines.across - lines.across[part]) < reach / 2
        level &= np.minimum(-gap, np.minimum(lines.length, lines.length[part])) < MOST_OVERLAP * reach
        rows = np.r_[row[part], row[level & ((block == block[part]) | (gap < WIDEST_GAP * reach))]]
        if len(rows) > 1:
            row[np.isin(row, rows)] = rows.min()
    return renumber(row)


def _squares(pieces: Pieces, line: Ints, widest: float) -> Ints:
    start, stop = pieces.along - pieces.length / 2, pieces.along + pieces.length / 2
    begins, first = np.zeros(len(pieces), bool), 0
    for piece in range(1, len(pieces)):
        if line[piece] != line[first] or stop[piece] - start[first] > widest:
            begins[piece], first = True, piece
    return np.cumsum(begins)
