"""Put the carriers of glyphs, or of a scan, on the pixels of the page that draws them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.cores.carriers import Carriers
from coremark_core.layout.components import Boxes
from coremark_core.mark.marking import SHIFT, Edits
from coremark_core.outlines.glyph import MOST_CARRIERS, Glyph
from coremark_core.outlines.outline import ranks

FAINTEST = 12  # grey levels between a carrier and the ground on both sides of it
_LEAST_THICKNESS = 1.0  # pixels
_SAME_PLACE = 120  # units: a glyph that is drawn again within half of this is made bold or given a shadow
_LARGEST_MOVE = 0.4  # of a stroke's thickness, whatever the strength


def placed(carriers: Carriers, maps: Floats) -> tuple[Carriers, Floats]:
    """Return carriers under affine maps, and -1 for each one whose low and high edges change places.

    `maps` is (2, 3), or that for each carrier. It takes (x, y, 1) to pixels with centres at whole numbers.
    """
    maps = np.broadcast_to(maps, (len(carriers), 2, 3))

    def on_page(along: Floats | float, across: Floats | float, one: float) -> Floats:
        x, y = np.where(carriers.vertical, across, along), np.where(carriers.vertical, along, across)
        return np.asarray(maps[..., 0].T * x + maps[..., 1].T * y + maps[..., 2].T * one)

    begin = on_page(carriers.start - 0.5, carriers.centre_first, 1)
    end = on_page(carriers.start + carriers.length - 0.5, carriers.centre_last, 1)
    vertical = np.abs(end - begin)[1] >= np.abs(end - begin)[0]
    begin, end, sideways = (np.where(vertical, each[::-1], each) for each in (begin, end, on_page(0, 1, 0)))
    begin, end = np.where(begin[0] <= end[0], [begin, end], [end, begin])
    length = np.maximum(end[0] - begin[0], 1e-9)
    # A slanted stroke that moves along itself has not moved, so that part is taken off.
    gain = sideways[1] - sideways[0] * (end[1] - begin[1]) / length
    bow = carriers.centre_middle - (carriers.centre_first + carriers.centre_last) / 2
    result = Carriers(
        vertical=vertical,
        start=np.rint(begin[0] + 0.5).astype(np.int64),
        length=np.maximum(np.rint(length), 2).astype(np.int64),
        centre_first=begin[1],
        centre_middle=(begin[1] + end[1]) / 2 + gain * bow,
        centre_last=end[1],
        thickness=carriers.thickness * np.abs(gain),
        step=carriers.step * np.abs(gain),
    )
    return result, np.where(gain < 0, -1.0, 1.0)


def showing(carriers: Carriers, page: Grey) -> Mask:
    """Return which carriers show on a picture of their page: not covered, clipped or white on white."""
    t = np.array([-0.7, -0.35, 0, 0.35, 0.7])[:, None]
    along = carriers.start + (carriers.length - 1) * (t + 1) / 2
    chord, slant = (
        (carriers.centre_last + carriers.centre_first) / 2,
        carriers.centre_last - carriers.centre_first,
    )
    centre = carriers.centre_middle + t * slant / 2 + t * t * (chord - carriers.centre_middle)

    def grey(side: int) -> Floats:
        across = centre + side * (0.8 * carriers.thickness + 1.5)
        x, y = np.rint(np.where(carriers.vertical, [across, along], [along, across])).astype(np.intp)
        inside = (x >= 0) & (x < page.shape[1]) & (y >= 0) & (y < page.shape[0])
        return np.where(inside, page[y * inside, x * inside], np.nan)

    before, after = grey(-1) - grey(0), grey(1) - grey(0)
    clear = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) >= FAINTEST)
    return np.asarray((clear.sum(axis=0) >= 2) & (carriers.thickness >= _LEAST_THICKNESS))


def holding(boxes: Boxes, carriers: Carriers) -> Mask:
    """Return which boxes have the middle of a carrier in them."""
    x, y = carriers.middles()
    order = np.argsort(y)
    first, stop = np.searchsorted(y[order], [boxes.top, boxes.bottom])
    box = np.repeat(np.arange(len(boxes)), stop - first)
    across = x[order][first[box] + ranks(stop - first)]
    return (
        np.bincount(box[(across >= boxes.left[box]) & (across < boxes.right[box])], minlength=len(boxes)) > 0
    )


@dataclass(frozen=True)
class TextCarriers:
    """The carriers of a page's live text, and the occurrences of glyphs that they belong to."""

    carriers: Carriers  # on the page
    origins: Floats  # of each carrier's glyph: its x if the carrier is vertical, and else its y
    occurrence: Ints  # of each carrier
    rank: Ints  # of each carrier within its glyph
    sense: Floats  # see `placed`
    leader: Ints  # for each occurrence, the one whose variant it takes: usually itself
    steps: Floats  # (occurrences, MOST_CARRIERS), in units; 0 where the glyph has no such carrier
    limits: Floats  # the same shape: how far an edge may move

    def displacements(self, edits: Edits, strength: float) -> Ints:
        """Return how far each edge of each occurrence moves, in units: see `glyph.moved`."""
        # A carrier that nobody sees moves too, alike for everyone, so that no clean outline is left.
        moves = np.empty((*self.steps.shape, 2))
        moves[:] = SHIFT * (-1.0) ** np.arange(MOST_CARRIERS)[:, None]
        own = Edits(edits.shift * self.sense, edits.weight)
        moves[self.occurrence, self.rank] = np.column_stack([own.low, own.high])
        moves = moves * strength * self.steps[..., None]
        # The change of thickness is rounded as a whole, since it may be only a unit or two.
        low = np.rint(moves[..., 0])
        units = np.stack([low, low + np.rint(moves[..., 1] - moves[..., 0])], axis=-1)
        limits = np.rint(self.limits[..., None])
        units = np.clip(units, -limits, limits)
        return np.asarray(units.astype(np.int8).reshape(len(units), -1)[self.leader])


def place_glyphs(
    glyphs: Sequence[Glyph], which: Ints, maps: Floats, origins: Floats, painted: Mask, page: Grey
) -> TextCarriers:
    """Return the carriers that show on `page`, given each occurrence's glyph, affine map and exact origin."""
    table = Carriers.join(*(glyph.carriers for glyph in glyphs))
    counts = np.array([len(glyph.carriers) for glyph in glyphs])
    steps, limits = np.zeros((2, len(glyphs), MOST_CARRIERS))
    cells = np.repeat(np.arange(len(glyphs)), counts), ranks(counts)
    steps[cells], limits[cells] = table.step, np.minimum(_LARGEST_MOVE * table.thickness, 127)
    leader = _leaders(which, maps, painted)
    each = counts[which] * (painted & (leader == np.arange(len(which))))
    occurrence, rank = np.repeat(np.arange(len(which)), each), ranks(each)
    rows = (np.cumsum(counts) - counts)[which[occurrence]] + rank
    carriers, sense = placed(table.take(rows), maps[occurrence])
    kept = showing(carriers, page)
    carriers, occurrence = carriers.take(kept), occurrence[kept]
    across = origins[occurrence, (~carriers.vertical).astype(np.intp)]
    return TextCarriers(
        carriers, across, occurrence, rank[kept], sense[kept], leader, steps[which], limits[which]
    )


def _leaders(which: Ints, maps: Floats, painted: Mask) -> Ints:
    """Glyphs that are drawn over each other must move together, or each would hide the other's edits."""
    leader, drawn = np.arange(len(which)), np.flatnonzero(painted)
    size = np.sqrt(np.abs(np.linalg.det(maps[drawn, :, :2]))) + 1e-12
    places = maps[drawn, :, 2] / (_SAME_PLACE * size[:, None])
    kind = which[drawn] * 4096 + np.rint(64 * np.log2(size)).astype(np.int64)
    # Two points that are within half a cell of each other share a cell in one of these four grids.
    for offset in ((0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)):
        column, row = np.floor(places + offset).astype(np.int64).T
        _, first, group = np.unique(
            (kind << 40) + (row << 20) + column, return_index=True, return_inverse=True
        )
        leader[drawn] = np.minimum(leader[drawn], leader[drawn[first[group]]])
    return np.asarray(leader[leader])
