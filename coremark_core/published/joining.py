"""Make lines and characters whole.

The product's mark does not care where one character ends, but here every extra piece shifts the bits
after it. Chinese text needs this most: its punctuation leaves gaps in a line, and its radicals stand apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coremark_core.arrays import Ints
from coremark_core.layout.direction import turn
from coremark_core.layout.lines import Pieces, renumber, span
from coremark_core.layout.segment import Characters, Layout

WIDEST_GAP = 1.4  # line heights: more than a full-width comma leaves, and less than a gutter
MOST_OVERLAP = 4  # line heights: a stray piece may lie within its line, but not a second, sloping line
SQUARE_HEIGHT = 0.78  # of the line: most Chinese characters are taller, and most Latin ones lower
SQUARE_WIDTH = 1.1  # of their height: the widest that such characters are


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
