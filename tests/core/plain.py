"""The paper's steps written plainly, a pixel at a time, to check the compiled kernels against."""

from itertools import groupby
from statistics import mean

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from coremark_core.bitmap import Bitmap
from coremark_core.layout.runs import column_runs, row_runs
from coremark_core.layout.segment import Characters, Layout

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@st.composite
def pages(draw, widest=140):
    """Random bilevel pages of blobs, some wider than one or two machine words."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    height, width = draw(st.integers(1, 16)), draw(st.integers(1, widest))
    grain = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    ink = np.kron(rng.random((height, width)) < draw(st.floats(0, 1)), np.ones(grain, bool))
    ink = ink[:height, :width] ^ (rng.random((height, width)) < draw(st.sampled_from([0, 0.05])))
    return np.where(ink, 0, 255).astype(np.uint8)


def drawn(picture):
    """Return the page that rows of '#' and '.' show."""
    return np.array([[0 if dot == "#" else 255 for dot in row] for row in picture.split()], np.uint8)


def as_one_character(page, text_height=10.0):
    """Return a layout in which the whole page is one character's box."""
    ink = Bitmap.of(page).words
    rows = row_runs(ink)
    columns, _ = column_runs(ink, rows)
    box = Characters(*np.array([[0], [0], [page.shape[1]], [page.shape[0]], [0], [0]]))
    owners = [np.zeros(len(runs.start), np.int32) for runs in (rows, columns)]
    return Layout(page.shape, ink, rows, owners[0], columns, owners[1], box, box, text_height, 0.0, False)


def coded(line):
    """Return a line's runs as (is ink, start, length)."""
    runs, start = [], 0
    for ink, pixels in groupby(line == 0):
        runs.append((bool(ink), start, len(list(pixels))))
        start += runs[-1][2]
    return runs


def candidate(line):
    """Return the (start, length) of a line's longest run if that run is ink, and otherwise None."""
    ink, start, length = max(coded(line), key=lambda run: (run[2], run[0]))
    return (start, length) if ink else None


def clusters(glyph, tolerance):
    """Algorithm 1: group adjacent rows' candidates whose two ends agree. Each is (row, start, length)."""
    groups = []
    for row, line in enumerate(glyph):
        if found := candidate(line):
            start, length = found
            last_row, last_start, last_length = groups[-1][-1] if groups else (-2, 0, 0)
            drift = max(abs(start - last_start), abs(start + length - last_start - last_length))
            if last_row != row - 1 or drift > tolerance:
                groups.append([])
            groups[-1].append((row, start, length))
    return groups


def core(glyph, tolerance):
    """Return (vertical, x, y, length, thickness), or None for a glyph without a candidate."""
    across, down = clusters(glyph, tolerance), clusters(glyph.T, tolerance)
    if not across and not down:
        return None
    vertical = _mean_length(across) <= _mean_length(down)
    best = max(down if vertical else across, key=lambda group: _mean_length([group]))
    line, start, _ = best[0]
    x, y = (line, start) if vertical else (start, line)
    return vertical, x, y, _mean_length([best]), len(best)


def _mean_length(groups):
    return mean([length for group in groups for _, _, length in group] or [0])
