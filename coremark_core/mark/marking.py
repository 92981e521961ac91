"""One recipient's copy of an analysed page."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask
from coremark_core.cores.edits import blend_edges, flip_edges, shared_pixels
from coremark_core.cores.moves import Moves
from coremark_core.keys import Key, Recipient, fingerprint
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.message import slot_bits
from coremark_core.mark.weight import carrier_weights

SHIFT = 0.5  # steps by which a carrier's centre moves


@dataclass(frozen=True)
class Edits(Columns):
    """The two amounts by which one copy changes each carrier, in that carrier's steps at strength 1."""

    shift: Floats  # of its centre, right or down: the fingerprint
    weight: Floats  # added to its thickness: the mark id

    @property
    def low(self) -> Floats:
        """How far the left edge moves right, or the top edge down."""
        return np.asarray(self.shift - self.weight / 2)

    @property
    def high(self) -> Floats:
        """How far the right edge moves right, or the bottom edge down."""
        return np.asarray(self.shift + self.weight / 2)


def carrier_edits(
    key: Key, page_id: str, slots: Ints, recipient: Recipient, weights: Floats | float = 1.0
) -> Edits:
    """Return the edit of each carrier of a page, given their slots and the mark id's weight on each."""
    shift = np.where(fingerprint(key, page_id, recipient, len(slots)), SHIFT, -SHIFT)
    return Edits(shift, np.where(slot_bits(key, recipient.mark_id), 1.0, -1.0)[slots] * weights)


def mark_moves(analysis: PageAnalysis, key: Key, recipient: Recipient, strength: float = 1.0) -> Moves:
    """Return the pixels that differ in this recipient's copy."""
    edits = carrier_edits(key, analysis.page_id, analysis.slots, recipient, carrier_weights(analysis))
    return edit_moves(analysis, edits, strength)


def edit_moves(analysis: PageAnalysis, edits: Edits, strength: float = 1.0) -> Moves:
    """Return the pixels that these edits change."""
    growth = _growth(analysis, edits, strength)
    if analysis.bilevel:
        return flip_edges(analysis.pixels, analysis.shape[1], analysis.strokes, analysis.contours, growth)
    return blend_edges(analysis.pixels, analysis.strokes, analysis.contours, growth)


@dataclass(frozen=True)
class CopyForms:
    """One copy of a grey page, carrier by carrier.

    A carrier takes one of four forms: shifted either way, and lighter or heavier. So what a codec makes of a
    carrier's form in one copy serves for all copies with the same `marking`.
    """

    analysis: PageAnalysis
    edits: Edits
    strength: float

    @property
    def forms(self) -> Ints:
        """Each carrier's form, from 0 to 3."""
        return np.asarray(2 * (self.edits.shift > 0) + (self.edits.weight > 0))

    @property
    def marking(self) -> Hashable:
        """What the forms themselves depend on."""
        return self.analysis.page_id, self.strength, np.abs([self.edits.shift, self.edits.weight]).tobytes()

    def shared_pixels(self) -> Ints:
        """Return the pixels that two carriers may move. The later carrier's move counts, if it has one."""
        page, edits = self.analysis, Edits(np.abs(self.edits.shift), np.abs(self.edits.weight))
        return shared_pixels(
            page.shape, page.strokes, page.contours, _growth(page, edits, self.strength)[:, 1]
        )

    def moves(self, chosen: Mask) -> tuple[Moves, Ints]:
        """Return the moves of the chosen carriers, and for every carrier where its own moves end."""
        page, ends = self.analysis, np.empty(len(chosen), np.int64)
        growth = _growth(page, self.edits, self.strength) * chosen[:, None]
        return blend_edges(page.pixels, page.strokes, page.contours, growth, ends), ends


def _growth(analysis: PageAnalysis, edits: Edits, strength: float) -> Floats:
    return np.asarray(np.column_stack([-edits.low, edits.high]) * strength * analysis.carriers.step[:, None])
