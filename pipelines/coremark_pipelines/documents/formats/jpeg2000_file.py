"""JPEG 2000 files. A copy is the source's own header boxes around a new codestream."""

from __future__ import annotations

import io
import struct
from dataclasses import replace

import numpy as np

from coremark_pipelines.documents.codecs.jpeg2000 import START, Jpeg2000Coding, codestream_size
from coremark_pipelines.documents.codecs.pillow import refuse_animation
from coremark_pipelines.documents.colours import Colours, palette_colours
from coremark_pipelines.documents.formats.boxes import box, boxes
from coremark_pipelines.documents.metadata import clean_xmp
from coremark_pipelines.documents.orientation import METRES_AN_INCH, Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster, stored_as
from coremark_pipelines.documents.refusals import check_pixels, unsupported

_CODESTREAM, _HEADER = b"jp2c", b"jp2h"
_KEPT = (b"jP  ", b"ftyp", b"rreq", _HEADER)
_XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_SRGB, _SYCC, _CMYK = (b"\1\0\0" + number.to_bytes(4, "big") for number in (16, 18, 12))  # "colr" boxes
_LOSSLESS_ABOVE = 0.25  # bytes a pixel: a reversible stream of more loses too little to matter


class Jpeg2000Document(ImageDocument):
    """A JP2 or JPX file of one picture, or a bare codestream."""

    kind = "JPEG 2000"

    def _open(self) -> None:
        while not (head := self._file.read(24)).startswith(START):
            size, name, long_size = struct.unpack_from(">I4sQ", head) if len(head) == 24 else (0, b"", 0)
            step = (16 if size == 1 else 8) if name == _CODESTREAM else long_size if size == 1 else size
            if step < 8 or step > self._limits.max_file_bytes:
                raise EOFError
            self._file.seek(step - len(head), io.SEEK_CUR)
        check_pixels(*codestream_size(head), self._limits)

    def _decode(self, index: int) -> Raster:
        content = self.content()
        bare = content.startswith(START)
        outer = [(_CODESTREAM, memoryview(content))] if bare else list(boxes(content))
        streams = [body for name, body in outer if name == _CODESTREAM]
        refuse_animation(len(streams))
        stream, around = bytes(streams[0]), b"".join(_kept_box(name, body) for name, body in outer)
        header = {name: bytes(body) for name, body in reversed(list(boxes(dict(outer).get(_HEADER, b""))))}
        check_pixels(*codestream_size(stream), self._limits)
        coding = Jpeg2000Coding.of(stream)
        samples = coding.decode(stream)
        if coding.subsampled:  # decoded to RGB
            around, header[b"colr"] = around.replace(b"colr" + _SYCC, b"colr" + _SRGB), _SRGB
        colours = _colours(header, 1 if samples.ndim == 2 else samples.shape[2], coding.bits)
        if colours.palette is not None:  # indices must come back exactly
            coding = replace(coding, reversible=True, bytes_a_pixel=4)

        def write() -> bytes:
            return coding.encode(samples) if bare else around + box(_CODESTREAM, coding.encode(samples))

        lossy = coding.bits == 8 and not (coding.reversible and coding.bytes_a_pixel > _LOSSLESS_ABOVE)
        note = stored_as("RGB instead of subsampled YCbCr" if coding.subsampled else None)
        return Raster(samples, colours, _geometry(header), write, coding.round_trip if lossy else None, note)


def _kept_box(name: bytes, body: memoryview) -> bytes:
    if name == b"xml " or (name == b"uuid" and body[:16] == _XMP_UUID):
        return box(name, clean_xmp(bytes(body)))
    return box(name, body) if name in _KEPT else b""


def _colours(header: dict[bytes, bytes], components: int, bits: int) -> Colours:
    if palette := header.get(b"pclr"):
        entries, columns = struct.unpack_from(">HB", palette)
        if bits > 8 or components > 1 or columns not in (1, 3, 4) or set(palette[3 : 3 + columns]) != {7}:
            raise unsupported("JPEG 2000 with a palette of more than 8 bits", "convert it to TIFF")
        table = np.frombuffer(palette, np.uint8, entries * columns, 3 + columns).reshape(entries, -1)
        return palette_colours(table[: 1 << bits, :3])
    space, maximum = header.get(b"colr", b""), (1 << bits) - 1 if bits % 8 else None
    if components == 4 and (space == _CMYK or space[19:23] == b"CMYK"):  # by number, or in an ICC profile
        return Colours("cmyk", maximum=maximum)
    alpha = components - 1 if components in (2, 4) else None
    return Colours("grey" if components < 3 or space == _SYCC else "rgb", alpha=alpha, maximum=maximum)


def _geometry(header: dict[bytes, bytes]) -> Geometry:
    for _, body in boxes(header.get(b"res ", b"")):  # of the capture, or for display
        down, down_share, across, across_share, down_power, across_power = struct.unpack(">4H2b", body)
        if down_share and across_share:
            across, down = across / across_share * 10.0**across_power, down / down_share * 10.0**down_power
            return Geometry(1, (across * METRES_AN_INCH, down * METRES_AN_INCH))
    return Geometry()
