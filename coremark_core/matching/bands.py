"""Digests of a page's bands: the runs of rows between blank ones, which as a rule are its lines.

The letters of a mail merge have most of their bands in common, pixel for pixel. Whatever is found in one such
band holds for all, so a traced letter is compared with one of them and not with thousands.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask

BAND = np.dtype([("digest", "<u8"), ("top", "<f4"), ("bottom", "<f4")])  # in the picture's square pixels
KEPT_PAGES = 2  # of those that share a band; the second stands in if the first is found only in part


def page_bands(levels: Grey, factors: tuple[int, int], aspect: float) -> bytes:
    """Return the stored bands of a reference's picture. In `levels`, which is as it is stored, paper is 0."""
    edges = np.flatnonzero(np.diff(levels.max(1) > 0, prepend=False, append=False)).reshape(-1, 2)
    bands = np.empty(len(edges), BAND)
    for row, (top, bottom) in enumerate(edges):
        inked = np.flatnonzero(levels[top:bottom].max(0))
        band = np.ascontiguousarray(levels[top:bottom, inked[0] : inked[-1] + 1])
        digest = hashlib.sha256(repr((band.shape, factors)).encode())
        digest.update(band.data)
        bands[row] = int.from_bytes(digest.digest()[:8]), top * aspect, bottom * aspect
    return bands.tobytes()


def worth_comparing(ours: bytes, theirs: Sequence[bytes], page: Ints, y: Floats) -> Mask:
    """Tell which places on other pages lie neither in one of our own bands nor in one that is kept elsewhere.

    A band that our unmarked page has too can bear nobody's strokes. `theirs` has the bands of each `page`.
    """
    listed = [np.frombuffer(each, BAND) for each in theirs]
    bands = np.concatenate([np.zeros(0, BAND), *listed])
    if not len(bands):
        return np.ones(len(page), bool)
    owner = np.repeat(np.arange(len(listed)), [len(each) for each in listed])
    span = float(max(bands["bottom"].max(), y.max(initial=0))) + 1  # the pages are laid end to end
    band = np.searchsorted(owner * span + bands["top"], page * span + y, side="right") - 1
    inside = (band >= 0) & (owner[band] == page) & (y < bands["bottom"][band])
    return np.asarray(
        ~(inside & _repeated(bands["digest"], owner, np.frombuffer(ours, BAND)["digest"])[band])
    )


def _repeated(digests: Ints, owner: Ints, ours: Ints) -> Mask:
    """Return which bands are ours, or stand on `KEPT_PAGES` earlier pages."""
    order = np.lexsort((owner, digests))
    new_digest = np.r_[True, digests[order][1:] != digests[order][:-1]]
    pages = np.cumsum(new_digest | np.r_[True, np.diff(owner[order]) != 0])
    rank = np.empty(len(order), np.int64)
    rank[order] = pages - np.maximum.accumulate(np.where(new_digest, pages, 0))
    return np.asarray((rank >= KEPT_PAGES) | np.isin(digests, ours))
