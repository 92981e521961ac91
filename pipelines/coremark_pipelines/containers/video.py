"""The frames of a video or of an animated picture. Videos go through the FFmpeg in OpenCV's package."""

from __future__ import annotations

import io
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, BinaryIO

import cv2
from PIL import Image

from coremark_core.arrays import Grey
from coremark_pipelines.containers.members import Unopened
from coremark_pipelines.documents.codecs.pillow import view_frame
from coremark_pipelines.documents.refusals import check_pixels
from coremark_pipelines.options import Limits

ANIMATED_KINDS = ("GIF", "PNG", "WebP", "AVIF")

SAMPLE_SECONDS = 0.2  # between the frames that are looked at; nobody reads a page that shows for less
_SIGNATURES = re.compile(
    rb"....(ftyp(?!M4[ABP] |crx |jxl )|moov|mdat\0|wide\0|styp)"  # MP4 and QuickTime, but not sound alone
    rb"|\x1a\x45\xdf\xa3|RIFF....AVI |FLV\x01|\x30\x26\xb2\x75\x8e\x66\xcf\x11|OggS.{24,300}\x80theora"
    rb"|\0\0\x01[\xba\xb3]|(G[\0-\x7f].{186}){8}|(....G[\0-\x7f].{186}){8}",  # MPEG streams
    re.DOTALL,
)
# FFmpeg tells a format from the content by itself, and some formats are playlists of URLs.
_ALLOWED = "format_whitelist;mov,matroska,avi,flv,asf,ogg,mpeg,mpegvideo,mpegts|protocol_whitelist;none"
_OPTIONS_VARIABLE, _LOG_VARIABLE, _QUIET = "OPENCV_FFMPEG_CAPTURE_OPTIONS", "OPENCV_FFMPEG_LOGLEVEL", "-8"
_FAILURES_IN_A_ROW = 30  # a frame that cannot be decoded looks like the end of the film
_UNEVEN = 0.3  # of the stated time between frames
_ENVIRONMENT_LOCK = threading.Lock()
_UNDECODED = (
    "no frame of the video can be decoded, so it was not looked into: if it is cut short, get a whole copy, "
    "and otherwise convert it to H.264"
)


@dataclass(frozen=True)
class Frame:
    """One picture of a film."""

    number: int  # from 1
    seconds: float  # from the start
    grey: Grey


def animation_frames(file: BinaryIO, limits: Limits) -> Iterator[Frame]:
    """Yield every frame. Each builds on the last, so they are decoded in one pass."""
    seconds = 0.0
    with Image.open(file, formats=[kind.upper() for kind in ANIMATED_KINDS]) as image:
        for index in count():
            try:
                image.seek(index)
            except EOFError:
                return
            check_pixels(*image.size, limits)
            yield Frame(index + 1, seconds, view_frame(image, index))
            seconds += image.info.get("duration", 0) / 1000


def is_video(head: bytes) -> bool:
    """Tell whether a file begins like a video. Text can begin like a transport stream, but has no zeros."""
    return bool(_SIGNATURES.match(head)) and b"\0" in head


def video_frames(file: BinaryIO, limits: Limits) -> Iterator[Frame]:
    """Yield five frames a second. Raises EOFError after the last if the video should have been longer."""
    source = _Source(file)
    capture = _open(source)
    try:
        if capture.isOpened():
            width, height = capture.get(cv2.CAP_PROP_FRAME_WIDTH), capture.get(cv2.CAP_PROP_FRAME_HEIGHT)
            check_pixels(max(round(width), 1), max(round(height), 1), limits)
        stated, rate = capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)
        last = None
        for last in sampled(_times(capture), partial(_retrieved, capture), rate):
            yield last
        if source.failure:
            raise source.failure
        if last is None:
            raise Unopened(_UNDECODED)
        if last.number < 0.9 * stated and rate > 0 and last.seconds + 1 < 0.9 * stated / rate:
            raise EOFError
    finally:
        capture.release()


def sampled(times: Iterable[float], retrieve: Callable[[], Grey | None], rate: float) -> Iterator[Frame]:
    """Yield the frames to look at. `retrieve` converts the frame whose time, in seconds, was drawn last.

    A screen recorder may write a frame only when something changes. The frame before a pause is then the
    one that people read, so in a film that strays from its `rate` of frames a second, every frame
    is converted, and held until the time of the next is known.
    """
    before = shown = -SAMPLE_SECONDS
    held, uneven = None, False
    for number, seconds in enumerate(times, 1):
        gap, before = seconds - before, seconds
        uneven |= number > 1 and abs(gap * rate - 1) > _UNEVEN
        if held and gap > SAMPLE_SECONDS:
            yield held
        due, held = seconds - shown > 0.95 * SAMPLE_SECONDS or gap <= 0, None
        if (due or uneven) and (grey := retrieve()) is not None:
            held = Frame(number, seconds, grey)
            if due:
                yield held
                held, shown = None, seconds
    if held:
        yield held


def _times(capture: cv2.VideoCapture) -> Iterator[float]:
    """Decode one frame after another, and yield the time of each."""
    failures = 0
    while failures < _FAILURES_IN_A_ROW:
        failures = 0 if capture.grab() else failures + 1
        if not failures:
            yield max(capture.get(cv2.CAP_PROP_POS_MSEC) / 1000, 0)


def _retrieved(capture: cv2.VideoCapture) -> Grey | None:
    decoded, pixels = capture.retrieve()
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY) if decoded else None


def _open(source: Any) -> cv2.VideoCapture:
    """OpenCV takes FFmpeg's options only from the environment."""
    with _ENVIRONMENT_LOCK:
        before = {name: os.environ.get(name) for name in (_OPTIONS_VARIABLE, _LOG_VARIABLE)}
        os.environ.update({_OPTIONS_VARIABLE: _ALLOWED, _LOG_VARIABLE: _QUIET})
        level = cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
        try:
            return cv2.VideoCapture(source, cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
        finally:
            cv2.utils.logging.setLogLevel(level)
            for name, value in before.items():
                os.environ.pop(name)
                os.environ.update({} if value is None else {name: value})


class _Source(io.BufferedIOBase):
    """A file as OpenCV reads it. An exception must not pass through FFmpeg, so it is kept for later."""

    def __init__(self, file: BinaryIO) -> None:
        self.failure: Exception | None = None
        self._file = file
        file.seek(0)

    def read(self, size: int | None = -1, /) -> bytes:
        try:
            return self._file.read(-1 if size is None else size)
        except Exception as error:
            self.failure = error
            return b""

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        try:
            return self._file.seek(position, whence)
        except (OSError, ValueError, OverflowError):  # a corrupt offset
            return -1
