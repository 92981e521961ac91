import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coremark_core.cores.find import find_cores, length_threshold
from coremark_core.cores.strokes import trace_strokes
from tests.core import plain

ELL = """
    ##...
    ##...
    ##...
    ##...
    ##...
    ##...
    #####
"""
TEE = """
    #########
    #########
    #########
    ....#....
    ....#....
"""


def core_of(glyph, tolerance):
    cores = find_cores(plain.as_one_character(glyph), tolerance)
    found = cores.vertical[0], cores.x[0], cores.y[0], cores.length[0], cores.thickness[0]
    return found if cores.thickness[0] else None


def test_the_core_of_an_l_is_its_stem():
    assert core_of(plain.drawn(ELL), 1) == (True, 0, 0, 7, 2)


def test_the_core_of_a_wide_t_is_its_bar():
    assert core_of(plain.drawn(TEE), 1) == (False, 0, 0, 9, 3)


def test_runs_cluster_only_within_the_tolerance():
    wedge = plain.drawn("######## #######. #####...")
    assert core_of(wedge, 1) == (False, 0, 0, 7.5, 2)
    assert core_of(wedge, 2)[4] == 3


@plain.seeded
@given(plain.pages(widest=16), st.integers(0, 4))
def test_the_kernels_agree_with_the_plain_algorithm(glyph, tolerance):
    assert core_of(glyph, tolerance) == plain.core(glyph, tolerance)


def test_the_length_threshold_leaves_out_the_shortest_share():
    assert length_threshold(np.array([9, 1, 8, 2, 7, 3, 6, 4, 5, 10]), 0.2) == 2
    assert length_threshold(np.array([5, 6]), 0) == 0


def test_a_stem_is_traced_without_its_foot():
    strokes, contours = trace_strokes(plain.as_one_character(plain.drawn(ELL)))
    assert (strokes.vertical.tolist(), strokes.start[0], strokes.length[0]) == ([True], 0, 6)
    assert (strokes.centre_middle[0], strokes.thickness[0]) == pytest.approx((0.5, 2))
    assert (contours.low.tolist(), contours.high.tolist()) == ([0] * 6, [2] * 6)


def test_a_stroke_without_room_beside_it_is_not_traced():
    assert len(trace_strokes(plain.as_one_character(plain.drawn("##..## " * 6)))[0]) == 2
    assert len(trace_strokes(plain.as_one_character(plain.drawn("##.## " * 6)))[0]) == 0
