"""Segment a binary page into blocks, lines and characters. All sizes come from the text itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.bitmap import Bitmap
from coremark_core.layout.components import Boxes, Components, find_components, text_size
from coremark_core.layout.direction import text_direction, turn
from coremark_core.layout.non_text import BinaryPage, may_be_text, outside_pictures
from coremark_core.layout.runs import Runs, column_runs, row_runs
from coremark_core.layout.text_lines import (
    Pieces,
    find_characters,
    find_lines,
    order_lines,
    regular_glyphs,
    renumber,
    span,
)


@dataclass(frozen=True)
class Characters(Boxes):
    """Characters in reading order. Blocks and lines count from 0 over the whole page."""

    block: Ints
    line: Ints


@dataclass(frozen=True)
class Layout:
    """A page's characters, and its ink as runs that know their character (-1 outside text)."""

    shape: tuple[int, ...]
    ink: Ints  # the words of the page's `Bitmap`
    rows: Runs
    row_character: Ints
    columns: Runs
    column_character: Ints
    pieces: Boxes  # of all the ink, whether it is text or not
    characters: Characters
    text_height: float  # pixels: about the x-height of Latin text, and 0 on a page without text
    skew: float  # radians, clockwise on screen
    vertical_text: bool


def segment(
    binary: Grey | Bitmap,
    max_components: int | None = None,
    *,
    grey: Grey | None = None,
    panels: Mask | None = None,
) -> Layout:
    """Return the layout of a page on which 0 is ink. Pictures, halftones, rules and borders are left out.

    Pictures are told apart better with `grey`, the page before its threshold, and `panels`, which is
    true where it was inverted.
    """
    ink = Bitmap.of(binary).words
    rows = row_runs(ink)
    components, label = find_components(rows, max_components)
    size = text_size(components, binary.shape)
    character = np.full(len(components), -1, np.int32)
    characters, skew, vertical = Characters(*np.zeros((6, 0), np.int64)), 0.0, False
    if size:
        page = BinaryPage(binary, components, rows, label, size)
        text = np.flatnonzero(may_be_text(page))
        candidates = components.take(text)
        glyphs = candidates.take(np.maximum(candidates.width, candidates.height) >= 0.7 * size)
        skew, vertical = text_direction(glyphs, size)
        pieces = _in_text_frame(candidates, skew, vertical)
        line, company = np.zeros((2, len(components)), np.int64)
        line[text] = find_lines(pieces, size)
        company[text] = regular_glyphs(pieces, line[text], size)
        kept = outside_pictures(page, line, company, grey, panels)[text]
        if kept.any():
            found = _characters(candidates.take(kept), pieces.take(kept), renumber(line[text][kept]), size)
            characters, character[text[kept]] = found
    columns, origin = column_runs(ink, rows)
    of_run = character.take(label)
    size = size if len(characters) else 0.0
    of_column = of_run.take(origin)
    return Layout(
        binary.shape, ink, rows, of_run, columns, of_column, components, characters, size, skew, vertical
    )


def _in_text_frame(boxes: Boxes, skew: float, vertical: bool) -> Pieces:
    x, y = turn(boxes.centre_x, boxes.centre_y, skew)
    # The upright box of a skewed word is taller than the word, by its length times the sine.
    lean = abs(np.sin(skew))
    if vertical:
        return Pieces(y, -x, boxes.height, boxes.width - lean * np.maximum(boxes.height - boxes.width, 0))
    return Pieces(x, y, boxes.width, boxes.height - lean * np.maximum(boxes.width - boxes.height, 0))


def _characters(parts: Components, pieces: Pieces, line: Ints, size: float) -> tuple[Characters, Ints]:
    block, place = order_lines(pieces.enclose(line), size)
    character = find_characters(pieces, place[line])
    left, right = span(parts.left, parts.right, character)
    top, bottom = span(parts.top, parts.bottom, character)
    its_line = np.empty(len(left), np.int64)
    its_line[character] = line
    return Characters(left, top, right, bottom, block[its_line], place[its_line]), character
