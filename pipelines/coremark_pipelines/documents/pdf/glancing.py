"""Draw a suspect's page no finer than the search needs, and without reading its operations in Python.

Nearly all pages of a pile are foreign, and are dismissed on this picture. Strokes are never measured on it.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from typing import Any

import pypdfium2.raw as pdfium
from pikepdf import Dictionary, Name, Object, Stream

from coremark_pipelines.documents.model import Glance
from coremark_pipelines.documents.pdf.drawing import content_of, resources_of
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.images import size_of
from coremark_pipelines.documents.pdf.page_grids import Grid, Sheet
from coremark_pipelines.documents.pdf.source import has_annotations
from coremark_pipelines.options import Limits

SEARCH_EM = 18  # pixels: small letters are then 8 high, which is enough to find one line
FEW_LETTERS = 30  # may be smaller than that, as footnote marks are: a name takes twice as many
MOST_PIXELS = 4_000_000  # the search shrinks a larger picture to about this, or to less
SCAN_PIXELS = 5_000_000  # as a picture file is, a scan of more is shrunk by a whole factor
SCAN_SHARE = 0.8  # of the page is covered by a scan
LEAST_IMAGE_SIDE = 100  # pixels: an image with no longer side cannot hold a line of text
LETTER_SEGMENTS = (10, 30)  # the fewest of a path that may be a letter, and those of a usual letter
LONG_PAGE = 2.0  # times its width: the search does not shrink a longer page to the usual number of pixels

_INVISIBLE = pdfium.FPDF_TEXTRENDERMODE_INVISIBLE
_Linear = tuple[float, float, float, float]  # a matrix without its shift


class Glancer:
    """Draws the pages of one PDF small. It leaves to the full view every page about which there is doubt."""

    def __init__(self, renderer: Renderer, limits: Limits) -> None:
        self._renderer, self._limits = renderer, limits
        self._unsized: dict[tuple[int, int], bool] = {}  # of each resource that has been looked at

    def glance(self, index: int, page: Object) -> Glance | None:
        """Return the picture of a page, or None if only its full view can tell what is wrong with it."""
        try:
            detail = _Detail(self._limits, self._is_unsized(page) or has_annotations(page))
            grey = self._renderer.grey_as_needed(index, detail.grid)
        except _Doubt:
            return None
        return Glance(grey, spotless=not detail.images)

    def _is_unsized(self, owner: Object) -> bool:
        """Tell whether a page or a resource may draw letters whose size PDFium does not report.

        Raises _Doubt for an image that is past the limit, and PdfError for a stream that cannot be decoded.
        """
        kind = owner.get("/Subtype")
        if kind == Name.Image:
            for image in (owner, owner.get("/Mask"), owner.get("/SMask")):
                if isinstance(image, Stream) and math.prod(size_of(image)) > self._limits.max_pixels:
                    raise _Doubt
            return False
        if owner.get("/Type") == Name.Font or "/PatternType" in owner:
            return bool(kind == Name.Type3 or owner.get("/PatternType") == 1)
        content_of(owner)
        unsized, resources = False, resources_of(owner) or Dictionary()
        for category in ("/XObject", "/Font", "/Pattern"):
            entries = resources.get(category)
            for _, each in entries.items() if isinstance(entries, Dictionary) else ():
                unsized |= isinstance(each, Dictionary | Stream) and self._remembered(each)
        return unsized

    def _remembered(self, resource: Object) -> bool:
        if not resource.is_indirect:
            return self._is_unsized(resource)
        if resource.objgen not in self._unsized:
            self._unsized[resource.objgen] = False  # for a form that leads to itself
            try:
                self._unsized[resource.objgen] = self._is_unsized(resource)
            except BaseException:
                del self._unsized[resource.objgen]
                raise
        return self._unsized[resource.objgen]


class _Doubt(Exception):
    """The page is past a limit, or of a shape for which a small picture saves nothing."""


class _Detail:
    """Finds the finest thing on a page that PDFium has loaded. Scales are in pixels a point."""

    def __init__(self, limits: Limits, unsized: bool) -> None:
        self.images = 0
        self._limits, self._unsized = limits, unsized
        self._matrix, self._floats = pdfium.FS_MATRIX(), [ctypes.c_float() for _ in range(4)]

    def grid(self, page: Any, sheet: Sheet) -> Grid:
        """Return the coarsest grid on which the search finds all that it would find in the full view."""
        if not sheet.area > 0 or max(sheet.size) > LONG_PAGE * min(sheet.size):
            raise _Doubt
        most = math.sqrt(min(MOST_PIXELS, self._limits.max_pixels) / sheet.area)
        scales, segments = [most if self._unsized else 0.0], 0
        texts: list[tuple[float, int, Any]] = []
        handles = (pdfium.FPDFPage_GetObject(page, n) for n in range(pdfium.FPDFPage_CountObjects(page)))
        for handle, kind, outer in self._leaves(handles, (1, 0, 0, 1)):
            if kind == pdfium.FPDF_PAGEOBJ_TEXT:
                pdfium.FPDFTextObj_GetFontSize(handle, self._floats[0])
                _, _, c, d = self._linear(handle, outer)
                texts.append((abs(self._floats[0].value) * math.hypot(c, d), len(texts), handle))
            elif kind == pdfium.FPDF_PAGEOBJ_IMAGE:
                scales.append(self._image_scale(handle, outer, sheet))
            elif (count := pdfium.FPDFPath_CountSegments(handle)) >= LETTER_SEGMENTS[0]:
                segments += count
        scales += [self._text_scale(texts), most * (segments > FEW_LETTERS * LETTER_SEGMENTS[1])]
        return sheet.grid(min(max(*scales, most / 4), most))

    def _leaves(self, handles: Iterator[Any], outer: _Linear) -> Iterator[tuple[Any, int, _Linear]]:
        for handle in handles:
            if (kind := pdfium.FPDFPageObj_GetType(handle)) != pdfium.FPDF_PAGEOBJ_FORM:
                yield handle, kind, outer
            else:
                count = pdfium.FPDFFormObj_CountObjects(handle)
                children = [pdfium.FPDFFormObj_GetObject(handle, n) for n in range(count)]
                yield from self._leaves(iter(children), self._linear(handle, outer))

    def _linear(self, handle: Any, outer: _Linear) -> _Linear:
        pdfium.FPDFPageObj_GetMatrix(handle, own := self._matrix)
        a, b, c, d = outer
        return own.a * a + own.b * c, own.a * b + own.b * d, own.c * a + own.d * c, own.c * b + own.d * d

    def _text_scale(self, texts: list[tuple[float, int, Any]]) -> float:
        """Return the scale for the smallest text that shows, given each run's em in points."""
        letters = 0.0
        for em, _, handle in sorted(texts):
            if not em > 0 or pdfium.FPDFTextObj_GetTextRenderMode(handle) == _INVISIBLE:
                continue
            pdfium.FPDFPageObj_GetBounds(handle, *self._floats)
            left, bottom, right, top = (each.value for each in self._floats)
            across, down = right - left, top - bottom
            # A slanted run has a square box, and may have any number of letters.
            letters += max(2 * max(across, down) / em, 1) if min(across, down) < 2 * em else FEW_LETTERS
            if letters >= FEW_LETTERS:
                return SEARCH_EM / em
        return 0.0

    def _image_scale(self, handle: Any, outer: _Linear, sheet: Sheet) -> float:
        width, height = ctypes.c_uint(), ctypes.c_uint()
        pdfium.FPDFImageObj_GetImagePixelSize(handle, width, height)
        pixels, (a, b, c, d) = width.value * height.value, self._linear(handle, outer)
        if pixels > self._limits.max_pixels:
            raise _Doubt
        if max(width.value, height.value) < LEAST_IMAGE_SIDE or not (area := abs(a * d - b * c)) > 0:
            return 0.0
        self.images += 1
        scale = max(width.value / math.hypot(a, b), height.value / math.hypot(c, d))
        is_scan = area > SCAN_SHARE * sheet.area
        return scale / math.ceil(math.sqrt(scale**2 * sheet.area / SCAN_PIXELS)) if is_scan else scale
