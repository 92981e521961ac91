"""Reducing and expanding, on glyphs small enough to check by eye."""

import numpy as np
import pytest

from coremark_core.published.core_edits import Core, Goal, core_of, edited
from coremark_core.published.scheme import target_thickness
from coremark_core.published.slots import sub_line_slots


def glyph(*rows):
    return np.pad(np.array([[pixel == "#" for pixel in row] for row in rows]), 1)


TEE = glyph(
    "........",
    "........",
    "########",
    "########",
    "#######.",
    "...#....",
    "...#....",
)
FREE = np.pad(np.ones((7, 8), bool), 1)


def test_the_core_of_a_tee_is_its_bar():
    assert core_of(TEE, tolerance=1) == Core(vertical=False, first=3, thickness=3, length=23 / 3)
    assert core_of(TEE.T, tolerance=1) == Core(vertical=True, first=3, thickness=3, length=23 / 3)


def test_reducing_takes_the_shorter_side_and_keeps_the_joint():
    expected = glyph(
        "........",
        "........",
        "########",
        "########",
        "...#....",
        "...#....",
        "...#....",
    )
    goal = Goal(thin=True, thickness=2, shortest=0, tolerance=1)
    assert np.array_equal(edited(TEE, FREE, goal)[0], expected)
    assert np.array_equal(edited(TEE.T, FREE.T, goal)[0], expected.T)


def test_expanding_takes_the_longer_side():
    expected = glyph(
        "########",
        "########",
        "########",
        "########",
        "#######.",
        "...#....",
        "...#....",
    )
    assert np.array_equal(edited(TEE, FREE, Goal(False, 5, 0, 1))[0], expected)


def test_expanding_takes_the_other_side_when_a_neighbour_is_in_the_way():
    free = FREE.copy()
    free[:3] = False
    after = edited(TEE, free, Goal(False, 4, 0, 1))[0]
    assert not after[:3].any()
    assert core_of(after, 1).thickness == 4


@pytest.mark.parametrize(("strength", "thin", "thick"), [(1, 6, 9), (2, 5, 10), (3, 4, 11), (9, 1, 17)])
def test_the_embedding_equation(strength, thin, thick):
    assert target_thickness(7.4, True, strength) == thin
    assert target_thickness(7.4, False, strength) == thick


def test_a_sub_line_is_held_by_its_complete_selected_characters_or_a_stand_in():
    # Thirds of one line:  two complete and a comma | one cut, one complete | one cut, one short
    start = np.array([0.00, 0.10, 0.22, 0.30, 0.45, 0.64, 0.90])
    stop = np.array([0.09, 0.20, 0.25, 0.42, 0.60, 0.85, 1.00])
    length = np.array([9.0, 9, 2, 9, 9, 8, 3])
    slots = sub_line_slots(np.zeros(7, int), start, stop, np.ones(7, bool), length > 5, length, 3)
    assert slots.tolist() == [0, 0, -1, -1, 1, 2, -1]


@pytest.mark.parametrize(("thin", "thickness"), [(True, 4), (False, 8)])
def test_a_partial_edit_meets_the_same_goal_with_fewer_pixels(thin, thickness):
    bar = np.pad(np.ones((6, 60), bool), 4)
    free = np.pad(np.ones_like(bar[2:, 2:]), 1)
    whole, partial = (edited(bar, free, Goal(thin, thickness, 0, 10, share))[0] for share in (1, 0.6))
    assert core_of(whole, 10).thickness == core_of(partial, 10).thickness == thickness
    assert (partial != bar).sum() <= 0.8 * (whole != bar).sum()
