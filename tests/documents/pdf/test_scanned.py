"""Scanned pages."""

from __future__ import annotations

import io
import struct
import zlib

import cv2
import numpy as np
import pikepdf
import pytest
from image_files import deep, from_sheet_feeder, grey, saved
from pdf_files import (
    Builder,
    assert_alike,
    assert_bears_mark,
    image_streams,
    mark,
    opened,
    place,
    shown,
    text,
)
from PIL import Image

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.codecs.bits import pack_rows
from coremark_pipelines.documents.codecs.group4 import encode_group4

GREY = grey(0, (2.0, 1.1))
HEIGHT, WIDTH = GREY.shape
PAPER = GREY > 127
RGB = (GREY[..., None] * np.array([1, 0.95, 0.8])).astype(np.uint8)
INKS = np.dstack([GREY // 8, GREY // 9, GREY // 5, 255 - GREY])
SIZE = (WIDTH * 72 / 300, HEIGHT * 72 / 300)
FILL = place(size=SIZE)
GROUP4 = encode_group4(PAPER.astype(np.uint8) * 255)
FAX = f"/Filter /CCITTFaxDecode /DecodeParms << /Columns {WIDTH} /Rows {HEIGHT} %s >>"


def group3() -> bytes:
    file = saved(Image.fromarray(~PAPER), "TIFF", compression="group3", strip_size=1 << 20)
    tags = Image.open(io.BytesIO(file)).tag_v2
    return file[tags[273][0] :][: tags[279][0]]


def jbig2() -> bytes:
    """A page of one generic region. JBIG2 may code such a region as Group 4."""

    def segment(number: int, kind: int, body: bytes) -> bytes:
        return struct.pack(">IBBBI", number, kind, 0, 1, len(body)) + body

    region = struct.pack(">4IBB", WIDTH, HEIGHT, 0, 0, 0, 1) + GROUP4
    return segment(0, 48, struct.pack(">4IBH", WIDTH, HEIGHT, 0, 0, 0, 0)) + segment(1, 38, region)


def jpeg(samples: np.ndarray, mode: str | None = None) -> bytes:
    image = Image.frombytes(mode, (WIDTH, HEIGHT), samples.tobytes()) if mode else Image.fromarray(samples)
    return saved(image, "JPEG", quality=85)


def scan(samples: np.ndarray = GREY, entries: str = "", data: bytes | None = None, more: str = "") -> Builder:
    return Builder().image("/I", samples, entries, data).page(FILL + more, SIZE)


RAMP = bytes(level for index in range(256) for level in (255 - index,) * 3).hex()
CODINGS = {
    "Group 4": lambda: scan(PAPER, FAX % "/K -1", GROUP4),
    "Group 4, inverted twice": lambda: scan(PAPER, FAX % "/K -1 /BlackIs1 true" + " /Decode [1 0]", GROUP4),
    "Group 3": lambda: scan(PAPER, FAX % "/K 0 /EndOfLine true", group3()),
    "JBIG2": lambda: scan(PAPER, "/Filter /JBIG2Decode", jbig2()),
    "stencil": lambda: scan(PAPER, "/ImageMask true " + FAX % "/K -1", GROUP4),
    "bits": lambda: scan(PAPER),
    "bits of a palette": lambda: scan(~PAPER, "/ColorSpace [/Indexed /DeviceRGB 1 <ffffee000040>]"),
    "4 bits": lambda: scan(GREY, "/BitsPerComponent 4", pack_rows(GREY >> 4, 4).tobytes()),
    "grey": scan,
    "16 bits": lambda: scan(deep(GREY)),
    "palette": lambda: scan(255 - GREY, f"/ColorSpace [/Indexed /DeviceRGB 255 <{RAMP}>]"),
    "RGB": lambda: scan(RGB),
    "CMYK": lambda: scan(INKS),
    "JPEG": lambda: scan(RGB, "/Filter /DCTDecode", jpeg(RGB)),
    "deflated JPEG": lambda: scan(GREY, "/Filter [/FlateDecode /DCTDecode]", zlib.compress(jpeg(GREY))),
    "CMYK JPEG": lambda: scan(INKS, "/Filter /DCTDecode", jpeg(255 - INKS, "CMYK")),
    "inverted CMYK JPEG": lambda: scan(
        INKS, "/Filter /DCTDecode /Decode [1 0 1 0 1 0 1 0]", jpeg(INKS, "CMYK")
    ),
    "JPEG 2000": lambda: scan(
        RGB,
        "/Filter /JPXDecode",
        saved(Image.fromarray(RGB), "JPEG2000", quality_layers=[12], irreversible=True),
    ),
}


@pytest.mark.parametrize("kind", CODINGS)
def test_a_scan_is_marked_in_its_own_pixels(kind):
    source = CODINGS[kind]().saved()
    marked = mark(source)
    assert (marked.page.dpi, marked.page.caveat) == ((300, 300), None)
    assert np.corrcoef(marked.page.grey.ravel(), GREY.ravel())[0, 1] > 0.9
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    (old,), (new,) = image_streams(source), image_streams(marked.content)
    assert new != old
    assert len(new) < 1.3 * len(old)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_scan_is_analysed_as_the_page_shows_it(turns, mirrored):
    stored = np.rot90(PAPER, turns)
    size = SIZE[::-1] if turns % 2 else SIZE
    flip = f"-1 0 0 1 {size[0]} 0 cm " if mirrored else ""
    file = Builder().image("/I", stored[:, ::-1] if mirrored else stored)
    marked = mark(file.page(flip + place(size=size), size, Rotate=90 * turns).saved())
    assert np.array_equal(marked.page.grey > 0, PAPER)
    with opened(marked.content) as copy:
        assert np.array_equal(copy.view(0), marked.wanted())


@pytest.mark.parametrize(
    "stream",
    [jpeg(GREY)[:-2], from_sheet_feeder(jpeg(GREY), 0), from_sheet_feeder(jpeg(GREY), 65_000)],
    ids=["no end", "0", "tall"],
)
def test_a_jpeg_without_its_end_or_with_its_height_after_the_data_is_marked(stream):
    def page(data: bytes) -> bytes:
        return Builder().image("/I", GREY, "/Filter /DCTDecode", data).page(FILL, SIZE).saved()

    marked = mark(page(stream))
    assert_bears_mark(marked)
    assert_alike(page(jpeg(GREY)), marked.content)


def test_a_skewed_scan_keeps_its_pixels():
    source = Builder().image("/I", GREY).page(".998 .06 -.06 .998 9 2 cm " + FILL, (160, 95)).saved()
    marked = mark(source)
    assert np.array_equal(marked.page.grey, GREY)
    assert_alike(source, marked.content)


def test_fax_pixels_that_are_not_square_are_stated():
    with opened(scan(PAPER[::2]).saved()) as document:
        assert (document.page(0).pixel_aspect, document.view(0).shape) == (2, GREY.shape)


@pytest.mark.parametrize(
    "ocr",
    [FILL + text(setup="3 Tr", at=(4, 65)), text(at=(4, 65), size=8) + FILL],
    ids=["invisible", "under"],
)
def test_the_ocr_layer_is_kept_and_the_scan_is_marked(ocr):
    source = Builder().image("/I", GREY).page(ocr, SIZE).saved()
    marked = mark(source)
    assert (marked.page.grey.shape, marked.page.caveat) == (GREY.shape, None)
    assert_alike(source, marked.content)
    assert_bears_mark(marked)


def test_a_stamp_does_not_draw_the_mark_away_from_the_scan():
    source = scan(more="1 0 0 rg BT /F 6 Tf 100 2 Td (AB-0012) Tj ET").saved()
    marked = mark(source)
    assert marked.page.grey.shape == marked.page.appearance.shape == GREY.shape
    assert_alike(source, marked.content)


@pytest.mark.parametrize("role", ["/Mask", "/SMask"])
def test_the_mask_of_a_layered_scan_is_marked(role):
    ghost = cv2.resize(cv2.blur(GREY, (9, 9)) // 8 + 220, None, fx=0.5, fy=0.5)
    file = Builder().image("/B", ghost).image("/I", np.full((11, 20, 3), (90, 0, 0), np.uint8))
    file.image("/M", *((PAPER, "/ImageMask true") if role == "/Mask" else (~PAPER,)))
    file.resources.XObject.I[role] = file.resources.XObject.M
    source = file.page(place("/B", SIZE) + FILL, SIZE).saved()
    marked = mark(source)
    assert np.array_equal(marked.page.grey > 0, PAPER)
    assert (marked.page.caveat, marked.page.appearance.max() < 255) == (None, True)
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    assert len(set(image_streams(source)) - set(image_streams(marked.content))) == 1


def strips(inline: bool) -> Builder:
    file, content, rows = Builder(), b"", HEIGHT // 3
    for number in range(3):
        strip = GREY[number * rows :][:rows]
        content += f"q {SIZE[0]} 0 0 {SIZE[1] / 3} 0 {SIZE[1] * (2 - number) / 3} cm ".encode()
        if inline:
            content += b"BI /W %d /H %d /BPC 8 /CS /G /F /AHx ID %s> EI Q " % (
                WIDTH,
                rows,
                strip.tobytes().hex().encode(),
            )
        else:
            file.image(f"/I{number}", strip)
            content += b"/I%d Do Q " % number
    return file.page(content, SIZE)


@pytest.mark.parametrize("inline", [False, True])
def test_a_scan_in_strips_is_marked_as_one(inline):
    source = strips(inline).saved()
    marked = mark(source)
    assert np.array_equal(marked.page.grey, GREY)
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    assert len(image_streams(marked.content)) == 3


def test_a_scan_in_a_form_is_marked():
    source = Builder().image("/I", GREY).form("/X", FILL).page("/X Do", SIZE).saved()
    marked = mark(source)
    assert_bears_mark(marked)
    assert not set(image_streams(source)) & set(image_streams(marked.content))


def test_each_page_that_shares_a_scan_shows_its_own_mark_and_the_clean_scan_is_gone():
    source = scan().page(FILL, SIZE, Rotate=180).page(FILL, SIZE).saved()
    marked = mark(source)
    for index in range(3):
        assert_bears_mark(marked, index)
    assert len(image_streams(marked.content)) == 2
    assert not set(image_streams(source)) & set(image_streams(marked.content))


def test_a_hidden_scan_is_not_called_marked():
    marked = mark(scan(more="1 g 0 0 200 200 re f 0 g 5 5 30 30 re f").saved())
    assert "hidden" in marked.page.unmarkable


def test_a_stamp_on_a_scan_that_cannot_be_marked_does_not_make_the_page_marked():
    lab = "/ColorSpace [/Lab << /WhitePoint [.96 1 .82] >>]"
    source = scan(RGB, lab, more=text(lines=1, at=(4, 4))).saved()
    marked = mark(source)
    assert "colour space Lab" in marked.page.unmarkable
    assert np.array_equal(shown(marked.content), shown(source))


def test_a_coding_that_would_change_the_page_is_caught(monkeypatch):
    monkeypatch.setattr(
        "coremark_pipelines.documents.pdf.images.bilevel_coding", lambda *_: ("", lambda: b"\0" * 30_000)
    )
    assert "without changing how the page looks" in mark(CODINGS["JBIG2"]().saved()).page.unmarkable


@pytest.mark.parametrize(
    "broken",
    [
        lambda: scan(PAPER, FAX % "/K -1", GROUP4[: len(GROUP4) // 2]),
        lambda: scan(PAPER, "/Filter /JBIG2Decode", b"no picture at all"),
        lambda: scan(GREY, "/Filter /DCTDecode", jpeg(GREY)[:5000]),
        lambda: scan(GREY, "/Filter /FlateDecode", zlib.compress(GREY.tobytes())[:5000]),
        lambda: scan(GREY, "", GREY.tobytes()[:5000]),
    ],
    ids=["Group 4", "JBIG2", "JPEG", "Flate", "raw"],
)
def test_a_damaged_scan_is_an_error(broken):
    with pytest.raises(DocumentError, match=r"truncated|corrupt"):
        mark(broken().saved())


def test_a_damaged_illustration_does_not_stop_the_text_from_being_marked():
    file = Builder().image("/I", GREY, "/Filter /DCTDecode", jpeg(GREY)[:5000])
    marked = mark(file.page(place(size=(60, 33)) + text(lines=7, at=(10, 100), size=7, width=50)).saved())
    assert marked.analyses[0] is not None
    assert "cannot be decoded" in marked.page.caveat


def test_an_image_past_the_limit_is_refused_from_its_header():
    file = scan()
    file.resources.XObject.I.Width = file.resources.XObject.I.Height = 100_000
    with opened(file.saved()) as document:
        for read in (document.page, document.view):
            with pytest.raises(DocumentError, match="--max-pixels"):
                read(0)


def test_thumbnails_and_other_versions_of_a_scan_are_dropped():
    file = scan().image("/Small", GREY[::4, ::4]).image("/Other", RGB)
    images = file.resources.XObject
    file.pdf.pages[0].Thumb, images.I.Alternates = images.Small, [pikepdf.Dictionary(Image=images.Other)]
    assert len(image_streams(mark(file.saved()).content)) == 1
