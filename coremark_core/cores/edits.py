"""Move the edges of a stroke along their own contours, so that round strokes stay round.

In the kernels `line` is a row of a vertical stroke or a column of a horizontal one, and `place` is
the position across the stroke. `side` is 0 for its low edge (left or top) and 1 for its high edge.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.cores.moves import Moves
from coremark_core.cores.strokes import Contours, Strokes

EDGE_REACH = 2  # pixels on each side of an edge over which a scanner or a renderer spreads it
FLAT_LEVELS = 20  # grey levels; a pixel whose surroundings vary less is paper or solid ink, and stays
_COLUMN = 0x0101010101010101  # the bits of a tile's first column
END_BIAS = 0.3  # pixels; makes a partial move one step near an end, not scattered single pixels


def _removable(around: int) -> bool:
    """Whether the middle of nine pixels, a bit each, can change without joining, breaking or enclosing."""
    paper = [not around >> bit & 1 for bit in (5, 2, 1, 0, 3, 6, 7, 8)]  # from the right, anticlockwise
    return sum(paper[k] and not (paper[k + 1] and paper[(k + 2) % 8]) for k in (0, 2, 4, 6)) == 1


_SIMPLE = np.array([_removable(around) for around in range(512)])


def blend_edges(
    grey: Grey, strokes: Strokes, contours: Contours, growth: Floats, ends: Ints | None = None
) -> Moves:
    """Move the edges of each stroke, to a fraction of a pixel.

    `growth` has a row for each stroke: how many pixels its low edge and its high edge move outward.
    A negative amount moves an edge inward. Each stroke's moves follow from its own row alone, and `ends` is
    filled with the number of moves up to and including them.
    """
    most = int(strokes.length @ ((growth != 0) * (2 * EDGE_REACH + np.ceil(np.abs(growth)))).sum(axis=1))
    found = _blend(
        grey,
        strokes.vertical,
        strokes.start,
        strokes.length,
        contours.low,
        contours.high,
        contours.gap_before,
        contours.gap_after,
        growth,
        most,
        np.empty(len(growth), np.int64) if ends is None else ends,
    )
    return Moves(*found)


def shared_pixels(shape: tuple[int, ...], strokes: Strokes, contours: Contours, furthest: Floats) -> Ints:
    """Return the pixels that two strokes may blend if no edge moves beyond `furthest`, for `moves_on`."""
    reach = EDGE_REACH + np.ceil(furthest).astype(np.int64)
    gaps = contours.gap_before, contours.gap_after
    lines = strokes.vertical, strokes.start, strokes.length
    return _reached_twice(shape[0], shape[1], *lines, contours.low, contours.high, *gaps, reach)


@kernel
def moves_on(tiles: Ints, y: Ints, x: Ints) -> Ints:
    """Return the indices of the moves that lie on some pixels, which are a bit each in tiles of 8 by 8."""
    found, count = np.empty(len(y) + 1, np.int32), 0
    for move in range(len(y)):
        found[np.uint64(count)] = move
        tile = tiles[np.uint64(y[move] >> 3), np.uint64(x[move] >> 3)]
        count += tile >> (y[move] & 7) * 8 + (x[move] & 7) & 1
    return found[:count].copy()


def flip_edges(ink: Ints, width: int, strokes: Strokes, contours: Contours, growth: Floats) -> Moves:
    """The same on a packed bilevel page, where a fraction of a pixel moves that share of the edge."""
    most = int(strokes.length @ np.ceil(np.abs(growth)).sum(axis=1))
    curve = np.stack([strokes.centre_first, strokes.centre_middle, strokes.centre_last], axis=1)
    found = _flip(
        ink.copy(),
        width,
        strokes.vertical,
        strokes.start,
        strokes.length,
        curve,
        contours.low,
        contours.high,
        growth,
        most,
    )
    return Moves(*found)


@kernel
def _blend(
    grey: Grey,
    vertical: Mask,
    start: Ints,
    length: Ints,
    low: Ints,
    high: Ints,
    gap_before: Ints,
    gap_after: Ints,
    growth: Floats,
    most: int,
    ends: Ints,
) -> tuple[Ints, Ints, Floats, Floats]:
    to, source = np.empty((2, most + 1), np.int32), np.empty((2, most + 1), np.float32)
    pixels, count, first_row = grey.ravel(), 0, 0
    for stroke in range(len(start)):
        axis, rows = int(vertical[stroke]), length[stroke]
        # The pixels are numbered, because views of rows and columns are slow to make.
        size, along, across = grey.shape[axis], 1 if axis else grey.shape[1], grey.shape[1] if axis else 1
        for side in range(2):
            out, amount, opposite = 2 * side - 1, growth[stroke, side], growth[stroke, 1 - side]
            gap, other_gap = (gap_after, gap_before) if side else (gap_before, gap_after)
            whole = int(np.ceil(abs(amount)))
            look = max(EDGE_REACH, whole)
            for index in range(rows if amount else 0):
                row = first_row + index
                line, width = start[stroke] + index, high[row] - low[row]
                edge = high[row] - 1 if side else low[row]
                # Counted outward from the last pixel of ink: the stroke's middle, and the middle of the gap.
                room = size - 1 - edge if side else edge
                inner, outer = -((width - 1) // 2), min((gap[row] + 1) // 2, room)
                shift, other = _tapered(amount, index, rows), _tapered(opposite, index, rows)
                # As far as both edges move the same way, the whole stroke moves and keeps its ink.
                carried = min(abs(shift), abs(other)) if shift * other < 0 else 0.0
                ahead = gap[row] if shift > 0 else other_gap[row]
                blocked = max(carried - min((ahead - 1) / 2, width / 3), 0.0)
                shift = max(min(shift - np.sign(shift) * blocked, (gap[row] - 1) / 2), -width / 3)
                first = max(inner, 1 - EDGE_REACH - (whole if shift < 0 else 0))
                deepest = max(inner - carried, -(edge if side else size - 1 - edge))
                for offset in range(first, min(outer, EDGE_REACH + (whole if shift > 0 else 0)) + 1):
                    place = edge + out * offset
                    taken = min(max(offset - shift, deepest), outer)
                    darkest, lightest = np.uint8(255), np.uint8(0)
                    for near in range(-look, look + 1):
                        level = pixels[np.uint64(line * across + min(max(place + near, 0), size - 1) * along)]
                        darkest, lightest = min(darkest, level), max(lightest, level)
                    at = np.uint64(count)
                    to[axis, at], to[1 - axis, at] = place, line
                    source[axis, at], source[1 - axis, at] = edge + out * taken, line
                    count += (taken != offset) & (lightest - darkest > FLAT_LEVELS)
        ends[stroke], first_row = count, first_row + rows
    return to[0, :count], to[1, :count], source[0, :count], source[1, :count]


@kernel
def _reached_twice(
    height: int,
    width: int,
    vertical: Mask,
    start: Ints,
    length: Ints,
    low: Ints,
    high: Ints,
    gap_before: Ints,
    gap_after: Ints,
    reach: Ints,
) -> Ints:
    shape = height // 8 + 1, width // 8 + 1
    once, twice, row = np.zeros(shape, np.int64), np.zeros(shape, np.int64), 0
    for stroke in range(len(start)):
        for line in range(start[stroke], start[stroke] + length[stroke]):
            first = max(low[row] - min((gap_before[row] + 1) // 2, reach[stroke]), 0)
            end = high[row] + min((gap_after[row] + 1) // 2, reach[stroke])
            end, row = min(end, width if vertical[stroke] else height), row + 1
            for tile in range(first >> 3, (end + 7) >> 3):
                skipped, count = max(first - 8 * tile, 0), min(end - 8 * tile, 8)
                if vertical[stroke]:
                    y, x, bits = line >> 3, tile, ((1 << count) - (1 << skipped)) << 8 * (line & 7)
                else:
                    column = _COLUMN >> 8 * (8 - count + skipped) << 8 * skipped
                    y, x, bits = tile, line >> 3, column << (line & 7)
                twice[y, x] |= once[y, x] & bits
                once[y, x] |= bits
    return twice


@kernel
def _tapered(growth: float, index: int, length: int) -> float:
    """Ease a move in at both ends of the stroke, by a pixel a row."""
    limit = min(index + 1, length - index)
    return max(min(growth, limit), -limit)


@kernel
def _flip(
    ink: Ints,
    width: int,
    vertical: Mask,
    start: Ints,
    length: Ints,
    curve: Floats,
    low: Ints,
    high: Ints,
    growth: Floats,
    most: int,
) -> tuple[Ints, Ints, Floats, Floats]:
    to, source = np.empty((2, most), np.int32), np.empty((2, most), np.float32)
    longest = length.max() if len(length) else 0
    lead, moves = np.empty(longest), np.empty(longest, np.bool_)
    count = first_row = 0
    for stroke in range(len(start)):
        rows, axis = length[stroke], int(vertical[stroke])
        lows, highs = low[first_row : first_row + rows], high[first_row : first_row + rows]
        first_row += rows
        leading = int(growth[stroke, 1] > growth[stroke, 0])  # ink is added before any is taken away
        for side in (leading, 1 - leading):
            out, grow, size = 2 * side - 1, growth[stroke, side] > 0, abs(growth[stroke, side])
            edges = highs if side else lows
            for depth in range(int(np.ceil(size))):
                if size - depth < 1:
                    share = max(int((size - depth) * rows + 0.5), 1)
                    _lagging_rows(edges, side, curve[stroke], out if grow else -out, share, lead, moves)
                else:
                    moves[:rows] = False
                    moves[depth : max(rows - depth, 0)] = True
                for index in range(rows):
                    if not moves[index]:
                        continue
                    line, edge = start[stroke] + index, edges[index] - side
                    place = edge + out * (depth + 1 if grow else -depth)
                    y, x = (line, place) if axis else (place, line)
                    thin = not grow and 2 * (depth + 1) > highs[index] - lows[index]
                    taken = edge + (0 if grow else out)
                    inside = min(place, taken) >= 0 and max(place, taken) < (width if axis else len(ink))
                    if inside and not thin and _toggle(ink, y, x, grow):
                        to[0, count], to[1, count] = y, x
                        source[axis, count], source[1 - axis, count] = taken, line
                        count += 1
    return to[0, :count], to[1, :count], source[0, :count], source[1, :count]


@kernel
def _lagging_rows(
    edges: Ints, side: int, curve: Floats, heading: int, share: int, lead: Floats, chosen: Mask
) -> None:
    """Set `chosen` for the rows whose edge is furthest behind the smooth contour: they fill in notches."""
    rows, falls, rises = len(edges), 0, 0
    slant, bend = curve[2] - curve[0], (curve[0] + curve[2]) / 2 - curve[1]
    for index in range(rows):
        t = 2 * index / (rows - 1) - 1
        lead[index] = heading * (
            edges[index] - side - (curve[1] + t * slant / 2 + t * t * bend) + END_BIAS * t
        )
    for index in range(1, rows):
        falls += lead[index] <= lead[index - 1]
        rises += lead[index] >= lead[index - 1]
    for index in range(rows):
        rank = rows - 1 - index if falls else index  # on a straight edge, which needs no sorting
        if falls and rises:
            rank, own = 0, lead[index]
            for other in range(rows):
                rank += (lead[other] < own) | ((lead[other] == own) & (other < index))
        chosen[index] = rank < share


@kernel
def _is_ink(ink: Ints, y: int, x: int) -> int:
    if y < 0 or y >= len(ink) or x < 0:
        return 0
    return 1 if (ink[y, x >> 6] >> np.uint64(x & 63)) & np.uint64(1) else 0


@kernel
def _toggle(ink: Ints, y: int, x: int, to_ink: bool) -> bool:
    """Change one pixel, unless that would join or break strokes, or open or close a counter."""
    around = 0
    if 0 < y < len(ink) - 1 and 0 < x & 63 < 63:  # each row's three pixels lie in one word
        for row in range(3):
            three = ink[y - 1 + row, x >> 6] >> np.uint64((x & 63) - 1) & np.uint64(7)
            around |= int(np.int64(three)) << 3 * row
    else:
        for bit in range(9):
            around |= _is_ink(ink, y - 1 + bit // 3, x - 1 + bit % 3) << bit
    if around >> 4 & 1 == to_ink or not _SIMPLE[around]:
        return False
    ink[y, x >> 6] ^= np.uint64(1) << np.uint64(x & 63)
    return True
