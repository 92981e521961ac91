"""Orientation and descriptions are kept. Previews, which are unmarked pages, are not."""

from __future__ import annotations

import base64
import io
import struct

import numpy as np
import pillow_heif
import pytest
import tifffile
from image_files import assert_marked, grey, in_mode, marked, opened, saved, shown, tiff
from outside_readers import assert_opens_wherever
from PIL import Image
from tiff_files import by_hand

from coremark_pipelines.documents.codecs.jpeg_segments import segment

pillow_heif.register_heif_opener()

PREVIEW = saved(in_mode("L").reduce(4), "JPEG")
SCAN_DATA = PREVIEW[-200:]
TURNS = Image.Transpose
STORED = {2: TURNS.FLIP_LEFT_RIGHT, 3: TURNS.ROTATE_180, 4: TURNS.FLIP_TOP_BOTTOM, 5: TURNS.TRANSPOSE}
STORED |= {6: TURNS.ROTATE_90, 7: TURNS.TRANSVERSE, 8: TURNS.ROTATE_270}


def turned(kind: str, orientation: int, **settings) -> bytes:
    exif, image = Image.Exif(), in_mode("L")
    exif[274] = orientation
    image = image.transpose(STORED[orientation]) if orientation in STORED else image
    return saved(image, kind, exif=exif.tobytes(), **settings)


@pytest.mark.parametrize(
    ("kind", "orientation"),
    [
        *((kind, orientation) for kind in ("JPEG", "TIFF") for orientation in (*range(10), 65535)),
        *((kind, 6) for kind in ("PNG", "WEBP", "AVIF", "HEIF")),
    ],
)
def test_a_page_is_marked_upright_and_keeps_its_orientation(kind, orientation):
    source = turned(kind, orientation, speed=10, enc_params={"preset": "ultrafast"})
    assert abs(opened(source).view(0) - grey().astype(int)).mean() < 4
    assert_marked(source, marked(source), lossy=kind not in ("TIFF", "PNG"))


def test_the_resolution_turns_with_the_page():
    assert opened(turned("JPEG", 6, dpi=(100, 200))).page(0).dpi == (200, 100)


def exif_with_thumbnail() -> bytes:
    first = struct.pack("<HHHI4sI", 1, 315, 2, 4, b"Kim\0", 26)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, len(PREVIEW), 0)
    return b"Exif\0\0II*\0\x08\0\0\0" + first + second + PREVIEW


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_the_exif_thumbnail_is_dropped_and_the_rest_is_kept(kind):
    source = saved("RGB", kind, exif=exif_with_thumbnail())
    copy = marked(source)
    assert SCAN_DATA in source
    assert SCAN_DATA not in copy
    assert Image.open(io.BytesIO(copy)).getexif()[315] == "Kim"


def test_every_other_preview_in_a_jpeg_is_dropped():
    coded = base64.b64encode(PREVIEW)
    xmp = b"http://ns.adobe.com/xap/1.0/\0<dc:title>Minutes</dc:title><g:image>" + coded + b"</g:image>"
    photoshop = b"Photoshop 3.0\08BIM" + struct.pack(">HHI", 1036, 0, len(PREVIEW)) + PREVIEW
    segments = segment(0xE0, b"JFXX\0\x10" + PREVIEW) + segment(0xE1, xmp) + segment(0xED, photoshop)
    segments += segment(0xFE, PREVIEW)
    pair = saved("RGB", "MPO", save_all=True, append_images=[in_mode("RGB")])
    source = pair[:2] + segments + pair[2:] + PREVIEW
    copy = marked(source)
    assert copy.count(b"\xff\xd8\xff") == 1
    assert coded[-200:] not in copy
    assert b"Minutes" in copy
    assert "previews" in opened(source).warnings[0]


def test_a_preview_in_a_private_tiff_tag_is_dropped():
    source = saved("L", "TIFF", tiffinfo={65001: PREVIEW, 270: "Minutes"})
    assert SCAN_DATA in source
    assert SCAN_DATA not in marked(source)
    assert b"Minutes" in marked(source)


@pytest.mark.parametrize(
    "others", [b"", b"8BIM\x04\x04\0\0\0\0\0\x08Minutes."], ids=["alone", "with a caption"]
)
@pytest.mark.parametrize("resource", [1033, 1036, 4000])
def test_a_photoshop_thumbnail_is_dropped_from_a_tiff_that_still_opens(resource, others):
    block = others + b"8BIM" + struct.pack(">HHI", resource, 0, len(PREVIEW)) + PREVIEW
    source = tiff(grey(), extratags=[(34377, 1, len(block), block, True)])
    assert SCAN_DATA not in marked(source)
    assert others in marked(source)
    assert_opens_wherever(source, marked(source))


def test_a_blank_tiff_is_copied_whole_unless_it_hides_another_picture():
    blank = np.full((64, 64), 255, np.uint8)
    assert opened(tiff(blank)).page(0).encode(None) == tiff(blank)
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(blank, subifds=1)
        writer.write(grey())
    copy = opened(file.getvalue()).page(0).encode(None)
    assert grey().tobytes() not in copy
    assert np.array_equal(shown(copy), blank)


def test_exif_that_held_only_a_makers_note_leaves_no_empty_directory():
    exif = struct.pack("<HHHIII", 1, 37500, 7, len(PREVIEW), 26, 0) + PREVIEW
    source = by_hand({34665: (4, [8])}, [grey().tobytes()], exif)
    assert SCAN_DATA not in marked(source)
    assert 34665 not in Image.open(io.BytesIO(marked(source))).tag_v2


def test_a_heic_thumbnail_is_dropped():
    source = saved("RGB", "HEIF", thumbnails=[128], enc_params={"preset": "ultrafast"})
    thumbnails = [Image.open(io.BytesIO(file)).info["thumbnails"] for file in (source, marked(source))]
    assert thumbnails == [[128], []]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "exif", [b"Exif\0\0II*\0\xff\xff\0\0", b"Exif\0\0MM\0*\0\0\0\x08\0\x09", b"Exif\0\0junk"]
)
def test_broken_exif_counts_as_none(exif):
    plain = saved("L", "JPEG")
    copy = marked(plain[:2] + segment(0xE1, exif) + plain[2:])
    assert np.array_equal(shown(copy), shown(marked(plain)))
