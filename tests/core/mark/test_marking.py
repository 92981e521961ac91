from functools import cache

import cv2
import numpy as np
import pytest

from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient, fingerprint
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.message import slot_bits
from coremark_core.mark.weight import unevenness, with_weight
from coremark_core.simulation import typeset

KEY = Key(bytes(range(32)))
LEGAL = Recipient("Legal", 77)


@cache
def analysed(bilevel, dpi=300):
    page = typeset(1, inches=(4, 4), dpi=dpi, bilevel=bilevel)
    return page, analyze_page(page, bilevel=bilevel)


def marked(page, analysis, recipient=LEGAL, strength=1.0):
    return apply_moves(page, mark_moves(analysis, KEY, recipient, strength))


def ink_changed(page, copy):
    return cv2.absdiff(page, copy).sum() / (255 - page).sum()


@pytest.mark.parametrize(("bilevel", "dpi"), [(True, 200), (True, 600), (False, 150), (False, 600)])
def test_a_few_percent_of_the_ink_changes_and_only_at_edges(bilevel, dpi):
    page, analysis = analysed(bilevel, dpi)
    copy = marked(page, analysis)
    assert 0.025 < ink_changed(page, copy) < 0.075
    flat = cv2.morphologyEx(page, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8)) == 0
    assert (copy[flat] == page[flat]).all()
    assert not bilevel or set(np.unique(copy)) == {0, 255}


@pytest.mark.parametrize("bilevel", [True, False])
def test_each_carrier_holds_both_of_its_bits(bilevel):
    page, analysis = analysed(bilevel, 600)
    added, carriers = page - marked(page, analysis).astype(float), analysis.carriers
    thicker, forward = [], []
    for row in range(len(carriers)):
        ink = added if carriers.vertical[row] else added.T
        centre, reach = round(float(carriers.centre_middle[row])), int(carriers.thickness[row] / 2 + 3)
        across = ink[carriers.start[row] + carriers.length[row] // 2, centre - reach : centre + reach + 1]
        thicker.append(np.sign(across.sum()))
        forward.append(np.sign(across @ np.arange(-reach, reach + 1)))
    assert np.mean(thicker == 2 * slot_bits(KEY, LEGAL.mark_id)[analysis.slots] - 1) > 0.95
    assert np.mean(forward == 2 * fingerprint(KEY, analysis.page_id, LEGAL, len(carriers)) - 1) > 0.95


@pytest.mark.parametrize(("bilevel", "dpi"), [(True, 200), (True, 600), (False, 150), (False, 600)])
@pytest.mark.parametrize("strength", [1.0, 2.0])
def test_without_the_mark_id_as_much_ink_moves_and_the_weight_stays_even(bilevel, dpi, strength):
    page, analysis = analysed(bilevel, dpi)
    usual = marked(page, analysis, strength=strength)
    even = apply_moves(page, mark_moves(with_weight(analysis, 0), KEY, LEGAL, strength))
    assert ink_changed(page, even) == pytest.approx(ink_changed(page, usual), rel=0.25)
    assert unevenness(page, even, analysis.text_height) < 0.01
    assert unevenness(page, usual, analysis.text_height) > 0.03


def test_unevenness_is_the_spread_of_the_change_in_ink():
    page, analysis = analysed(False)
    lighter = 255 - (255 - page) * np.where(np.arange(len(page)) < len(page) / 2, 0.8, 0.9)[:, None]
    assert unevenness(page, lighter, analysis.text_height) == pytest.approx(0.05, abs=0.004)
    assert unevenness(255 - page, 255 - lighter, analysis.text_height) == pytest.approx(0.05, abs=0.004)
    assert unevenness(page, page, analysis.text_height) == 0


@pytest.mark.parametrize("bilevel", [True, False])
def test_strength_scales_the_change(bilevel):
    page, analysis = analysed(bilevel)
    weak, strong = (ink_changed(page, marked(page, analysis, strength=each)) for each in (0.75, 1.5))
    assert strong / weak == pytest.approx(2, rel=0.15)


def test_a_copy_is_repeatable_and_differs_between_recipients():
    page, analysis = analysed(True)
    assert (marked(page, analysis) == marked(page, analyze_page(page.copy(), bilevel=True))).all()
    assert ink_changed(marked(page, analysis), marked(page, analysis, Recipient("Audit", 78))) > 0.03


def test_one_pixel_changes_the_page_id():
    page, analysis = analysed(True)
    other = page.copy()
    other[3, 3] = 0
    assert analyze_page(other, bilevel=True).page_id != analysis.page_id


def test_pale_text_gets_a_longer_step():
    page, analysis = analysed(False, 150)
    pale = analyze_page(150 + page // 4, bilevel=False)
    assert np.median(pale.carriers.step) > 1.5 * np.median(analysis.carriers.step)


def test_the_highlights_of_a_dark_picture_are_left_alone():
    page, _ = analysed(True)
    picture = np.zeros((500, 1200), np.uint8)
    for step in range(12):
        cv2.line(picture, (300 + 40 * step, 200 + 9 * step), (305 + 40 * step, 235 + 12 * step), 255, 3)
    analysis = analyze_page(np.vstack([page, picture, page]), bilevel=True)
    _, y = analysis.strokes.middles()
    assert len(y) > 1000
    assert not ((y > 1200) & (y < 1700)).any()


@pytest.mark.parametrize("grain", [1.5, 3, 6])
def test_the_texture_of_a_photograph_is_left_alone(grain):
    page, analysis = analysed(False)
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(900, 1200)), (0, 0), grain)
    photo = np.clip(150 + 35 * noise / noise.std(), 0, 255).astype(np.uint8)
    assert analyze_page(photo, bilevel=False).readable is None
    _, y = analyze_page(np.vstack([page, photo]), bilevel=False).strokes.middles()
    assert len(y) > len(analysis.carriers) / 2
    assert y.max() < 1200


@pytest.mark.parametrize(
    ("text", "readable", "reason"),
    [
        ([], None, "blank"),
        (["Quarterly plan"], "pooled", "together with other pages"),
        (["The board met and approved the budget for the new plant."] * 2, "catalog", "needs the catalog"),
    ],
)
def test_a_sparse_page_says_how_it_can_be_read(text, readable, reason):
    analysis = analyze_page(typeset(inches=(4, 4), text=text), bilevel=False)
    assert analysis.readable == readable
    assert reason in analysis.reason


def test_hairlines_are_not_promised_to_the_blind_reader():
    analysis = analyze_page(typeset(dpi=90), bilevel=False)
    assert analysis.readable == "catalog"
    assert "too thin" in analysis.reason


def test_small_type_on_a_standard_fax_is_not_promised_to_the_blind_reader():
    coarse = cv2.resize(typeset(dpi=200, points=10), None, fx=1, fy=0.48, interpolation=cv2.INTER_AREA)
    analysis = analyze_page(np.where(coarse < 190, 0, 255).astype(np.uint8), bilevel=True, pixel_aspect=2.08)
    assert analysis.readable == "catalog"
    assert "too few pixels" in analysis.reason
