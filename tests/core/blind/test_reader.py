"""The blind reader through simulated channels."""

from functools import cache

import cv2
import numpy as np
import pytest

from coremark_core.blind import reader
from coremark_core.blind.reader import Observation, decode, find_own_mark, observe
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.message import slot_bits
from coremark_core.simulation import capture, typeset

KEY, STRANGER = Key(bytes(range(32))), Key(bytes(32))
MARK_ID = 0xA1B2C3D4E5
DPI = 300


@cache
def source(bilevel=False, columns=1):
    return typeset(3, inches=(5, 6), dpi=DPI, points=10, margin=0.4, columns=columns, bilevel=bilevel)


@cache
def copy(bilevel=False, columns=1, mark_id=MARK_ID):
    page = source(bilevel, columns)
    return apply_moves(
        page, mark_moves(analyze_page(page, bilevel=bilevel), KEY, Recipient("Legal", mark_id))
    )


def read(grey, key=KEY):
    seen = observe(np.ascontiguousarray(grey), key)
    reading = decode([seen], key, 1e-6) if seen else None
    return reading and reading.mark_id


def turned(page, degrees):
    page = cv2.copyMakeBorder(page, *[350] * 4, cv2.BORDER_CONSTANT, value=90)
    turning = cv2.getRotationMatrix2D((page.shape[1] / 2, page.shape[0] / 2), degrees, 1)
    return cv2.warpAffine(page, turning, page.shape[::-1], flags=cv2.INTER_CUBIC, borderValue=90)


def tilted(page):
    height, width = page.shape
    corners = np.float32([[0, 0], [width, 0], [width, height], [0, height]])
    seen = corners + np.float32([[170, 150], [-130, 40], [0, 0], [10, -90]])
    return cv2.warpPerspective(
        page, cv2.getPerspectiveTransform(corners, seen), (width, height), borderValue=90
    )


def curled(page):
    y, x = np.indices(page.shape, np.float32)
    return cv2.remap(page, x, y + 14 * np.sin(x / 300), cv2.INTER_CUBIC, borderValue=255)


def with_lines_missing(page):
    return np.where((np.arange(len(page)) % 400 < 90)[:, None], np.uint8(255), page)


CHANGES = {
    "quarter turn": np.rot90,
    "upside down": lambda page: np.rot90(page, 2),
    "skewed": lambda page: turned(page, 17),
    "perspective": tilted,
    "curled": curled,
    "dark mode": lambda page: 255 - page,
    "top cut off": lambda page: page[700:],
    "bottom cut off": lambda page: page[:1100],
    "lines missing": with_lines_missing,
    "letters merged": lambda page: cv2.erode(page, np.ones((2, 3), np.uint8)),
}


@pytest.mark.parametrize("channel", ["clean", "jpeg", "rescale", "screenshot", "print_scan", "print_camera"])
def test_the_mark_id_survives(channel):
    assert read(capture(copy(bilevel=True), DPI, channel, seed=1)) == MARK_ID


@pytest.mark.parametrize("change", CHANGES)
def test_the_reader_keeps_step(change):
    assert read(CHANGES[change](copy())) == MARK_ID


def test_columns():
    assert read(capture(copy(columns=2), DPI, "screenshot")) == MARK_ID


def test_bold_lines_are_not_taken_for_the_mark():
    page = source()[:1000]
    bold = (np.arange(len(page)) // 108 % 2 == 0)[:, None]
    page = np.where(bold, cv2.erode(page, np.ones((3, 3), np.uint8)), page)
    moves = mark_moves(analyze_page(page, bilevel=False), KEY, Recipient("Legal", MARK_ID))
    assert read(apply_moves(page, moves)) == MARK_ID


def test_nothing_is_read_without_the_mark_even_if_every_page_is_decoded(monkeypatch):
    monkeypatch.setattr(reader, "SEEN_Z", -np.inf)
    assert read(source()) is None
    assert read(copy(), STRANGER) is None


def test_two_copies_spliced_give_one_of_their_ids_or_none():
    spliced = np.where((np.arange(1800) // 100 % 2 == 0)[:, None], copy(), copy(mark_id=5))
    assert read(spliced) in {None, MARK_ID, 5}


@pytest.mark.parametrize("shape", [(1, 1), (2, 900), (300, 300)])
def test_noise_and_slivers_are_read_as_nothing(shape):
    assert read(np.random.default_rng(0).integers(0, 256, shape, np.uint8)) is None


def test_pages_that_fail_alone_are_read_together():
    rng, signs = np.random.default_rng(0), 2.0 * slot_bits(KEY, MARK_ID) - 1
    pages = [Observation(0.4 * signs + rng.normal(size=len(signs)), 5.0) for _ in range(8)]
    assert [decode([page], KEY, 1e-6) for page in pages] == [None] * 8
    assert decode(pages, KEY, 1e-6).mark_id == MARK_ID


def test_a_threshold_that_the_check_cannot_meet_accepts_nothing():
    seen = [Observation(2.0 * slot_bits(KEY, MARK_ID) - 1, 8.0)]
    assert decode(seen, KEY, 1e-9).log10_p == pytest.approx(-32 * np.log10(2))
    assert decode(seen, KEY, 1e-10) is None


@pytest.mark.parametrize("bilevel", [True, False])
def test_a_copy_that_is_filed_back_is_noticed(bilevel):
    again = analyze_page(copy(bilevel), bilevel=bilevel)
    assert find_own_mark(again, KEY).mark_id == MARK_ID
    assert find_own_mark(again, STRANGER) is None
    assert find_own_mark(analyze_page(source(bilevel), bilevel=bilevel), KEY) is None


def test_a_scan_of_a_printed_copy_is_noticed():
    scan = capture(copy(), DPI, "print_scan", seed=2)
    assert find_own_mark(analyze_page(scan, bilevel=False), KEY).mark_id == MARK_ID
