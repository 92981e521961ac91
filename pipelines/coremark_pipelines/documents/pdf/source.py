"""A page of a source, which can be drawn as it is and as a patch would leave it."""

from __future__ import annotations

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO

import cv2
import pikepdf
from pikepdf import Array, Dictionary, Name, Object

from coremark_core.arrays import Grey
from coremark_pipelines.documents.model import Page
from coremark_pipelines.documents.pdf.content_edits import ContentEdits
from coremark_pipelines.documents.pdf.drawing import Drawing, named
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.page_grids import Grid, Sheet
from coremark_pipelines.documents.pdf.patch import Patch, PdfPatcher
from coremark_pipelines.documents.refusals import decoding, unsupported
from coremark_pipelines.options import Limits

# The standard has UTF-8 from revision 5 and PDFDocEncoding before it, where writers also use the code page of
# their system for other scripts.
_PASSWORD_ENCODINGS = (
    *(
        "utf-8",
        "pdfdoc_pikepdf",
        "cp1252",
        "cp1250",
        "cp1251",
        "cp1253",
        "cp1254",
        "cp1255",
        "cp1256",
        "cp1257",
    ),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "mac_roman"),
)


@dataclass(frozen=True)
class SourcePage:
    """One page of an open source, as both libraries see it."""

    pdf: pikepdf.Pdf
    renderer: Renderer
    index: int
    page: Object
    sheet: Sheet
    drawing: Drawing
    limits: Limits

    def render(self, grid: Grid, *, annotations: bool = False) -> Grey:
        """Draw the page as it is."""
        return self.renderer.grey(self.index, grid, annotations=annotations)

    def annotate(self, page: Page, grid: Grid, plain: Grey) -> None:
        """Add the annotations that show to a page's appearance. `plain` is the source's page without them."""
        if not has_annotations(self.page):
            return
        annotated = self.render(grid, annotations=True)
        changed = cv2.compare(plain, annotated, cv2.CMP_NE)
        if changed.any():
            page.unannotated = page.appearance
            page.appearance = cv2.copyTo(annotated, changed, page.appearance.copy())

    def proof(self, patch: Patch) -> Renderer:
        """Open the page as a patch would leave it, to draw it."""
        return Renderer(self.patched(patch))

    def patched(self, patch: Patch) -> bytes:
        """Return a PDF of this page alone, patched, and without its annotations."""
        with pikepdf.new() as scratch:
            extract = scratch.copy_foreign(self._extract)
            if "/OCProperties" in extract:
                scratch.Root.OCProperties = extract.OCProperties
            extract.Leaf.Type = Name.Page  # only now, since qpdf does not follow references to pages
            patcher = PdfPatcher(scratch)
            patcher.apply(extract.Leaf, patch)
            patcher.finish()
            scratch.pages.append(pikepdf.Page(extract.Leaf))
            return saved(scratch)

    @cached_property
    def _extract(self) -> Object:
        """All that drawing the page needs. The page itself would lead to every other page."""
        content = self.drawing.content
        resources = dict(content.resources.items())
        drawn = ContentEdits().patch(content).kept
        resources["/XObject"] = Dictionary(
            {name: named(content.resources, "/XObject", name) for name in drawn}
        )
        leaf = Dictionary(MediaBox=self.sheet.box, Rotate=90 * self.sheet.turns)
        leaf.Resources = Dictionary(resources)
        for key in ("/Contents", "/Group"):
            if key in self.page:
                leaf[key] = self.page[key]
        extract = Dictionary(Leaf=self.pdf.make_indirect(leaf))
        if "/OCProperties" in self.pdf.Root:
            extract.OCProperties = self.pdf.Root.OCProperties
        return self.pdf.make_indirect(extract)


def has_annotations(page: Object) -> bool:
    """Tell whether a page has stamps, highlights, form fields or the like. Links do not show."""
    annotations = page.get("/Annots")
    if not isinstance(annotations, Array):
        return False
    kinds = (each.get("/Subtype") for each in annotations.as_list() if isinstance(each, Dictionary))
    return any(kind != Name.Link for kind in kinds)


def unlock(file: BinaryIO, password: str | None) -> tuple[pikepdf.Pdf, bytes] | None:
    """Return an open PDF and the bytes that opened it, or None if it stays locked. Raises PdfError.

    One password serves a whole archive, so a file that needs none must open in spite of it.
    """
    spellings = [unicodedata.normalize(form, password) for form in ("NFKC", "NFC", "NFD")] if password else []
    attempts = [b"", (password or "").encode(errors="surrogateescape")]
    for encoding in _PASSWORD_ENCODINGS:
        for spelling in spellings:
            with suppress(UnicodeError):
                attempts.append(spelling.encode(encoding))
    for attempt in dict.fromkeys(attempts):
        with suppress(pikepdf.PasswordError):
            file.seek(0)
            return pikepdf.open(file, password=attempt), attempt
    return None


@contextmanager
def reading(kind: str = "PDF") -> Iterator[None]:
    """Raise DocumentError for bad content, whichever library finds it."""
    with decoding(kind):
        try:
            yield
        except pikepdf.PdfError as error:
            if "unsupported encryption" in str(error).lower():
                raise unsupported(
                    "a PDF locked by a certificate or a rights server", "save it unlocked"
                ) from None
            # qpdf begins with the name of the stream, which says nothing and differs from run to run.
            raise ValueError(re.sub(r"^stream <.*>[:, ]*", "", str(error))) from error


def saved(scratch: pikepdf.Pdf) -> bytes:
    """Return a PDF that is only drawn and dropped, with no time spent on compressing it."""
    file = io.BytesIO()
    scratch.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    return file.getvalue()
