"""Decide whether another page bears the very strokes that prove a recipient on ours.

The other page is measured as if it were a suspect. It is cleared only if that rules out a fingerprint
strong enough to explain the real suspect. A measurement that is too poor to tell clears nothing.
"""

from __future__ import annotations

from enum import Enum

import numpy as np

from coremark_core.arrays import Floats, Mask

MOST_SHIFT = 2.5  # edits; larger shifts are outliers, and are cut to this
NOISIEST = 1.4  # edits of noise a carrier. Up to here a reference shows at least 0.6 of a fingerprint.
EXPLAINING_SHARE = 0.6  # of the fingerprint's strength on the suspect; a page with less is not its origin
DOUBT_Z = 3.5  # standard errors that are added to the strength on the other page
CLEARER = 2.0  # times the z of a legible reference; the page itself, and so any capture, has less
BEARING_Z = 5.0  # from here a fingerprint is certainly there, however faint
UNMOVED = 0.02  # edits; a strength below this means that the strokes are those of the unmarked page
FEWEST_CARRIERS = 8  # from which noise can be estimated
NEIGHBOURS = 25  # carriers over which the suspect's agreement with the fingerprint is averaged

FEWEST_TWICE_MARKED = 60  # carriers, in which a second fingerprint can be told from noise
FULL_STRENGTH = 0.5  # edits; one copy keeps more of its fingerprint through any channel that leaves it clean
SECOND_MOVES = np.arange(0.7, 1.4, 0.05)  # that are tried for a second fingerprint, as shares of the first
SECOND_SHARE = 0.6  # of the variance; in more noise, a fax's coarse pixels would pass for one too
OUTLIER, MOST_OUTLIERS = 3.0, 0.03  # times the first fingerprint, and their share in a clear capture
MOST_CORRELATION = 0.3  # between neighbouring carriers
SECOND_ODDS = 9.0  # the natural logarithm of how much likelier two peaks must be than one
SECOND_GAIN = 0.02  # and the same for each carrier, since no real noise is quite normal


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


def has_second_fingerprint(shift: Floats, bits: Mask) -> bool:
    """Tell whether strokes that bear a fingerprint were moved once more, each by about as much.

    Along the first fingerprint they then lie either twice as far, or not at all, and independently of their
    neighbours. Noise has one peak, and a splice of marked and unmarked text has long runs of each kind.
    """
    if len(shift) < FEWEST_TWICE_MARKED:
        return False
    along = shift * np.where(bits, 1, -1)
    strength = float(np.clip(along, *np.quantile(along, [0.05, 0.95])).mean())
    if strength < FULL_STRENGTH:  # as in a blend of several copies
        return False
    rest = np.clip(along / strength - 1, -OUTLIER, OUTLIER)
    if np.mean(abs(rest) == OUTLIER) > MOST_OUTLIERS:
        return False
    rest -= rest.mean()
    variance = float(rest @ rest) / len(rest) + 1e-9
    explained = SECOND_MOVES**2 / variance
    moves = SECOND_MOVES[(explained >= SECOND_SHARE) & (explained < 0.98), None]
    if not len(moves) or rest[1:] @ rest[:-1] > MOST_CORRELATION * (rest @ rest):
        return False
    noise = variance - moves**2
    two_peaks = np.logaddexp(-((rest - moves) ** 2) / (2 * noise), -((rest + moves) ** 2) / (2 * noise))
    gain = (two_peaks - np.log(2) + np.log(variance / noise) / 2).sum(1) + len(rest) / 2
    return bool(gain.max() >= max(SECOND_ODDS, SECOND_GAIN * len(rest)))
