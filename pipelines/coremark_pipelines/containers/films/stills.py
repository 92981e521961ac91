"""Turn a film into a multi-page TIFF of its picked frames, which is then traced like any document."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import tifffile

from coremark_pipelines.containers.films.frames import Frame, animation_frames
from coremark_pipelines.containers.films.picking import pick_frames
from coremark_pipelines.containers.films.video import video_frames
from coremark_pipelines.containers.formats import FILM
from coremark_pipelines.containers.streams import damage_of
from coremark_pipelines.options import Limits
from coremark_pipelines.runner.worker import heartbeat

_HEADROOM = 0.95  # of the largest file, so that the last frame still fits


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
