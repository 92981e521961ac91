import cv2
import numpy as np
import pytest
from hypothesis import given

from coremark_core.bitmap import Bitmap
from coremark_core.layout.components import TooManyComponents, find_components
from coremark_core.layout.runs import column_runs, row_runs
from tests.core.plain import coded, drawn, pages, seeded


def listed(runs):
    spans = list(zip(runs.start.tolist(), (runs.stop - runs.start).tolist(), strict=True))
    return [spans[first:last] for first, last in zip(runs.first, runs.first[1:], strict=False)]


def ink_runs(page):
    return [[(start, length) for ink, start, length in coded(line) if ink] for line in page]


@seeded
@given(pages())
def test_row_runs_are_those_of_the_plain_coding(page):
    assert listed(row_runs(Bitmap.of(page).words)) == ink_runs(page)


@seeded
@given(pages())
def test_column_runs_are_those_of_the_plain_coding_and_start_in_their_row_run(page):
    rows = row_runs(Bitmap.of(page).words)
    columns, origin = column_runs(Bitmap.of(page).words, rows)
    assert listed(columns)[: page.shape[1]] == ink_runs(page.T)
    x = np.repeat(np.arange(len(columns.first) - 1), np.diff(columns.first))
    assert (np.searchsorted(rows.first, origin, "right") - 1 == columns.start).all()
    assert ((rows.start[origin] <= x) & (x < rows.stop[origin])).all()


@seeded
@given(pages())
def test_components_are_those_that_opencv_finds(page):
    found, _ = find_components(row_runs(Bitmap.of(page).words))
    stats = cv2.connectedComponentsWithStats(255 - page, connectivity=8)[2][1:]
    ours = np.c_[found.left, found.top, found.width, found.height, found.area]
    assert sorted(ours.tolist()) == sorted(stats.tolist())


def test_too_many_components_are_refused_with_their_number():
    with pytest.raises(TooManyComponents, match="3 separate pieces"):
        find_components(row_runs(Bitmap.of(drawn("#.#.#")).words), 2)
