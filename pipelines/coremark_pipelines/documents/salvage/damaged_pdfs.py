"""Open a PDF whose cross-reference table or whose end is lost, from the objects that remain."""

from __future__ import annotations

import io
import re
from typing import BinaryIO

import pikepdf

from coremark_pipelines.documents.pdf.source import unlock
from coremark_pipelines.options import OpenOptions

REBUILT = "the PDF file is cut short or corrupt, and was rebuilt from the objects that remain"
_TAIL_BYTES = 1 << 16  # some programs pad a file after its end
_OBJECT = re.compile(rb"[\r\n](\d{1,7}) 0 obj")
# Closes the stream in which the file ends, and supplies a catalog with one blank page.
_ENDING = """
endstream
endobj
{0} 0 obj << /Type /Catalog /Pages {1} 0 R >> endobj
{1} 0 obj << /Type /Pages /Kids [{2} 0 R] /Count 1 >> endobj
{2} 0 obj << /Type /Page /Parent {1} 0 R /MediaBox [0 0 612 792] >> endobj
trailer << /Root {0} 0 R /Size {3} >>
%%EOF
"""


def open_leniently(file: BinaryIO, opening: OpenOptions) -> tuple[pikepdf.Pdf, str | None] | None:
    """Return a PDF and its damage, or None if it is encrypted or if nothing of it can be read."""
    file.seek(max(file.seek(0, io.SEEK_END) - _TAIL_BYTES, 0))
    _, end, rest = file.read().rpartition(b"%%EOF")
    if end and not _OBJECT.search(rest):
        try:
            return (unlocked[0], None) if (unlocked := unlock(file, opening.password)) else None
        except pikepdf.PdfError:
            pass
    return (pdf, REBUILT) if (pdf := _rebuilt(file, opening)) is not None else None


def repaired(file: BinaryIO, opening: OpenOptions) -> BinaryIO | None:
    """Return a sound PDF of the pages that remain, if any do."""
    if (pdf := _rebuilt(file, opening)) is None:
        return None
    with pdf:
        if not len(pdf.pages):
            return None
        pdf.save(
            copy := io.BytesIO(), stream_decode_level=pikepdf.StreamDecodeLevel.none, compress_streams=False
        )
    return copy


def _rebuilt(file: BinaryIO, opening: OpenOptions) -> pikepdf.Pdf | None:
    """Return a PDF of all objects that can be found, with its pages in the order of their numbers."""
    if file.seek(0, io.SEEK_END) > opening.limits.max_member_bytes:
        return None
    file.seek(0)
    content = file.read().rstrip(b"\0")
    free = max(map(int, _OBJECT.findall(content)), default=0) + 1
    # With no table to go by, qpdf searches the file for objects.
    content = content.replace(b"startxref", b"%tartxref") + _ENDING.format(*range(free, free + 4)).encode()
    try:
        pdf = pikepdf.open(io.BytesIO(content))
        blank = pdf.pages[0].obj
        for each in pdf.objects:
            if (
                isinstance(each, pikepdf.Dictionary)
                and each.get("/Type") == "/Page"
                and each.get("/Contents")
            ):
                _inherit(each, blank)
                pdf.pages.append(pikepdf.Page(each))
        del pdf.pages[0]
    except (pikepdf.PdfError, pikepdf.PasswordError, IndexError):
        return None
    return pdf


def _inherit(page: pikepdf.Object, blank: pikepdf.Object) -> None:
    for key in ("/MediaBox", "/Resources", "/Rotate"):
        for owner in (page.get("/Parent"), blank):
            if key not in page and isinstance(owner, pikepdf.Dictionary) and key in owner:
                page[key] = owner[key]
