"""Decode a video through the FFmpeg in OpenCV's package."""

from __future__ import annotations

import io
import os
import re
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

import cv2

from coremark_pipelines.containers.films.frames import Frame
from coremark_pipelines.containers.model import Unopened
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.options import Limits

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
_ENVIRONMENT_LOCK = threading.Lock()
_UNDECODED = (
    "no frame of the video can be decoded, so it was not looked into: if it is cut short, get a whole copy, "
    "and otherwise convert it to H.264"
)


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
        number, failures, seconds, shown = 0, 0, 0.0, -SAMPLE_SECONDS
        while failures < _FAILURES_IN_A_ROW:
            if not capture.grab():
                failures += 1
                continue
            number, failures, before = number + 1, 0, seconds
            seconds = max(capture.get(cv2.CAP_PROP_POS_MSEC) / 1000, 0)
            if seconds - shown > SAMPLE_SECONDS - 0.01 or seconds <= before:
                decoded, pixels = capture.retrieve()
                if decoded:
                    shown = seconds
                    yield Frame(number, seconds, cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY))
        if source.failure:
            raise source.failure
        if not number:
            raise Unopened(_UNDECODED)
        stated, rate = capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)
        if number < 0.9 * stated and rate > 0 and seconds + 1 < 0.9 * stated / rate:
            raise EOFError
    finally:
        capture.release()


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
