"""JPEG files."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from coremark_core.arrays import Grey, Ints, Mask
from coremark_pipelines.documents.codecs.jpeg import JpegCoding, decode_stream, normalize_stream, open_stream
from coremark_pipelines.documents.codecs.jpeg_segments import (
    ADOBE,
    COMMENT,
    FRAME_MARKERS,
    JFIF,
    NO_TRANSFORM,
    FrameHeader,
    header_segments,
    read_segments,
    segment,
)
from coremark_pipelines.documents.codecs.jpeg_splicing import Changes, JpegBlocks
from coremark_pipelines.documents.colours import Colours, Samples
from coremark_pipelines.documents.metadata import (
    EXIF_PREFIX,
    clean_exif,
    clean_photoshop,
    clean_xmp,
    exif_geometry,
    holds_picture,
)
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster, stored_as

_EXIF_OR_XMP, _PROFILE, _PHOTOSHOP = 0xE1, 0xE2, 0xED
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
_LONGEST_BODY = 65533
_JFIF_UNITS = {1: 1.0, 2: 2.54}  # inches and centimetres


class JpegDocument(ImageDocument):
    """The main picture of a JPEG file. Further pictures in it are previews or depth maps."""

    kind = "JPEG"

    def _open(self) -> None:
        self._geometry, jfif, frame = Geometry(), b"", None
        for marker, body in read_segments(self._file):
            if marker in FRAME_MARKERS:
                frame = FrameHeader.of(marker, body)
            elif marker == JFIF and body.startswith(b"JFIF") and len(body) >= 12:
                jfif = body
            elif marker == _EXIF_OR_XMP and body.startswith(EXIF_PREFIX):
                self._geometry = exif_geometry(body)
            elif marker == _PROFILE and body.startswith(b"MPF"):
                self.warnings = (
                    "further pictures in this JPEG, such as previews, are left out of its copies",
                )
        if frame is None or not 0 < frame.width * frame.height <= self._limits.max_pixels:
            self._stream()  # the true height may follow the data
        if jfif and (jfif[7] in _JFIF_UNITS or not self._geometry.dpi):
            unit, across, down = struct.unpack_from(">BHH", jfif, 7)
            scale = _JFIF_UNITS.get(unit, 1.0)
            self._geometry = replace(
                self._geometry, density=(across * scale, down * scale), per_inch=unit in _JFIF_UNITS
            )

    def _decode(self, index: int) -> Raster:
        content = self._stream()
        image, coding = open_stream(content), JpegCoding.of(content)
        colours, header = _colours(image), b"".join(_kept_segments(content))
        if colours.space == "rgb" and "adobe" not in image.info:
            header += NO_TRANSFORM
        samples = decode_stream(content, self._limits)
        write = partial(coding.encode, samples, image.layers, header)
        patcher = _Splicer(content, coding, header, inverted=image.layers == 4)
        note = stored_as(coding.change) if coding.change and not patcher.is_able else None
        return Raster(samples, colours, self._geometry, write, coding.round_trip, note, patcher)

    def _view(self, index: int) -> Grey:
        content = self._stream()
        if _colours(open_stream(content)).space != "grey":
            return super()._view(index)
        return self._geometry.shown(decode_stream(content, self._limits, luma_only=True))

    def _stream(self) -> bytes:
        return normalize_stream(self.content(), self._limits)


@dataclass
class _Splicer:
    """A stream's `raster.Patcher`. It finds the blocks when the first copy is made."""

    stream: bytes
    coding: JpegCoding
    metadata: bytes
    inverted: bool  # as `decode_stream` gives four components

    @cached_property
    def _blocks(self) -> JpegBlocks:
        return JpegBlocks(self.stream)

    @cached_property
    def is_able(self) -> bool:
        try:
            return bool(self._blocks)
        except ValueError:
            return False

    def transformed(self, y: Ints, x: Ints, amounts: Samples, ends: Ints) -> Changes:
        return self._blocks.transformed(y, x, -amounts if self.inverted else amounts, ends)

    def patched(self, chosen: Iterable[tuple[Changes, Mask]]) -> bytes:
        return self._blocks.spliced(chosen, self.metadata)

    def trial(self, grey: Grey, edit: Ints) -> Ints:
        """On white paper, part of an edit is lost in the ripples that the decoder clips."""
        before = replace(self.coding, optimized=False, progressive=False).encode(
            np.ascontiguousarray(grey), 1
        )
        y, x = (each.astype(np.int32) for each in np.nonzero(edit))
        after = JpegBlocks(before).changed(y, x, np.repeat(edit[y, x, None], 4, axis=1), b"")
        return np.asarray(np.asarray(open_stream(after), np.int16) - np.asarray(open_stream(before)))


def _colours(image: JpegImageFile) -> Colours:
    """Name the components by libjpeg's rules."""
    transform = image.info.get("adobe_transform")
    if image.layers == 4:
        return Colours("ycck" if transform else "cmyk")
    named_rgb = bytes(component[0] for component in image.layer) == b"RGB"
    is_rgb = (
        image.layers == 3 and "jfif" not in image.info and (named_rgb if transform is None else not transform)
    )
    return Colours("rgb" if is_rgb else "grey")


def _kept_segments(content: bytes) -> Iterator[bytes]:
    """Yield the metadata that is known to hold no picture."""
    for marker, body in header_segments(content):
        if marker == JFIF and body.startswith(b"JFIF"):
            body = body[:12] + b"\0\0"  # a thumbnail of 0 by 0
        elif marker == _EXIF_OR_XMP and body.startswith(EXIF_PREFIX):
            body = (exif := clean_exif(body)) and EXIF_PREFIX + exif
        elif marker == _EXIF_OR_XMP and body.startswith(_XMP_PREFIX):
            body = clean_xmp(body)
        elif marker == _PHOTOSHOP and body.startswith(_PHOTOSHOP_PREFIX):
            body = _PHOTOSHOP_PREFIX + clean_photoshop(body.removeprefix(_PHOTOSHOP_PREFIX))
        elif (marker == COMMENT and holds_picture(body)) or (
            marker not in (ADOBE, COMMENT) and not (marker == _PROFILE and body.startswith(b"ICC_PROFILE"))
        ):
            continue
        if 0 < len(body) <= _LONGEST_BODY:
            yield segment(marker, body)
