"""Someone who knows the method, but not the message, changes cores at random."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from coremark_core import Parameters
from coremark_core.arrays import Grey
from coremark_core.published.core_edits import Goal, edited
from coremark_core.published.scheme import cut_out
from coremark_core.published.slots import find_slots

MOST_PIXELS = 3  # the whole distance between a thin core and a thick one at β = 1


def tampered(page: Grey, share: float, rng: Generator) -> Grey:
    """Make the cores of `share` of the characters thicker or thinner, by one to three pixels."""
    page, slots = page.copy(), find_slots(page, Parameters())
    thickness = slots.cores.thickness
    for character in np.flatnonzero((rng.random(len(thickness)) < share) & (thickness > 0)):
        change = int(rng.choice([-1, 1]) * rng.integers(1, MOST_PIXELS + 1))
        goal = Goal(change < 0, max(thickness[character] + change, 1), 0, slots.tolerance)
        window, glyph, free = cut_out(page, slots.layout, character, MOST_PIXELS + 1)
        if ways := edited(glyph, free, goal):
            window[glyph], window[ways[0]] = 255, 0
    return page
