"""What recipients who compare their copies can make of their fingerprints."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Ints, Mask

ATTACKS = ("rarest", "commonest", "any")


def kept_copies(bits: Mask, attack: str, rng: Generator) -> Ints:
    """Return, for each carrier, the colluder whose form of it is kept.

    `bits` has a row for each colluder. `attack` is one of ATTACKS: they keep the form that fewest of them
    have, the form that most of them have, or that of any one of them. Chance breaks ties.
    """
    ones = bits.sum(axis=0)
    alike = np.where(bits, ones, len(bits) - ones)
    preference = {"rarest": -1, "commonest": 1, "any": 0}[attack] * alike
    return np.asarray(np.argmax(preference + rng.random(bits.shape), axis=0))


def merged_bits(bits: Mask, attack: str, rng: Generator) -> Mask:
    """Return the fingerprint of the copy that the colluders put together."""
    return np.asarray(bits[kept_copies(bits, attack, rng), np.arange(bits.shape[1])])
