"""Group pieces of ink into lines, lines into blocks, and each line's pieces into characters.

Everything here is in the text's own frame: `along` a line and `across` lines, with the skew undone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, kernel
from coremark_core.layout.direction import BoxRaster

# Lengths are in text sizes, or in the piece's own height where that is larger.
BODY = 0.65  # a lower piece is a dot, an accent or part of a glyph, and does not make a line
WORD_GAP = 1.3  # wider than a space, narrower than the gutter between columns
MIN_LINE_LENGTH = 2.5  # in line heights
TALLEST_WORD = 4.0  # Devanagari, with marks above and below, in one piece
RUNNING_TEXT = 40  # pieces in lines; on such a page a lone glyph is a numeral, and elsewhere a blot
SQUARE_SCRIPT = 0.85  # width over line height of a typical Chinese, Japanese or Korean character


@dataclass(frozen=True)
class Pieces(Columns):
    """Boxes by centre and size."""

    along: Floats
    across: Floats
    length: Floats
    height: Floats

    def enclose(self, group: Ints) -> Pieces:
        """Return the box round each group; groups are numbered from 0 without gaps."""
        start, stop = span(self.along - self.length / 2, self.along + self.length / 2, group)
        top, bottom = span(self.across - self.height / 2, self.across + self.height / 2, group)
        return Pieces((start + stop) / 2, (top + bottom) / 2, stop - start, bottom - top)


def span(low: Floats, high: Floats, group: Ints) -> tuple[Floats, Floats]:
    """Return each group's least `low` and greatest `high`."""
    count = int(group.max(initial=-1)) + 1
    least, greatest = np.full(count, high.max(initial=0)), np.full(count, low.min(initial=0))
    np.minimum.at(least, group, low)
    np.maximum.at(greatest, group, high)
    return least, greatest


def renumber(group: Ints) -> Ints:
    """Return the same groups, in the same order, numbered from 0 without gaps."""
    return np.unique(group, return_inverse=True)[1]


def find_lines(pieces: Pieces, size: float) -> Ints:
    """Return a line number for each piece, or 0 for a piece that belongs to no line."""
    body = np.flatnonzero(pieces.height >= BODY * size)
    if not len(body):
        return np.zeros(len(pieces), np.int64)
    raster, bodies = BoxRaster(pieces.along, pieces.across, size), pieces.take(body)
    reach = WORD_GAP * np.clip(bodies.height, size, 3 * size)
    # Only the middle of each piece is drawn, so that descenders do not reach the next line.
    band = np.minimum(0.3 * bodies.height, 0.6 * size)
    group = renumber(raster.groups(bodies.along, bodies.across, bodies.length + reach, band))
    lines, members = bodies.enclose(group), np.bincount(group)
    height = np.bincount(group, bodies.height) / members
    long = (lines.length >= MIN_LINE_LENGTH * height) & ((members >= 3) | (height < TALLEST_WORD * size))

    # Each line claims the dots, accents and loose radicals round it.
    owners, number = bodies.take(long[group]), (group[long[group]] + 1).astype(np.int32)
    line = np.zeros(len(pieces), np.int64)
    for margin in (1.2 * size, 0.5 * size):
        claims = raster.paint(
            owners.along, owners.across, owners.length + 2 * size, owners.height + margin, number
        )
        claim = claims[raster.index(pieces.along, pieces.across)]
        line = np.where(claim > 0, claim, line)
    line[body[long[group]]] = number
    _absorb_short_lines(line, lines, long, size)
    if len(owners) >= RUNNING_TEXT:
        lone = (line[body] == 0) & (bodies.height > 0.8 * size) & (bodies.height < 2.5 * size)
        line[body[lone]] = group[lone] + 1
    return line


def _absorb_short_lines(line: Ints, lines: Pieces, long: Mask, size: float) -> None:
    """Join a line to a longer one whose box holds it, as with a row of radicals above their neighbours."""
    order = np.flatnonzero(long & (lines.height < 3 * size))
    if not len(order):
        return
    order = order[np.argsort(lines.length[order], kind="stable")]
    raster, drawn = BoxRaster(lines.along, lines.across, size), lines.take(order)
    boxes = raster.paint(
        drawn.along, drawn.across, drawn.length, 0.8 * drawn.height, (order + 1).astype(np.int32)
    )
    host = boxes[raster.index(drawn.along, drawn.across)]
    inside = drawn.length < 0.5 * lines.length[host - 1]
    target = np.arange(len(lines) + 1)
    target[order[inside] + 1] = host[inside]
    line[:] = target[line]


def regular_glyphs(pieces: Pieces, line: Ints, size: float) -> Ints:
    """Return the number of glyphs in each piece's line, or 0 if that line is uneven or full of gaps."""
    line = renumber(line)
    boxes, body = pieces.enclose(line), pieces.height >= BODY * size
    members = np.maximum(np.bincount(line, body), 1)
    height = np.bincount(line, pieces.height * body) / members
    filled = np.bincount(line, pieces.length * body) / boxes.length
    return np.asarray(np.where((boxes.height < 2.2 * height) & (filled > 0.55), members, 0)[line])


def order_lines(lines: Pieces, size: float) -> tuple[Ints, Ints]:
    """Return each line's block and its place in reading order."""
    height = np.minimum(lines.height, 3 * size)
    raster = BoxRaster(
        np.r_[lines.along - lines.length / 2, lines.along + lines.length / 2], np.tile(lines.across, 2), size
    )
    block = renumber(raster.groups(lines.along, lines.across, lines.length, lines.height + 1.2 * height))
    block = np.argsort(_reading_order(lines.enclose(block)))[block]
    # Pieces of one row, parted by a wide gap, are read from left to right.
    by_row = np.lexsort((lines.across, block))
    row = np.empty(len(lines), np.int64)
    row[by_row] = np.cumsum(np.abs(np.diff(lines.across[by_row], prepend=0)) > 0.7 * size)
    return block, np.argsort(np.lexsort((lines.along, row, block)))


def _reading_order(blocks: Pieces) -> list[int]:
    """Cut the page into columns where it can be, otherwise into rows, and each part likewise."""
    order, parts = [], [np.arange(len(blocks))]
    while parts:
        part = parts.pop()
        for centre, extent in ((blocks.along, blocks.length), (blocks.across, blocks.height)):
            part = part[np.argsort((centre - extent / 2)[part], kind="stable")]
            reached = np.maximum.accumulate((centre + extent / 2)[part])
            cuts = np.flatnonzero((centre - extent / 2)[part][1:] > reached[:-1]) + 1
            if len(cuts):
                parts += np.split(part, cuts)[::-1]
                break
        else:
            order += part.tolist()
    return order


def find_characters(pieces: Pieces, line: Ints) -> Ints:
    """Return each piece's character, numbered line by line. Touching glyphs stay one character."""
    start, stop = pieces.along - pieces.length / 2, pieces.along + pieces.length / 2
    order = np.lexsort((start, line))
    character = np.empty(len(pieces), np.int64)
    character[order] = _merge(start[order], stop[order], line[order], np.zeros(len(pieces)))
    stacks = pieces.enclose(character)
    stack_line = np.empty(len(stacks), np.int64)
    stack_line[character] = line
    tall = np.quantile(stacks.height, 0.8)
    squareness = np.quantile(stacks.length, 0.6) / tall
    if SQUARE_SCRIPT < squareness < 1.15 and np.median(stacks.height) > 0.9 * tall:
        start, stop = stacks.along - stacks.length / 2, stacks.along + stacks.length / 2
        character = _merge(start, stop, stack_line, np.full(len(stacks), 1.1 * tall))[character]
    return character


@kernel
def _merge(start: Floats, stop: Floats, line: Ints, widest: Floats) -> Ints:
    """Join sorted neighbours that overlap by half, or that together are no wider than `widest`."""
    character = np.zeros(len(start), np.int64)
    left, right = start[0], stop[0]
    for piece in range(1, len(start)):
        overlap = min(right, stop[piece]) - start[piece]
        stacked = overlap >= 0.5 * min(right - left, stop[piece] - start[piece])
        if line[piece] == line[piece - 1] and (stacked or stop[piece] - left <= widest[piece]):
            character[piece], right = character[piece - 1], max(right, stop[piece])
        else:
            character[piece], left, right = character[piece - 1] + 1, start[piece], stop[piece]
    return character
