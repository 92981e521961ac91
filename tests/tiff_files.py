"""One small page of text in the layouts that TIFF 6.0 and its JPEG technical note allow.

They are written by tifffile, Pillow and libtiff's `tiffcp`. What none of those writes is put together here.
"""

from __future__ import annotations

import io
import struct
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import tifffile
from image_files import deep, grey, in_mode, rgb, saved, tiff
from PIL import Image

from coremark_pipelines.documents.codecs.jpeg_segments import header_segments

HEIGHT, WIDTH = grey().shape
_CODES = {3: "H", 4: "I", 8: "h", 9: "i", 11: "f"}


def by_hand(tags: dict, pieces: list[bytes], extra: bytes = b"") -> bytes:
    """Return a TIFF: `extra` at offset 8, the pieces, and then the tags.

    A tag's value is a number, a list of them, bytes, a (type, list) pair, or None to leave the tag out.
    """
    body = b"II*\0\0\0\0\0" + extra
    offsets = np.cumsum([len(body), *map(len, pieces)])[:-1].tolist()
    body += b"".join(pieces)
    places = dict(
        zip((324, 325) if 322 in tags else (273, 279), (offsets, list(map(len, pieces))), strict=True)
    )
    table = []
    for tag, value in sorted(({256: WIDTH, 257: HEIGHT, 258: 8, 259: 1, 262: 1} | places | tags).items()):
        if isinstance(value, bytes):
            kind, count, data = 7, len(value), value
        elif value is not None:
            kind, values = value if isinstance(value, tuple) else (0, np.ravel(value).tolist())
            kind = kind or (4 if tag in (*places, 513, 514, 519, 520, 521) or max(values) > 65535 else 3)
            count, data = len(values), struct.pack(f"<{len(values)}{_CODES[kind]}", *values)
        else:
            continue
        body += bytes(len(body) % 2)
        table.append(
            struct.pack("<HHI4s", tag, kind, count, data if len(data) <= 4 else struct.pack("<I", len(body)))
        )
        body += data * (len(data) > 4)
    body += bytes(len(body) % 2)
    return (
        body[:4]
        + struct.pack("<I", len(body))
        + body[8:]
        + struct.pack("<H", len(table))
        + b"".join(table)
        + bytes(4)
    )


def twice(content: bytes) -> bytes:
    """Return a TIFF of one page with that page's directory repeated as a second."""
    file = tifffile.TiffFile(io.BytesIO(content))
    form, start = file.tiff, file.pages[0].offset
    (count,) = struct.unpack_from(form.tagnoformat, content, start)
    end, content = start + form.tagnosize + count * form.tagsize, content + bytes(len(content) % 2)
    link = struct.pack(form.offsetformat, len(content))
    return content[:end] + link + content[end + len(link) :] + content[start:end] + bytes(len(link))


def tiffcp(options: str, *sources: bytes) -> bytes:
    """Return the sources as libtiff's own tool rewrites them."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.tif") for index in range(len(sources) + 1)]
        for path, source in zip(paths, sources, strict=False):
            path.write_bytes(source)
        subprocess.run(["tiffcp", *options.split(), *paths], check=True, capture_output=True)
        return paths[-1].read_bytes()


def _ycbcr() -> np.ndarray:
    return np.asarray(in_mode("YCbCr"))


def _opaque(samples: np.ndarray, most: int = 255) -> np.ndarray:
    return np.dstack([samples, np.full(grey().shape, most, samples.dtype)])


def _planes(samples: np.ndarray, **settings) -> bytes:
    return tiff(np.moveaxis(samples, 2, 0).copy(), planarconfig="separate", **settings)


def _subsampled(across: int, down: int, *, tiled: bool = False, tagged: bool = True) -> bytes:
    """Return YCbCr in data units, with LZW compression."""
    page = np.pad(_ycbcr(), ((0, -HEIGHT % 64), (0, -WIDTH % 64), (0, 0)), "edge")
    rows, columns = (64, 64) if tiled else (16, WIDTH + -WIDTH % across)
    pieces = []
    for top, left in product(range(0, HEIGHT, rows), range(0, WIDTH, columns)):
        piece = page[
            top : top + rows if tiled else min(top + rows, HEIGHT + -HEIGHT % down), left : left + columns
        ]
        luma = [piece[y::down, x::across, 0] for y in range(down) for x in range(across)]
        pieces.append(imagecodecs.lzw_encode(np.dstack([*luma, piece[::down, ::across, 1:]]).tobytes()))
    tags = {258: [8] * 3, 259: 5, 262: 6, 277: 3, 530: [across, down] if tagged else None}
    return by_hand(tags | ({322: 64, 323: 64} if tiled else {278: rows}), pieces)


def _subsampled_planes(compression: int) -> bytes:
    planes = [_ycbcr()[..., 0], _ycbcr()[::2, ::2, 1], _ycbcr()[::2, ::2, 2]]
    encode = (lambda plane: saved(Image.fromarray(plane), "JPEG")) if compression == 7 else np.ndarray.tobytes
    return by_hand(
        {258: [8] * 3, 259: compression, 262: 6, 277: 3, 284: 2, 530: [2, 2]}, list(map(encode, planes))
    )


def _opencv_jpeg(factor: int) -> bytes:
    return cv2.imencode(".jpg", rgb()[..., ::-1], [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, factor])[1].tobytes()


def jpeg_strips(streams: list[bytes], tags: dict) -> bytes:
    return by_hand({258: [8] * 3, 259: 7, 262: 6, 277: 3} | tags, streams)


def jpeg_bands(rows: int, **settings) -> list[bytes]:
    """Return the page as JPEG files of so many rows each. The last is filled up."""
    page = np.pad(rgb(), ((0, -HEIGHT % rows), (0, 0), (0, 0)), "edge")
    return [
        saved(Image.fromarray(page[top : top + rows]), "JPEG", **settings) for top in range(0, HEIGHT, rows)
    ]


def _scan_data(stream: bytes) -> bytes:
    return stream[stream.index(b"\xff\xda") + 14 : -2]


def _old_jpeg(style: str) -> bytes:
    """Return the old-style JPEG of one of the ways in which writers read the specification."""
    stream, tags = saved("RGB", "JPEG"), {258: [8] * 3, 259: 6, 262: 6, 277: 3, 512: 1}
    scan_at = stream.index(b"\xff\xda")
    at = [8 + stream.index(body) + 1 for marker, body in header_segments(stream) if marker in (0xDB, 0xC4)]
    tables = {
        tag: [luma, chroma, chroma]
        for tag, (luma, chroma) in {519: at[:2], 520: at[2::2], 521: at[3::2]}.items()
    }
    strips, header = [_scan_data(band) for band in jpeg_bands(32)], stream[:scan_at]
    page = Image.fromarray(rgb())
    corners = product(range(0, HEIGHT, 128), range(0, WIDTH, 128))
    tiles = [_scan_data(saved(page.crop((x, y, x + 128, y + 128)), "JPEG")) for y, x in corners]
    more, pieces, extra = {
        "whole stream": (
            {513: 8, 514: len(stream), 273: 8 + scan_at + 14, 279: len(stream) - scan_at - 14},
            [],
            stream,
        ),
        "whole stream without a pointer": ({277: None, 262: 2}, [stream], b""),
        "tables in tags": (tables, [_scan_data(stream)], header),
        "tables in tags, strips": (tables | {278: 32}, strips, header),
        "tables in tags, tiles": (tables | {322: 128, 323: 128}, tiles, header),
        "header apart": ({513: 8, 514: scan_at}, [stream[scan_at:]], header + bytes(10)),
        "header apart, strips": ({513: 8, 514: scan_at + 14, 278: 32}, strips, stream[: scan_at + 14]),
    }[style]
    return by_hand(tags | more, pieces, extra)


def _palette(bits: int, alpha: bool = False, **settings) -> bytes:
    image = Image.fromarray(rgb()).quantize(min(1 << bits, 16))
    colours = np.zeros((3, 256), np.uint16)
    colours[:, :16] = np.reshape(image.getpalette(), (-1, 3)).T * 257
    if alpha:  # only the ink and its surroundings are opaque
        indices = np.dstack([np.asarray(image), np.where(grey() < 215, 255, 0).astype("u1")])
        planes = [plane.tobytes() for plane in np.moveaxis(indices, 2, 0)]
        return by_hand({258: [8, 8], 262: 3, 277: 2, 284: 2, 320: colours, 338: 2}, planes)
    return tiff(np.asarray(image), photometric="palette", colormap=colours, bitspersample=bits, **settings)


def _packed(samples: np.ndarray, bits: int, tags: dict) -> bytes:
    wide = np.unpackbits(samples.astype(">u2").reshape(HEIGHT, -1, 1).view("u1"), axis=2)
    return by_hand(tags, [np.packbits(wide[..., -bits:].reshape(HEIGHT, -1), axis=1).tobytes()])


def _lab() -> bytes:
    """The colours are signed, and change sign between ink and paper."""
    colour = ((grey().astype(int) - 128) // 8).astype(np.int8).view(np.uint8)
    return tiff(np.dstack([grey(), colour, colour]), photometric="cielab", compression="lzw")


_ALPHA = {"extrasamples": ["unassalpha"]}
LOSSLESS: dict[str, Callable[[], bytes]] = {
    "min-is-white bilevel": lambda: tiff(grey() < 128, photometric="miniswhite"),
    "min-is-white grey": lambda: tiff(255 - grey(), photometric="miniswhite", compression="packbits"),
    "PackBits with a predictor": lambda: tiff(grey(), compression="packbits", predictor=True),
    "a predictor that is not used": lambda: by_hand({317: 2}, [grey().tobytes()]),
    "no byte counts": lambda: by_hand(
        {278: 100, 279: None}, [grey()[:100].tobytes(), grey()[100:].tobytes()]
    ),
    "a description past the end": lambda: by_hand({270: (4, [1, 2])}, [grey().tobytes()]).replace(
        struct.pack("<HHI", 270, 4, 2), struct.pack("<HHI", 270, 4, 2**20)
    ),
    "a wrong byte count": lambda: by_hand({279: 100}, [grey().tobytes()]),
    "rows per strip of -1": lambda: by_hand({278: (4, [2**32 - 1])}, [grey().tobytes()]),
    **{
        f"grey of {n} bits": partial(lambda n: _packed(deep(grey()) >> 16 - n, n, {258: n}), n)
        for n in (4, 6, 12)
    },
    "RGB of 4 bits": lambda: _packed(rgb() >> 4, 4, {258: [4] * 3, 262: 2, 277: 3}),
    "bilevel with alpha": lambda: _packed(_opaque(grey() >> 7, 1), 1, {258: [1, 1], 277: 2, 338: 2}),
    "twelve bits in sixteen": lambda: tiff(deep(grey()) >> 4),
    "big-endian 16-bit RGB": lambda: tiff(deep(rgb()), byteorder=">", compression="lzw", predictor=True),
    "RGB tiles": lambda: tiff(rgb(), tile=(64, 128), compression="zlib", predictor=True),
    "RGB planes": lambda: _planes(rgb(), photometric="rgb", rowsperstrip=7),
    "RGBA tiled planes": lambda: _planes(_opaque(rgb()), photometric="rgb", tile=(64, 64), **_ALPHA),
    "premultiplied alpha": lambda: tiff(_opaque(rgb()), photometric="rgb", extrasamples=["assocalpha"]),
    "an extra channel": lambda: tiff(_opaque(rgb(), 0), photometric="rgb", extrasamples=["unspecified"]),
    "CMYK with alpha": lambda: tiff(
        _opaque(np.asarray(in_mode("CMYK"))), photometric="separated", planarconfig="contig", **_ALPHA
    ),
    "CIELab": _lab,
    "palette of 4 bits": lambda: _palette(4),
    "palette with alpha": lambda: saved(in_mode("P").convert("PA"), "TIFF"),
    "palette with alpha, planes": lambda: _palette(8, alpha=True),
    "YCbCr": lambda: saved("YCbCr", "TIFF", compression="tiff_lzw"),
    **{
        f"YCbCr {x} by {y}": partial(_subsampled, x, y)
        for x, y in [(2, 1), (2, 2), (4, 1), (4, 2), (4, 4), (1, 2)]
    },
    "YCbCr tiles": lambda: _subsampled(2, 2, tiled=True),
    "YCbCr subsampled by default": lambda: _subsampled(2, 2, tagged=False),
    "YCbCr planes": lambda: _subsampled_planes(1),
    "BigTIFF": lambda: tiff(grey(), bigtiff=True, compression="zstd"),
    "LZMA": lambda: tiff(grey(), compression="lzma"),
}
LOSSY: dict[str, Callable[[], bytes]] = {
    **{
        f"JPEG {mode}, shared tables": partial(saved, mode, "TIFF", compression="jpeg", strip_size=1 << 14)
        for mode in ("L", "RGB", "YCbCr", "CMYK", "RGBA", "LA")
    },
    "JPEG tiles": lambda: tiff(rgb(), compression="jpeg", tile=(128, 128)),
    "JPEG planes": lambda: _planes(rgb(), photometric="rgb", compression="jpeg", rowsperstrip=64),
    "JPEG subsampled planes": lambda: _subsampled_planes(7),
    "JPEG 4:1:1": lambda: jpeg_strips([_opencv_jpeg(0x411111)], {530: [4, 1]}),
    "JPEG 4:4:0": lambda: jpeg_strips([_opencv_jpeg(0x121111)], {530: [1, 2]}),
    "JPEG with a wrong subsampling tag": lambda: jpeg_strips(jpeg_bands(64, subsampling=1), {278: 64}),
    "JPEG in YCbCr, tagged as RGB": lambda: jpeg_strips([saved("RGB", "JPEG", subsampling=0)], {262: 2}),
    "JPEG without end markers": lambda: jpeg_strips([band[:-2] for band in jpeg_bands(64)], {278: 64}),
    "JPEG progressive": lambda: jpeg_strips([saved("RGB", "JPEG", progressive=True)], {}),
    **{
        f"old-style JPEG, {style}": partial(_old_jpeg, style)
        for style in (
            *("whole stream", "whole stream without a pointer", "header apart", "header apart, strips"),
            *("tables in tags", "tables in tags, strips", "tables in tags, tiles"),
        )
    },
}
# Each is a mode of Pillow's, and what `tiffcp` is to make of it.
TIFFCP = [
    *product(
        ["1"], ["-c g3:1d -f lsb2msb", "-c g3:2d:fill -r 16", "-c g4 -t -w 64 -l 64", "-c lzw -f lsb2msb"]
    ),
    *product(
        ["L", "RGB"],
        ["-c packbits -B", "-c lzw:2 -8", "-c zip:2 -t", "-c jpeg -r 16", "-c jpeg -t -f lsb2msb"],
    ),
    *product(["RGB", "CMYK"], ["-c lzw:2 -p separate -t", "-c jpeg:r -r 32", "-c jpeg:r -p separate -r 32"]),
    *product(["P", "I;16"], ["-c lzw -B -t -w 48 -l 32"]),
]
