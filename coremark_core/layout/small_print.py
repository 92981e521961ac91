"""Cut out the parts of a page whose text is much smaller than its body, as a shrunken quotation's is."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Grey
from coremark_core.layout.components import Boxes
from coremark_core.layout.direction import BoxRaster
from coremark_core.layout.text_lines import renumber, span

# Lengths are in text heights of the page's body.
SMALL = (0.7, 1.0)  # the shorter and the longer side of a letter at under two thirds of the body's size
REACH = 1.0  # joins the letters and the words of small print, but not the dots of the body
FEWEST_PIECES = 25  # about half of the shortest line that can name someone
OWN_SHARE = 0.5  # of the pieces in its box; with fewer, they are the accents or the radicals of the body
MARGIN = (6.0, 0.25)  # to the sides, where a tall letter may have ended the group, and above and below
TALLEST_LETTER = 2.5
KEPT_BLANK = 2.0  # of the paper between two parts


def small_print(pieces: Boxes, text_height: float) -> Boxes:
    """Return a box around each group of small pieces of ink, given all the pieces of a page."""
    sides = np.sort(np.column_stack([pieces.width, pieces.height]))
    small = pieces.take((sides[:, 0] < SMALL[0] * text_height) & (sides[:, 1] < SMALL[1] * text_height))
    if len(small) < FEWEST_PIECES:
        return Boxes(*np.zeros((4, 0), np.int64))
    x, y, reach = small.centre_x, small.centre_y, REACH * text_height
    group = renumber(BoxRaster(x, y, text_height).groups(x, y, small.width + reach, small.height + reach))
    (left, right), (top, bottom) = span(small.left, small.right, group), span(small.top, small.bottom, group)
    members = np.bincount(group)
    kept = [
        row
        for row in np.flatnonzero(members >= FEWEST_PIECES)
        if members[row] >= OWN_SHARE * _count_within(pieces, left[row], top[row], right[row], bottom[row])
    ]
    return Boxes(left, top, right, bottom).take(np.array(kept, np.intp))


def cut_out(page: Grey, boxes: Boxes, pieces: Boxes, text_height: float) -> Grey:
    """Return these parts of a page alone, on paper of its own tone, with most blank rows left out."""
    aside, margin, blank = (round(each * text_height) for each in (*MARGIN, KEPT_BLANK))
    paper = int(np.median(page[::8, ::8]))
    picture, used = np.full_like(page, paper), np.zeros(len(page), np.uint8)
    for left, top, right, bottom in zip(boxes.left, boxes.top, boxes.right, boxes.bottom, strict=True):
        rows, columns = (
            slice(max(top - margin, 0), bottom + margin),
            slice(max(left - aside, 0), right + aside),
        )
        picture[rows, columns], used[rows] = page[rows, columns], 1
    # What is left of the larger letters above and below would spoil the alignment of a single line.
    letter = (pieces.height >= SMALL[1] * text_height) & (pieces.height < TALLEST_LETTER * text_height)
    cut = pieces.take(letter & (used[pieces.top] != used[pieces.bottom - 1]))
    for left, top, right, bottom in zip(cut.left, cut.top, cut.right, cut.bottom, strict=True):
        picture[max(top - 1, 0) : bottom + 1, max(left - 1, 0) : right + 1] = paper
    kept = cv2.dilate(used[:, None], np.ones((2 * blank + 1, 1), np.uint8))[:, 0] > 0
    return np.ascontiguousarray(picture[kept, max(boxes.left.min() - aside, 0) : boxes.right.max() + aside])


def _count_within(pieces: Boxes, left: int, top: int, right: int, bottom: int) -> int:
    x, y = pieces.centre_x, pieces.centre_y
    return int(np.count_nonzero((left < x) & (x < right) & (top < y) & (y < bottom)))
