"""Decode an image of a PDF to its own samples, and encode it again in the nearest coding to its own."""

from __future__ import annotations

import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.bits import pack_rows, unpack_rows
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4
from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours
from coremark_pipelines.documents.formats.jpeg import JpegDocument
from coremark_pipelines.documents.formats.jpeg2000 import Jpeg2000Document
from coremark_pipelines.documents.geometry import Geometry
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.lettering import Unfit
from coremark_pipelines.documents.pdf.proof import saved
from coremark_pipelines.documents.raster import Raster
from coremark_pipelines.options import Limits

_ABBREVIATED = {"/DCT": "/DCTDecode", "/CCF": "/CCITTFaxDecode"}
_WHOLE_FILES = {"/DCTDecode": JpegDocument, "/JPXDecode": Jpeg2000Document}
_FAX_CODINGS = ("/CCITTFaxDecode", "/JBIG2Decode")
_COMPONENTS = {
    "/DeviceGray": 1,
    "/CalGray": 1,
    "/DeviceRGB": 3,
    "/CalRGB": 3,
    "/DeviceCMYK": 4,
    "/Separation": 1,
}
_SPACES: dict[int, Any] = {1: "grey", 3: "rgb", 4: "cmyk"}
_PNG_UP = 2  # the row filter that stores each byte less the one above it
_TRIAL_ROWS = 64
_DITHERED = 0.5  # of the packed bits: Group 4 that is longer than this has met a halftone


@dataclass(frozen=True)
class Decoded:
    """An image's samples. `coding` names what `raster.write` returns, in PDF's syntax."""

    raster: Raster
    coding: str
    exact: bool  # decoded and encoded here without loss, so that there is nothing to check


@dataclass(frozen=True)
class _Space:
    components: int
    inverted: bool = False  # 0 is no ink
    palette: Samples | None = None


def size_of(image: Object) -> tuple[int, int]:
    """Return an image's width and height, or zeros if it states none."""
    width, height = image.get("/Width"), image.get("/Height")
    return (width, height) if isinstance(width, int) and isinstance(height, int) else (0, 0)


def is_bilevel(image: Object) -> bool:
    """Whether an image has one bit a sample."""
    return bool(image.get("/ImageMask")) or image.get("/BitsPerComponent") == 1


def decode_image(image: Object, geometry: Geometry, limits: Limits, *, ink_is_light: bool = False) -> Decoded:
    """Decode an image. A stencil's ink is black. In a soft mask `ink_is_light`, since light is opaque."""
    width, height = size_of(image)
    check_pixels(width, height, limits)
    name, parameters, data = _last_coding(image)
    ranges = image.get("/Decode")
    reverse = (isinstance(ranges, Array) and len(ranges) > 1 and ranges[0] > ranges[1]) != ink_is_light
    space = _Space(1) if image.get("/ImageMask") or "/ColorSpace" not in image else _space(image.ColorSpace)
    if name in _WHOLE_FILES:
        raster = _WHOLE_FILES[name](io.BytesIO(data), limits)._decode(0)
        if space.palette is not None or raster.samples.shape[:2] != (height, width):
            raise Unfit("its scan is coded in a way that cannot be written back")
        # A JPEG file of four inks stores them inverted. In a PDF that is for /Decode to say.
        reverse ^= space.inverted ^ (name == "/DCTDecode" and raster.colours.space in ("cmyk", "ycck"))
        colours = replace(raster.colours, inverted=raster.colours.inverted != reverse)
        transform = parameters.get("/ColorTransform")
        more = "" if transform is None else f"/DecodeParms << /ColorTransform {int(transform)} >>"
        return Decoded(
            replace(raster, colours=colours, geometry=geometry), f"<< /Filter {name} {more} >>", False
        )
    bits = 1 if is_bilevel(image) or name in _FAX_CODINGS else int(image.get("/BitsPerComponent", 8))
    if bits not in (1, 2, 4, 8, 16) or (bits < 8 and space.components > 1):
        raise Unfit(f"its scan has {space.components} colours of {bits} bits")
    colours = _colours(space, bits, reverse)
    if bits == 1:
        samples = _bits(name, parameters, data, width, height)
        coding, write = _bilevel_coding(samples, 0 if colours.inverted else 255)
    else:
        samples = _samples(data, width, height, space.components, bits)
        coding, write = _flate_coding(samples, bits)
    return Decoded(
        Raster(samples, colours, geometry, write), coding, not name or _is_group4(name, parameters)
    )


def _last_coding(image: Object) -> tuple[str, Object, bytes]:
    """Undo the general filters. Return the image filter that is left, if any, its parameters, and the data."""
    filters, parameters = _listed(image.get("/Filter")), _listed(image.get("/DecodeParms"))
    parameters += [None] * (len(filters) - len(parameters))
    name = _ABBREVIATED.get(str(filters[-1]), str(filters[-1])) if filters else ""
    if name not in (*_WHOLE_FILES, *_FAX_CODINGS):
        return "", Dictionary(), image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    data, own = image.read_raw_bytes(), parameters[len(filters) - 1]
    if len(filters) > 1:
        with pikepdf.new() as scratch:
            outer = scratch.make_stream(data, Filter=[Name(str(each)) for each in filters[:-1]])
            outer.DecodeParms = [_detached(each) for each in parameters[: len(filters) - 1]]
            data = outer.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    return name, own if isinstance(own, Dictionary) else Dictionary(), data


def _listed(value: Object | None) -> list[Any]:
    return [] if value is None else list(value.as_list()) if isinstance(value, Array) else [value]


def _detached(parameters: Object | None) -> Object | None:
    """Return a filter's numbers and flags in a dictionary that belongs to no file."""
    if not isinstance(parameters, Dictionary):
        return None
    return Dictionary({key: value for key, value in parameters.items() if isinstance(value, int)})


def _space(space: Object) -> _Space:
    family = str(space[0] if isinstance(space, Array) else space)
    if family == "/Indexed":
        base, table = _space(space[1]), space[3]
        entries = np.frombuffer(table.read_bytes() if isinstance(table, Stream) else bytes(table), np.uint8)
        count = min(len(entries) // base.components, int(space[2]) + 1, 256)
        entries = entries[: count * base.components].reshape(count, base.components)
        if base.components == 4:
            entries = (255 - entries[:, :3]) * (1 - entries[:, 3:] / 255)
        rgb = np.broadcast_to(255 - entries if base.inverted else entries, (count, 3))
        return _Space(1, palette=rgb.astype(np.uint8))
    components = int(space[1].N) if family == "/ICCBased" else _COMPONENTS.get(family)
    if family == "/DeviceN" and len(space[1]) == 1:
        return _Space(1, inverted=True)
    if components is None or components not in _SPACES:
        raise Unfit(f"its scan is in the colour space {family[1:]}: convert it to RGB or grey")
    return _Space(components, inverted=family == "/Separation")


def _colours(space: _Space, bits: int, reverse: bool) -> Colours:
    inverted = reverse != space.inverted
    if space.palette is not None:
        palette = np.resize(space.palette, (1 << bits, 3)) if bits < 8 else space.palette
        palette = palette[::-1] if reverse else palette
        if bits > 1:
            return palette_colours(palette)
        inverted = bool(palette[0].sum() > palette[1].sum())
    if bits in (2, 4):
        return grey_ramp(bits, inverted=inverted)
    return Colours("bilevel" if bits == 1 else _SPACES[space.components], inverted=inverted)


def _is_group4(name: str, parameters: Object) -> bool:
    return (
        name == "/CCITTFaxDecode" and parameters.get("/K", 0) < 0 and not parameters.get("/EncodedByteAlign")
    )


def _bits(name: str, parameters: Object, data: bytes, width: int, height: int) -> Grey:
    """Return 0 for a bit of 0 and 255 for a bit of 1."""
    if not name:
        return np.asarray(_samples(data, width, height, 1, 1) * np.uint8(255))
    if _is_group4(name, parameters) and parameters.get("/Columns", 1728) == width:
        return decode_group4(data, width, height, 0 if parameters.get("/BlackIs1") else 255)
    with pikepdf.new() as scratch:
        image = scratch.make_stream(data, Subtype=Name.Image, Width=width, Height=height, BitsPerComponent=1)
        image.ColorSpace, image.Filter, image.DecodeParms = Name.DeviceGray, Name(name), _detached(parameters)
        if isinstance(symbols := parameters.get("/JBIG2Globals"), Stream):
            image.DecodeParms.JBIG2Globals = scratch.make_stream(symbols.read_bytes())
        page = scratch.add_blank_page()
        page.Resources, page.Contents = Dictionary(XObject={"/I": image}), scratch.make_stream(b"/I Do")
        with Renderer(saved(scratch)) as renderer:
            return renderer.first_image()


def _samples(data: bytes, width: int, height: int, components: int, bits: int) -> Samples:
    stride = (width * components * bits + 7) // 8
    if len(data) < stride * height:
        raise ValueError(f"an image ends in row {len(data) // stride + 1} of {height}")
    rows = np.frombuffer(data, np.uint8, stride * height).reshape(height, stride)
    if bits < 8:
        return unpack_rows(rows, bits, width)
    samples = rows.view(">u2").astype(np.uint16) if bits == 16 else rows.copy()
    return samples.reshape(height, width, components) if components > 1 else samples


def _bilevel_coding(samples: Grey, paper: int) -> tuple[str, Callable[[], bytes]]:
    """JBIG2 becomes Group 4 too: coding by symbols would swap a marked glyph for its unmarked twin."""
    height, width = samples.shape
    band = samples[:: max(height // (4 * _TRIAL_ROWS), 1)]
    if np.count_nonzero(band[:, 1:] != band[:, :-1]) > _DITHERED * band.size / 4:
        coding, write = _flate_coding(samples, 1)
        if len(write()) < len(encode_group4(samples, paper)):
            return coding, write
    parameters = f"/K -1 /Columns {width} /Rows {height} /BlackIs1 {str(paper == 0).lower()}"
    return f"<< /Filter /CCITTFaxDecode /DecodeParms << {parameters} >> >>", partial(
        encode_group4, samples, paper
    )


def _flate_coding(samples: Samples, bits: int) -> tuple[str, Callable[[], bytes]]:
    def deflate(part: Samples, predicted: bool) -> bytes:
        whole = part.astype(">u2").view(np.uint8) if bits == 16 else part
        rows = pack_rows(part, bits) if bits < 8 else whole.reshape(len(part), -1)
        if predicted:
            steps = np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1]))
            rows = np.hstack([np.full((len(rows), 1), _PNG_UP, np.uint8), steps])
        return zlib.compress(np.ascontiguousarray(rows).data)

    middle = samples[len(samples) // 2 :][:_TRIAL_ROWS]
    predicted = len(deflate(middle, True)) < len(deflate(middle, False))
    shape = f"/Columns {samples.shape[1]} /Colors {samples[0, 0].size} /BitsPerComponent {bits}"
    parameters = f"/DecodeParms << /Predictor 12 {shape} >>" if predicted else ""
    return f"<< /Filter /FlateDecode {parameters} >>", partial(deflate, samples, predicted)
