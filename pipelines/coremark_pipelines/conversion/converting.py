"""Turn one office file or mail into one PDF, and say what that PDF lacks."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from html import escape

import pikepdf
from PIL import Image, ImageOps, ImageSequence

from coremark_pipelines.conversion import Kind, extension_of, kind_of
from coremark_pipelines.conversion.libreoffice import export, installed_fonts
from coremark_pipelines.conversion.messages import Attachment, Mail, read_mail
from coremark_pipelines.conversion.omissions import LINKS, TRACKED_CHANGES, inspect, with_changes_accepted
from coremark_pipelines.conversion.web_pages import SelfContained, declared_charset, decoded, whole_page
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.refusals import check_file_bytes, check_pages, check_pixels
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.options import Limits
from coremark_pipelines.runner.worker import heartbeat

_FLAT = {
    Kind.TEXT_DOCUMENT: "fodt",
    Kind.SPREADSHEET: "fods",
    Kind.PRESENTATION: "fodp",
    Kind.DRAWING: "fodg",
}
_PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP", "JPEG2000", "AVIF", "PPM")
_PAPER_INCHES = 11.7  # the longer side of A4, to which an attached picture is fitted
_LEAST_DPI = 96  # a small picture is not enlarged beyond its size on a screen
_GUESSED = (
    "any letters beyond those of Western Europe (the text is not Unicode, and was read as Windows-1252)"
)


@dataclass(frozen=True)
class Conversion:
    """A PDF that was made from a source."""

    pdf: bytes = field(repr=False)
    left_out: str | None  # what it lacks, and which fonts were replaced, as a sentence for the owner


def convert(content: bytes, name: str, limits: Limits, seconds: float) -> Conversion:
    """Return a file as a PDF. A mail's attachments follow its text there. Raises DocumentError.

    LibreOffice has `seconds` for each file.
    """
    check_file_bytes(len(content), limits)
    with ExitStack() as opened:
        converter = _Converter(limits, seconds, opened)
        pdf = converter.file(content, name, 0)
        fonts = _missing(converter.fonts, pdf)
        # Without these, two writers that convert one file at the same moment make the same bytes.
        for owner, key in (
            (pdf.docinfo, "/CreationDate"),
            (pdf.docinfo, "/ModDate"),
            (pdf.Root, "/Metadata"),
        ):
            if key in owner and converter.exported:
                del owner[key]
        for key in {"/ID", "/DocChecksum"} & pdf.trailer.keys():
            del pdf.trailer[key]
        file = io.BytesIO()
        pdf.save(file, deterministic_id=True, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    notes = [f"left out: {', '.join(dict.fromkeys(converter.left_out))}"] if converter.left_out else []
    notes += [f"missing fonts, replaced by others: {', '.join(fonts)}"] if fonts else []
    return Conversion(file.getvalue(), "; ".join(notes) or None)


class _Converter:
    """One source's conversion, which gathers what is left out of it and of its attachments."""

    def __init__(self, limits: Limits, seconds: float, opened: ExitStack) -> None:
        self._limits, self._seconds, self._opened = limits, seconds, opened
        self._unpacked = 0  # bytes
        self.left_out: list[str] = []
        self.fonts: set[str] = set()
        self.exported = False

    def file(self, content: bytes, name: str, depth: int) -> pikepdf.Pdf:
        heartbeat()
        kind = kind_of(name)
        try:
            is_pdf = sniff(content[:HEAD_BYTES], "" if kind else name) == "PDF"
        except NotADocument:
            if kind is None:
                raise
        else:  # whatever its name says
            return self._open(content if is_pdf else _picture_as_pdf(content, self._limits))
        if not content:
            raise DocumentError("the file is empty: copy it again from its origin")
        name = _plain_name(name)
        if kind is Kind.MAIL:
            return self._mail(read_mail(content), depth)
        if kind is Kind.WEB_PAGE or (
            re.match(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|table)", content, re.IGNORECASE)
            and kind in _FLAT
        ):
            page = SelfContained(self._text(content, declared_charset(content)), {})
            self.left_out += [LINKS] if page.has_links else []
            return self._web_page(page.html)
        if kind is Kind.PLAIN_TEXT:
            return self._export(self._text(content).encode("utf-8-sig"), name, "Text (encoded):UTF8")
        if extension_of(name) in ("csv", "tsv"):
            text = self._text(content)
            separator = max(",;\t", key=text.partition("\n")[0].count)
            return self._export(text.encode(), name, f"Text - txt - csv (StarCalc):{ord(separator)},34,76")
        return self._office_file(content, name, _FLAT[kind])

    def _office_file(self, content: bytes, name: str, flat_format: str) -> pikepdf.Pdf:
        # LibreOffice would print any other bytes as text, page after page.
        if not content.lstrip(b"\xef\xbb\xbf \r\n").startswith(
            (b"PK", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"<?xml")
        ):
            raise DocumentError("the file is named as an office file, but is none: correct its extension")
        if content.startswith(b"{\\rtf") and b"INCLUDEPICTURE" in content:
            # The one link that LibreOffice follows against its settings. Only Linux's sandbox would stop it.
            content = content.replace(b"INCLUDEPICTURE", b"LINKED_PICTURE")
            self.left_out += [LINKS]
        flat, most = None, self._limits.max_file_bytes
        inspection = inspect(content, most) or inspect(
            flat := export(content, name, flat_format, self._seconds), most
        )
        assert inspection is not None
        self.left_out += inspection.left_out
        self.fonts |= inspection.fonts
        if TRACKED_CHANGES in inspection.left_out:
            content = with_changes_accepted(flat or export(content, name, flat_format, self._seconds))
            name = f"{name.rpartition('.')[0]}.{flat_format}"
        return self._export(content, name)

    def _mail(self, mail: Mail, depth: int) -> pikepdf.Pdf:
        if depth > self._limits.max_depth:
            raise DocumentError("its attachments lie too deep inside each other")
        pictures = {
            each.content_id: each.content
            for each in mail.attachments
            if each.content_id and isinstance(each.content, bytes)
        }
        body = SelfContained(mail.html, pictures)
        self.left_out += [*mail.left_out, *([LINKS] if body.has_links else [])]
        enclosed = [
            pair
            for each in mail.attachments
            if each.content_id not in body.shown
            for pair in self._enclosed(each, depth + 1)
        ]
        names = ", ".join(name if pdf is not None else f"{name} (not included)" for name, pdf in enclosed)
        lines = (
            f"<b>{name}:</b> {escape(value)}"
            for name, value in (mail.headers | {"Attachments": names}).items()
            if value
        )
        whole = self._web_page(f"<p>{'<br>'.join(lines)}</p><hr>{body.html}")
        with whole.open_outline() as outline:
            for name, pdf in enclosed:
                if pdf is not None and len(pdf.pages):
                    check_pages(len(whole.pages) + len(pdf.pages), self._limits)
                    first = len(whole.pages)
                    whole.add_pages_from(pdf)
                    outline.root.append(pikepdf.OutlineItem(name, first))
        return whole

    def _enclosed(self, attachment: Attachment, depth: int) -> Iterator[tuple[str, pikepdf.Pdf | None]]:
        """Yield an attachment, or the files in an attached ZIP file. None stands for one that is left out."""
        name, content = attachment.name, attachment.content
        try:
            if isinstance(content, Mail):
                yield name, self._mail(content, depth)
            elif extension_of(name) == "zip" and depth <= self._limits.max_depth:
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    for member in (each for each in archive.infolist() if not each.is_dir()):
                        self._unpacked += member.file_size
                        check_file_bytes(self._unpacked, self._limits)
                        yield from self._enclosed(
                            Attachment(f"{name}/{member.filename}", archive.read(member)), depth + 1
                        )
            else:
                yield name, self.file(content, name, depth)
        except (CoreMarkError, MemoryError):
            raise
        except Exception as error:
            why = (
                str(error).partition(": ")[0]
                if isinstance(error, DocumentError | NotADocument)
                else describe(error)
            )
            self.left_out.append(f"THE ATTACHMENT {name} ({why})")
            yield name, None

    def _text(self, content: bytes, charset: str | None = None) -> str:
        text, is_certain = decoded(content, charset)
        if "\0" in text:
            raise DocumentError("the file is named as text, but holds something else: correct its extension")
        self.left_out += [] if is_certain else [_GUESSED]
        return text

    def _web_page(self, html: str) -> pikepdf.Pdf:
        return self._export(whole_page(html), "page.html", "HTML (StarWriter)")

    def _export(self, content: bytes, name: str, import_filter: str | None = None) -> pikepdf.Pdf:
        self.exported = True
        return self._open(export(content, name, "pdf", self._seconds, import_filter))

    def _open(self, pdf: bytes) -> pikepdf.Pdf:
        try:
            return self._opened.enter_context(pikepdf.open(io.BytesIO(pdf)))
        except pikepdf.PasswordError:  # joined to other pages, it would lose its protection
            raise DocumentError("it is a PDF that needs a password: mark it as a file of its own") from None


def _plain_name(name: str) -> str:
    """Return a name that is safe on a command line, and near enough for a field that prints it."""
    return re.sub(r"[^\w .()-]", "_", name.rpartition("/")[2])[-60:].lstrip("-. ")


def _picture_as_pdf(content: bytes, limits: Limits) -> bytes:
    """Return a PDF with a page for each frame of a picture."""
    file = io.BytesIO()
    with Image.open(io.BytesIO(content), formats=_PICTURE_FORMATS) as image:
        for number, frame in enumerate(ImageSequence.Iterator(image) if image.format == "TIFF" else [image]):
            check_pages(number + 1, limits)
            check_pixels(*frame.size, limits)
            page = _on_white(ImageOps.exif_transpose(frame))
            across, down = (
                float(each) or 1 for each in frame.info.get("dpi", (1, 1))
            )  # they differ on a fax
            dpi = max(_LEAST_DPI, max(page.width, page.height * across / down) / _PAPER_INCHES)
            quality = {} if page.mode == "1" else {"quality": 95}
            page.save(file, "PDF", append=number > 0, dpi=(dpi, dpi * down / across), **quality)
    return file.getvalue()


def _on_white(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):
        return image.convert("I").point(lambda value: value / 257).convert("L")
    if image.mode in ("1", "L", "RGB") and not image.has_transparency_data:
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")


def _missing(fonts: set[str], pdf: pikepdf.Pdf) -> list[str]:
    """Return the fonts that are neither installed nor in the PDF. A file may have brought its own."""
    absent = [font for font in sorted(fonts) if _folded(font) not in _installed()]
    descriptors = (each for each in pdf.objects if isinstance(each, pikepdf.Dictionary)) if absent else ()
    embedded = " ".join(_folded(str(each.FontName)) for each in descriptors if "/FontName" in each)
    return [font for font in absent if _folded(font) not in embedded]


@cache
def _installed() -> frozenset[str]:
    return frozenset(map(_folded, installed_fonts("family")))


def _folded(name: str) -> str:
    return re.sub(r"\W", "", name).casefold()
