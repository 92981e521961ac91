"""Ways in which an office puts one person's copy into another file of its archive."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
import pikepdf
import pypdfium2
from pikepdf import Dictionary, Name

from coremark_core.arrays import Grey
from coremark_core.simulation import typeset
from coremark_core.simulation.wording import paragraphs

DPI = 300
POINTS = (300, 130)  # of a page: seven lines, which name someone through a screenshot
LINES, LETTERS = 7, 56


@dataclass(frozen=True)
class Filed:
    """A file that holds a copy, and the best picture of that copy which a reader of the file can get."""

    suffix: str
    content: bytes
    picture: Grey


Route = Callable[[bytes, int], Filed]  # from a copy, and a seed for the words around it


def picture_page(seed: int, inches: float = POINTS[1] / 72) -> Grey:
    return typeset(seed, inches=(POINTS[0] / 72, inches), dpi=DPI, points=10, margin=0.1)


def live_page(seed: int) -> pikepdf.Pdf:
    """Return a PDF with one page of live text in its upper half."""
    pdf, words = pikepdf.new(), " ".join(text for text, _ in zip(paragraphs(seed), range(6), strict=False))
    page = pdf.add_blank_page(page_size=(POINTS[0], 2 * POINTS[1]))
    font = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica)
    page.Resources = Dictionary(Font=Dictionary(F=font), XObject=Dictionary())
    lines = (
        words[LETTERS * row : LETTERS * (row + 1)].encode("ascii", "replace").hex() for row in range(LINES)
    )
    shown = " ".join(f"<{line}> Tj 0 -15 Td" for line in lines)
    page.Contents = pdf.make_stream(f"BT /F 10 Tf 10 {2 * POINTS[1] - 20} Td {shown} ET".encode())
    return pdf


def saved(pdf: pikepdf.Pdf) -> bytes:
    pdf.save(file := io.BytesIO(), deterministic_id=True)
    return file.getvalue()


def png(picture: Grey) -> bytes:
    return cv2.imencode(".png", picture, [cv2.IMWRITE_PNG_COMPRESSION, 1])[1].tobytes()


def shown(copy: bytes) -> Grey:
    """Return the text of a copy as a viewer shows it."""
    if not copy.startswith(b"%PDF"):
        return np.asarray(cv2.imdecode(np.frombuffer(copy, np.uint8), cv2.IMREAD_GRAYSCALE))
    page = np.array(
        pypdfium2.PdfDocument(copy)[0].render(scale=DPI / 72, grayscale=True).to_pil().convert("L")
    )
    return page[: len(page) // 2]


def scaled(picture: Grey, factor: float) -> Grey:
    how = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
    return cv2.resize(picture, None, fx=factor, fy=factor, interpolation=how)


def _pasted(factor: float, turned: bool = False) -> Route:
    def route(copy: bytes, seed: int) -> Filed:
        small, memo = scaled(shown(copy), factor), picture_page(seed, 1.0)
        part = np.rot90(small) if turned else small
        part = np.pad(part, [(30, 30), (20, memo.shape[1] - part.shape[1] - 20)], constant_values=255)
        return Filed(".png", png(np.vstack([memo, part])), scaled(small, 1 / factor))

    return route


def _image(pdf: pikepdf.Pdf, picture: Grey) -> pikepdf.Stream:
    kind = {"Subtype": Name.Image, "ColorSpace": Name.DeviceGray, "Filter": Name.FlateDecode}
    size = {"Width": picture.shape[1], "Height": picture.shape[0], "BitsPerComponent": 8}
    return pdf.make_stream(zlib.compress(picture.tobytes(), 1), **kind, **size)


def _placed(points: float, factor: float = 1.0) -> Route:
    """Place a picture of the copy in a PDF, so many points wide. With none, the page only lists it."""

    def route(copy: bytes, seed: int) -> Filed:
        picture, pdf = scaled(shown(copy), factor), live_page(seed)
        pdf.pages[0].Resources.XObject.I = _image(pdf, picture)
        if points:
            height = points * picture.shape[0] / picture.shape[1]
            pdf.pages[0].contents_add(f" q {points} 0 0 {height} 10 10 cm /I Do Q".encode())
        return Filed(".pdf", saved(pdf), scaled(picture, 1 / factor))

    return route


def _attached(copy: bytes, seed: int) -> Filed:
    pdf = live_page(seed)
    pdf.attachments["enclosure"] = pikepdf.AttachedFileSpec(pdf, copy)
    return Filed(".pdf", saved(pdf), shown(copy))


def _unseen(before: str, after: str = "") -> Route:
    """Draw the copy's own page under a memo's text, between operators that keep it out of sight."""

    def route(copy: bytes, seed: int) -> Filed:
        pdf = live_page(seed)
        if copy.startswith(b"%PDF"):
            with pikepdf.open(io.BytesIO(copy)) as quoted:
                pdf.pages[0].Resources.XObject.Q = pdf.copy_foreign(quoted.pages[0].as_form_xobject())
                place = f"1 0 0 1 0 {-POINTS[1]} cm"
                pdf.pages[0].contents_add(f" q {before} {place} /Q Do Q {after}".encode())
                return Filed(".pdf", saved(pdf), shown(copy))
        pdf.pages[0].Resources.XObject.Q = _image(pdf, shown(copy))
        pdf.pages[0].contents_add(f" q {before} {POINTS[0]} 0 0 {POINTS[1]} 0 0 cm /Q Do Q {after}".encode())
        return Filed(".pdf", saved(pdf), shown(copy))

    return route


def _zipped(copy: bytes, seed: int) -> Filed:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(f"returned-{seed}"), copy)
    return Filed(".zip", file.getvalue(), shown(copy))


def _returned(copy: bytes, seed: int) -> Filed:
    return Filed(".pdf" if copy.startswith(b"%PDF") else ".png", copy, shown(copy))


def _photographed(copy: bytes, seed: int) -> Filed:
    picture = cv2.GaussianBlur(scaled(shown(copy), 0.8), (0, 0), 0.7)
    return Filed(".jpg", cv2.imencode(".jpg", picture)[1].tobytes(), scaled(picture, 1.25))


ROUTES: dict[str, Route] = {
    "pasted": _pasted(0.8),
    "pasted sideways": _pasted(0.5, turned=True),
    "pasted as a thumbnail": _pasted(0.22),
    "a small picture in a PDF": _placed(24),
    "a coarse picture in a PDF": _placed(60, 0.25),
    "a picture that no page draws": _placed(0),
    "attached": _attached,
    "clipped": _unseen("0 0 1 1 re W n"),
    "under a box": _unseen("", f"0 g 0 0 {POINTS[0]} {POINTS[1]} re f"),
    "off the page": _unseen(f"1 0 0 1 {2 * POINTS[0]} 0 cm"),
    "shrunk to a dot": _unseen("0.03 0 0 0.03 10 10 cm"),
    "in a ZIP file": _zipped,
    "filed back": _returned,
    "saved again as a JPEG": _photographed,
}
# What an archive holds of its own unmarked pages. None of it may cost anyone's name.
HARMLESS: dict[str, Route] = {
    "preview": lambda page, seed: Filed(".png", png(scaled(shown(page), 0.18)), shown(page)),
    "handout": _placed(90),
    "attached original": _attached,
}
