"""Office files and mail, written by libraries that are not ours, or by hand."""

import io
import struct
from email.message import EmailMessage

import docx
import openpyxl
import pptx
import pypdfium2
import pytest
from packing import compound_file

from coremark_pipelines.conversion.libreoffice import find_program

needs_libreoffice = pytest.mark.skipif(not find_program(), reason="LibreOffice is not installed")

_NAMESPACES = ["office", "text", "draw", "table", "style", "script", "presentation"]
_FLAT = (
    '<?xml version="1.0" encoding="UTF-8"?><office:document office:version="1.2" '
    + " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name.replace("draw", "drawing")}:1.0"'
        for name in _NAMESPACES
    )
    + ' xmlns:svg="urn:oasis:names:tc:opendocument:xmlns:svg-compatible:1.0" xmlns:xlink="http://www.w3.org/1999/xlink"'
    ' xmlns:ooo="http://openoffice.org/2004/office" xmlns:dom="http://www.w3.org/2001/xml-events"'
    ' xmlns:of="urn:oasis:names:tc:opendocument:xmlns:of:1.2"'
    ' office:mimetype="application/vnd.oasis.opendocument.{kind}">{head}'
    "<office:body><office:{kind}>{body}</office:{kind}></office:body></office:document>"
)


def saved(document) -> bytes:
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def word_file(*paragraphs: str):
    document = docx.Document()
    for paragraph in paragraphs:
        document.add_paragraph(paragraph)
    return document


def slides(*texts: str):
    deck = pptx.Presentation()
    for text in texts:
        deck.slides.add_slide(deck.slide_layouts[1]).placeholders[1].text = text
    return deck


def workbook(**sheets: str):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, text in sheets.items():
        book.create_sheet(name).append([text])
    return book


def flat_file(body: str, head: str = "", kind: str = "text") -> bytes:
    return _FLAT.format(body=body, head=head, kind=kind).encode()


def mail(text: str, **attachments: bytes) -> EmailMessage:
    """An attachment's keyword is its name, with an underscore for the dot."""
    message = EmailMessage()
    message["From"], message["To"], message["Subject"] = "Zoë <zoe@example.org>", "al@example.org", "Advice"
    message.set_content(text)
    for name, content in attachments.items():
        message.add_attachment(content, "application", "octet-stream", filename=name.replace("_", "."))
    return message


def outlook_mail(
    subject: str, text: str, *attachments: tuple[str, bytes | dict], inner=False
) -> bytes | dict:
    sent = struct.pack("<HHIQ", 0x40, 0x0039, 0, 132_000_000_000_000_000)
    tree = {
        "__properties_version1.0": bytes(24 if inner else 32) + sent,
        "__substg1.0_0037001F": subject.encode("utf-16-le"),
        "__substg1.0_0C1A001E": "Zoë".encode("cp1252"),
        "__substg1.0_1000001F": text.encode("utf-16-le"),
    }
    for number, (name, content) in enumerate(attachments):
        data = "__substg1.0_3701000D" if isinstance(content, dict) else "__substg1.0_37010102"
        tree[f"__attach_version1.0_#{number:08X}"] = {
            "__substg1.0_3707001F": name.encode("utf-16-le"),
            data: content,
        }
    return tree if inner else compound_file(tree)


def page_texts(pdf: bytes) -> list[str]:
    document = pypdfium2.PdfDocument(pdf)
    try:
        return [" ".join(page.get_textpage().get_text_range().split()) for page in document]
    finally:
        document.close()
