"""Lines that many pages share, pixel for pixel, are compared once."""

import numpy as np

from coremark_core.matching.bands import page_bands, worth_comparing

LINES = np.random.default_rng(0).integers(1, 16, (3, 4, 30), np.uint8)
BODY, OTHER, HEAD = LINES


def page(*lines, indent=0):
    """Lines of four rows each, at rows 2, 8, 14 and so on."""
    rows = np.vstack([np.pad(line, [(2, 0), (indent, 9 - indent)]) for line in lines])
    return page_bands(rows, (2, 2), 1.0)


def kept(ours, theirs, y):
    return worth_comparing(ours, theirs, np.arange(len(theirs)), np.array(y, float)).tolist()


def test_a_line_that_our_unmarked_page_has_is_passed_over_wherever_it_stands():
    assert kept(page(HEAD, BODY), [page(BODY), page(OTHER, BODY, indent=5)], [3, 9]) == [False, False]


def test_one_changed_pixel_keeps_a_line_and_so_does_a_page_without_bands():
    moved = BODY.copy()
    moved[1, 7] ^= 16
    assert kept(page(BODY), [page(moved), b"", page(OTHER, BODY)], [3, 3, 3]) == [True, True, True]


def test_a_line_that_many_others_share_is_kept_on_two_of_them():
    assert kept(page(BODY), [page(OTHER, OTHER)] * 4, [3, 9, 3, 9]) == [True, True, False, False]
