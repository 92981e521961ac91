"""Copies in a format that can encode only what has changed, and that can add changes up."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask, kernel
from coremark_core.cores.edits import moves_on
from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.pixel_edits import checked

if TYPE_CHECKING:
    from coremark_core.mark.marking import CopyForms

_LANES = 0x0001000100010001  # a one in each of four lanes of 16 bits
_AHEAD = 512  # moves; their pixels fit in the nearest cache


class Patcher(Protocol):
    """A codec's way to encode only what has changed, for samples of 8 bits in one channel or in four."""

    @property
    def is_able(self) -> bool:
        """Whether it can do that for this page."""

    def transformed(self, y: Ints, x: Ints, amounts: Samples, ends: Ints) -> Any:
        """Return what amounts that are added to some stored pixels come to, for groups that end at `ends`."""

    def patched(self, chosen: Iterable[tuple[Any, Mask]]) -> bytes:
        """Return the page with the groups that each mask chooses from what `transformed` has returned."""

    def trial(self, grey: Grey, edit: Ints) -> Ints:
        """Return what patching would leave of an edit to some grey pixels."""


class _Batch(NamedTuple):
    """The forms of carriers that one copy was the first to need."""

    forms: Ints  # for every carrier; -1 if its form was known
    transformed: Any
    shared: Moves  # left out of the transform, because another carrier may move the same pixels
    carriers: Ints  # of those moves


class Patching:
    """Makes the copies of one page. Each form of a carrier is transformed once, however many copies have it.

    A copy's bytes do not depend on the copies that were made before it.
    """

    def __init__(self, patcher: Patcher, samples: Samples, geometry: Geometry) -> None:
        self._patcher, self._geometry = patcher, geometry
        self._pixels = geometry.upright_view(samples if samples.ndim == 2 else samples.view("<u4")[..., 0])
        self._marking: Hashable = None
        self._batches: list[_Batch] = []

    def encode(self, moves: Moves) -> bytes:
        """Return the page with any moves made."""
        return self._patcher.patched([self._as_one_group(moves)])

    def encode_forms(self, copy: CopyForms, notice: Moves | None) -> bytes:
        """Return a copy, with the moves that print its notice."""
        if copy.marking != self._marking:
            self._marking, self._shared_pixels, self._batches = copy.marking, copy.shared_pixels(), []
        forms = copy.forms
        missing = np.all([forms >= 0, *(each.forms != forms for each in self._batches)], axis=0)
        if missing.any() or not self._batches:
            moves, ends = copy.moves(missing)
            amounts = _differences(self._pixels, moves)
            amounts[shared := moves_on(self._shared_pixels, moves.y, moves.x)] = 0
            transformed = self._patcher.transformed(*self._stored_at(moves), amounts, ends)
            carriers = np.searchsorted(ends, shared, "right")
            self._batches.append(
                _Batch(np.where(missing, forms, -1), transformed, moves.take(shared), carriers)
            )
        carriers = np.concatenate([each.carriers for each in self._batches])
        used = np.concatenate([(each.forms == forms)[each.carriers] for each in self._batches])
        in_order = np.flatnonzero(used)[np.argsort(carriers[used], kind="stable")]
        rest = Moves.join(*(each.shared for each in self._batches)).take(in_order)
        chosen = [(each.transformed, each.forms == forms) for each in self._batches]
        return self._patcher.patched(
            [*chosen, self._as_one_group(rest if notice is None else Moves.join(rest, notice))]
        )

    def _as_one_group(self, moves: Moves) -> tuple[Any, Mask]:
        amounts, ends = _differences(self._pixels, moves), np.array([len(moves)])
        return self._patcher.transformed(*self._stored_at(moves), amounts, ends), np.ones(1, np.bool_)

    def _stored_at(self, moves: Moves) -> tuple[Ints, Ints]:
        return self._geometry.stored_at(moves.y, moves.x, self._pixels.shape)


def _differences(pixels: Samples, moves: Moves) -> Samples:
    """Return what each move adds to its pixel, (moves, 4). A pixel is one byte, or four in one number."""
    found = np.empty(len(moves), "<u8")
    _subtract(checked(pixels, moves), moves.y, moves.x, moves.from_y, moves.from_x, found)
    return found.view("<i2").reshape(-1, 4)


@kernel
def _spread(pixel: int) -> int:
    """Give each of four bytes 16 bits, so that one multiplication blends them all."""
    wide = (np.int64(pixel) | np.int64(pixel) << 16) & 0x0000FFFF0000FFFF
    return int((wide | wide << 8) & 255 * _LANES)


@kernel
def _subtract(pixels: Samples, y: Ints, x: Ints, from_y: Floats, from_x: Floats, found: Ints) -> None:
    """Go backwards, because only the last move of a pixel that is named twice counts."""
    last_y, last_x = pixels.shape[0] - 1, pixels.shape[1] - 1
    seen = np.zeros((last_y // 8 + 1, last_x // 8 + 1), np.int64)  # a bit for each pixel of a tile
    for step in range(len(y)):
        move = np.uint64(len(y) - 1 - step)
        if step % _AHEAD == 0:  # a short loop lets the processor fetch many pixels from memory at once
            for later in range(max(len(y) - step - _AHEAD, 0), len(y) - step, 2):
                found[later] = pixels[np.uint64(y[later]), np.uint64(x[later])]
        row, column = int(from_y[move] * np.float32(256)), int(from_x[move] * np.float32(256))
        top, down, left, right = row >> 8, row & 255, column >> 8, column & 255
        near = pixels[np.uint64(min(top, last_y)), np.uint64(min(left, last_x))]
        far = pixels[np.uint64(min(top + (down > 0), last_y)), np.uint64(min(left + (right > 0), last_x))]
        blended = _spread(near) * (256 - down - right) + _spread(far) * (down + right) + 128 * _LANES
        signs = _LANES << 15  # keep a lane from borrowing from the next
        own = _spread(pixels[np.uint64(y[move]), np.uint64(x[move])])
        tile, bit = (np.uint64(y[move] >> 3), np.uint64(x[move] >> 3)), 1 << (y[move] & 7) * 8 + (x[move] & 7)
        found[move] = 0 if seen[tile] & bit else ((blended >> 8 & 255 * _LANES | signs) - own) ^ signs
        seen[tile] |= bit
