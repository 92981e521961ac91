"""The weight that each page's mark id gets: how much it shows, and that it is read."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from coremark_core.blind.reader import decode, find_own_mark, observe
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import carrier_edits, mark_moves
from coremark_core.mark.weight import (
    CLEAN_LIMIT,
    carrier_weights,
    least_weight,
    overriding_weight,
    unevenness,
    with_weight,
)
from coremark_core.simulation import capture, typeset

KEY, LEGAL, DPI = Key(bytes(range(32))), Recipient("Legal", 0xA1B2C3D4E5), 300


@cache
def dense(bilevel=False):
    return typeset(3, inches=(5, 6), dpi=DPI, points=10, margin=0.4, bilevel=bilevel)


def analysed(page, bilevel=False, dpi=DPI):
    return replace(analyze_page(page, bilevel=bilevel), dpi=dpi)


def quiet(page, bilevel=False, strength=1.0):
    analysis = analysed(page, bilevel)
    analysis = with_weight(analysis, least_weight(analysis, strength), strength)
    return apply_moves(page, mark_moves(analysis, KEY, LEGAL, strength)), analysis


@cache
def quiet_copy(bilevel=False):
    return quiet(dense(bilevel), bilevel)[0]


def read(grey):
    seen = observe(grey, KEY)
    reading = decode([seen], KEY, 1e-6) if seen else None
    return reading and reading.mark_id


@pytest.mark.parametrize("bilevel", [False, True])
def test_a_dense_page_stays_even(bilevel):
    copy, analysis = quiet(dense(bilevel), bilevel)
    assert analysis.readable == "blind"
    assert 0.005 < unevenness(dense(bilevel), copy, analysis.text_height) < 0.02


@pytest.mark.parametrize("bilevel", [False, True])
@pytest.mark.parametrize("channel", ["screenshot", "print_scan", "print_camera"])
def test_the_quiet_mark_id_is_read(channel, bilevel):
    assert read(capture(quiet_copy(bilevel), DPI, channel, seed=1)) == LEGAL.mark_id


def test_less_text_needs_more_weight_and_too_little_gets_none():
    weights = [least_weight(analysed(dense()[:rows])) for rows in (1800, 900)]
    assert 0 < weights[0] < weights[1] <= CLEAN_LIMIT
    sparse = analysed(
        cv2.resize(dense()[:700], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), dpi=DPI / 2
    )
    assert (sparse.readable, least_weight(sparse)) == ("blind", 0)
    sparse = with_weight(sparse, 0)
    assert sparse.readable == "catalog"
    assert "would show" in sparse.reason


def test_a_ragged_scan_gets_more_weight_than_clean_type_may():
    grain = cv2.GaussianBlur(np.random.default_rng(0).normal(size=dense().shape), (0, 0), 3)
    blurred = cv2.GaussianBlur(dense(), (0, 0), 1)
    scan = np.where(blurred + 30 * grain / grain.std() > 135, 255, 0).astype(np.uint8)
    scan[blurred > 250] = 255
    copy, analysis = quiet(scan, bilevel=True)
    assert analysis.weight > CLEAN_LIMIT
    assert read(capture(copy, DPI, "screenshot")) == LEGAL.mark_id


def test_a_heading_changes_by_fewer_pixels_than_the_body():
    heading = typeset(5, inches=(5, 1.5), dpi=DPI, points=24, margin=0.2)
    _, analysis = quiet(np.vstack([heading, dense()]))
    change = carrier_weights(analysis) * analysis.carriers.step
    large = analysis.carriers.middles()[1] < len(heading)
    assert large.sum() > 20
    assert change[large].mean() < change[~large].mean()
    assert change[large].max() <= change[~large].max()


def test_a_page_of_large_type_changes_by_no_more_than_body_type_may():
    page = dense()[:900]  # 10 pt type, or 20 pt type at half the resolution
    assert least_weight(analysed(page)) > least_weight(analysed(page, dpi=DPI / 2)) > 0


def test_a_slide_gets_no_mark_id_even_if_one_could_be_read():
    slide = analysed(typeset(inches=(10, 5.6), dpi=DPI, points=24, margin=0.4))
    assert (slide.readable, least_weight(slide)) == ("blind", 0)
    assert least_weight(replace(slide, dpi=None)) > 0


def test_a_low_strength_neither_loses_the_mark_id_nor_promises_it_falsely():
    copy, analysis = quiet(dense(), strength=0.5)
    assert (analysis.readable, read(copy)) == ("blind", LEGAL.mark_id)
    kept = with_weight(analysed(dense()), least_weight(analysed(dense())), 0.25)
    assert kept.readable == "catalog"


def test_the_fingerprint_is_the_same_at_any_weight():
    full = analysed(dense())
    edits = [
        carrier_edits(KEY, each.page_id, each.slots, LEGAL, carrier_weights(each))
        for each in (full, with_weight(full, 0.3), with_weight(full, 0))
    ]
    assert all((each.shift == edits[0].shift).all() for each in edits)
    assert [np.abs(each.weight).max() for each in edits] == [1, 0.3, 0]


@pytest.mark.parametrize("bilevel", [False, True])
@pytest.mark.parametrize("earlier", [0.45, None])
def test_a_copy_that_is_marked_again_is_read_as_its_second_recipients(earlier, bilevel):
    first = with_weight(analysed(dense(bilevel), bilevel), earlier)
    copy = apply_moves(dense(bilevel), mark_moves(first, KEY, LEGAL))
    second = analysed(copy, bilevel)
    again = apply_moves(
        copy, mark_moves(with_weight(second, overriding_weight(second)), KEY, Recipient("Bob", 5))
    )
    assert read(again) == read(again[:900]) == 5


def keystoned(page):
    height, width = page.shape
    corners = np.float32([[0, 0], [width, 0], [width, height], [0, height]])
    view = cv2.getPerspectiveTransform(corners, corners + np.float32([[150, 0], [-150, 0], [0, 0], [0, 0]]))
    return cv2.warpPerspective(page, view, (width, height), flags=cv2.INTER_CUBIC, borderValue=255)


RETURNS = {
    "as it is": lambda copy: copy,
    "cropped": lambda copy: copy[:1150],
    "sideways": np.rot90,
    "screenshot": lambda copy: capture(copy, DPI, "screenshot"),
    "keystoned": keystoned,
    "photo": lambda copy: capture(copy, DPI, "print_camera", seed=1),
}


@pytest.mark.parametrize("way", RETURNS)
def test_what_the_key_alone_reads_is_noticed_in_a_source(way):
    returned = np.ascontiguousarray(RETURNS[way](quiet_copy()))
    assert read(returned) == LEGAL.mark_id
    assert find_own_mark(analyze_page(returned, bilevel=False), KEY).mark_id == LEGAL.mark_id
