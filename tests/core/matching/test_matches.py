"""From a suspect's pixels to the page and the recipient."""

import cv2
import numpy as np
import pytest
from catalogued import ANN, BOB, CAT, DPI, KEY, Archive, Page, archive, text_page

from coremark_core.keys import fingerprint
from coremark_core.matching import PageIndex, describe_suspect, match_pages
from coremark_core.matching.reference import describe_view
from coremark_core.simulation import CHANNELS, Screen, capture, typeset


def screenshot(page, dpi=170):
    return Screen(dpi=dpi).show(page, DPI)


@pytest.mark.parametrize("channel", [name for name in CHANNELS if name != "snippet"])
def test_every_channel_names_the_leaker_alone(channel):
    page = archive().pages[list(CHANNELS).index(channel) % 2]
    assert archive().named(capture(page.copy(BOB), DPI, channel)) == {(page.id, BOB)}


def test_a_clean_copy_shows_each_carrier_moved_by_one_edit():
    page = archive().pages[1]
    match = archive().matches(page.copy(ANN))[0]
    seen = match.measurements
    signed = seen.shift * np.where(fingerprint(KEY, page.id, ANN, match.carrier_count)[seen.carrier], 1, -1)
    assert match.coverage > 0.99
    assert 0.7 < np.median(signed) < 1.2
    assert np.mean(signed > 0) > 0.95
    assert np.abs(seen.suspect_x - seen.x).max() < 1 and np.abs(seen.suspect_y - seen.y).max() < 1


def test_a_fragment_is_traced_and_outlined():
    page = archive().pages[0]
    left, top, right, bottom = 300, 250, 900, 520
    fragment = screenshot(page.copy(CAT)[top:bottom, left:right])
    assert archive().named(fragment) == {(page.id, CAT)}
    outline = archive().matches(fragment)[0].page_outline
    assert outline.min(0) == pytest.approx((left, top), abs=35)
    assert outline.max(0) == pytest.approx((right, bottom), abs=35)


@pytest.mark.parametrize("degrees", [37, 90, 180, 251])
def test_any_rotation_amid_clutter(degrees):
    page = archive().pages[0]
    shot = screenshot(page.copy(ANN))
    desk = cv2.resize(np.random.default_rng(0).integers(0, 256, (90, 90), np.uint8), (1000, 1000))
    turn = cv2.getRotationMatrix2D((shot.shape[1] / 2, shot.shape[0] / 2), degrees, 1.0)
    turn[:, 2] += (160, 240)
    cv2.warpAffine(shot, turn, desk.shape, desk, cv2.INTER_CUBIC, cv2.BORDER_TRANSPARENT)
    assert archive().named(desk) == {(page.id, ANN)}


@pytest.mark.parametrize(("inverted", "mirrored"), [(True, False), (False, True), (True, True)])
def test_dark_mode_and_mirrors(inverted, mirrored):
    page = archive().pages[0]
    shot = screenshot(page.copy(BOB))
    shot = 235 - (shot * 0.8).astype(np.uint8) if inverted else shot
    shot = shot[:, ::-1] if mirrored else shot
    match = archive().matches(shot)[0]
    assert (match.inverted, match.mirrored) == (inverted, mirrored)
    assert archive().named(shot) == {(page.id, BOB)}


def test_a_folded_sheet_in_a_hard_shadow_is_followed_to_its_edges():
    page = archive().pages[0]
    shot = screenshot(page.copy(CAT), 220)
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in shot.shape[::-1]))
    folded = cv2.remap(shot, x, y + 0.12 * abs(x - 400) - 25, cv2.INTER_CUBIC, borderValue=90)
    folded[:, 400:] //= 2
    assert archive().matches(folded)[0].coverage > 0.95
    assert archive().named(folded) == {(page.id, CAT)}


def test_parts_of_two_pages_give_both():
    first, second = archive().pages[2:4]
    shot = screenshot(np.vstack([first.copy(ANN)[450:], second.copy(BOB)[:450]]))
    assert {(first.id, ANN), (second.id, BOB)} == {each for each in archive().named(shot) if each[0]}
    assert [match.primary for match in archive().matches(shot)].count(True) == 2


def test_a_fax_with_tall_pixels():
    tall = cv2.resize(text_page(7, points=12), None, fx=1, fy=0.5, interpolation=cv2.INTER_AREA)
    page = Page(np.where(tall > 150, 255, 0).astype(np.uint8), bilevel=True, pixel_aspect=2.0)
    shown = cv2.resize(page.copy(ANN), None, fx=1, fy=2)
    assert Archive(page).named(screenshot(shown)) == {(page.id, ANN)}


def test_pale_ink_on_stained_paper():
    stain = cv2.resize(np.random.default_rng(1).uniform(0.7, 0.95, (4, 5)), (1200, 900))
    page = Page(((90 + text_page(8) * (165 / 255)) * stain).astype(np.uint8))
    assert Archive(page).named(screenshot(page.copy(BOB))) == {(page.id, BOB)}


def test_an_unmarked_page_is_recognised_and_names_nobody():
    page = archive().pages[3]
    assert [match.page_id for match in archive().matches(screenshot(page.grey)) if match.primary] == [page.id]
    assert not archive().named(screenshot(page.grey))


@pytest.mark.parametrize("seed", range(70, 76))
def test_a_stranger_that_shares_phrases_is_not_recognised(seed):
    assert not [match for match in archive().matches(text_page(seed)) if match.primary]


def test_a_shared_heading_is_not_the_page():
    heading = typeset(inches=(4, 1.4), dpi=DPI, points=14, margin=0.25, text=["Minutes of the board"])
    ours, theirs = (np.vstack([heading, text_page(seed)]) for seed in (13, 14))
    assert not [match for match in Archive(Page(ours)).matches(theirs) if match.primary]


@pytest.mark.parametrize("shape", [(1, 1), (2, 900), (900, 3), (40, 40), (300, 400), (40_000, 50)])
def test_blank_and_noisy_pictures_of_any_shape_match_nothing(shape):
    assert not archive().matches(np.full(shape, 255, np.uint8))
    assert not archive().matches(np.random.default_rng(0).integers(0, 256, shape, np.uint8))


def test_a_page_without_carriers_is_recognised_with_nothing_to_score():
    drawing = np.full((600, 800), 255, np.uint8)
    for x, y, radius in np.random.default_rng(2).integers((0, 0, 100), (800, 600, 400), (60, 3)).tolist():
        cv2.circle(drawing, (x, y), radius, 0, 2, cv2.LINE_AA)
    page = Page(drawing)
    seen, tests = Archive(page).tests(drawing)
    assert [(each.page_id, len(each.carrier)) for each in seen] == [(page.id, 0)]
    assert not tests[0].named(0.01)


def test_light_text_on_a_dark_panel():
    sheet = text_page(11, inches=(5, 4))
    sheet[600:] = 255 - sheet[600:]
    page = Page(sheet)
    shot = screenshot(page.copy(ANN))
    for half in np.array_split(shot, 2):
        assert Archive(page).named(half) == {(page.id, ANN)}


def test_a_scrolling_screenshot_gives_every_page():
    pages = archive().pages
    shot = np.vstack([screenshot(page.copy(BOB), 220) for page in pages])
    assert archive().named(shot) == {(page.id, BOB) for page in pages} | {(None, BOB)}


@pytest.mark.parametrize("merge", [np.mean, np.min, np.median])
def test_merged_copies_name_each_colluder(merge):
    page = archive().pages[0]
    merged = merge([page.copy(each) for each in (ANN, BOB, CAT)], axis=0).astype(np.uint8)
    assert archive().named(screenshot(merged)) == {(page.id, each) for each in (ANN, BOB, CAT)}


def test_only_the_best_few_of_many_filings_of_a_page_are_registered():
    sheet = text_page(9, inches=(3, 1.6))
    pages = [Page(np.roll(sheet, (number, 2 * number), (0, 1))) for number in range(20)]
    filed, shot = Archive(*pages), screenshot(pages[13].copy(CAT))
    assert len(filed.matches(shot)) == 4


def test_among_letters_that_differ_in_one_line_the_true_one_is_primary():
    names = (
        "Ms Adeyemi of Lagos",
        "Dr Brandt, Kiel",
        "Professor Chen Wei",
        "Mr Duarte (Porto)",
        "Eve",
        "Sir Fox",
    )
    pages = [Page(text_page(10, f"Dear {name},", inches=(3, 2))) for name in names]
    letters, shot = Archive(*pages), screenshot(pages[3].copy(ANN))
    assert [match.page_id for match in letters.matches(shot) if match.primary] == [pages[3].id]
    assert letters.named(shot) == {(pages[3].id, ANN)}


def test_the_true_letter_leads_more_look_alikes_than_can_be_measured():
    letter = text_page(12, "Dear", inches=(3, 1.5), dpi=150)
    pages = []
    for number in range(100):
        line = f"Customer {number * 7919 % 10007}, {number * 31} {'ABCDEFG'[number % 7]} Street"
        letter[:66] = typeset(inches=(3, 1.5), dpi=150, points=10, margin=0.25, text=[line])[:66]
        pages.append(Page(letter.copy()))
    index = Archive(*pages).index
    for page in pages[9::30]:
        found = index.search(describe_suspect(Screen(dpi=130).show(page.copy(ANN), 150)))
        assert page.id in [candidate.page_id for candidate in found[:10]]


def test_slides_too_sparse_alone_add_up():
    lines = ("Quarterly figures fell", "Head office will move", "Nobody must know it", "Buy the firm in June")
    slides = [Page(typeset(inches=(2.6, 1), dpi=DPI, points=14, margin=0.2, text=[line])) for line in lines]
    assert Archive(*slides).named(*(screenshot(slide.copy(BOB)) for slide in slides)) == {(None, BOB)}


def test_a_small_picture_is_searched_and_only_a_hit_is_decoded_in_full():
    page, asked = archive().pages[0], []

    def matches(full):
        small = screenshot(full, 120)
        candidates = archive().index.search(describe_suspect(small, spotless=True))
        return match_pages(small, candidates, archive().references.get, lambda: asked.append(1) or full)

    assert not matches(text_page(70)) and not asked
    (match,) = matches(page.copy(ANN))
    assert asked == [1] and match.coverage > 0.99
    assert np.abs(match.measurements.suspect_x - match.measurements.x).max() < 1


def test_a_view_that_is_kept_far_finer_than_its_text_is_matched_in_its_place():
    picture = text_page(15, points=24)
    record = describe_view(picture, "ab" * 16, 4.0)
    shot = np.pad(screenshot(picture, 150), [(700, 300), (900, 200)], constant_values=255)
    (candidate,) = PageIndex.of([("ab" * 16, record.features)]).search(describe_suspect(shot))
    (match,) = match_pages(shot, [candidate], lambda _: record.reference)
    assert match.suspect_outline == pytest.approx(match.page_outline / 2 + (900, 700), abs=2)
