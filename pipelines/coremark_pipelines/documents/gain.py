"""How much stronger a mark must be to survive the lossy encoding of its own copy."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from coremark_core.arrays import Grey, Ints

RoundTrip = Callable[[Grey], Grey]  # encode and decode

MAX_GAIN = 2.0  # beyond this the edits that do survive begin to show
_TILE = 128  # pixels; a multiple of every codec's block, so that a tile keeps the page's block grid
_TILES = 4
_SHIFT = 0.35  # pixels: the step on body text at 200 to 300 dpi, where lossy scans are common
_EDGE_SHARE = 0.3  # of the steepest slope: the rest is paper grain, which is never moved
_STROKE = (16, 4)  # pixels along and across: an edit covers one edge of one stroke


def encoding_gain(grey: Grey, trial: Callable[[Grey, Ints], Ints]) -> float:
    """Return 1 over the share of a trial edit that is left after encoding, from 1 to MAX_GAIN.

    Quantisation rounds a small change back to the source's own coefficients, so how much is lost
    depends on the page's contrast as much as on the codec's settings. Hence a trial, not a table.
    `trial` takes some pixels and what to add to them, and returns what is left of that.
    """
    sample = _busiest_tiles(grey)
    if sample is None:
        return 1.0
    slope = np.diff(sample.astype(np.float32), axis=1, append=sample[:, -1:])
    rows, columns = np.indices(sample.shape)
    chosen = (rows // _STROKE[0] * 5 + columns // _STROKE[1]) % 3 == 0
    edit = np.rint(_SHIFT * slope * (chosen & (abs(slope) > _EDGE_SHARE * abs(slope).max())))
    if not edit.any():
        return 1.0
    left = trial(sample, edit.astype(np.int16)).astype(np.float64)
    kept = float((left * edit).sum() / np.square(edit, dtype=np.float64).sum())
    return round(1 / min(max(kept, 1 / MAX_GAIN), 1.0), 2)


def left_by(round_trip: RoundTrip, grey: Grey, edit: Ints) -> Ints:
    """Return what is left of an edit when the whole picture is encoded again."""
    return round_trip((grey + edit).astype(np.uint8)).astype(np.int16) - round_trip(grey)


def _busiest_tiles(grey: Grey) -> Grey | None:
    """Return the tiles with the most horizontal contrast, side by side."""
    down, across = (side // _TILE for side in grey.shape)
    if not down or not across:
        return None
    rows = grey[: down * _TILE : _TILE // 8, : across * _TILE]
    contrast = cv2.absdiff(rows, np.roll(rows, 1, axis=1)).reshape(down, 8, across, _TILE).sum((1, 3))
    tops, lefts = np.divmod(np.argsort(-contrast.astype(np.int64), axis=None, kind="stable")[:_TILES], across)
    corners = zip(tops * _TILE, lefts * _TILE, strict=True)
    return np.hstack([grey[top : top + _TILE, left : left + _TILE] for top, left in corners])
