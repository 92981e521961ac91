"""Test pages and simulated channels."""

import cv2
import numpy as np
import pytest

from coremark_core.simulation import CHANNELS, Camera, Printer, Scanner, Screen, capture, typeset

SMALL = {"inches": (2, 1.2), "dpi": 300}


def test_a_seed_fixes_the_wording():
    assert np.array_equal(typeset(1, **SMALL), typeset(1, **SMALL))
    assert not np.array_equal(typeset(1, **SMALL), typeset(2, **SMALL))


def test_text_keeps_to_its_margins_and_columns():
    page = typeset(inches=(5, 2), dpi=100, margin=0.25, columns=2, bilevel=True)
    left, top, width, height = cv2.boundingRect(255 - page)
    assert page.shape == (200, 500)
    assert set(np.unique(page)) == {0, 255}
    assert min(left, top, 500 - left - width, 200 - top - height) >= 24
    assert page[:, 236:264].min() == 255
    assert page[:, 270:].min() == 0


def test_given_text_ends_where_it_ends():
    page = typeset(text=["One line."], **SMALL)
    assert page[:130].min() == 0
    assert page[130:].min() == 255


@pytest.mark.parametrize("channel", CHANNELS)
def test_a_seed_fixes_the_capture(channel):
    page = typeset(**SMALL)
    seen = capture(page, 300, channel, seed=1)
    assert seen.dtype == np.uint8
    assert np.ptp(seen) > 100
    assert np.array_equal(seen, capture(page, 300, channel, seed=1))
    assert channel == "clean" or not np.array_equal(seen, capture(page, 300, channel, seed=2))


def test_a_lower_threshold_prints_fatter_strokes():
    page = typeset(**SMALL)
    fat, thin = (Printer(threshold=t).print(page, 300, np.random.default_rng(0)) for t in (0.33, 0.52))
    assert (fat < 128).sum() > 1.05 * (thin < 128).sum()


def test_devices_tell_where_they_put_a_point():
    rng = np.random.default_rng(3)
    sheet = cv2.circle(np.full((600, 900), 237, np.uint8), (700, 150), 12, 0, -1)
    dot = np.array([[700.0, 150.0]])
    screen, scanner = Screen(border=(5, 6, 7, 8)), Scanner(dpi=300, skew=2, scale=0.95)
    camera = Camera(tilt=25, tilt_axis=40, roll=4, curl=0.01, desk=0.9)
    for seen, expected in [
        (screen.show(sheet, 600), screen.project(dot, sheet.shape, 600)),
        (scanner.scan(sheet, rng), scanner.project(dot, sheet.shape)),
        (camera.photograph(sheet, rng), camera.project(dot, sheet.shape)),
    ]:
        assert np.argwhere(seen < 70).mean(0)[::-1] == pytest.approx(expected[0], abs=0.5)
