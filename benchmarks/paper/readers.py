"""Read the published scheme from a capture whose geometry is known."""

from __future__ import annotations

import cv2
import numpy as np

from benchmarks.paper.channels import Capture, registered
from benchmarks.paper.thickness import gap, margins
from coremark_core import Parameters
from coremark_core.arrays import Mask
from coremark_core.blind.picture import flatten
from coremark_core.layout.binarize import binarize, measure_light
from coremark_core.published.slots import Slots, find_slots

SURE = 0.2  # of the threshold: a larger margin counts no more, so that one character cannot outvote many


def in_order(capture: Capture, shape: tuple[int, ...], parameters: Parameters, count: int) -> Mask:
    """As published: binarise, segment, and take the bits in order. The page has been put square."""
    return _padded(find_slots(binarize(registered(capture, shape)), parameters).bits(), count)


def positions_given(capture: Capture, slots: Slots, count: int) -> Mask:
    """The reader is told where each core lies and which way it runs, and measures its thickness."""
    page = registered(capture, slots.layout.shape)
    middle = np.array(page.shape[::-1]) / 2
    detail = np.linalg.norm(np.diff(capture.project(np.array([middle, middle + 1])), axis=0)) / np.sqrt(2)
    darkness = cv2.bitwise_not(flatten(page, measure_light(page)))
    held = (slots.slot >= 0) & (slots.slot < count)
    margin = margins(darkness, slots, [(slots.cores, held)], float(detail))[0, held]
    votes = np.clip(np.nan_to_num(margin - gap(margin)) / SURE, -1, 1)
    return np.bincount(slots.slot[held], votes, count) >= 0


def _padded(bits: Mask, count: int) -> Mask:
    return np.r_[bits, np.zeros(count, bool)][:count]
