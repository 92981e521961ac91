"""Decide whether another page bears the very strokes that prove a recipient on ours.

The other page is measured as if it were a suspect. It is cleared only if that rules out a fingerprint
strong enough to explain the real suspect. A measurement that is too poor to tell clears nothing.
"""

from __future__ import annotations

from enum import Enum

import numpy as np

from coremark_core.arrays import Floats

MOST_SHIFT = 2.5  # edits; larger shifts are outliers, and are cut to this
NOISIEST = 1.4  # edits of noise a carrier. Up to here a reference shows at least 0.6 of a fingerprint.
EXPLAINING_SHARE = 0.6  # of the fingerprint's strength on the suspect; a page with less is not its origin
DOUBT_Z = 3.5  # standard errors that are added to the strength on the other page
CLEARER = 2.0  # times the z of a legible reference; the page itself, and so any capture, has less
BEARING_Z = 5.0  # from here a fingerprint is certainly there, however faint
UNMOVED = 0.02  # edits; a strength below this means that the strokes are those of the unmarked page
FEWEST_CARRIERS = 8  # from which noise can be estimated
NEIGHBOURS = 25  # carriers over which the suspect's agreement with the fingerprint is averaged


class Bearing(Enum):
    """What another page says about a recipient's fingerprint."""

    CLEAR = "clear"
    UNSURE = "unsure"
    BEARS = "bears"


def evidence_weights(shift: Floats, deviation: Floats) -> Floats:
    """Weigh each carrier by how well its neighbours on the suspect agree with the fingerprint.

    A short quotation on a page of unmarked text then counts as much on that page as it does on the suspect.
    `deviation` is each bit less its bias.
    """
    agreement = np.clip(shift, -MOST_SHIFT, MOST_SHIFT) * deviation
    sums = np.convolve(agreement, np.ones(NEIGHBOURS))[NEIGHBOURS // 2 :][: len(shift)]
    return np.asarray(np.maximum(sums - agreement, 0) + 1e-3)


def can_tell(theirs: Floats) -> bool:
    """Tell whether shifts on another page are many and clean enough to show any usual fingerprint."""
    if len(theirs) < FEWEST_CARRIERS:
        return False
    noise = np.std(np.clip(theirs, -MOST_SHIFT, MOST_SHIFT))
    return bool(noise <= NOISIEST and 2 * DOUBT_Z * noise / np.sqrt(len(theirs)) <= EXPLAINING_SHARE)


def bearing(theirs: Floats, suspect: Floats, deviation: Floats, weights: Floats, legible: bool) -> Bearing:
    """Compare the shifts of some carriers on another page with their shifts on the suspect.

    If the text is `legible` in the catalog's picture, then noise in `theirs` is in the page itself, as when
    the same words are set in another font. No capture shows a fingerprint more clearly than its page.
    """
    if len(theirs) < FEWEST_CARRIERS:
        return Bearing.UNSURE
    scale = weights @ abs(deviation)
    unit = max(float(np.median(suspect * np.sign(deviation))), 1.0)  # more, for a copy with a stronger mark
    theirs, suspect = (np.clip(each / unit, -MOST_SHIFT, MOST_SHIFT) for each in (theirs, suspect))
    terms = weights * deviation * theirs / scale
    strength, error = terms.sum(), np.linalg.norm(terms)
    plain = deviation * theirs
    if (
        strength > max(BEARING_Z * error, UNMOVED)
        or plain.sum() > BEARING_Z * np.linalg.norm(plain) + UNMOVED
    ):
        return Bearing.BEARS
    needed = max(EXPLAINING_SHARE * (weights * deviation) @ suspect / scale, UNMOVED)
    if np.std(theirs) <= NOISIEST and strength + DOUBT_Z * error <= needed:
        return Bearing.CLEAR
    ours = weights * deviation * suspect
    clearer = CLEARER * (strength / max(error, 1e-9) + DOUBT_Z) * np.linalg.norm(ours) <= ours.sum()
    return Bearing.CLEAR if legible and clearer else Bearing.UNSURE
