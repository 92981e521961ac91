"""Tell how much of a frame's text another frame lacks, whatever has moved between them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from coremark_core.arrays import Grey, Mask

WORKING_PIXELS = 960  # the longer side; the words of small type still differ at this size
BLOCK = 16  # working pixels: a word or two
_LEAST_GRADIENT = 2.0  # grey levels a pixel, across and down; type has more, and faces and walls have less
_SAME_CORRELATION = 0.6  # of a block's gradients; other words on the same baseline reach about 0.3
_CORNERS = 150
_LEAST_CORNERS = 12

_Plane = NDArray[Any]


class Sketch:
    """A frame at the working size, with the blocks in which it has fine detail such as text."""

    def __init__(self, grey: Grey) -> None:
        factor = max(-(-max(grey.shape) // WORKING_PIXELS), 1)  # a whole factor is many times faster
        rows, columns = (max(side // (factor * BLOCK), 1) for side in grey.shape)
        whole = grey[: rows * factor * BLOCK, : columns * factor * BLOCK]
        small = cv2.resize(whole, (columns * BLOCK, rows * BLOCK), interpolation=cv2.INTER_AREA)
        self.small = cv2.GaussianBlur(small, (3, 3), 0)
        self.gradients = _gradients(self.small)
        self.energies = [_block_means(each * each) for each in self.gradients]
        self.detailed: Mask = np.minimum(*self.energies) > _LEAST_GRADIENT**2

    @cached_property
    def edges(self) -> _Plane:
        """The strength of the edges, which the shift between two frames is found from."""
        return cv2.pyrDown(np.abs(self.gradients[0]))

    def changed_from(self, other: Sketch) -> Mask:
        """Return the detailed blocks that show something else in the same place of `other`."""
        return self._unlike(other.gradients)

    def missing_from(self, other: Sketch) -> Mask:
        """Return the detailed blocks that `other` shows neither in place, nor scrolled or shaken."""
        changed = self.changed_from(other)
        motion = self._motion(other, changed)
        if motion is None:
            return changed
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        moved = cv2.warpPerspective(other.small, motion, self.small.shape[::-1], flags=flags)
        return changed & self._unlike(_gradients(moved))

    def _unlike(self, gradients: list[_Plane]) -> Mask:
        alike = np.ones_like(self.detailed)
        for own, energy, theirs in zip(self.gradients, self.energies, gradients, strict=True):
            scale = np.sqrt(energy * _block_means(theirs * theirs))
            alike &= _block_means(own * theirs) > _SAME_CORRELATION * scale
        return self.detailed & ~alike

    def _motion(self, other: Sketch, changed: Mask) -> _Plane | None:
        """Return the homography that takes the changed part to `other`, if there is one."""
        if changed.sum() < 2:
            return None
        mask = cv2.resize(changed.astype(np.uint8), self.small.shape[::-1], interpolation=cv2.INTER_NEAREST)
        corners = cv2.goodFeaturesToTrack(self.small, _CORNERS, 0.05, BLOCK, mask=mask)
        if corners is None or len(corners) < _LEAST_CORNERS:
            return None
        shift, _ = cv2.phaseCorrelate(self.edges * mask[::2, ::2], other.edges * mask[::2, ::2])
        guess = corners + 2 * np.array(shift, np.float32)
        tracked, found, _ = cv2.calcOpticalFlowPyrLK(
            self.small, other.small, corners, guess, maxLevel=2, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
        )
        kept = found.ravel() > 0
        if kept.sum() < _LEAST_CORNERS:
            return None
        return cv2.findHomography(corners[kept], tracked[kept], cv2.RANSAC, 1.0, maxIters=300)[0]


def _gradients(small: Grey) -> list[_Plane]:
    return [cv2.Sobel(small, cv2.CV_32F, across, 1 - across, scale=1 / 8) for across in (1, 0)]


def _block_means(plane: _Plane) -> _Plane:
    size = plane.shape[1] // BLOCK, plane.shape[0] // BLOCK
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
