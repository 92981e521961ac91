"""Read the published scheme from a capture whose geometry is known."""

from __future__ import annotations

import cv2
import numpy as np

from benchmarks.paper.channels import Capture, registered
from benchmarks.paper.thickness import margins
from coremark_core import Parameters
from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.blind.picture import flatten
from coremark_core.layout.binarize import binarize, measure_light
from coremark_core.published.slots import Slots, find_slots

SURE = 0.2  # of the threshold: a larger margin counts no more, so that one character cannot outvote many
DRIFT = 0.15  # of the threshold: how far the baseline's mean moves when some of its cores are other strokes


def in_order(capture: Capture, shape: tuple[int, ...], parameters: Parameters, count: int) -> Mask:
    """As published: binarise, segment, and take the bits in order. The page has been put square."""
    return _padded(find_slots(binarize(registered(capture, shape)), parameters).bits(), count)


def positions_given(capture: Capture, slots: Slots, count: int) -> Mask:
    """The reader is told where each core lies and which way it runs, and measures its thickness."""
    page = registered(capture, slots.layout.shape)
    middle = np.array(page.shape[::-1]) / 2
    detail = np.linalg.norm(np.diff(capture.project(np.array([middle, middle + 1])), axis=0)) / np.sqrt(2)
    return votes(cv2.bitwise_not(flatten(page, measure_light(page))), slots, count, float(detail)) >= 0


def votes(darkness: Grey, slots: Slots, count: int, detail: float, weight: Floats | None = None) -> Floats:
    """Return a soft value for each bit, positive for thin. `weight` is each character's say."""
    held = (slots.slot >= 0) & (slots.slot < count)
    if not held.any() or not slots.thickness_threshold:
        return np.zeros(count)
    margin = margins(darkness, slots, held, detail)[held] / slots.thickness_threshold
    vote = np.clip((margin - _gap(margin)) / SURE, -1, 1)
    return np.bincount(slots.slot[held], vote if weight is None else vote * weight[held], count)


def _gap(margin: Floats) -> float:
    """Return the middle of the gap between thin and thick cores. Encrypted bits make both common."""
    shifts = np.clip(np.linspace(-DRIFT, DRIFT, 41), *np.quantile(margin, [0.25, 0.75]))
    crowding = np.exp(-2 * ((margin[:, None] - shifts) / DRIFT) ** 2).mean(axis=0)
    return float(shifts[np.argmin(crowding + 0.05 * (shifts / DRIFT) ** 2)])


def _padded(bits: Mask, count: int) -> Mask:
    return np.r_[bits, np.zeros(count, bool)][:count]
