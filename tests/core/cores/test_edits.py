import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coremark_core.cores.edits import blend_edges, flip_edges
from coremark_core.cores.moves import apply_moves
from coremark_core.cores.strokes import trace_strokes
from tests.core import plain

STEM = plain.drawn("....####.... " * 8)


def amounts(side, growth):
    """Return each stroke's growth at its two edges. A side of 0 shifts the whole stroke forward."""
    side, growth = np.atleast_1d(side, growth)
    return np.column_stack([np.select([side < 0, side == 0], [growth, -growth]), growth * (side >= 0)]) * 1.0


def flipped(page, side, growth):
    layout = plain.as_one_character(page)
    strokes, contours = trace_strokes(layout)
    growth = np.resize(amounts(side, growth), (len(strokes), 2))
    return apply_moves(page, flip_edges(layout.ink, page.shape[1], strokes, contours, growth))


def blended(grey, side, growth):
    strokes, contours = trace_strokes(plain.as_one_character(STEM))
    return blend_edges(grey, strokes, contours, amounts(side, growth))


def shapes(page):
    """Count the pieces of ink, and the areas of paper that they part."""
    framed = np.pad(page, 1, constant_values=255)
    return cv2.connectedComponents(255 - framed, None, 8)[0], cv2.connectedComponents(framed, None, 4)[0]


@pytest.mark.parametrize(
    ("side", "growth", "row"),
    [(1, 1, "....#####..."), (-1, 1, "...#####...."), (1, -1, "....###....."), (-1, -1, ".....###....")],
)
def test_one_edge_moves_by_one_pixel(side, growth, row):
    expected = plain.drawn(f"{row} " * 8)
    assert (flipped(STEM, side, growth) == expected).all()
    assert (flipped(np.ascontiguousarray(STEM.T), side, growth) == expected.T).all()


def test_half_a_step_moves_half_of_a_bilevel_edge_in_one_piece():
    assert (flipped(STEM, 1, 0.5) == plain.drawn("....#####... " * 4 + "....####.... " * 4)).all()


def test_a_curved_stroke_keeps_its_curve():
    bow = plain.drawn("....###.. ...###... ..###.... ..###.... ..###.... ..###.... ...###... ....###..")
    assert (flipped(bow, 1, 1) == np.minimum(bow, np.roll(bow, 1, axis=1))).all()


@plain.seeded
@given(st.integers(0, 2**32 - 1), st.floats(0.2, 4))
def test_no_move_joins_or_breaks_strokes_or_closes_a_counter(seed, size):
    rng = np.random.default_rng(seed)
    maze = cv2.GaussianBlur(rng.normal(size=(60, 130)), (0, 0), rng.uniform(1, 1.5), sigmaY=rng.uniform(2, 4))
    page = np.where(maze > 0, 0, 255).astype(np.uint8)
    marked = flipped(page, rng.choice([-1, 0, 1], 99), rng.choice([-size, size], 99))
    assert (marked != page).any()
    assert shapes(marked) == shapes(page)


@pytest.mark.parametrize("growth", [-0.6, -0.25, 0.25, 0.6])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_grey_edge_moves_by_a_fraction_of_a_pixel(side, growth):
    grey = cv2.GaussianBlur(STEM, (3, 1), 0)
    before, after = (255.0 - page[4] for page in (grey, apply_moves(grey, blended(grey, side, growth))))
    assert (after.sum() - before.sum()) / 255 == pytest.approx(growth, abs=0.01)
    shift = np.average(range(12), weights=after) - np.average(range(12), weights=before)
    assert shift == pytest.approx(side * growth / 2, abs=0.04)


def test_a_coloured_edge_is_blended_between_its_own_ink_and_paper():
    colour = np.where(STEM[..., None] == 0, (200, 0, 40), (250, 240, 200)).astype(np.uint8)
    marked = apply_moves(colour, blended(STEM, 1, 0.5))
    assert marked[4, 8].tolist() == [225, 120, 120]
    assert (np.delete(marked, 8, axis=1) == np.delete(colour, 8, axis=1)).all()


def test_a_bilevel_stroke_shifts_as_a_whole():
    assert (flipped(STEM, 0, -1) == np.roll(STEM, -1, axis=1)).all()
    assert (flipped(STEM, 0, 0.5) == plain.drawn(".....####... " * 4 + "....####.... " * 4)).all()


@pytest.mark.parametrize("row", [[0, 0, 0, 90, 255, 200, 20, 0, 0, 0], [0, 0, 0, 0, 150, 250, 40, 0, 0, 0]])
@pytest.mark.parametrize("shift", [-0.3, 0.3])
def test_a_thin_grey_stroke_that_shifts_keeps_its_ink(row, shift):
    grey = 255 - np.tile(np.uint8(row), (8, 1))
    strokes, contours = trace_strokes(plain.as_one_character(np.where(grey < 128, 0, 255).astype(np.uint8)))
    after = 255.0 - apply_moves(grey, blend_edges(grey, strokes, contours, amounts(0, shift)))[4]
    assert after.sum() == pytest.approx(sum(row), abs=2)
    moved = np.average(range(10), weights=after) - np.average(range(10), weights=row)
    assert moved == pytest.approx(shift, abs=0.02)
