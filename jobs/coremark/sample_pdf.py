"""Typeset a born-digital PDF of generated text, for the demo and the benchmarks."""

from __future__ import annotations

import io
import textwrap
from itertools import islice

import pikepdf
from pikepdf import Dictionary, Name, Object, String
from PIL import ImageFont

from coremark_core.simulation.wording import paragraphs

_A4 = (595, 842)  # points
_LINES, _LINE_LETTERS = 44, 78  # of 12 pt type
_CODES = range(32, 127)
_EM = 1000


def sample_pdf(seed: int, title: str, pages: int = 1) -> bytes:
    """Return A4 pages of text in Pillow's built-in font, which is embedded in the file."""
    lines = (line for paragraph in paragraphs(seed) for line in textwrap.wrap(paragraph, _LINE_LETTERS))
    file = io.BytesIO()
    with pikepdf.new() as pdf:
        font = _font(pdf)
        for _ in range(pages):
            body = b" ".join(String(line).unparse() + b" '" for line in islice(lines, _LINES))
            text = b"BT /F 20 Tf 72 765 Td %s Tj /F 12 Tf 15 TL 0 -16 Td %s ET" % (
                String(title).unparse(),
                body,
            )
            page = pdf.add_blank_page(page_size=_A4)
            page.Contents, page.Resources = pdf.make_stream(text), Dictionary(Font={"/F": font})
        pdf.save(file, deterministic_id=True)
    return file.getvalue()


def _font(pdf: pikepdf.Pdf) -> Object:
    face = ImageFont.load_default(_EM)
    if not isinstance(face, ImageFont.FreeTypeFont):
        raise RuntimeError("this build of Pillow has no FreeType, and so no built-in font")
    descriptor = Dictionary(
        Type=Name.FontDescriptor, FontName=Name.Aileron, Flags=32, ItalicAngle=0, StemV=80
    )
    descriptor.Ascent, descriptor.Descent, descriptor.CapHeight = 750, -220, 690
    descriptor.FontBBox, descriptor.FontFile2 = [-100, -250, _EM, _EM], pdf.make_stream(face.font_bytes)
    font = Dictionary(
        Type=Name.Font, Subtype=Name.TrueType, BaseFont=Name.Aileron, Encoding=Name.WinAnsiEncoding
    )
    font.FirstChar, font.LastChar = _CODES[0], _CODES[-1]
    font.Widths = [round(face.getlength(chr(code))) for code in _CODES]
    font.FontDescriptor = pdf.make_indirect(descriptor)
    return pdf.make_indirect(font)
