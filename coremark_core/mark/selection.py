"""Which strokes carry the mark, and how far each one's edge moves."""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Floats, Mask
from coremark_core.cores.find import length_threshold
from coremark_core.cores.strokes import Strokes
from coremark_core.layout.segment import Layout

INK_BUDGET = 0.06  # share of the text's ink that changes at strength 1
USUAL_STEP = 1 / 8  # of the stroke's thickness
LARGEST_STEP = 1 / 6  # where few strokes can be used, each moves a little further
MAX_STEP_PIXELS = 2.0
WHOLE_PIXEL_FROM = 0.75  # on a bilevel page a step this large is rounded, which keeps straight edges straight
BUDGET_SLACK = 1.15  # by which ties in length may overrun the budget before every step is cut
LEAST_LEVELS = 40.0  # grey levels by which a move must change an edge, to stand out of noise and JPEG
MAX_FAINT_STEP = 0.5  # pixels
THINNEST_BILEVEL = 1.5  # pixels: a hairline has nothing to give


def select_carriers(layout: Layout, strokes: Strokes, bilevel: bool) -> tuple[Mask, Floats, float]:
    """Return which strokes are carriers, every stroke's step in pixels, and the length threshold.

    Long cores survive best, so the shortest are left out (the paper's λ), and more of the short
    ones where the page would otherwise exceed its budget of changed ink.
    """
    ink = float((layout.rows.stop - layout.rows.start)[layout.row_character >= 0].sum())
    usable = strokes.thickness >= (THINNEST_BILEVEL if bilevel else 0)
    least = length_threshold(strokes.length[usable])
    usable &= strokes.length >= least
    area = float((strokes.length * strokes.thickness)[usable].sum())
    share = np.clip(INK_BUDGET * ink / max(area, 1), USUAL_STEP, LARGEST_STEP)
    step = np.minimum(share * strokes.thickness, MAX_STEP_PIXELS)
    if bilevel:
        whole = np.rint(step)
        step = np.where((step >= WHOLE_PIXEL_FROM) & (whole <= LARGEST_STEP * strokes.thickness), whole, step)
    longest_first = np.flatnonzero(usable)[np.argsort(-strokes.length[usable], kind="stable")]
    chosen = longest_first[np.cumsum((step * strokes.length)[longest_first]) <= INK_BUDGET * ink]
    if len(chosen):
        # Equal lengths stand or fall together, so that no part of the page is left bare.
        least = float(strokes.length[chosen[-1]])
        usable &= strokes.length >= least
        step = step * min(BUDGET_SLACK * INK_BUDGET * ink / (step * strokes.length)[usable].sum(), 1)
    return usable, step.astype(np.float32), least


def faint_step(strokes: Strokes, depth: Floats) -> Floats:
    """Return each stroke's least step on a grey page, given how much darker than the paper each one is.

    A pale hairline is a blur that is wider than its measured thickness, and the usual step would be lost.
    """
    step = min(LEAST_LEVELS / max(float(np.median(depth)), 1), MAX_FAINT_STEP)
    return np.minimum(step, strokes.thickness / 3).astype(np.float32)
