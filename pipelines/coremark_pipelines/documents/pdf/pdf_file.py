"""A PDF file as a document."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import pikepdf

from coremark_core.arrays import Grey
from coremark_pipelines.documents.model import Damaged, Document, DocumentError, Glance, Page
from coremark_pipelines.documents.pdf.content import read_drawing
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.extras import (
    may_hold_extras,
    refuse_shells,
    remove_extras,
    text_beside_pages,
)
from coremark_pipelines.documents.pdf.glancing import Glancer
from coremark_pipelines.documents.pdf.images import size_of
from coremark_pipelines.documents.pdf.leftovers import may_hold_resources, undrawn
from coremark_pipelines.documents.pdf.margin import PdfPage
from coremark_pipelines.documents.pdf.patch import PdfPatcher, from_part
from coremark_pipelines.documents.pdf.resolution import view_grid
from coremark_pipelines.documents.pdf.source import SourcePage, reading, unlock
from coremark_pipelines.documents.refusals import check_pages, check_pixels
from coremark_pipelines.options import OpenOptions

if TYPE_CHECKING:
    from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts

_UNDECODED = re.compile("error decoding stream|input stream is complete")  # qpdf only warns of these
_MENDED = re.compile("reconstruct|recover|unknown token|expected dictionary key|invalid character")
_CID_FONTS_VERSION = "1.3"
_REPAIRED = "it is damaged, and was repaired for the copies: look through one"
_BLOCK_BYTES = 1 << 16
_OVERLAP_BYTES = 64  # between blocks, so that no marker is cut in two
_TOLERATED_BYTES = 512  # qpdf and PDFium look for the end in the last kilobyte
_END = re.compile(rb"%%EOF|startxref\s+\d+(?=[\s\0%])|startxref\s+\d+\Z")
_OBJECT = re.compile(rb"\d\s+\d{1,5}\s+obj\b")


def open_pdf(file: BinaryIO, opening: OpenOptions) -> Document:
    """Read a PDF's structure, but none of its pages. Raises DocumentError."""
    return PdfDocument(file, opening)


class _Survey(NamedTuple):
    """What one look at all of a source's objects found, so that no copy needs another."""

    warnings: tuple[str, ...]
    extras: list[tuple[int, int]]  # the objects that may hold something to leave out
    resources: list[tuple[int, int]]  # those that may refer to a font or a form that is replaced
    undrawn: set[str]  # see `leftovers.undrawn`


class PdfDocument(Document):
    """An open PDF. Pages are read from one handle on the file. Each copy is made on a fresh one."""

    def __init__(self, file: BinaryIO, opening: OpenOptions) -> None:
        file = without_padding(file)
        self._file, self._limits = file, opening.limits
        with reading(), ExitStack() as opened:
            if (unlocked := unlock(file, opening.password)) is None:
                raise _locked(opening.password)
            self._pdf, self._password = unlocked
            opened.enter_context(self._pdf)
            self._pages = list(self._pdf.pages)
            self.page_count = len(self._pages)
            check_pages(self.page_count, self._limits)
            self._damaged = bool(self._pdf.get_warnings())  # whether qpdf has had to guess at anything
            if not self.page_count:
                raise Damaged("the PDF file has no pages: replace it")
            self._renderer = opened.enter_context(Renderer(file, self._password))
            if self._renderer.page_count != self.page_count:
                raise ValueError(f"it lists {self._renderer.page_count} pages and holds {self.page_count}")
            self._rasterize = opening.rasterize
            self._glancer = Glancer(self._renderer, self._limits)
            self._opened = opened.pop_all()

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._survey.warnings

    def page(self, index: int) -> Page:
        # Here, so that a scan does not wait for all that marks a page.
        from coremark_pipelines.documents.pdf.method_choice import choose_page
        from coremark_pipelines.documents.pdf.proofing import survives_rewriting

        with reading():
            refuse_shells(self._pdf)
            source = self._source(index)
            page = choose_page(source, self._fonts, partial(self._pictures_beside, index))
            self._damaged |= bool(self._pdf.get_warnings())
            if self._damaged and not survives_rewriting(source):
                raise ValueError(f"page {index + 1} would look different once repaired")
            return page

    def view(self, index: int) -> Grey:
        with reading():
            source = self._source(index)
            return source.render(view_grid(source), annotations=True)

    def glance(self, index: int) -> Glance | None:
        with suppress(DocumentError), reading():  # the view says what is wrong, or does without that part
            glance = self._glancer.glance(index, self._pages[index].obj)
            self._check_warnings(index)
            return glance
        return None

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        copy, survey = io.BytesIO(), self._survey
        with reading(), self._fresh() as pdf:
            remove_extras(pdf, map(pdf.get_object, survey.extras))
            patcher = PdfPatcher(pdf)
            for page, part in zip(list(pdf.pages), parts, strict=True):
                if part:
                    patcher.apply(page.obj, from_part(part))
            patcher.finish()
            patcher.leftovers.never_drawn(survey.undrawn)
            patcher.leftovers.remove(map(pdf.get_object, survey.resources))
            # Only what the pages still lead to is written, so earlier revisions are left behind.
            pdf.save(
                copy,
                encryption=pdf.is_encrypted,
                deterministic_id=not pdf.is_encrypted,
                fix_metadata_version=False,
                min_version=_CID_FONTS_VERSION if patcher.has_fonts else "",
            )
        return copy.getvalue()

    def adopt(self, index: int, page: Page) -> None:
        assert isinstance(page, PdfPage)
        page.open_source = partial(self._source, index)

    def excerpt(self, index: int, part: bytes) -> bytes:
        with reading():
            return self._source(index).patched(from_part(part))

    def close(self) -> None:
        self._opened.close()

    def _fresh(self) -> pikepdf.Pdf:
        self._file.seek(0)
        return pikepdf.open(self._file, password=self._password)

    @cached_property
    def _fonts(self) -> SourceFonts | None:
        from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts

        return None if self._rasterize else SourceFonts(self._pdf)

    @cached_property
    def _survey(self) -> _Survey:
        """Worked out when first asked for, since it takes a look at every object."""
        with reading(), self._fresh() as pdf:
            extras = [each.objgen for each in pdf.objects if may_hold_extras(each)]
            resources = [each.objgen for each in pdf.objects if may_hold_resources(each)]
            told = remove_extras(pdf, map(pdf.get_object, extras))
            repaired = any(_MENDED.search(str(each)) for each in pdf.get_warnings())
            unused = {each for holder in map(pdf.get_object, resources) for each in undrawn(holder)}
            told += text_beside_pages(pdf) + [_REPAIRED] * repaired
            return _Survey(tuple(told), extras, resources, unused)

    def _pictures_beside(self, index: int) -> set[tuple[int, int]]:
        """Return the images that the two pages before this one, and the two after it, draw."""
        others = (*self._pages[max(index - 2, 0) : index], *self._pages[index + 1 : index + 3])
        return {picture.image.objgen for page in others for picture in read_drawing(page).pictures}

    def _check_warnings(self, index: int) -> None:
        """Raise ValueError if qpdf has just failed to decode something of this page."""
        noted = [str(each) for each in self._pdf.get_warnings()]
        self._damaged |= bool(noted)
        if faults := list(filter(_UNDECODED.search, noted)):
            raise ValueError(f"page {index + 1}: {faults[0].rpartition(': ')[2]}")

    def _source(self, index: int) -> SourcePage:
        page = self._pages[index]
        drawing = read_drawing(page)
        self._check_warnings(index)
        for picture in drawing.pictures:  # PDFium would decode them whole
            for image in (picture.image, picture.image.get("/Mask"), picture.image.get("/SMask")):
                if isinstance(image, pikepdf.Stream) and min(size_of(image)) > 0:
                    check_pixels(*size_of(image), self._limits)
        sheet = self._renderer.sheet(index)
        if not sheet.area > 0:
            raise ValueError(f"page {index + 1} has no size")
        return SourcePage(self._pdf, self._renderer, index, page.obj, sheet, drawing, self._limits)


def _locked(password: str | None) -> DocumentError:
    problem = (
        "the password does not open it: give the right one" if password else "a password is needed: give it"
    )
    return DocumentError(f"the PDF is encrypted, and {problem} with --password or COREMARK_PASSWORD")


def without_padding(file: BinaryIO) -> BinaryIO:
    """Return the file up to its last end marker. Raises Damaged if objects follow that marker.

    qpdf and PDFium both show what is left of a truncated file, as if it were whole.
    """
    size = file.seek(0, io.SEEK_END)
    for stop in range(size, 0, -_BLOCK_BYTES):
        start = file.seek(max(stop - _BLOCK_BYTES, 0))
        block = file.read(stop - start + _OVERLAP_BYTES)
        end = max((marker.end() for marker in _END.finditer(block)), default=0)
        if _OBJECT.search(block, end):
            break
        if end:
            file.seek(0)
            return file if size - start - end <= _TOLERATED_BYTES else io.BytesIO(file.read(start + end))
    raise Damaged("the PDF file is truncated: copy it again from its origin")
