"""The outline of a glyph, in thousandths of an em with y upward."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask

EM = 1000  # units
MOVE, LINE, CURVE = 0, 1, 3  # the kinds of segment; a curve is cubic
PIECES = 6  # straight pieces that stand for one segment
_FARTHEST = 16_000  # units from the origin: the difference of two coordinates must fit in 16 bits

Segment = Sequence[tuple[float, float]]  # the end of a line, or the two handles and the end of a curve

_T = np.linspace(0, 1, PIECES + 1)[:, None]
_BERNSTEIN = np.hstack([(1 - _T) ** 3, 3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])


@dataclass(frozen=True)
class Outline:
    """Closed contours, filled by the nonzero rule. A contour's last point repeats its first."""

    kinds: Ints  # of each segment
    points: Ints  # (count, 2): one for each move or line, and three for each curve

    @classmethod
    def of(cls, contours: Iterable[Sequence[Segment]]) -> Outline:
        """Round contours to whole units and close them. The first segment of each is its start."""
        kinds: list[int] = []
        points: list[tuple[int, int]] = []
        for contour in contours:
            rounded = [[(round(x), round(y)) for x, y in segment] for segment in contour]
            kept = rounded[:1]
            for segment in [*rounded[1:], *rounded[:1]]:
                if set(segment) != {kept[-1][-1]}:
                    kept.append(segment)
            if len(kept) > 1:
                kinds += [MOVE, *map(len, kept[1:])]
                points += [point for segment in kept for point in segment]
        array = np.array(points, np.int64).reshape(-1, 2)
        if np.abs(array).max(initial=0) > _FARTHEST:
            raise ValueError("a glyph is many times larger than its font's size")
        return cls(np.array(kinds, np.uint8), array.astype(np.int16))

    @property
    def ends(self) -> Ints:
        """The index of each segment's last point."""
        return np.cumsum(np.maximum(self.kinds, 1), dtype=np.intp) - 1

    @property
    def box(self) -> tuple[int, ...]:
        """Left, bottom, right and top around all points, or zeros if there are none."""
        if not len(self.points):
            return 0, 0, 0, 0
        return *self.points.min(axis=0).tolist(), *self.points.max(axis=0).tolist()

    def nodes(self) -> Ints:
        """Return, for each point, the point on the contour that it moves with, so that curves stay smooth."""
        ends, node = self.ends, np.arange(len(self.points))
        starts, curves = ends[self.kinds == MOVE], ends[self.kinds == CURVE]
        node[np.r_[starts[1:], len(node)] - 1] = starts
        node[curves - 2], node[curves - 1] = node[curves - 3], node[curves]
        return node

    def flattened(self) -> Floats:
        """Return each line and curve as a chain of points: (segments, PIECES + 1, 2)."""
        drawn = self.kinds != MOVE
        ends, curved = self.ends[drawn], self.kinds[drawn] == CURVE
        controls = self.points[np.maximum(ends[:, None] + np.arange(-3, 1), 0)].astype(float)
        lines = controls[:, 2:3] + _T * (controls[:, 3:] - controls[:, 2:3])
        return np.asarray(np.where(curved[:, None, None], _BERNSTEIN @ controls, lines))


def filled(chains: Floats, shape: tuple[int, int]) -> Mask:
    """Return the pixels whose centres are inside closed chains. Centres lie at whole coordinates."""
    chains = chains.round(6)  # so that two segments agree on the point that they share
    (x0, y0), (x1, y1) = chains[:, :-1].reshape(-1, 2).T, chains[:, 1:].reshape(-1, 2).T
    first = np.ceil(np.minimum(y0, y1)).astype(np.intp)
    counts = np.ceil(np.maximum(y0, y1)).astype(np.intp) - first
    piece = np.repeat(np.arange(len(counts)), counts)
    row = first[piece] + ranks(counts)
    rise = (y1 - y0)[piece]
    column = np.ceil(x0[piece] + (row - y0[piece]) / rise * (x1 - x0)[piece]).astype(np.intp)
    crossings = np.bincount(row * shape[1] + column, np.sign(rise), shape[0] * shape[1])
    return np.asarray(np.cumsum(crossings.reshape(shape), axis=1) != 0)


def ranks(counts: Ints) -> Ints:
    """Return 0 up to each count, one run after the other: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.asarray(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))
