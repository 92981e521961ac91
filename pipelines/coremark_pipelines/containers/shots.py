"""Turn a film into a multi-page TIFF of the sharpest frame of each shot, to be traced like a document.

A shot is a run of frames that show the same text. It goes on while a pointer moves or the camera shakes,
and ends when other text appears or enough of it has scrolled into view.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO

import cv2
import numpy as np
import tifffile
from numpy.typing import NDArray

from coremark_core.arrays import Grey, Mask
from coremark_pipelines.containers.formats import FILM
from coremark_pipelines.containers.streams import damage_of
from coremark_pipelines.containers.video import Frame, animation_frames, video_frames
from coremark_pipelines.options import Limits
from coremark_pipelines.runner.worker import heartbeat

_HEADROOM = 0.95  # of the largest file, so that the last frame still fits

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

WORKING_PIXELS = 960  # the longer side; the words of small type still differ at this size
BLOCK = 16  # working pixels: a word or two
_LEAST_GRADIENT = 2.0  # grey levels a pixel, across and down; type has more, and faces and walls have less
_SAME_CORRELATION = 0.6  # of a block's gradients; other words on the same baseline reach about 0.3
_CORNERS = 150
_LEAST_CORNERS = 12

_Plane = NDArray[Any]


@dataclass(frozen=True)
class Stills:
    """What is known of the pages of that TIFF."""

    times: dict[int, float]  # in seconds, by the frame's number, in the order of the pages
    damage: str | None = None  # of the film
    unread: str | None = None  # why the film was not looked at to its end


def film_frames(file: BinaryIO, kind: str, limits: Limits) -> Iterator[Frame]:
    """Yield the frames of a video, if `kind` is FILM, or else of an animated picture."""
    return (video_frames if kind == FILM else animation_frames)(file, limits)


def write_stills(film: BinaryIO, kind: str, target: BinaryIO, limits: Limits) -> Stills:
    """Write the picked frames to `target`. Raises DocumentError if the film cannot be opened."""
    times: dict[int, float] = {}
    damage = None

    def frames() -> Iterator[Frame]:
        nonlocal damage
        try:
            for frame in film_frames(film, kind, limits):
                heartbeat()
                yield frame
        except Exception as error:
            damage = damage_of(error)

    with tifffile.TiffWriter(tifffile.FileHandle(target, "wb", name="stills.tif"), bigtiff=True) as tiff:
        for frame in pick_frames(frames()):
            if len(times) >= limits.max_pages or target.tell() > _HEADROOM * limits.max_file_bytes:
                unread = (
                    f"the film shows more different frames than the limit, and was not looked at after "
                    f"{frame.seconds:.0f} s: split it, or raise --max-pages and --max-file-bytes"
                )
                return Stills(times, unread=unread)
            tiff.write(frame.grey, compression="zlib", compressionargs={"level": 1}, metadata=None)
            times[frame.number] = round(frame.seconds, 3)
    return Stills(times, damage)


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
