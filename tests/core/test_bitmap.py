"""Each operation on a packed page, against the same operation on its bytes."""

import numpy as np
import pytest

from coremark_core.bitmap import Bitmap
from coremark_core.cores.moves import Moves, apply_moves
from coremark_core.matching.pictures import shrink


def noise(width, height=37):
    page = (np.random.default_rng(width).random((height, width)) < 0.6).astype(np.uint8) * 255
    page[8:20] = 255
    return page


@pytest.mark.parametrize("width", [1, 8, 63, 64, 65, 333])
def test_a_page_is_packed_and_sampled_without_loss(width):
    page = noise(width)
    assert np.array_equal(Bitmap.of(page).grey(), page)
    assert np.array_equal(Bitmap.of(page).sampled(3), page[::3, ::3])


@pytest.mark.parametrize(("across", "down"), [(1, 1), (2, 2), (3, 3), (2, 5), (9, 4), (255, 255), (256, 300)])
def test_shrinking_gives_the_mean_of_each_box(across, down):
    page = noise(700, 610)
    rows, columns = 610 // down, 700 // across
    means = page[: rows * down, : columns * across].reshape(rows, down, columns, across).mean((1, 3))
    assert abs(shrink(page, across, down) - means).max() < 0.501
    assert np.array_equal(shrink(Bitmap.of(page), across, down), shrink(page, across, down))


def test_moved_pixels_take_the_colours_of_the_unchanged_page():
    page, rng = noise(130), np.random.default_rng(0)
    y, x = np.divmod(rng.permutation(page.size)[:900], 130)
    moves = Moves(y, x, *rng.integers(page.shape, size=(900, 2)).T.astype(np.float32))
    bitmap = Bitmap.of(page)
    assert np.array_equal(
        bitmap.with_pixels_from(y, x, moves.from_y, moves.from_x).grey(), apply_moves(page, moves)
    )
    assert np.array_equal(bitmap.grey(), page)
    for outside in (x + 1, x - 1):
        with pytest.raises(IndexError):
            bitmap.with_pixels_from(y, outside, moves.from_y, moves.from_x)
