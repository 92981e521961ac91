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

DPI, GREY_DPI, SCREEN_DPI = 600, 300, 150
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
            start = time.process_time()
            decoded = self.decode(file)
            middle = time.process_time()
            self.encode(decoded)
            decoding.append(middle - start)
            encoding.append(time.process_time() - middle)
        return median(decoding), median(encoding)


@dataclass(frozen=True)
class Kind:
    """A format: how a file of it is made from a seed, and the codecs at hand for it."""

    name: str
    suffix: str
    make: Callable[[int], bytes]
    codecs: tuple[Codec, ...]
    files: int  # that are made
    many: int  # of them in the longer of two runs
    pages: int = 1  # in a file

    def write(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True)
        files = [folder / f"{seed}{self.suffix}" for seed in range(self.files)]
        for seed, file in enumerate(files):
            file.write_bytes(self.make(seed))
        return files

    def limit_seconds(self, files: list[Path]) -> float:
        """Return the time that the fastest decoder and the fastest encoder take for a page."""
        return float(np.min([codec.seconds(files) for codec in self.codecs], axis=0).sum() / self.pages)


def decoding_seconds(files: list[Path]) -> float:
    """Return the time that it takes merely to see these suspects."""
    start = time.process_time()
    for file in files:
        _drawn(file, SCREEN_DPI) if file.suffix == ".pdf" else _opened(file)
    return time.process_time() - start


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
    file = io.BytesIO(_group4(typeset(seed, dpi=DPI) < 128, strip_size=1 << 30))
    with tifffile.TiffFile(file) as tiff:  # asked for this, Pillow inverts the page pixel by pixel
        tiff.pages.first.tags["PhotometricInterpretation"].overwrite(0)
    return file.getvalue()


def _grey_scan(seed: int) -> bytes:
    page = cv2.GaussianBlur(typeset(seed, dpi=GREY_DPI), (0, 0), 0.7) * 0.8 + 30
    return _lzw(np.clip(page + np.random.default_rng(seed).normal(0, 2, page.shape), 0, 255).astype(np.uint8))


def _colour_page(seed: int) -> bytes:
    return jpeg(np.linspace(INK, PAPER, 256).astype(np.uint8)[typeset(seed, dpi=DPI)])


def _report(seed: int) -> bytes:
    """A seed gives the same wording in every format, and a foreign PDF must not share a fax page's."""
    return sample_pdf(1000 + seed, "Report", PDF_PAGES)


def _own_fax_decoder(file: Path) -> Bitmap:
    with Image.open(file) as image:
        (width, height), (start,), (size,) = image.size, image.tag_v2[273], image.tag_v2[279]
    return decode_group4(file.read_bytes()[start : start + size], width, height, 255)


def _drawn(file: Path, dpi: int = DPI) -> Path:
    with pypdfium2.PdfDocument(file) as pdf:
        for page in pdf:
            page.render(scale=dpi / 72, grayscale=True)
    return file


def _rewritten(file: Path) -> None:
    with pikepdf.open(file) as pdf:
        pdf.save(io.BytesIO(), recompress_flate=True)


_FAX_CODECS = (Codec(_opened, _group4), Codec(_own_fax_decoder, encode_group4))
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

FAX = Kind("Fax page", ".tif", _fax_page, _FAX_CODECS, files=64, many=12)
GREY = Kind("Grey scan", ".tif", _grey_scan, _GREY_CODECS, files=4, many=4)
JPEG = Kind("Colour JPEG", ".jpg", _colour_page, _JPEG_CODECS, files=4, many=4)
PDF = Kind(
    "Born-digital PDF", ".pdf", _report, (Codec(_drawn, _rewritten),), files=5, many=2, pages=PDF_PAGES
)
KINDS = (FAX, GREY, JPEG, PDF)
