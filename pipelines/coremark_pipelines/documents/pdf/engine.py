"""Every call into PDFium. It is not thread-safe, even across documents, so each call holds one lock."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, BinaryIO, Self

import numpy as np
import pypdfium2
import pypdfium2.raw as pdfium
from numpy.typing import NDArray
from pikepdf import Matrix

from coremark_core.arrays import Grey
from coremark_pipelines.documents.pdf.grid import Grid, Sheet

_LOCK = threading.RLock()
# PDFium rounds an image's outline outward to whole pixels. Drawn this much smaller, an image that
# fills the grid keeps its own pixels, where a rounding error would stretch it by one.
_INSET = 0.02  # pixels


class Renderer:
    """A PDF as PDFium shows it. Raises ValueError for what PDFium cannot read."""

    def __init__(self, file: BinaryIO | bytes, password: str = "") -> None:
        with _engine():
            self._document = pypdfium2.PdfDocument(file, password or None)
            self.page_count: int = len(self._document)

    def close(self) -> None:
        """Release the document."""
        with _engine():
            self._document.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def sheet(self, index: int) -> Sheet:
        """Return a page's visible box and rotation."""
        with self._page(index) as page:
            return Sheet(page.get_bbox(), page.get_rotation() // 90)

    def grey(self, index: int, grid: Grid, *, annotations: bool = False) -> Grey:
        """Draw a page on white."""
        pixels = np.full((grid.height, grid.width), 255, np.uint8)
        self._draw(index, grid, pixels, pdfium.FPDFBitmap_Gray, pdfium.FPDF_ANNOT if annotations else 0)
        return pixels

    def bgra(self, index: int, grid: Grid) -> NDArray[Any]:
        """Draw a page on nothing. Colours are not multiplied by their alpha."""
        pixels = np.zeros((grid.height, grid.width, 4), np.uint8)
        self._draw(index, grid, pixels, pdfium.FPDFBitmap_BGRA, 0)
        return pixels

    def text(self, index: int) -> str:
        """Return a page's text, visible or not."""
        with self._page(index) as page, closing(page.get_textpage()) as text:
            return str(text.get_text_range())

    def first_image(self) -> Grey:
        """Return the samples of the grey image that the first page begins with."""
        with self._page(0) as page:
            bitmap = pdfium.FPDFImageObj_GetBitmap(pdfium.FPDFPage_GetObject(page, 0))
            if not bitmap:
                raise ValueError("an image cannot be decoded")
            try:
                shape = pdfium.FPDFBitmap_GetHeight(bitmap), pdfium.FPDFBitmap_GetStride(bitmap)
                start = ctypes.cast(pdfium.FPDFBitmap_GetBuffer(bitmap), ctypes.POINTER(ctypes.c_ubyte))
                return np.ctypeslib.as_array(start, shape)[:, : pdfium.FPDFBitmap_GetWidth(bitmap)].copy()
            finally:
                pdfium.FPDFBitmap_Destroy(bitmap)

    def _draw(self, index: int, grid: Grid, pixels: NDArray[Any], kind: int, flags: int) -> None:
        width, height = grid.width, grid.height
        inset = Matrix(1 - 2 * _INSET / width, 0, 0, 1 - 2 * _INSET / height, _INSET, _INSET)
        with self._page(index) as page:
            sheet = Sheet(page.get_bbox(), page.get_rotation() // 90)
            matrix = pdfium.FS_MATRIX(*(sheet.to_screen.inverse() @ grid.to_pixels @ inset).shorthand)
            bitmap = pdfium.FPDFBitmap_CreateEx(width, height, kind, pixels.ctypes.data, pixels.strides[0])
            if not bitmap:
                raise MemoryError
            try:
                clip = pdfium.FS_RECTF(0, 0, width, height)
                pdfium.FPDF_RenderPageBitmapWithMatrix(bitmap, page, matrix, clip, flags)
            finally:
                pdfium.FPDFBitmap_Destroy(bitmap)

    @contextmanager
    def _page(self, index: int) -> Iterator[Any]:
        # Closed here, since the garbage collector would close it on any thread and without the lock.
        with _engine(), closing(self._document[index]) as page:
            yield page


@contextmanager
def _engine() -> Iterator[None]:
    with _LOCK:
        try:
            yield
        except pypdfium2.PdfiumError as error:
            raise ValueError(str(error).rstrip(".")) from error
