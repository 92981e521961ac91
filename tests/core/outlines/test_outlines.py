"""Carriers in outlines, on shapes whose answers can be checked by eye."""

from __future__ import annotations

import numpy as np
import pytest

from coremark_core.cores.carriers import Carriers
from coremark_core.outlines.glyph import find_glyph_carriers, moved
from coremark_core.outlines.outline import Outline, filled
from coremark_core.outlines.placing import placed
from coremark_core.outlines.snapping import without_snapping


def polygon(*corners: int) -> list:
    return [[point] for point in zip(corners[::2], corners[1::2], strict=True)]


H = polygon(
    100,
    0,
    190,
    0,
    190,
    310,
    510,
    310,
    510,
    0,
    600,
    0,
    600,
    700,
    510,
    700,
    510,
    390,
    190,
    390,
    190,
    700,
    100,
    700,
)


def test_contours_that_overlap_stay_filled_and_a_counter_stays_open():
    square, same_way = polygon(0, 0, 8, 0, 8, 8, 0, 8), polygon(2, 2, 6, 2, 6, 6, 2, 6)
    areas = [
        filled(Outline.of([square, inner]).flattened() + 0.5, (10, 10)).sum()
        for inner in (same_way, same_way[::-1])
    ]
    assert areas == [64, 48]


def test_each_stem_of_an_h_is_one_carrier_whose_edges_stay_straight():
    glyph = find_glyph_carriers(Outline.of([H]), 700)
    carriers = glyph.carriers
    assert carriers.vertical.tolist() == [True, True, False]
    assert sorted(carriers.centre_middle) == pytest.approx([145, 350, 555], abs=5)
    assert carriers.length == pytest.approx([700, 700, 320], abs=10)
    left = 2 * int(np.argmin(carriers.centre_middle[:2]))
    variant = moved(glyph.outline, glyph.edges, np.roll([-3, 10, 0, 0, 0, 0, 0, 0], left))
    assert sorted(set(variant.points[:, 0])) == [97, 200, 510, 600]
    assert np.array_equal(variant.points[:, 1], glyph.outline.points[:, 1])


def test_a_stroke_that_joins_the_next_glyph_keeps_its_height_there():
    glyph = find_glyph_carriers(Outline.of([polygon(0, 0, 600, 0, 600, 90, 0, 90)]), 600)
    points = moved(glyph.outline, glyph.edges, np.full(8, 10)).points
    assert set(points[np.isin(points[:, 0], (0, 600)), 1]) == {0, 90}
    assert set(points[np.isin(points[:, 0], (70, 530)), 1]) == {10, 100}


def test_a_quarter_turn_makes_a_stem_level_and_swaps_its_edges():
    stem = Carriers(*np.array([[1], [10.5], [20], [5], [5], [5], [4], [1]]))
    turned, sense = placed(stem, np.array([[0, 2, 0.5], [-2, 0, 100]]))
    assert [each[0] for each in vars(turned).values()] == [False, 21, 40, 90, 90, 90, 8, 2]
    assert sense.tolist() == [-1]


@pytest.mark.parametrize("pixels", [0.21, 0.83])
def test_a_viewers_rounding_is_taken_out_and_other_noise_is_left(pixels):
    rng, ones = np.random.default_rng(0), np.ones(800)
    origins, bits, noise = rng.uniform(0, 4000, 800), rng.choice([-1, 1], 800), rng.normal(0, 0.3, 800)
    carriers = Carriers(ones > 0, ones, 30 * ones, *[origins + 9] * 3, 5 * ones, 0.6 * ones)
    rounding = (np.rint(origins * pixels + 0.3) - origins * pixels - 0.3) / pixels / 0.3
    left = without_snapping(bits + noise + rounding, ones, ones, carriers, origins) - bits
    assert np.median(np.abs(left)) < 0.35 < np.median(np.abs(noise + rounding)) / 2
    assert np.array_equal(without_snapping(bits + noise, ones, ones, carriers, origins), bits + noise)
