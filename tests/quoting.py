"""Ways in which an office puts a picture of one page into another document."""

from __future__ import annotations

import io
import zlib
from itertools import pairwise

import cv2
import numpy as np
import pikepdf
import pypdfium2
from leaks import DPI
from pdf_files import text

from coremark_core.simulation import typeset

PDF_POINTS = (330, 230)


def plan(seed):
    return typeset(seed, inches=(3.4, 1.7), dpi=DPI, points=10, margin=0.1)


def scaled(picture, factor):
    return cv2.resize(picture, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA)


def turned(picture, degrees):
    picture = np.pad(picture, 50, constant_values=255)
    turn = cv2.getRotationMatrix2D(np.array(picture.shape[::-1]) / 2, degrees, 1)
    return cv2.warpAffine(picture, turn, picture.shape[::-1], flags=cv2.INTER_CUBIC, borderValue=255)


def memo(seed, *pictures):
    """Return a few lines of text with the pictures under them, and each picture's rows."""
    parts = [typeset(seed, inches=(4, 1.0), dpi=DPI, points=10, margin=0.1)]
    parts += [np.pad(each, [(21, 20), (31, 1169 - each.shape[1])], constant_values=255) for each in pictures]
    ends = np.cumsum([len(each) for each in parts])
    return np.vstack(parts), [slice(top, bottom) for top, bottom in pairwise(ends)]


def pdf(seed, *, picture=None, points=0.0, stamp=False, attached=None, value=None, lines=7):
    """Return a page of live text, with a picture so many points wide, an attachment or a filled field."""
    document, name = pikepdf.new(), pikepdf.Name
    page = document.add_blank_page(page_size=PDF_POINTS)
    font = pikepdf.Dictionary(Type=name.Font, Subtype=name.Type1, BaseFont=name.Helvetica)
    page.Resources = document.make_indirect(pikepdf.Dictionary(Font={"/F": font}))
    content = text(seed, lines, at=(12, 212), width=62)

    def annotation(drawing, width, height, **entries):
        box = [0, 0, width, height]
        look = document.make_stream(drawing.encode(), Subtype=name.Form, BBox=box, Resources=page.Resources)
        rect = [12, 8, 12 + width, 8 + height]
        entries |= {"Type": name.Annot, "F": 4, "Rect": rect, "AP": {"/N": look}}
        page.Annots = [document.make_indirect(pikepdf.Dictionary(**entries))]

    if picture is not None:
        rows, columns = picture.shape
        image = {"Subtype": name.Image, "ColorSpace": name.DeviceGray, "Filter": name.FlateDecode}
        image |= {"Width": columns, "Height": rows, "BitsPerComponent": 8}
        page.Resources.XObject = {"/I": document.make_stream(zlib.compress(picture.tobytes()), **image)}
        drawing = f"q {points} 0 0 {points * rows / columns} 0 0 cm /I Do Q"
        if stamp:
            annotation(drawing, points, points * rows / columns, Subtype=name.Stamp)
        else:
            content += f"\nq 1 0 0 1 12 8 cm {drawing} Q"
    if value is not None:
        field = {"Subtype": name.Widget, "FT": name.Tx, "T": "case", "V": value, "DA": "/F 11 Tf 0 g"}
        annotation(f"BT /F 11 Tf 2 6 Td ({value}) Tj ET", 250, 20, **field)
        document.Root.AcroForm = pikepdf.Dictionary(Fields=[page.Annots[0]], DR=page.Resources)
    if attached is not None:
        document.attachments["plan.png"] = pikepdf.AttachedFileSpec(document, attached)
    page.Contents = document.make_stream(content.encode())
    document.save(file := io.BytesIO(), deterministic_id=True)
    return file.getvalue()


def drawn(path, dpi=DPI):
    """Return a PDF's first page as a viewer shows it."""
    document = pypdfium2.PdfDocument(path)
    document.init_forms()
    return np.array(document[0].render(scale=dpi / 72, grayscale=True).to_pil().convert("L"))
