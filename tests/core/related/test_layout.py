"""Where a page's carriers lie, and which shared text is only a phrase."""

import cv2
import numpy as np
import pytest

from coremark_core.mark.analysis import analyze_page
from coremark_core.matching import describe_page
from coremark_core.matching.reference import read_reference
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.placements import LinearMap, Placement
from coremark_core.simulation import typeset


def layout_of(degrees):
    page = np.pad(typeset(1, inches=(3, 1.7), dpi=300, points=10, margin=0.1), 60, constant_values=255)
    if degrees == 90:
        page = np.ascontiguousarray(np.rot90(page))
    else:
        turn = cv2.getRotationMatrix2D((500, 300), -degrees, 1)
        page = cv2.warpAffine(page, turn, page.shape[::-1], borderValue=255)
    found = analyze_page(page, bilevel=False)
    options = {"page_id": found.page_id, "text_height": found.text_height, "bilevel": False}
    return CarrierLayout(read_reference(describe_page(page, found.carriers, **options).reference))


@pytest.mark.parametrize("degrees", [0, 3, 90])
def test_a_whole_page_is_never_taken_for_a_phrase(degrees):
    page = layout_of(degrees)
    assert np.degrees(np.angle(page.line_direction)) == pytest.approx(degrees, abs=0.6)
    line = page.places[0] + page.line_direction * page.text_height * np.arange(-20, 20, 4)
    whole, phrase = (Placement(points, points, LinearMap(1, 0), False) for points in (page.places, line))
    assert whole.phrase(page) is None
    assert 0 < phrase.phrase(page).sum() < len(page.places) / 4


def test_a_map_is_fitted_and_inverted_with_its_stretch():
    points = np.array([0, 100, 80j, 90 + 70j])
    step = LinearMap(1, 0).fitted(points, points.real + 0.5j * points.imag, stiffness=1)
    assert (step.least_scale, step.mirrored) == (pytest.approx(0.5, abs=0.01), False)
    assert step.inverse()(step(points)) == pytest.approx(points)
