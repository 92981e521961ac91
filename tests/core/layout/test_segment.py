from functools import cache

import cv2
import numpy as np
import pytest

from coremark_core.layout.binarize import binarize
from coremark_core.layout.segment import segment
from coremark_core.simulation import typeset

WORDS = "the cone does not burn up so soon under a dome"  # no dots, no ligatures: one piece a letter
LETTERS = len(WORDS.replace(" ", ""))


@cache
def page(dpi=300):
    return typeset(inches=(5, 3), dpi=dpi, margin=0.4, text=[WORDS] * 6, bilevel=True)


def counts(layout):
    return len(layout.characters), len(np.unique(layout.characters.line))


@pytest.mark.parametrize("dpi", [200, 300, 600])
def test_every_letter_and_line_is_found_at_any_resolution(dpi):
    layout = segment(page(dpi))
    assert counts(layout) == (6 * LETTERS, 6)
    assert layout.text_height / dpi == pytest.approx(0.08, rel=0.2)


@pytest.mark.parametrize("degrees", [-12, -2, 0.7, 5])
def test_skew_is_measured_and_lines_stay_whole(degrees):
    padded = cv2.copyMakeBorder(page(), *[150] * 4, cv2.BORDER_CONSTANT, value=255)
    turning = cv2.getRotationMatrix2D((900, 600), -degrees, 1)
    layout = segment(binarize(cv2.warpAffine(padded, turning, padded.shape[::-1], borderValue=255)))
    assert np.degrees(layout.skew) == pytest.approx(degrees, abs=0.15)
    assert counts(layout)[1] == 6


def test_text_that_runs_down_the_page():
    layout = segment(np.ascontiguousarray(np.rot90(page(), -1)))
    assert layout.vertical_text
    assert counts(layout) == (6 * LETTERS, 6)


def test_columns_are_read_one_after_the_other():
    characters = segment(typeset(inches=(6, 3), columns=2, bilevel=True)).characters
    on_the_right = characters.left > 900
    assert 0.3 < on_the_right.mean() < 0.7
    assert (np.diff(on_the_right.astype(int)) >= 0).all()


def test_joined_letters_are_text():
    """As in Devanagari or Arabic, where a word is one piece of ink."""
    joined = cv2.erode(page(), np.ones((1, 9), np.uint8))
    layout = segment(joined)
    assert counts(layout)[1] == 6
    assert (layout.row_character >= 0).all()


def test_the_numbers_of_a_table_are_text():
    numbers = typeset(inches=(1, 2), margin=0.2, leading=0.9, text=["386", "920", "538"] * 2, bilevel=True)
    table = np.hstack([numbers[:, 40:190]] * 10)
    assert len(segment(np.vstack([page(), table])).characters) == 6 * LETTERS + 10 * 18


def test_borders_rules_halftones_and_photos_are_not_text():
    rng = np.random.default_rng(0)
    sheet = np.vstack([page(), np.full((700, 1500), 255, np.uint8)])
    sheet[:, :40] = sheet[-60:] = sheet[850:854, 120:1380] = 0
    y, x = np.mgrid[:500, :600]
    tone = cv2.resize(rng.random((5, 6)), (600, 500), interpolation=cv2.INTER_CUBIC)
    sheet[950:1450, 100:700] = 255 * (np.cos(x * 0.9) * np.cos(y * 0.9) < 1 - 1.5 * tone)
    sheet[950:1450, 800:1400] = 255 * (cv2.GaussianBlur(rng.normal(size=(500, 600)), (0, 0), 4) > 0.02)
    layout = segment(sheet)
    assert counts(layout) == (6 * LETTERS, 6)
    assert layout.characters.bottom.max() < 850


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (64, 64)])
@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_plain_page_has_no_characters(shape, level):
    assert len(segment(binarize(np.full(shape, level, np.uint8))).characters) == 0


def test_stains_shadow_and_show_through_are_paper():
    rng = np.random.default_rng(1)
    y, x = np.mgrid[:900, :1500]
    light = (1 - 0.55 * x / 1500) * (1 - 0.35 * np.exp(-((x - 500) ** 2 + (y - 300) ** 2) / 150**2))
    reverse = 0.9 + 0.1 * cv2.GaussianBlur(np.roll(page()[:, ::-1], 30, 0) / 255, (0, 0), 2)
    ink = 0.25 + 0.75 * cv2.GaussianBlur(page() / 255, (0, 0), 0.7)
    grey = np.clip(215 * light * reverse * ink + rng.normal(0, 2, x.shape), 0, 255).astype(np.uint8)
    assert (binarize(grey) != page()).sum() < 0.1 * (page() == 0).sum()


def test_light_text_on_a_dark_panel_is_ink():
    layout = segment(binarize(np.vstack([page(), 255 - page()])))
    assert counts(layout) == (12 * LETTERS, 12)
