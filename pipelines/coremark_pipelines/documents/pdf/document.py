"""A PDF file as a document."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from typing import BinaryIO

import pikepdf

from coremark_core.arrays import Grey
from coremark_pipelines.documents.limits import check_pages, check_pixels
from coremark_pipelines.documents.model import Document, DocumentError, Page
from coremark_pipelines.documents.pdf.born_digital import USUAL_PIXELS
from coremark_pipelines.documents.pdf.comparing import survives_rewriting
from coremark_pipelines.documents.pdf.content import read_drawing
from coremark_pipelines.documents.pdf.ending import without_padding
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.extras import refuse_shells, remove_extras
from coremark_pipelines.documents.pdf.grid import POINTS_PER_INCH, Grid
from coremark_pipelines.documents.pdf.images import size_of
from coremark_pipelines.documents.pdf.mosaics import find_mosaics
from coremark_pipelines.documents.pdf.pages import choose_page
from coremark_pipelines.documents.pdf.patch import Patcher, from_part
from coremark_pipelines.documents.pdf.source import SourcePage, reading
from coremark_pipelines.options import OpenOptions

_VIEW_DPI = 300  # of a suspect's page with no large image, where a mark could only be in drawn shapes
_LEAST_VIEW_DPI = 150
_VIEW_MARGIN = 1.2  # a page may have this many times the pixels of the large scan on it
_UNDECODED = re.compile("error decoding stream|input stream is complete")  # qpdf only warns of these
_MENDED = re.compile("reconstruct|recover|unknown token|expected dictionary key|invalid character")
_REPAIRED = "it is damaged, and was repaired for the copies: look through one"


def open_pdf(file: BinaryIO, opening: OpenOptions) -> Document:
    """Read a PDF's structure, but none of its pages. Raises DocumentError."""
    return PdfDocument(file, opening)


class PdfDocument(Document):
    """Pages are read from one handle on the file. Each copy is made on a fresh one."""

    def __init__(self, file: BinaryIO, opening: OpenOptions) -> None:
        file = without_padding(file)
        self._file, self._limits = file, opening.limits
        with reading(), ExitStack() as opened:
            self._pdf, self._password = _unlock(file, opening.password)
            opened.enter_context(self._pdf)
            self._pages = list(self._pdf.pages)
            self.page_count = len(self._pages)
            check_pages(self.page_count, self._limits)
            self._damaged = bool(self._pdf.get_warnings())  # whether qpdf has had to guess at anything
            if not self.page_count:
                raise DocumentError("the PDF file has no pages: replace it")
            self._renderer = opened.enter_context(Renderer(file, self._password))
            if self._renderer.page_count != self.page_count:
                raise ValueError(f"it lists {self._renderer.page_count} pages and holds {self.page_count}")
            self._opened = opened.pop_all()

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """Worked out when first asked for, since it takes a look at every object."""
        with reading(), self._fresh() as pdf:
            told = remove_extras(pdf)
            repaired = any(_MENDED.search(str(each)) for each in pdf.get_warnings())
            return (*told, _REPAIRED) if repaired else tuple(told)

    def page(self, index: int) -> Page:
        with reading():
            refuse_shells(self._pdf)
            source = self._source(index)
            page = choose_page(source)
            self._damaged |= bool(self._pdf.get_warnings())
            if self._damaged and not survives_rewriting(source):
                raise ValueError(f"page {index + 1} would look different once repaired")
            return page

    def view(self, index: int) -> Grey:
        with reading():
            source = self._source(index)
            return source.render(_view_grid(source), annotations=True)

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        copy = io.BytesIO()
        with reading(), self._fresh() as pdf:
            remove_extras(pdf)
            patcher = Patcher(pdf)
            for page, part in zip(list(pdf.pages), parts, strict=True):
                if part:
                    patcher.apply(page.obj, from_part(part))
            # Only what the pages still lead to is written, so earlier revisions are left behind.
            pdf.save(
                copy,
                encryption=pdf.is_encrypted,
                deterministic_id=not pdf.is_encrypted,
                fix_metadata_version=False,
            )
        return copy.getvalue()

    def close(self) -> None:
        self._opened.close()

    def _fresh(self) -> pikepdf.Pdf:
        return _open(self._file, self._password)

    def _source(self, index: int) -> SourcePage:
        page = self._pages[index]
        drawing = read_drawing(page)
        noted = [str(each) for each in self._pdf.get_warnings()]
        self._damaged |= bool(noted)
        if faults := list(filter(_UNDECODED.search, noted)):
            raise ValueError(f"page {index + 1}: {faults[0].rpartition(': ')[2]}")
        for picture in drawing.pictures:  # PDFium would decode them whole
            for image in (picture.image, picture.image.get("/Mask"), picture.image.get("/SMask")):
                if isinstance(image, pikepdf.Stream) and min(size_of(image)) > 0:
                    check_pixels(*size_of(image), self._limits)
        sheet = self._renderer.sheet(index)
        if not sheet.area > 0:
            raise ValueError(f"page {index + 1} has no size")
        return SourcePage(self._pdf, self._renderer, index, page.obj, sheet, drawing, self._limits)


def _view_grid(source: SourcePage) -> Grid:
    """A mark is in the pixels of a scan or of a stencil mask, so those of the finest are enough."""
    dpi, pixels = float(_VIEW_DPI), USUAL_PIXELS
    for finest in find_mosaics(source.drawing, source.sheet)[:1]:
        dpi = max(*finest.grid.dpi, 0 if finest.share > 0.5 else _LEAST_VIEW_DPI)
        pixels = max(pixels, round(_VIEW_MARGIN * finest.grid.width * finest.grid.height))
    most = math.sqrt(min(pixels, source.limits.max_pixels) / source.sheet.area)
    return source.sheet.grid(min(dpi / POINTS_PER_INCH, most))


def _open(file: BinaryIO, password: str) -> pikepdf.Pdf:
    file.seek(0)
    return pikepdf.open(file, password=password)


def _unlock(file: BinaryIO, password: str | None) -> tuple[pikepdf.Pdf, str]:
    """One password serves a whole archive, so a file that needs none must open in spite of it."""
    for attempt in ["", password] if password else [""]:
        try:
            return _open(file, attempt), attempt
        except pikepdf.PasswordError:
            continue
    problem = (
        "the password does not open it: give the right one" if password else "a password is needed: give it"
    )
    raise DocumentError(f"the PDF is encrypted, and {problem} with --password or COREMARK_PASSWORD")
