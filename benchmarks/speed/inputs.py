"""Dense A4 pages in three formats, and what it costs merely to decode and encode each."""

from __future__ import annotations

import io
import textwrap
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median

import numpy as np
import pikepdf
import pypdfium2
from PIL import Image

from coremark_core.simulation import typeset
from coremark_core.simulation.wording import paragraphs

DPI = 600
PAPER, INK = (246, 241, 228), (28, 30, 48)


@dataclass(frozen=True)
class Kind:
    """A format: how a page of it is made from a seed, and its bare codec."""

    name: str
    suffix: str
    make: Callable[[int], bytes]
    decode: Callable[[Path], np.ndarray]
    encode: Callable[[np.ndarray], bytes]
    many: int  # pages in the longer of the two runs

    def write(self, folder: Path, count: int) -> list[Path]:
        folder.mkdir(parents=True)
        files = [folder / f"{seed}{self.suffix}" for seed in range(count)]
        for seed, file in enumerate(files):
            file.write_bytes(self.make(seed))
        return files

    def codec_seconds(self, files: list[Path]) -> tuple[float, float]:
        """Return the median time to decode a page, and to encode it."""
        decoding, encoding = [], []
        for file in files:
            start = time.perf_counter()
            pixels = self.decode(file)
            middle = time.perf_counter()
            self.encode(pixels)
            decoding.append(middle - start)
            encoding.append(time.perf_counter() - middle)
        return median(decoding), median(encoding)


def _saved(pixels: np.ndarray, kind: str, **options: object) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, dpi=(DPI, DPI), **options)
    return file.getvalue()


def _group4(bits: np.ndarray) -> bytes:
    return _saved(bits, "TIFF", compression="group4")


def jpeg(pixels: np.ndarray) -> bytes:
    return _saved(pixels, "JPEG", quality=85)


def _bilevel_page(seed: int) -> bytes:
    return _group4(typeset(seed, dpi=DPI) >= 128)


def _colour_page(seed: int) -> bytes:
    return jpeg(np.linspace(INK, PAPER, 256).astype(np.uint8)[typeset(seed, dpi=DPI)])


def _pdf_page(seed: int) -> bytes:
    lines = islice((line for paragraph in paragraphs(seed) for line in textwrap.wrap(paragraph, 82)), 46)
    shown = b" ".join(pikepdf.String(line).unparse() + b" Tj T*" for line in lines)
    pdf, file = pikepdf.new(), io.BytesIO()
    page = pdf.add_blank_page(page_size=(595, 842))
    page.Contents = pdf.make_stream(b"BT /F 12 Tf 15 TL 72 760 Td " + shown + b" ET")
    page.Resources = pikepdf.Object.parse(
        b"<< /Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica >> >> >>"
    )
    pdf.save(file)
    return file.getvalue()


def _opened(file: Path) -> np.ndarray:
    with Image.open(file) as image:
        return np.asarray(image)


def _rendered(file: Path) -> np.ndarray:
    with pypdfium2.PdfDocument(file) as pdf:
        return pdf[0].render(scale=DPI / 72, grayscale=True).to_numpy() >= 128


TIFF = Kind("Bilevel TIFF", ".tif", _bilevel_page, _opened, _group4, many=56)
JPEG = Kind("Colour JPEG", ".jpg", _colour_page, _opened, jpeg, many=24)
PDF = Kind("Born-digital PDF", ".pdf", _pdf_page, _rendered, _group4, many=24)
KINDS = (TIFF, JPEG, PDF)
