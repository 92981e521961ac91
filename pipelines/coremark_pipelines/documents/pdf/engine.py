"""The door to PDFium. It is not thread-safe, even across documents, so each call holds one lock."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import Any, BinaryIO, Self

import numpy as np
import pypdfium2
import pypdfium2.raw as pdfium
from numpy.typing import NDArray
from pikepdf import Matrix

from coremark_core.arrays import Grey
from coremark_core.outlines.outline import CURVE, EM, Outline, Segment
from coremark_pipelines.documents.pdf.page_grids import Grid, Sheet
from coremark_pipelines.documents.pdf.page_objects import PageObject, leave_only, read_objects

_LOCK = threading.RLock()
# PDFium rounds an image's outline outward to whole pixels. Drawn this much smaller, an image that
# fills the grid keeps its own pixels, where a rounding error would stretch it by one.
_INSET = 0.02  # pixels
_STAMP = ctypes.create_string_buffer("Stamp\0".encode("utf-16-le"))


class Renderer:
    """A PDF as PDFium shows it. Raises ValueError for what PDFium cannot read."""

    def __init__(self, file: BinaryIO | bytes, password: bytes = b"") -> None:
        with _engine():
            # pypdfium2 takes only text. PDFium tries it in UTF-8, and for the older ciphers in Latin-1.
            try:
                self._document = pypdfium2.PdfDocument(file, password.decode() or None)
            except UnicodeDecodeError:
                self._document = pypdfium2.PdfDocument(file, password.decode("latin-1"))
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

    def grey_as_needed(self, index: int, choose: Callable[[Any, Sheet], Grid]) -> Grey:
        """Draw a page with its annotations, on a grid that is chosen once PDFium has loaded it."""
        with self._page(index) as page:
            grid = choose(page, Sheet(page.get_bbox(), page.get_rotation() // 90))
            pixels = np.full((grid.height, grid.width), 255, np.uint8)
            self._draw(index, grid, pixels, pdfium.FPDFBitmap_Gray, pdfium.FPDF_ANNOT, loaded=page)
        return pixels

    def objects(self, index: int) -> list[PageObject]:
        """Return all that a page draws, in order. Its annotations come last."""
        with self._page(index) as page:
            return read_objects(page)

    def grey_of(self, index: int, grid: Grid, chosen: Collection[int]) -> Grey:
        """Draw only some of a page's `objects`, on white."""
        pixels = np.full((grid.height, grid.width), 255, np.uint8)
        self._draw(index, grid, pixels, pdfium.FPDFBitmap_Gray, 0, chosen)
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

    def glyphs(self, characters: Sequence[int]) -> tuple[bool, list[Outline], list[float]]:
        """Return whether the file's first font is embedded, and its outline and width of each character."""
        with self._page(0) as page:
            text = pdfium.FPDFPage_GetObject(page, 0)
            font = text and pdfium.FPDFTextObj_GetFont(text)
            if not font:
                raise ValueError("a font cannot be read")
            outlines, widths, width = [], [], ctypes.c_float()
            for character in characters:
                outlines.append(_outline(pdfium.FPDFFont_GetGlyphPath(font, character, 1)))
                pdfium.FPDFFont_GetGlyphWidth(font, character, EM, width)
                widths.append(float(round(width.value)))
            return pdfium.FPDFFont_GetIsEmbedded(font) == 1, outlines, widths

    def characters(self, index: int) -> list[tuple[float, float, int]]:
        """Return the origin, in points, and the Unicode value of each character on a page."""
        found, x, y = [], ctypes.c_double(), ctypes.c_double()
        with self._page(index) as page, closing(page.get_textpage()) as text:
            for each in range(text.count_chars()):
                if not pdfium.FPDFText_IsGenerated(text, each):
                    pdfium.FPDFText_GetCharOrigin(text, each, x, y)
                    found.append((x.value, y.value, pdfium.FPDFText_GetUnicode(text, each)))
        return found

    def _draw(
        self,
        index: int,
        grid: Grid,
        pixels: NDArray[Any],
        kind: int,
        flags: int,
        chosen: Collection[int] | None = None,
        loaded: Any = None,
    ) -> None:
        width, height = grid.width, grid.height
        inset = Matrix(1 - 2 * _INSET / width, 0, 0, 1 - 2 * _INSET / height, _INSET, _INSET)
        with nullcontext(loaded) if loaded is not None else self._page(index) as page:
            if flags & pdfium.FPDF_ANNOT:
                self._show_fields(page)
            if chosen is not None:
                leave_only(page, chosen)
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

    def _show_fields(self, page: Any) -> None:
        """Turn a page's form fields into stamps, in memory. PDFium draws fields only on an upright page."""
        annotations = [pdfium.FPDFPage_GetAnnot(page, n) for n in range(pdfium.FPDFPage_GetAnnotCount(page))]
        fields = [
            each for each in annotations if pdfium.FPDFAnnot_GetSubtype(each) == pdfium.FPDF_ANNOT_WIDGET
        ]
        settings = pdfium.FPDF_FORMFILLINFO(version=2)
        if fields and (form := pdfium.FPDFDOC_InitFormFillEnvironment(self._document, settings)):
            pdfium.FORM_OnAfterLoadPage(page, form)  # it makes the appearances that the file leaves out
            pdfium.FORM_OnBeforeClosePage(page, form)
            pdfium.FPDFDOC_ExitFormFillEnvironment(form)
        for each in fields:
            pdfium.FPDFAnnot_SetStringValue(each, b"Subtype", ctypes.cast(_STAMP, pdfium.FPDF_WIDESTRING))
        for each in annotations:
            pdfium.FPDFPage_CloseAnnot(each)

    @contextmanager
    def _page(self, index: int) -> Iterator[Any]:
        # Closed here, since the garbage collector would close it on any thread and without the lock.
        with _engine(), closing(self._document[index]) as page:
            yield page


def _outline(path: Any) -> Outline:
    contours: list[list[Segment]] = []
    points, x, y = [], ctypes.c_float(), ctypes.c_float()
    for index in range(pdfium.FPDFGlyphPath_CountGlyphSegments(path) if path else 0):
        segment = pdfium.FPDFGlyphPath_GetGlyphPathSegment(path, index)
        pdfium.FPDFPathSegment_GetPoint(segment, x, y)
        points.append((x.value * EM, y.value * EM))
        kind = pdfium.FPDFPathSegment_GetType(segment)
        if kind == pdfium.FPDF_SEGMENT_MOVETO:
            contours.append([])
        if kind != pdfium.FPDF_SEGMENT_BEZIERTO or len(points) == CURVE:
            contours[-1].append(points)
            points = []
    return Outline.of(contours)


@contextmanager
def _engine() -> Iterator[None]:
    with _LOCK:
        try:
            yield
        except pypdfium2.PdfiumError as error:
            raise ValueError(str(error).rstrip(".")) from error
