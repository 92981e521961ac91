"""Decode an image of a PDF to its own samples, with the way back to its own coding or the nearest."""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.bits import unpack_rows
from coremark_pipelines.documents.codecs.group4 import decode_group4
from coremark_pipelines.documents.codecs.jpeg import normalize_stream
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.formats.jpeg2000_file import Jpeg2000Document
from coremark_pipelines.documents.formats.jpeg_file import JpegDocument
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.pdf.codings import bilevel_coding, flate_coding
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.source import Unfit, saved
from coremark_pipelines.documents.pdf.spaces import Space, colours_of, read_space
from coremark_pipelines.documents.raster import Raster
from coremark_pipelines.documents.refusals import check_pixels
from coremark_pipelines.options import Limits

_ABBREVIATED = {"/DCT": "/DCTDecode", "/CCF": "/CCITTFaxDecode"}
_WHOLE_FILES = {"/DCTDecode": JpegDocument, "/JPXDecode": Jpeg2000Document}
_FAX_CODINGS = ("/CCITTFaxDecode", "/JBIG2Decode")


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
