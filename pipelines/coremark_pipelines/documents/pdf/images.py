"""Decode an image of a PDF to its own samples, with the way back to its own coding or the nearest."""

from __future__ import annotations

import io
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
from coremark_pipelines.documents.codecs.jpeg import normalize_stream
from coremark_pipelines.documents.codecs.png_rows import compress_rows
from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours
from coremark_pipelines.documents.formats.jpeg2000_file import Jpeg2000Document
from coremark_pipelines.documents.formats.jpeg_file import JpegDocument
from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.source import saved
from coremark_pipelines.documents.raster import Raster
from coremark_pipelines.documents.rate_control import trial_rows
from coremark_pipelines.documents.refusals import check_pixels
from coremark_pipelines.options import Limits

_ABBREVIATED = {"/DCT": "/DCTDecode", "/CCF": "/CCITTFaxDecode"}
_WHOLE_FILES = {"/DCTDecode": JpegDocument, "/JPXDecode": Jpeg2000Document}
_FAX_CODINGS = ("/CCITTFaxDecode", "/JBIG2Decode")
Coding = tuple[str, Callable[[], bytes]]  # the encoder takes the samples as they are when it is called

_DITHERED = 0.12  # changes a pixel along a row: text has under half as many, and a halftone more
_LEVEL = 6  # of deflate; what most writers use
_COMPONENTS = {
    "/DeviceGray": 1,
    "/CalGray": 1,
    "/DeviceRGB": 3,
    "/CalRGB": 3,
    "/DeviceCMYK": 4,
    "/Separation": 1,
}
_SPACES: dict[int, Any] = {1: "grey", 3: "rgb", 4: "cmyk"}


@dataclass(frozen=True)
class Decoded:
    """An image's samples. `coding` names what `raster.write` returns, in PDF's syntax."""

    raster: Raster
    coding: str
    exact: bool  # decoded and encoded here without loss, so that there is nothing to check
    mended: bytes | None = None  # a JPEG stream that PDFium could not draw as it stood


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
    space = (
        Space(1) if image.get("/ImageMask") or "/ColorSpace" not in image else read_space(image.ColorSpace)
    )
    if name in _WHOLE_FILES:
        whole = normalize_stream(data, limits, height) if name == "/DCTDecode" else data
        raster = _WHOLE_FILES[name](io.BytesIO(whole), limits).raster(0)
        if space.palette is not None or raster.samples.shape[:2] != (height, width):
            raise Unfit("its scan is coded in a way that cannot be written back")
        # A JPEG file of four inks stores them inverted. In a PDF that is for /Decode to say.
        reverse ^= space.inverted ^ (name == "/DCTDecode" and raster.colours.space in ("cmyk", "ycck"))
        colours = replace(raster.colours, inverted=raster.colours.inverted != reverse)
        transform = parameters.get("/ColorTransform")
        more = "" if transform is None else f"/DecodeParms << /ColorTransform {int(transform)} >>"
        raster = replace(raster, colours=colours, geometry=geometry)
        return Decoded(raster, f"/Filter {name} {more}", False, None if whole is data else whole)
    bits = 1 if is_bilevel(image) or name in _FAX_CODINGS else int(image.get("/BitsPerComponent", 8))
    if bits not in (1, 2, 4, 8, 16) or (bits < 8 and space.components > 1):
        raise Unfit(f"its scan has {space.components} colours of {bits} bits")
    colours = colours_of(space, bits, reverse)
    if bits == 1:
        samples = _bits(name, parameters, data, width, height)
        coding, write = bilevel_coding(samples, 0 if colours.inverted else 255)
    else:
        samples = _samples(data, width, height, space.components, bits)
        coding, write = flate_coding(samples, bits)
    return Decoded(
        Raster(samples, colours, geometry, write), coding, not name or _is_group4(name, parameters)
    )


def _last_coding(image: Object) -> tuple[str, Object, bytes]:
    """Undo the general filters. Return the image filter that is left, its parameters, and the data."""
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


def _is_group4(name: str, parameters: Object) -> bool:
    return (
        name == "/CCITTFaxDecode" and parameters.get("/K", 0) < 0 and not parameters.get("/EncodedByteAlign")
    )


def _bits(name: str, parameters: Object, data: bytes, width: int, height: int) -> Grey:
    """Return 0 for a bit of 0 and 255 for a bit of 1."""
    if not name:
        return np.asarray(_samples(data, width, height, 1, 1) * np.uint8(255))
    if _is_group4(name, parameters) and parameters.get("/Columns", 1728) == width:
        return decode_group4(data, width, height, 0 if parameters.get("/BlackIs1") else 255).grey()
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


def group4_entries(width: int, height: int, paper: int = 255) -> str:
    """Return the filter of `encode_group4(pixels, paper)`, for pixels that are 255 where the bit is 1."""
    black = "/BlackIs1 true" if paper == 0 else ""
    return f"/Filter /CCITTFaxDecode /DecodeParms << /K -1 /Columns {width} /Rows {height} {black} >>"


def bilevel_coding(samples: Grey, paper: int) -> Coding:
    """JBIG2 becomes Group 4 too: coding by symbols would swap a marked glyph for its unmarked twin."""
    rows = trial_rows(samples)
    dithered = np.count_nonzero(rows[:, 1:] != rows[:, :-1]) > _DITHERED * rows.size
    if dithered and len(_deflate(rows, 1, False)) < len(encode_group4(rows, paper)):
        return flate_coding(samples, 1)
    return group4_entries(samples.shape[1], len(samples), paper), partial(encode_group4, samples, paper)


def flate_coding(samples: Samples, bits: int) -> Coding:
    """PNG's row filters help scans, and hinder flat colours."""
    rows = trial_rows(samples)
    filtered = len(_deflate(rows, bits, True)) < len(_deflate(rows, bits, False))
    shape = f"/Columns {samples.shape[1]} /Colors {samples[0, 0].size} /BitsPerComponent {bits}"
    entries = f"/Filter /FlateDecode /DecodeParms << /Predictor 15 {shape} >>"
    return entries, partial(_deflate, samples, bits, filtered)


def _deflate(samples: Samples, bits: int, filtered: bool) -> bytes:
    return compress_rows(pack_rows(samples, bits) if bits < 8 else samples, _LEVEL, filtered=filtered)


@dataclass(frozen=True)
class Space:
    """As much of a colour space as telling ink from paper needs."""

    components: int
    inverted: bool = False  # 0 is no ink
    palette: Samples | None = None


def read_space(space: Object) -> Space:
    """Read a colour space. Raises Unfit for one in which lightness is not known."""
    family = str(space[0] if isinstance(space, Array) else space)
    if family == "/Indexed":
        base, table = read_space(space[1]), space[3]
        entries = np.frombuffer(table.read_bytes() if isinstance(table, Stream) else bytes(table), np.uint8)
        count = min(len(entries) // base.components, int(space[2]) + 1, 256)
        entries = entries[: count * base.components].reshape(count, base.components)
        if base.components == 4:
            entries = ((255 - entries[:, :3]) * (1 - entries[:, 3:] / 255)).astype(np.uint8)
        rgb = np.broadcast_to(255 - entries if base.inverted else entries, (count, 3))
        return Space(1, palette=rgb)
    components = int(space[1].N) if family == "/ICCBased" else _COMPONENTS.get(family)
    if family == "/DeviceN" and len(space[1]) == 1:
        return Space(1, inverted=True)
    if components is None or components not in _SPACES:
        raise Unfit(f"its scan is in the colour space {family[1:]}: convert it to RGB or grey")
    return Space(components, inverted=family == "/Separation")


def colours_of(space: Space, bits: int, reverse: bool) -> Colours:
    """Return the meaning of samples, which /Decode may `reverse`."""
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
