"""Connected pieces of ink, labelled on runs, and the size of the text that they suggest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, kernel
from coremark_core.layout.runs import Runs

MIN_TEXT_PIXELS = 4  # a glyph smaller than this has no strokes to speak of
SOLID_FILL = 0.72  # a piece that fills more of its box is a dot or a bar, which says little about size


class TooManyComponents(ValueError):
    """The page has more separate pieces of ink than the caller allows."""


@dataclass(frozen=True)
class Boxes(Columns):
    """Upright boxes in pixels; `right` and `bottom` are one past the last pixel."""

    left: Ints
    top: Ints
    right: Ints
    bottom: Ints

    @property
    def width(self) -> Ints:
        return np.asarray(self.right - self.left)

    @property
    def height(self) -> Ints:
        return np.asarray(self.bottom - self.top)

    @property
    def centre_x(self) -> Floats:
        return np.asarray((self.left + self.right) / 2)

    @property
    def centre_y(self) -> Floats:
        return np.asarray((self.top + self.bottom) / 2)


@dataclass(frozen=True)
class Components(Boxes):
    """Eight-connected pieces of ink."""

    area: Ints


def find_components(rows: Runs, most: int | None = None) -> tuple[Components, Ints]:
    """Return the components, numbered by their first pixel, and the component of each run."""
    label, count = _label(rows.first, rows.start, rows.stop)
    if most is not None and count > most:
        raise TooManyComponents(f"the page has {count:,} separate pieces of ink; the limit is {most:,}")
    return Components(*_measure(rows.first, rows.start, rows.stop, label, count)), label


def text_size(components: Components, shape: tuple[int, ...]) -> float:
    """Return the size of a typical glyph in pixels, or 0 if nothing looks like one.

    It is the smaller of the typical height and the typical width. So it is the same on a sideways
    page, and scripts that join letters into words do not inflate it.
    """
    width, height = components.width, components.height
    longer, shorter = np.maximum(width, height), np.minimum(width, height)
    glyph = (shorter >= MIN_TEXT_PIXELS) & (longer < max(shape) / 4) & (longer < 12 * shorter)
    glyph &= components.area < SOLID_FILL * width * height
    if not glyph.any():
        return 0.0
    # Weighting by size lets letters outvote halftone specks; the cap stops one picture outvoting letters.
    weight = np.minimum(shorter[glyph], max(shape) / 100) ** 2.0
    sides = (np.quantile(side[glyph], 0.5, weights=weight, method="inverted_cdf") for side in (width, height))
    return float(min(sides))


@kernel
def _root(parent: Ints, run: int) -> int:
    while parent[run] != run:
        parent[run] = parent[parent[run]]
        run = parent[run]
    return run


@kernel
def _label(first: Ints, start: Ints, stop: Ints) -> tuple[Ints, int]:
    parent = np.arange(len(start), dtype=np.uint32)
    for y in range(1, len(first) - 1):
        above, end = np.uint64(first[y - 1]), np.uint64(first[y])  # unsigned indices need no check for a sign
        for below in range(end, np.uint64(first[y + 1])):
            while above < end and stop[above] < start[below]:
                above += np.uint64(1)
            root = below
            for run in range(above, end):
                if start[run] > stop[below]:
                    break
                other = _root(parent, run)
                parent[max(root, other)] = min(root, other)
                root = min(root, other)
    label = np.empty(len(start), np.int32)
    count = 0
    for run in range(len(start)):
        if parent[run] == run:
            label[run] = count
            count += 1
        else:
            label[run] = label[parent[run]]
    return label, count


@kernel
def _measure(
    first: Ints, start: Ints, stop: Ints, label: Ints, count: int
) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    left, top = np.zeros(count, np.int64), np.zeros(count, np.int64)
    right, bottom, area = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for y in range(len(first) - 1):
        for run in range(np.uint64(first[y]), np.uint64(first[y + 1])):
            piece = np.uint64(label[run])
            if area[piece] == 0:
                left[piece], top[piece] = start[run], y
            left[piece] = min(left[piece], start[run])
            right[piece] = max(right[piece], stop[run])
            bottom[piece] = y + 1
            area[piece] += stop[run] - start[run]
    return left, top, right, bottom, area
