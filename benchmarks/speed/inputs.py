"""Dense A4 pages in four formats, and what it costs merely to decode and encode each."""

from __future__ import annotations

import io
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import cv2
import imagecodecs
import numpy as np
import pikepdf
import pypdfium2
import tifffile
from PIL import Image

from coremark.demo import sample_pdf
from coremark_core.bitmap import Bitmap
from coremark_core.simulation import typeset
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4

DPI, GREY_DPI = 600, 300
PAPER, INK = (246, 241, 228), (28, 30, 48)
QUALITY = 85
PDF_PAGES = 4  # in one file, which share their font


class Codec(NamedTuple):
    """A way to decode a file, and to encode what it gave."""

    decode: Callable[[Path], Any]
    encode: Callable[[Any], object]

    def seconds(self, files: list[Path]) -> tuple[float, float]:
        """Return the median time to decode a file, and to encode it."""
        decoding, encoding = [], []
        for file in files:
            start = time.perf_counter()
            decoded = self.decode(file)
            middle = time.perf_counter()
            self.encode(decoded)
            decoding.append(middle - start)
            encoding.append(time.perf_counter() - middle)
        return median(decoding), median(encoding)


@dataclass(frozen=True)
class Kind:
    """A format: how a file of it is made from a seed, and the codecs at hand for it."""

    name: str
    suffix: str
    make: Callable[[int], bytes]
    codecs: tuple[Codec, ...]
    many: int  # files in the longer of the two runs
    pages: int = 1  # in a file

    def write(self, folder: Path, count: int) -> list[Path]:
        folder.mkdir(parents=True)
        files = [folder / f"{seed}{self.suffix}" for seed in range(count)]
        for seed, file in enumerate(files):
            file.write_bytes(self.make(seed))
        return files

    def limit_seconds(self, files: list[Path]) -> tuple[float, float]:
        """Return the time of the fastest decoder for a page, and that of the fastest encoder."""
        decoding, encoding = np.min([codec.seconds(files) for codec in self.codecs], axis=0) / self.pages
        return float(decoding), float(encoding)


def _saved(pixels: np.ndarray, kind: str, dpi: int = DPI, **options: object) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, dpi=(dpi, dpi), **options)
    return file.getvalue()


def _opened(file: Path) -> np.ndarray:
    with Image.open(file) as image:
        return np.asarray(image)


jpeg = partial(_saved, kind="JPEG", quality=QUALITY)
_group4 = partial(_saved, kind="TIFF", compression="group4")
_lzw = partial(_saved, kind="TIFF", dpi=GREY_DPI, compression="tiff_lzw")


def _fax_page(seed: int) -> bytes:
    """One strip in which white is zero, as a fax machine or a scanner writes it."""
    return _group4(typeset(seed, dpi=DPI) >= 128, strip_size=1 << 30, tiffinfo={262: 0})


def _grey_scan(seed: int) -> bytes:
    page = cv2.GaussianBlur(typeset(seed, dpi=GREY_DPI), (0, 0), 0.7) * 0.8 + 30
    return _lzw(np.clip(page + np.random.default_rng(seed).normal(0, 2, page.shape), 0, 255).astype(np.uint8))


def _colour_page(seed: int) -> bytes:
    return jpeg(np.linspace(INK, PAPER, 256).astype(np.uint8)[typeset(seed, dpi=DPI)])


def _own_fax_decoder(file: Path) -> Bitmap:
    with Image.open(file) as image:
        (width, height), (start,), (size,) = image.size, image.tag_v2[273], image.tag_v2[279]
    return decode_group4(file.read_bytes()[start : start + size], width, height, 255)


def _drawn(file: Path) -> Path:
    with pypdfium2.PdfDocument(file) as pdf:
        for page in pdf:
            page.render(scale=DPI / 72, grayscale=True)
    return file


def _rewritten(file: Path) -> None:
    with pikepdf.open(file) as pdf:
        pdf.save(io.BytesIO(), recompress_flate=True)


PILLOW_FAX = Codec(_opened, _group4)
_FAX_CODECS = (PILLOW_FAX, Codec(_own_fax_decoder, encode_group4))
_GREY_CODECS = (
    Codec(_opened, _lzw),
    Codec(
        partial(tifffile.imread, maxworkers=1),
        lambda pixels: tifffile.imwrite(io.BytesIO(), pixels, compression="lzw", maxworkers=1),
    ),
)
_JPEG_CODECS = (
    Codec(_opened, jpeg),
    Codec(
        lambda file: imagecodecs.jpeg8_decode(file.read_bytes()),
        partial(imagecodecs.jpeg8_encode, level=QUALITY),
    ),
)

FAX = Kind("Fax page", ".tif", _fax_page, _FAX_CODECS, many=104)
GREY = Kind("Grey scan", ".tif", _grey_scan, _GREY_CODECS, many=24)
JPEG = Kind("Colour JPEG", ".jpg", _colour_page, _JPEG_CODECS, many=24)
_REPORT = partial(sample_pdf, title="Report", pages=PDF_PAGES)
PDF = Kind("Born-digital PDF", ".pdf", _REPORT, (Codec(_drawn, _rewritten),), many=14, pages=PDF_PAGES)
KINDS = (FAX, GREY, JPEG, PDF)
