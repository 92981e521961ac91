"""Lock windows of a page onto a suspect, each with an affine map, the best first.

A map has two rows, for x and y on the suspect: a step right, a step down, and the window's centre.
"""

from __future__ import annotations

import heapq

import numpy as np

from coremark_core.arrays import Floats, Ints, sum_kernel

SPACING = 14  # pixels between windows, which overlap by half
LOCKED = 0.7  # correlation, both along and across the lines; other words in the same lines reach about 0.5
FAINTEST_DETAIL = 1.5  # grey levels a pixel, root mean square: a window with less is blank
STIFFNESS = 0.02  # of a window's shape, against its evidence: one line of text cannot fix a shear
STEPS = 8  # the most for one window; two or three are usual
SETTLED = 0.25  # pixels: a step that moves a window less than this is its last
ATTEMPTS = 3  # for one window, from different neighbours
GUESSES = 2  # for one window, from pairs or from across a gap
SEAM_PIXELS = 3.0  # a window that is further than this from where its neighbour puts it is on another sheet
SEAM_WINDOWS = 2.0  # to this depth, the windows on either side of a gap are compared
SEAM_SHARE = 0.2  # of those comparisons agree if the sheet is whole
BEND = 0.25  # pixels that a curl or a fold adds to that, for each pixel of the gap between them

_STEPS_Y, _STEPS_X = (np.mgrid[-SPACING:SPACING, -SPACING:SPACING].reshape(2, -1) / SPACING).astype(
    np.float32
)
_TERMS = np.stack([_STEPS_X, _STEPS_Y, np.ones_like(_STEPS_X)])


@sum_kernel
def grow(
    page: Floats, seen: Floats, share: float, maps: Floats, quality: Floats, windows: Ints, guesses: Floats
) -> None:
    """Try each guess, and spread from it if it locks on the same sheet. Fill in `maps` and `quality`.

    Where `seen` is not a number, the suspect shows nothing. It must show this `share` of a window's detail.
    """
    attempts, guessed = np.zeros(quality.shape, np.int64), np.zeros(quality.shape, np.int64)
    work = np.zeros((9, (2 * SPACING) ** 2), np.float32)
    for index in range(len(windows)):
        row, column = windows[index, 0], windows[index, 1]
        if quality[row, column] > 0 or guessed[row, column] >= GUESSES:
            continue
        guessed[row, column] += 1
        for k in range(6):
            maps[row, column, k // 3, k % 3] = guesses[index, k // 3, k % 3]
        quality[row, column] = _lock(page, seen, share, row, column, maps[row, column], work)
        if quality[row, column] > 0:
            patch = _spread(page, seen, share, maps, quality, attempts, work, row, column)
            if not _on_same_sheet(maps, quality, patch):
                for j, i in patch:
                    quality[j, i], guessed[j, i] = 0, GUESSES


@sum_kernel
def _on_same_sheet(maps: Floats, quality: Floats, patch: list[tuple[int, int]]) -> bool:
    """Tell whether a patch of locks lies where the earlier locks expect it, where the two come nearest.

    A window at the edge of the text has little to hold on to and may have slid, so several are asked.
    """
    earlier = quality > 0
    for row, column in patch:
        earlier[row, column] = False
    rows, columns = np.nonzero(earlier)
    nearest, asked, agreed = np.inf, 0, 0
    for row, column in patch:
        for k in range(len(rows)):
            nearest = min(nearest, (row - rows[k]) ** 2 + (column - columns[k]) ** 2)
    farthest = (np.sqrt(nearest) + SEAM_WINDOWS) ** 2
    for row, column in patch:
        for k in range(len(rows)):
            down, across = row - rows[k], column - columns[k]
            if down**2 + across**2 <= farthest:
                own, other = maps[row, column], maps[rows[k], columns[k]]
                error = 0.0
                for axis in range(2):
                    step = (own[axis, 0] + other[axis, 0]) * across + (own[axis, 1] + other[axis, 1]) * down
                    error += (own[axis, 2] - other[axis, 2] - SPACING * step / 2) ** 2
                area = abs(other[0, 0] * other[1, 1] - other[0, 1] * other[1, 0])
                allowed = SEAM_PIXELS + BEND * SPACING * max(np.sqrt(down**2 + across**2) - 3, 0.0)
                asked, agreed = asked + 1, agreed + (error <= area * allowed**2)
    return agreed >= SEAM_SHARE * asked


@sum_kernel
def _spread(
    page: Floats,
    seen: Floats,
    share: float,
    maps: Floats,
    quality: Floats,
    attempts: Ints,
    work: Floats,
    first_row: int,
    first_column: int,
) -> list[tuple[int, int]]:
    """Try the neighbours of a lock, then theirs, always from the best so far. Return all that have locked."""
    rows, columns = quality.shape
    queue, patch = [(0.0, first_row, first_column)], [(first_row, first_column)]
    while queue:
        _, from_row, from_column = heapq.heappop(queue)
        source = maps[from_row, from_column]
        for row in range(max(from_row - 1, 0), min(from_row + 2, rows)):
            for column in range(max(from_column - 1, 0), min(from_column + 2, columns)):
                if quality[row, column] > 0 or attempts[row, column] >= ATTEMPTS:
                    continue
                attempts[row, column] += 1
                guess = maps[row, column]
                for axis in range(2):
                    moved = source[axis, 0] * (column - from_column) + source[axis, 1] * (row - from_row)
                    guess[axis, 0], guess[axis, 1] = source[axis, 0], source[axis, 1]
                    guess[axis, 2] = source[axis, 2] + SPACING * moved
                quality[row, column] = _lock(page, seen, share, row, column, guess, work)
                if quality[row, column] > 0:
                    heapq.heappush(queue, (-quality[row, column], row, column))
                    patch.append((row, column))
    return patch


@sum_kernel
def _lock(
    page: Floats, seen: Floats, share: float, row: int, column: int, affine: Floats, work: Floats
) -> float:
    """Improve one window's map in place (Lucas and Kanade). Return its correlation if it locks.

    Otherwise return -1 if the suspect shows something else there, and 0 if there is nothing to compare.
    """
    side = 2 * SPACING
    top, left = row * SPACING + SPACING // 2, column * SPACING + SPACING // 2  # the page has a border
    wanted, dx, dy, got, inside, error = work[0], work[1], work[2], work[3], work[4], work[5]
    for j in range(side):
        above, here, below = page[top + j - 1, left:], page[top + j, left - 1 :], page[top + j + 1, left:]
        for i in range(side):
            at = np.uint64(j * side + i)
            wanted[at], dx[at], dy[at] = here[i + 1], (here[i + 2] - here[i]) / 2, (below[i] - above[i]) / 2
    detail = _dot(dx, dx) + _dot(dy, dy)
    if detail < FAINTEST_DETAIL**2 * side**2:
        return 0.0
    _sample(seen, affine, work)
    for k in range(len(dx)):
        dx[k], dy[k] = dx[k] * inside[k], dy[k] * inside[k]
    if _dot(dx, dx) + _dot(dy, dy) < share * detail:
        return 0.0
    normal = _normal_matrix(dx, dy)
    for step in range(STEPS):
        for k in range(len(dx)):
            wanted[k], got[k] = wanted[k] * inside[k], got[k] * inside[k]
        shared, energy = _dot(wanted, got), _dot(got, got)
        if shared <= 0 or (step > 2 and shared**2 < 0.3 * energy * _dot(wanted, wanted)):
            return -1.0
        gain = np.float32(np.sqrt(_dot(wanted, wanted) / energy))
        for k in range(len(dx)):
            error[k] = wanted[k] - gain * got[k]
        change, largest = _solve(normal, dx, dy, error), 0.0
        for axis in range(2):
            a, b = affine[axis, 0], affine[axis, 1]
            for k in range(3):
                affine[axis, k] += (a * change[k] + b * change[3 + k]) / (SPACING if k < 2 else 1)
                largest = max(largest, abs(change[3 * axis + k]))
        if largest < SETTLED:
            break
        _sample(seen, affine, work)
    correlation = min(
        _correlation(wanted, got, inside, np.int64(1)), _correlation(wanted, got, inside, np.int64(side))
    )
    return correlation if correlation >= LOCKED else -1.0


@sum_kernel
def _dot(one: Floats, other: Floats) -> float:
    total = np.float32(0)
    for k in range(len(one)):
        total += one[k] * other[k]
    return float(total)


@sum_kernel
def _sample(seen: Floats, affine: Floats, work: Floats) -> None:
    """Fill in a window's pixels on the suspect, and which of them it has: two of the rows of `work`."""
    got, inside = work[3], work[4]
    right, bottom, one = np.float32(seen.shape[1] - 1), np.float32(seen.shape[0] - 1), np.uint32(1)
    xx, xy, x0 = (
        np.float32(affine[0, 0] * SPACING),
        np.float32(affine[0, 1] * SPACING),
        np.float32(affine[0, 2]),
    )
    yx, yy, y0 = (
        np.float32(affine[1, 0] * SPACING),
        np.float32(affine[1, 1] * SPACING),
        np.float32(affine[1, 2]),
    )
    zero, pixels, stride = np.float32(0), seen.ravel(), np.uint32(seen.shape[1])
    at, u, v = work[6].view(np.uint32), work[7], work[8]
    for k in range(len(got)):
        x, y = x0 + xx * _STEPS_X[k] + xy * _STEPS_Y[k], y0 + yx * _STEPS_X[k] + yy * _STEPS_Y[k]
        known = (zero <= x) & (x < right) & (zero <= y) & (y < bottom)
        x, y = (x, y) if known else (zero, zero)
        i, j = np.int32(x), np.int32(y)
        at[k], u[k], v[k], inside[k] = j * np.int32(stride) + i, x - np.float32(i), y - np.float32(j), known
    for k in range(len(got)):
        a, b = pixels[at[k]], pixels[at[k] + one]
        c, d = pixels[at[k] + stride], pixels[at[k] + stride + one]
        got[k] = a + u[k] * (b - a) + v[k] * (c - a + u[k] * (d - c - b + a))
    for k in range(len(got)):
        known = (got[k] == got[k]) & (inside[k] > 0)
        got[k], inside[k] = got[k] if known else zero, known


@sum_kernel
def _normal_matrix(dx: Floats, dy: Floats) -> Floats:
    """Return the Cholesky factor of the six unknowns' normal equations."""
    lower = np.zeros((6, 6))
    damping = STIFFNESS * (_dot(dx, dx) + _dot(dy, dy)) / 6
    for i in range(6):
        for j in range(i + 1):
            a, b, p, q = dx if i < 3 else dy, dx if j < 3 else dy, _TERMS[i % 3], _TERMS[j % 3]
            total = np.float32(0)
            for k in range(len(dx)):
                total += a[k] * b[k] * p[k] * q[k]
            rest = total + (damping if i == j else 0.0)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(np.maximum(rest, 1e-9)) if i == j else rest / lower[j, j]
    return lower


@sum_kernel
def _solve(lower: Floats, dx: Floats, dy: Floats, error: Floats) -> Floats:
    change = np.empty(6)
    for i in range(6):
        slope, term, total = dx if i < 3 else dy, _TERMS[i % 3], np.float32(0)
        for k in range(len(dx)):
            total += slope[k] * term[k] * error[k]
        change[i] = total
        for j in range(i):
            change[i] -= lower[i, j] * change[j]
        change[i] /= lower[i, i]
    for i in range(5, -1, -1):
        for j in range(i + 1, 6):
            change[i] -= lower[j, i] * change[j]
        change[i] /= lower[i, i]
    return change


@sum_kernel
def _correlation(wanted: Floats, got: Floats, inside: Floats, stride: np.int64) -> float:
    """Correlate the differences between pixels that are `stride` apart."""
    shared = ours = theirs = np.float32(1e-6)
    wanted_next, got_next, inside_next = wanted[stride:], got[stride:], inside[stride:]
    for k in range(len(got_next)):
        both = inside[k] * inside_next[k]
        a, b = (wanted_next[k] - wanted[k]) * both, (got_next[k] - got[k]) * both
        shared, ours, theirs = shared + a * b, ours + a * a, theirs + b * b
    return float(shared / np.sqrt(ours * theirs + 1e-6))
