"""One recipient's copy of an analysed page."""

from __future__ import annotations

import numpy as np

from coremark_core.cores.edits import blend_edges, flip_edges
from coremark_core.cores.moves import Moves
from coremark_core.keys import Key, Recipient, fingerprint
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.message import slot_bits


def mark_moves(analysis: PageAnalysis, key: Key, recipient: Recipient, strength: float = 1.0) -> Moves:
    """Return the pixels that differ in this recipient's copy.

    One edge of each carrier moves by one step, and that holds two independent bits. Whether the
    stroke gets thicker or thinner spells the mark id. Which way its centre moves is the fingerprint.
    """
    thicker = slot_bits(key, recipient.mark_id)[analysis.slots]
    forward = fingerprint(key, analysis.page_id, recipient, len(analysis.carriers))
    side = np.where(thicker == forward, 1, -1)
    growth = np.where(thicker, strength, -strength) * analysis.carriers.step
    if analysis.bilevel:
        return flip_edges(
            analysis.pixels, analysis.shape[1], analysis.strokes, analysis.contours, side, growth
        )
    return blend_edges(analysis.pixels, analysis.strokes, analysis.contours, side, growth)
