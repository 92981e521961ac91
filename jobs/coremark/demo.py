"""The demo's folder: a small archive, and simulated leaks of one recipient's copies.

Nothing in it is ever deleted, and a file that is there already is left as it is.
"""

from __future__ import annotations

import io
import textwrap
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object, String
from PIL import Image, ImageDraw, ImageFont

from coremark_core.arrays import Grey
from coremark_core.simulation import Screen, capture, typeset
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.documents import open_document
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.storage.location import Location

RECIPIENTS = ("Audit committee", "Outside counsel", "Sales team")
LEAKER = RECIPIENTS[1]
PHOTO, SCREENSHOT = "phone-photo.jpg", "cropped-screenshot.png"
DPI = 300
NOTE = "ABOUT.txt"

_A4 = (595, 842)  # points
_LINES, _LINE_LETTERS = 44, 78  # of 12 pt type
_CODES = range(32, 127)
_EM = 1000

_MINUTES, _MEMO, _OFFER = "board/minutes.tif", "merger-memo.png", "offer.pdf"
_ABOUT = b"""`coremark demo` made this folder. Delete it when you have seen enough.

archive/     the unmarked documents
key          the secret key
copies/      a marked copy of the archive for each recipient
catalog/     what each page looks like, and who was given it
suspects/    simulated leaks; add a screenshot or a photo of any copy, and run the demo again
results/     the findings, as Parquet
report.html  the evidence; catalog.html shows the catalog
"""


@dataclass(frozen=True)
class Demo:
    """A folder that belongs to the demo."""

    folder: Path

    @classmethod
    def claim(cls, folder: Path) -> Demo:
        """Take a new or empty folder, or the demo's own. Refuse anyone else's."""
        note = folder / NOTE
        if not (note.is_file() and note.read_bytes().startswith(_ABOUT.splitlines()[0])):
            if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
                raise CoreMarkError(
                    f"{folder} is in use, and not by the demo. Give another: coremark demo FOLDER."
                )
            Location.parse(note).write(_ABOUT)
        return cls(folder)

    def write_archive(self, *, with_word_file: bool) -> None:
        """Write a bilevel TIFF of two pages, a grey PNG, a JPEG, a born-digital PDF and maybe a Word file."""

        def minutes() -> bytes:
            titles = ("Minutes of the board", "Minutes of the board, continued")
            first, second = (
                _page(seed, title).convert("1", dither=Image.Dither.NONE) for seed, title in enumerate(titles)
            )
            return _encode(first, "TIFF", compression="group4", save_all=True, append_images=[second])

        self._write(f"archive/{_MINUTES}", minutes)
        self._write(
            f"archive/{_MEMO}", lambda: _encode(_page(2, "Memorandum on the merger"), "PNG", compress_level=1)
        )
        self._write(
            "archive/newsletter.jpg", lambda: _encode(_page(3, "Staff news", columns=2), "JPEG", quality=90)
        )
        self._write(f"archive/{_OFFER}", lambda: sample_pdf(4, "Terms of the offer"))
        if with_word_file:
            self._write("archive/board/resolution.docx", lambda: sample_docx(5, "Resolution of the board"))

    def write_leaks(self) -> None:
        """Photograph a print of one of the leaker's pages, and crop a screenshot of another."""

        def photo() -> bytes:
            taken = capture(self._leaked_page(_MEMO, 0), DPI, "print_camera", seed=1)
            return _encode(Image.fromarray(taken), "JPEG", quality=92)

        def screenshot() -> bytes:
            shown = Screen(dpi=160).show(self._leaked_page(_MINUTES, 1), DPI)
            return _encode(Image.fromarray(shown[520:900, 260:1040]), "PNG")

        self._write(f"suspects/{PHOTO}", photo)
        self._write(f"suspects/{SCREENSHOT}", screenshot)

    def _leaked_page(self, source: str, index: int) -> Grey:
        copy = self.folder / "copies" / LEAKER / source
        with copy.open("rb") as file, open_document(file, source, OpenOptions()) as document:
            return document.view(index)

    def _write(self, name: str, make: Callable[[], bytes]) -> None:
        file = Location.parse(self.folder) / name
        if not file.exists():
            file.write(make())


def _page(seed: int, title: str, columns: int = 1) -> Image.Image:
    margin = 1.1  # inches
    page = Image.fromarray(np.roll(typeset(seed, dpi=DPI, margin=margin, columns=columns), DPI // 3, axis=0))
    font = ImageFont.load_default(20 / 72 * DPI)
    ImageDraw.Draw(page).text((margin * DPI, margin * DPI), title, fill=0, font=font, anchor="ls")
    return page


def _encode(image: Image.Image, kind: str, **options: object) -> bytes:
    file = io.BytesIO()
    image.save(file, kind, dpi=(DPI, DPI), **options)
    return file.getvalue()


def sample_docx(seed: int, title: str) -> bytes:
    """Return a Word file of one page, with only the three parts that the format requires."""
    site = "http://schemas.openxmlformats.org"
    kind = "application/vnd.openxmlformats"

    def paragraph(text: str, half_points: int) -> str:
        style = f'<w:rPr><w:sz w:val="{half_points}"/></w:rPr>'
        return f'<w:p><w:pPr><w:spacing w:after="160"/></w:pPr><w:r>{style}<w:t>{text}</w:t></w:r></w:p>'

    body = paragraph(title, 40) + "".join(paragraph(text, 24) for text in islice(paragraphs(seed), 5))
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{site}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{kind}-package.relationships+xml"/>'
        '<Override PartName="/word/document.xml" '
        f'ContentType="{kind}-officedocument.wordprocessingml.document.main+xml"/></Types>',
        "_rels/.rels": f'<Relationships xmlns="{site}/package/2006/relationships"><Relationship Id="r1" '
        f'Type="{site}/officeDocument/2006/relationships/officeDocument" Target="word/document.xml"/>'
        "</Relationships>",
        "word/document.xml": f'<w:document xmlns:w="{site}/wordprocessingml/2006/main">'
        f"<w:body>{body}</w:body></w:document>",
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, f'<?xml version="1.0" encoding="UTF-8"?>{xml}')
    return file.getvalue()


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
