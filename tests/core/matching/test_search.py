"""Finding a page from little, from a spoiled picture or as a quotation, and never one that is not shown."""

from functools import cache

import cv2
import numpy as np
import pytest
from catalogued import ANN, BOB, DPI, Archive, Page, text_page

from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key
from coremark_core.mark.marking import mark_moves
from coremark_core.matching import (
    PageIndex,
    describe_suspect,
    index,
    match_pages,
    page_picture,
)
from coremark_core.matching.features import page_features
from coremark_core.matching.versions import VIEW_PREFIX
from coremark_core.simulation import Screen, capture, typeset

WIDE = {"inches": (6.6, 2), "points": 11}


@cache
def wide():
    """Return pages whose lines are as long as those of an A4 page."""
    return Archive(*(Page(text_page(seed, **WIDE)) for seed in (20, 21, 22)))


def lines(page, count):
    """Return the longest run of so many lines, on white, with nothing of their neighbours."""
    ink = page < 128
    edges = np.flatnonzero(np.diff(ink.any(1), prepend=False, append=False)).reshape(-1, 2)
    weights = np.convolve([ink[top:bottom].sum() for top, bottom in edges], np.ones(count), "valid")
    first = weights.argmax()
    return np.pad(page[edges[first, 0] : edges[first + count - 1, 1]], 15, constant_values=255)


def framed(picture):
    return np.pad(Screen(dpi=190).show(picture, DPI), 40, constant_values=70)


@pytest.mark.parametrize(("count", "turns"), [(1, 0), (1, 1), (2, 2), (3, 0)])
def test_a_line_or_two_in_a_dark_frame_name_the_leaker(count, turns):
    page = wide().pages[count % 3]
    shot = np.ascontiguousarray(np.rot90(framed(lines(page.copy(BOB), count)), turns))
    assert wide().named(shot) == {(page.id, BOB)}
    assert [match.page_id for match in wide().matches(shot) if match.primary] == [page.id]


def test_two_lines_by_camera():
    page = wide().pages[0]
    assert wide().named(capture(lines(page.copy(ANN), 2), DPI, "messenger")) == {(page.id, ANN)}


@pytest.mark.parametrize("count", [1, 2])
def test_crops_of_an_unmarked_page_and_of_another_owners_copy_name_nobody(count):
    for page in wide().pages:
        theirs = apply_moves(page.grey, mark_moves(page.analysis, Key(bytes(32)), BOB))
        for picture in (page.grey, theirs):
            seen, tests = wide().tests(framed(lines(picture, count)))
            assert page.id in [each.page_id for each in seen]
            assert not [row for scores in tests for row in scores.named(1e-3)]


@pytest.mark.parametrize(("seed", "count"), [(80, 1), (86, 1), (92, 1), (81, 2)])
def test_lines_of_a_stranger_in_the_same_font_are_no_page(seed, count):
    shot = framed(lines(text_page(seed, **WIDE), count))
    assert not [match for match in wide().matches(shot) if match.primary]


def test_a_phrase_that_the_page_repeats_is_measured_in_one_place():
    line = "The board agreed to sell the northern mill before the winter, and to tell nobody of it"
    page = Page(typeset(dpi=DPI, margin=0.25, text=[line[:50], line, line[20:]], **WIDE))
    (match,) = Archive(page).matches(framed(lines(page.copy(ANN), 1)))
    assert np.ptp(match.measurements.y) < DPI / 6


@pytest.mark.parametrize("turns", [0, 1])
def test_a_standard_fax_that_is_shown_squashed(turns):
    page = wide().pages[1]
    fax = cv2.resize(page.copy(ANN), None, fx=204 / DPI, fy=98 / DPI, interpolation=cv2.INTER_AREA)
    assert wide().named(np.rot90(np.where(fax > 160, 255, 0).astype(np.uint8), turns).copy()) == {
        (page.id, ANN)
    }


def test_streaks_that_cross_every_window():
    page = Page(text_page(23, inches=(6.6, 4), points=14))
    copy, rng = page.copy(BOB), np.random.default_rng(0)
    toner = np.exp(-(((np.arange(copy.shape[1]) % 330 - 165) / 28) ** 2)) * 1.2
    assert Archive(page).named(np.where(rng.random(copy.shape) < toner, 20, copy).astype(np.uint8)) == {
        (page.id, BOB)
    }


@pytest.mark.parametrize(("scale", "degrees"), [(1, 0), (0.7, 12), (0.5, 90), (0.35, 0)])
def test_a_quotation_is_found_at_its_own_size_and_angle(scale, degrees):
    page = wide().pages[0]
    quoted = cv2.resize(lines(page.grey, 3)[:, :1200], None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    memo = text_page(24, inches=(5, 5), points=11)
    memo[400:1100] = 255
    turn = cv2.getRotationMatrix2D((quoted.shape[1] / 2, quoted.shape[0] / 2), degrees, 1)
    turn[:, 2] += (750 - quoted.shape[1] / 2, 750 - quoted.shape[0] / 2)
    cv2.warpAffine(quoted, turn, memo.shape, memo, cv2.INTER_LINEAR, cv2.BORDER_TRANSPARENT)
    reference = cv2.resize(memo, None, fx=1 / 3, fy=1 / 3, interpolation=cv2.INTER_AREA)
    found = PageIndex.of([("ab" * 16, page_features(reference, 8))]).search_all(page.grey)
    assert np.median(abs(found.candidates[0].pairs.turn)) == pytest.approx(3 / scale, rel=0.03)


def letters(count):
    page = wide().pages[2]
    return page, PageIndex.of([(f"f{number:031x}", page.record.features) for number in range(count)])


def test_every_letter_of_a_mail_merge_is_listed_although_most_buckets_are_passed_over(monkeypatch):
    monkeypatch.setattr(index, "EXHAUSTIVE", index.Effort(12_000, 0, 25_000, None))
    page, merged = letters(600)
    found = merged.search_all(page_picture(page.record.reference, 10_000))
    assert (len(found.candidates), len(found.cut_short)) == (600, 0)
    assert merged.search(describe_suspect(framed(page.grey)))


def test_wording_on_more_pages_than_can_be_listed_is_reported(monkeypatch):
    monkeypatch.setattr(index, "EXHAUSTIVE", index.Effort(12_000, 0, 300, None))
    page, merged = letters(600)
    picture = page_picture(page.record.reference, 10_000)
    places = merged.search_all(picture).cut_short
    assert np.ptp(places.real) > 0.6 * picture.shape[1] and np.ptp(places.imag) > 0.5 * picture.shape[0]


@pytest.mark.parametrize("shape", [(1, 1), (5, 700), (700, 7), (64, 64), (13, 33_000)])
def test_any_picture_can_be_described_and_asked_for(shape):
    noise = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    assert not wide().index.search_all(noise).candidates
    assert not match_pages(
        noise, wide().index.search(describe_suspect(noise), thorough=True), wide().references.get
    )
    PageIndex.of([("ab" * 16, page_features(noise, 8))])


def test_a_hidden_view_comes_after_the_pages_however_well_it_fits():
    page, view = wide().pages[0], VIEW_PREFIX.ljust(32, "f")
    both = PageIndex.of([(each, page.record.features) for each in (view, page.id)])
    found = both.search(describe_suspect(page.grey))
    assert [each.page_id for each in found] == [page.id, view]
    assert {each.page_id for each in both.search_all(page.grey).candidates} == {view, page.id}
