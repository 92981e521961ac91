"""A damaged picture gives exactly the pixels that its file still holds, and says what is wrong."""

import io
import struct
import zlib

import numpy as np
import pikepdf
import pytest
from archives import page
from image_files import tiff
from packing import encoded
from PIL import Image

from coremark_pipelines.documents import DocumentError, open_document
from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.documents.salvage.damaged_images import _ADAM7
from coremark_pipelines.documents.sniff import sniff
from coremark_pipelines.options import Limits, OpenOptions

GREY = np.asarray(page(0).convert("L").reduce(2))
COLOUR = np.dstack([GREY, GREY, GREY // 2 + 100])
PNG, JPEG = encoded(GREY), encoded(COLOUR, "JPEG", quality=90)


def viewed(content, index=0, **limits):
    with SuspectDocument(
        io.BytesIO(content), "", sniff(content, ""), OpenOptions(Limits(**limits))
    ) as document:
        return document.view(index)


def cut(content):
    return content[: len(content) * 7 // 10]


def interlaced_png():
    def chunk(name, body):
        return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))

    rows = (
        b"\0" + row.tobytes() for left, top, across, down in _ADAM7 for row in GREY[top::down, left::across]
    )
    return (
        PNG[:8]
        + chunk(b"IHDR", PNG[16:28] + b"\1")
        + chunk(b"IDAT", zlib.compress(b"".join(rows)))
        + PNG[-12:]
    )


@pytest.mark.parametrize(
    ("whole", "damaged", "words"),
    [
        (PNG, PNG[:-12], "end marker is missing"),
        (PNG, PNG[:-13] + bytes([PNG[-13] ^ 1]) + PNG[-12:], "checksum"),
        (PNG, PNG[:-17] + bytes([PNG[-17] ^ 1]) + PNG[-16:], "checksum"),  # zlib's own
        (PNG, PNG[:29] + bytes(4) + PNG[33:], "checksum"),  # the header's
        (PNG, PNG + b"<html>", "6 bytes follow"),
        (JPEG, JPEG[:-2], "end marker is missing"),
        (JPEG, JPEG + b"<html>", "6 bytes follow"),
    ],
    ids=range(7),
)
def test_damage_that_loses_no_pixel(whole, damaged, words):
    (expected, none), (grey, damage) = viewed(whole), viewed(damaged)
    assert none is None
    assert np.array_equal(grey, expected)
    assert words in damage.what
    assert not damage.lost


@pytest.mark.parametrize(
    "whole",
    [
        PNG,
        encoded(COLOUR),
        JPEG,
        encoded(GREY, "JPEG", restart_marker_rows=1),
        *(encoded(GREY, kind) for kind in ("GIF", "PPM", "TIFF")),
    ],
    ids=["png", "colour png", "jpeg", "jpeg with restarts", "gif", "pgm", "tiff"],
)
def test_a_file_that_is_cut_short_gives_its_upper_rows_and_is_no_source(whole):
    grey, damage = viewed(cut(whole))
    assert 0.35 * len(GREY) < len(grey) < 0.8 * len(GREY)
    assert np.array_equal(grey, viewed(whole)[0][: len(grey)])
    assert damage.lost
    with pytest.raises(DocumentError):
        open_document(io.BytesIO(cut(whole)), "", OpenOptions()).page(0)


def test_a_compressed_tiff_gives_its_whole_pages_and_strips():
    content = tiff(
        np.stack([GREY, GREY[::-1], GREY]), compression="zlib", rowsperstrip=16, photometric="minisblack"
    )
    content = content[: len(content) // 2]
    assert np.array_equal(viewed(content)[0], GREY)
    grey, damage = viewed(content, 1)
    assert 16 < len(grey) < len(GREY)
    assert np.array_equal(grey, GREY[::-1][: len(grey)])
    assert damage.lost


def test_a_gif_keeps_its_colours():
    whole = encoded(COLOUR, "GIF")
    grey, _ = viewed(cut(whole))
    assert np.abs(grey - viewed(whole)[0][: len(grey)].astype(int)).max() <= 1


def test_a_bitmap_is_stored_from_the_bottom():
    grey, _ = viewed(cut(encoded(GREY, "BMP")))
    assert len(grey) > len(GREY) / 2
    assert np.array_equal(grey, GREY[-len(grey) :])


def test_a_cut_jpeg_is_turned_upright_after_it_is_cropped():
    exif = Image.Exif()
    exif[0x0112] = 3
    whole = encoded(GREY, "JPEG", exif=exif)
    grey, _ = viewed(cut(whole))
    assert np.array_equal(grey, viewed(whole)[0][-len(grey) :])


@pytest.mark.parametrize(
    "whole", [encoded(GREY, "JPEG", progressive=True), interlaced_png()], ids=["jpeg", "png"]
)
def test_a_progressive_file_gives_the_whole_picture_with_less_detail(whole):
    errors = []
    for share in (0.3, 0.7):
        grey, damage = viewed(whole[: round(share * len(whole))])
        errors.append(np.abs(grey - GREY.astype(float)).mean())
        assert damage.lost
    assert errors[1] < errors[0] < np.abs(GREY - GREY.mean()).mean() / 2


def test_a_pdf_that_is_cut_short_keeps_its_first_pages():
    pages = [Image.fromarray(GREY), Image.fromarray(255 - GREY)]
    pages[0].save(file := io.BytesIO(), "PDF", save_all=True, append_images=pages[1:])
    with pikepdf.open(file) as pdf:
        pdf.save(ordered := io.BytesIO())
    grey, damage = viewed(cut(ordered.getvalue()))
    assert np.array_equal(grey, viewed(ordered.getvalue())[0])
    assert "rebuilt" in damage.what


@pytest.mark.parametrize("whole", [PNG, JPEG], ids=["png", "jpeg"])
def test_too_little_to_save_and_limits_stay_errors(whole):
    for size in (10, 30, 100):
        with pytest.raises(DocumentError, match="truncated"):
            viewed(whole[:size])
    with pytest.raises(DocumentError, match="limit"):
        viewed(cut(whole), max_pixels=100)
