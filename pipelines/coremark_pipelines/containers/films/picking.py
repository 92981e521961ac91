"""Pick the frames of a film that are worth tracing: the sharpest of each shot.

A shot is a run of frames that show the same text. It goes on while a pointer moves or the camera shakes,
and ends when other text appears or enough of it has scrolled into view.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import cv2
import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_pipelines.containers.films.comparing import Sketch
from coremark_pipelines.containers.films.frames import Frame

NEW_BLOCKS = 16  # about a line of text; a clock or a pointer changes fewer
NEW_SHARE = 0.3  # of a moving frame's detail; consecutive shots of a scrolled page then overlap widely
BURST_SHOTS = 60  # so many shots of a single moving frame may follow each other, as when pages are flipped
SHOTS_A_SECOND = 1.0  # after that, as in footage of a street
_NOISE_LEVELS = 12  # a frame whose pixels have changed by less is the last one again
_AS_SHARP = 0.97  # a codec refines a still picture, so a later frame is preferred if it is about as sharp
# Another recipient's copy of the same page differs in scattered pixels, by more than a codec's noise does.
_COPY_LEVELS = 48
_COPY_SHARE = 0.25  # of the detailed blocks
_COPIES = 8  # of one page in a row; more are the noise of a poor codec


def pick_frames(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Yield the frames to trace, in order."""
    picker = _Picker()
    for frame in frames:
        yield from picker.add(frame)
    yield from picker.end_shot()


class _Picker:
    def __init__(self) -> None:
        self._last: tuple[Frame, Sketch] | None = None  # the last frame that differed from the one before
        self._first: Sketch | None = None  # of this shot
        self._best: Frame | None = None
        self._sharpness = 0.0  # the highest in this shot
        self._length = 0  # of this shot, in frames
        self._resting = False  # the last two frames were the same
        self._shaking = False  # they differed all over, though they belong to one shot
        self._copies = 0
        self._credit = float(BURST_SHOTS)

    def add(self, frame: Frame) -> Iterator[Frame]:
        """Take the next frame, and yield the best of the shot that it ends."""
        last, before = self._last or (frame, None)
        if last.grey.shape != frame.grey.shape:
            last, before, self._first = frame, None, None
        difference = cv2.absdiff(frame.grey, last.grey)
        same = before is not None and difference.max() <= _NOISE_LEVELS
        if same and self._resting:
            return
        sketch = before if before is not None and same else Sketch(frame.grey)
        self._credit = min(self._credit + (frame.seconds - last.seconds) * SHOTS_A_SECOND, BURST_SHOTS)
        moving = sketch.detailed if before is None else sketch.changed_from(before)
        in_place = moving.sum() < NEW_BLOCKS
        shaking = not in_place or _has_changed_all_over(sketch, difference)
        if self._shows_other_text(sketch, moving):
            self._copies, shaking = 0, False
            if self._length > 1 or self._credit >= 1:
                self._credit -= self._length == 1
                yield from self.end_shot()
            self._first, self._length = sketch, 0
        elif shaking and in_place and not self._shaking and self._copies < _COPIES:
            self._copies += 1  # the same words in the same places, and yet other pixels
            yield from self.end_shot()
        self._last, self._resting, self._shaking = (frame, sketch), same, shaking
        self._length += 1
        if sketch.detailed.sum() >= NEW_BLOCKS / 4:
            self._offer(frame)

    def end_shot(self) -> Iterator[Frame]:
        """Yield the best frame so far, unless the shot showed no detail."""
        if self._best is not None:
            yield self._best
        self._best, self._sharpness = None, 0.0

    def _shows_other_text(self, sketch: Sketch, moving: Mask) -> bool:
        if self._first is None:
            return True
        detailed = int(sketch.detailed.sum())
        if not detailed or not self._first.detailed.any():
            return bool(detailed) != self._first.detailed.any()
        new = sketch.missing_from(self._first)
        return bool(new.sum() > NEW_SHARE * detailed or (new & ~moving).sum() >= NEW_BLOCKS)

    def _offer(self, frame: Frame) -> None:
        sharpness = float(cv2.meanStdDev(cv2.Laplacian(frame.grey, cv2.CV_16S))[1][0, 0])
        if sharpness >= _AS_SHARP * self._sharpness:
            self._best, self._sharpness = frame, max(sharpness, self._sharpness)


def _has_changed_all_over(sketch: Sketch, difference: Grey) -> bool:
    marked = (difference > _COPY_LEVELS).astype(np.float32)
    changed = cv2.resize(marked, sketch.detailed.shape[::-1], interpolation=cv2.INTER_AREA) > 0
    return bool((changed & sketch.detailed).sum() > max(_COPY_SHARE * sketch.detailed.sum(), NEW_BLOCKS))
