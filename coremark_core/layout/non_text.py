"""Tell the components that may be text from pictures, halftones, rules and scan borders."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.bitmap import Bitmap, as_grey
from coremark_core.layout.components import Boxes, Components
from coremark_core.layout.runs import Runs
from coremark_core.layout.text_lines import renumber, span

# Lengths are in text sizes.
LARGEST_GLYPH = 7.0  # a headline
LONGEST_WORD = 25.0  # joined scripts and touching letters
LONGEST_DASH = 4.0  # a thinner piece that is longer is a rule
SPECK = 0.25
HALFTONE_SPECKS = 1.6  # in a square of one text size; dots and diacritics stay well below it
HALFTONE_INK = 0.15  # share of the local ink in specks; scanner noise has many specks but little ink
CLUTTER = ((7, 1), (31, 2))  # within so many text sizes, stray ink is more than so many times the text's
CLUTTER_INK = 0.06  # share of the area; the rules of a table cover less
REGULAR_LINE = 5  # glyphs; fewer line up by chance in a drawing
CHANCE_LINE = 20  # and fewer than this in the texture of a photograph
ROUGH_GROUND = 0.19  # stained and blurred paper stays under it, and photographs are mostly well above
PICTURE_INK = 0.3  # share of a square covered by pieces too large for text; table rules cover less


@dataclass(frozen=True)
class BinaryPage:
    """A binary page, its components, its runs and the component of each, and the size of its text."""

    binary: Grey | Bitmap
    components: Components
    rows: Runs
    label: Ints
    size: float


def may_be_text(page: BinaryPage) -> Mask:
    """Return which components have the size of text and lie outside halftones and solid pictures."""
    components, size, shape = page.components, page.size, page.binary.shape
    longer = np.maximum(components.width, components.height) / size
    shorter = np.minimum(components.width, components.height) / size
    large = (shorter > LARGEST_GLYPH) | (longer > LONGEST_WORD)
    mean_breadth = components.area / (longer * size**2)
    rule = (longer > LONGEST_DASH) & ((shorter < 0.4) | (mean_breadth < 0.06 * shorter))
    cut = (components.left == 0) | (components.top == 0)
    cut |= (components.right == shape[1]) | (components.bottom == shape[0])

    squares = _Squares(components, size, shape)
    speck = longer < SPECK
    picture = squares.mean(speck, 5) > HALFTONE_SPECKS
    picture &= squares.mean(components.area * speck, 5) > HALFTONE_INK * squares.mean(
        components.area * ~large, 5
    )
    if large.any():
        picture |= cv2.blur(squares.cover(page.rows, large.take(page.label)), (3, 3)) > PICTURE_INK
    closed = cv2.morphologyEx(picture.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    return np.asarray(~(large | rule | cut) & (closed[squares.of_component] == 0))


def outside_pictures(
    page: BinaryPage, line: Ints, company: Ints, grey: Grey | None, panels: Mask | None
) -> Mask:
    """Return which components are in a line (above 0) that is text, and no chance row in a picture.

    `company` is the number of glyphs in a component's line, if it is regular. A long, regular line is text
    wherever it stands.
    """
    text, irregular = line > 0, company < REGULAR_LINE
    if grey is not None and (tested := text & (company < CHANCE_LINE)).any():
        rough = np.zeros(len(line), bool)
        rough[tested] = _on_rough_ground(
            page.components.take(tested), line[tested], grey, as_grey(page.binary)
        )
        if rough.any():
            text &= ~(rough | tested & _in_clutter(page, rough, text & ~rough))
    if panels is not None:
        inverted = text & panels[page.components.top, page.components.left]
        if 2 * (inverted & irregular).sum() > inverted.sum():
            text &= ~(inverted & irregular)
    if (text & irregular).any():
        text &= ~(irregular & _in_clutter(page, ~text, text))
    return np.asarray(text)


def _in_clutter(page: BinaryPage, stray: Mask, text: Mask) -> Mask:
    """Return which components have more `stray` ink than `text` round them, as details of a picture do."""
    squares = _Squares(page.components, page.size, page.binary.shape)
    clutter = np.zeros(len(text), bool)
    covers = [squares.cover(page.rows, kind.take(page.label)) for kind in (stray, text)]
    for reach, times in CLUTTER:
        strewn, written = (cv2.blur(cover, (reach, reach)) for cover in covers)
        clutter |= ((strewn > CLUTTER_INK) & (strewn > times * written))[squares.of_component]
    return clutter


def _on_rough_ground(pieces: Boxes, line: Ints, grey: Grey, binary: Grey) -> Mask:
    """Return which pieces are in a line whose paper is not one tone, as with the shadows in a photograph."""
    line = renumber(line)
    (left, right), (top, bottom) = (
        span(pieces.left, pieces.right, line),
        span(pieces.top, pieces.bottom, line),
    )
    return np.asarray((_roughness(grey, binary, left, top, right, bottom) > ROUGH_GROUND)[line])


@kernel
def _roughness(grey: Grey, binary: Grey, left: Ints, top: Ints, right: Ints, bottom: Ints) -> Floats:
    """Return the spread of the paper's lighter half in each box, as a share of its distance from the ink."""
    roughness = np.zeros(len(left))
    for box in range(len(left)):
        levels = np.zeros((2, 256), np.int64)
        stride = 1 + (bottom[box] - top[box]) // 40
        for y in range(top[box], bottom[box], stride):
            for x in range(left[box], right[box], stride):
                levels[min(binary[y, x], 1), grey[y, x]] += 1
        ink, paper = np.cumsum(levels[0]), np.cumsum(levels[1])
        light, middle = np.searchsorted(paper, 0.9 * paper[-1]), np.searchsorted(paper, 0.5 * paper[-1])
        roughness[box] = (light - middle) / max(light - np.searchsorted(ink, 0.25 * ink[-1]), 1)
    return roughness


class _Squares:
    """The page cut into squares of one text size, for averages over `reach` by `reach` of them."""

    def __init__(self, components: Components, size: float, shape: tuple[int, ...]) -> None:
        self._side = side = max(round(size), 4)
        self._shape = (shape[0] // side + 1, shape[1] // side + 1)
        self.of_component = tuple(
            (centre // side).astype(np.int64) for centre in (components.centre_y, components.centre_x)
        )

    def mean(self, values: Floats, reach: int) -> Floats:
        totals = np.bincount(
            np.ravel_multi_index(self.of_component, self._shape), values, self._shape[0] * self._shape[1]
        )
        return cv2.blur(totals.reshape(self._shape), (reach, reach))

    def cover(self, rows: Runs, counted: Mask) -> Floats:
        return _cover(rows.first, rows.start, rows.stop, counted, self._side, np.zeros(self._shape))


@kernel
def _cover(first: Ints, start: Ints, stop: Ints, counted: Mask, side: int, cover: Floats) -> Floats:
    cell_of = np.arange(cover.shape[1] * side) // side  # a table is quicker than two divisions for each run
    for y in range(len(first) - 1):
        cells = cover[y // side]
        for run in range(np.uint64(first[y]), np.uint64(first[y + 1])):
            if counted[run]:
                for cell in range(cell_of[start[run]], cell_of[stop[run] - 1] + 1):
                    cells[cell] += min(stop[run], (cell + 1) * side) - max(start[run], cell * side)
    return cover / side**2
