"""Several copies of one page in one picture give a match each, with one recipient's strokes in it."""

import cv2
import numpy as np
import pytest
from catalogued import ANN, BOB, DPI, EVERYONE, KEY, archive

from coremark_core.keys import fingerprint
from coremark_core.matching import match_occurrences
from coremark_core.simulation import Screen


def shot(recipient, dpi=170):
    return Screen(dpi=dpi).show(archive().pages[0].copy(recipient), DPI)


def collage(*parts):
    """Lay pictures on a desk, each given with its top and left. The later ones cover the earlier."""
    size = np.max([np.add(part.shape, corner) for part, *corner in parts], axis=0)
    desk = np.full(size, 120, np.uint8)
    for part, top, left in parts:
        desk[top : top + part.shape[0], left : left + part.shape[1]] = part
    return desk


def owners(matches):
    """Return for each match the recipient whose bits nearly all of its carriers have, or None."""

    def agreement(match, recipient):
        bits = fingerprint(KEY, match.page_id, recipient, match.carrier_count)[match.measurements.carrier]
        return np.mean(bits == (match.measurements.shift > 0))

    found = (next((each.name for each in EVERYONE if agreement(match, each) > 0.85), "") for match in matches)
    return sorted(found)


LAYOUTS = {
    "side by side": lambda: np.hstack([shot(ANN), shot(BOB)]),
    "stacked": lambda: np.vstack([shot(ANN), shot(BOB)]),
    "overlapping": lambda: collage((shot(ANN), 0, 0), (shot(BOB), 170, 200)),
    "fanned out": lambda: collage((shot(ANN), 0, 0), (shot(BOB), 130, 0)),
    "of two sizes": lambda: collage((shot(ANN, 280), 0, 0), (shot(BOB, 150), 100, 1130)),
    "inset": lambda: collage((shot(ANN, 400), 0, 0), (shot(BOB, 160), 350, 480)),
    "cut and pasted": lambda: collage((shot(ANN)[:255], 0, 0), (shot(BOB)[255:], 300, 0)),
    "one turned": lambda: collage((shot(ANN), 0, 0), (np.rot90(shot(BOB)), 0, 690)),
    "one in dark mode": lambda: np.hstack([shot(ANN), cv2.bitwise_not(shot(BOB))]),
    "one mirrored": lambda: np.hstack([shot(ANN), shot(BOB)[:, ::-1]]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_two_copies_give_two_matches(layout):
    matches = archive().matches(LAYOUTS[layout]())
    assert owners(matches) == [ANN.name, BOB.name]


def test_a_sheet_of_nine_copies():
    sheet = np.block([[shot(EVERYONE[3 * row + column]) for column in range(3)] for row in range(3)])
    matches = [each for each in archive().matches(sheet) if each.primary]
    assert owners(matches) == [each.name for each in EVERYONE[:9]]
    assert min(each.coverage for each in matches) > 0.9


@pytest.mark.parametrize("layout", ["side by side", "inset"])
def test_the_search_of_a_source_finds_each_copy_too(layout):
    picture, page = LAYOUTS[layout](), archive().pages[0]
    candidate = archive().index.search_all(picture).candidates[0]
    assert owners(match_occurrences(picture, candidate, page.record.reference)) == [ANN.name, BOB.name]


@pytest.mark.parametrize(("down", "across"), [(22, 0), (30, 0), (0, 20), (0, 60), (-20, 25)])
def test_halves_of_two_copies_that_nearly_join_are_kept_apart(down, across):
    picture = collage((shot(ANN)[:255], 0, 0), (shot(BOB)[255:], 255 + down, across))
    assert owners(archive().matches(picture)) == [ANN.name, BOB.name]


def test_the_outline_of_one_strip_does_not_reach_along_the_margin_of_another():
    upper, lower = shot(ANN)[40:250], shot(BOB)[150:460]
    matches = archive().matches(collage((upper, 0, 0), (lower, 230, 0)))
    spans = sorted((each.suspect_outline[:, 1].min(), each.suspect_outline[:, 1].max()) for each in matches)
    assert len(spans) == 2 and spans[0][1] < 240 and spans[1][0] > 200
