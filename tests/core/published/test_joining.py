"""Lines and characters are made whole, on drawn stand-ins for Chinese characters."""

import cv2
import numpy as np

from coremark_core.layout.segment import segment
from coremark_core.layout.text_lines import Pieces
from coremark_core.published.slots import _rows, joined
from coremark_core.simulation import typeset


def square_text(gap_at):
    """Return three lines of twelve places. Each character has two radicals, and one place is empty."""
    page = np.full((400, 1100), 255, np.uint8)
    for y in (50, 170, 290):
        for x in (50 + 80 * place for place in range(12) if place != gap_at):
            cv2.rectangle(page, (x + 4, y), (x + 24, y + 70), 0, 3)
            cv2.rectangle(page, (x + 34, y), (x + 72, y + 70), 0, 3)
    return page


def test_radicals_join_and_a_line_carries_on_across_a_gap():
    page = square_text(gap_at=5)
    layout = joined(segment(page))
    assert np.bincount(layout.characters.line).tolist() == [11, 11, 11]
    assert layout.row_character.max() == layout.column_character.max() == 32


def test_latin_letters_and_columns_stay_apart():
    layout = segment(typeset(inches=(5, 1.5), dpi=300, points=10, columns=2, bilevel=True))
    assert np.array_equal(joined(layout).characters.line, layout.characters.line)


def test_a_stray_piece_joins_its_line_but_sloping_lines_stay_apart():
    # By centre and size: a line, a piece within it, and the next line, whose box overlaps the first.
    lines = Pieces(*np.array([[500, 100, 1000, 90], [300, 80, 40, 30], [500, 140, 1000, 90]], float).T)
    assert _rows(lines, np.zeros(3, int)).tolist() == [0, 0, 1]
