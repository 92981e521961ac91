"""Small image files of every kind, and their marked copies."""

from __future__ import annotations

import io
import struct
from functools import cache

import cv2
import numpy as np
import tifffile
from PIL import Image, ImageOps

from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.simulation import typeset
from coremark_pipelines.documents import Document, Page, open_document
from coremark_pipelines.options import Limits, OpenOptions

KEY = Key(bytes(range(32)))
ANN, BOB = (Recipient(name, KEY.mark_id(name)) for name in ("Ann Example", "Bob Example"))


@cache
def grey(seed: int = 0, inches: tuple[float, float] = (1.63, 0.6)) -> np.ndarray:
    """A few lines of text as a scanner sees them. The width is not a whole number of bytes or blocks."""
    page = cv2.GaussianBlur(typeset(seed, inches=inches, dpi=300, points=11, margin=0.05), (0, 0), 0.7)
    return np.clip(page * 0.8 + 25 + np.random.default_rng(seed).normal(0, 2, page.shape), 0, 255).astype(
        "u1"
    )


def bilevel(seed: int = 0) -> Image.Image:
    return Image.fromarray(grey(seed) > 127)


def rgb(ink=(20, 30, 140), paper=(250, 240, 210)) -> np.ndarray:
    light = grey()[..., None] / 255
    return (light * paper + (1 - light) * ink).astype(np.uint8)


def in_mode(mode: str) -> Image.Image:
    """The page in one of Pillow's modes. With alpha, only the ink is opaque."""
    if mode in ("LA", "RGBA"):
        image = Image.new(mode, grey().shape[::-1], "black")
        image.putalpha(Image.fromarray(255 - grey()))
        return image
    makers = {
        "1": bilevel,
        "L": lambda: Image.fromarray(grey()),
        "I;16": lambda: Image.fromarray(deep(grey())),
        "P": lambda: Image.fromarray(rgb()).quantize(16),
    }
    return makers.get(mode, lambda: Image.fromarray(rgb()).convert(mode))()


def deep(samples: np.ndarray) -> np.ndarray:
    """Return 16-bit samples whose low byte matters."""
    return samples.astype(np.uint16) * 256 + np.random.default_rng(0).integers(0, 256, samples.shape, "u2")


def saved(image: Image.Image | str, kind: str, **settings) -> bytes:
    file = io.BytesIO()
    (in_mode(image) if isinstance(image, str) else image).save(file, kind, **settings)
    return file.getvalue()


def tiff(samples: np.ndarray, **settings) -> bytes:
    file = io.BytesIO()
    tifffile.imwrite(file, samples, **settings)
    return file.getvalue()


def bmp(bits: int, compression: int, table: bytes, rows: bytes, sign: int = 1) -> bytes:
    height, width = grey().shape
    colours = len(table) // 4 if bits <= 8 else 0
    header = struct.pack(
        "<IiiHH6I", 40, width, sign * height, 1, bits, compression, len(rows), 0, 0, colours, 0
    )
    start = 54 + len(table)
    return b"BM" + struct.pack("<III", start + len(rows), 0, start) + header + table + rows


def run_length_bmp(bits: int) -> bytes:
    rows = b""
    for row in (grey()[::-1] > 127).astype(int):
        starts = sorted({*np.flatnonzero(np.diff(row)) + 1, *range(0, len(row), 200)})
        runs = zip(np.diff([*starts, len(row)]), row[starts] * (0x11 if bits == 4 else 1), strict=True)
        rows += bytes(int(value) for run in runs for value in run) + b"\0\0"
    return bmp(bits, 1 if bits == 8 else 2, b"\x40\0\0\0\xe0\xf0\xff\0", rows + b"\0\1")


def from_sheet_feeder(whole: bytes, stated: int) -> bytes:
    """Return the stream with a wrong height in its header, and the right one after its first scan."""
    width, height = Image.open(io.BytesIO(whole)).size
    stream = whole.replace(struct.pack(">HH", height, width), struct.pack(">HH", stated, width), 1)
    next_tables = stream.find(b"\xff\xc4", stream.index(b"\xff\xda"))
    at = next_tables if next_tables > 0 else -2
    return stream[:at] + b"\xff\xdc\0\4" + struct.pack(">H", height) + stream[at:]


def opened(content: bytes, name: str = "page", **limits: int) -> Document:
    return open_document(io.BytesIO(content), name, OpenOptions(Limits(**limits)))


def moves_for(page: Page, recipient: Recipient = ANN):
    analysis = analyze_page(page.grey, bilevel=page.bilevel, pixel_aspect=page.pixel_aspect)
    assert analysis.readable, analysis.reason
    return mark_moves(analysis, KEY, recipient, page.gain)


@cache
def marked(content: bytes, recipient: Recipient = ANN) -> bytes:
    document = opened(content)
    pages = map(document.page, range(document.page_count))
    return document.assemble(page.encode(moves_for(page, recipient)) for page in pages)


def shown(content: bytes) -> np.ndarray:
    """Return the first page as Pillow alone reads it: upright, grey and on white."""
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    if image.mode.startswith("I"):
        return (np.asarray(image) >> 8).astype(np.uint8)
    on_white = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(on_white.convert("L"))


@cache
def first_moves(content: bytes):
    return moves_for(opened(content).page(0))


def assert_marked(source: bytes, copy: bytes, *, lossy: bool = False, read=shown) -> None:
    """Check with another decoder that the copy holds Ann's moves, and nothing else."""
    moves, before, after = first_moves(source), read(source).astype(int), read(copy).astype(int)
    y, x = moves.from_y.astype(np.float32)[None], moves.from_x.astype(np.float32)[None]
    rows = range(0, len(moves), 30_000)  # OpenCV's limit on a map's size
    parts = [cv2.remap(before.astype("f4"), x[:, a : a + 30_000], y[:, a : a + 30_000], 1)[0] for a in rows]
    wanted, change = np.concatenate(parts) - before[moves.y, moves.x], after - before
    assert 0.75 < (change[moves.y, moves.x] @ wanted) / (wanted @ wanted) < 1.1
    change[moves.y, moves.x] = 0
    assert abs(change).mean() < 2 if lossy else not change.any()
    assert len(copy) <= 1.3 * len(source)
