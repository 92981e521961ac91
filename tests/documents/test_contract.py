"""Every decoder fills each pixel from its page's own data or raises, and checks sizes before it allocates."""

from __future__ import annotations

import io
import os
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from fuzzing.targets import TARGETS, check_image
from image_files import bmp, grey, moves_for, opened, run_length_bmp, saved
from outside_readers import decoded
from PIL import Image
from tiff_files import HEIGHT, LOSSLESS, LOSSY, WIDTH, by_hand, twice

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.codecs.group3 import Group3, encode_group3
from coremark_pipelines.documents.tiff import pieces

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs glibc, fork and a cap on memory")
TALLER = HEIGHT + 140
FAXES = {
    name: lambda name=name: saved("1", "TIFF", compression=name)
    for name in ("group3", "group4", "tiff_ccitt")
}
TIFFS = LOSSLESS | LOSSY | FAXES
# Each other decoder, with the way in which its header gives the width and the height.
OTHERS = {
    **{
        f"PNG {mode}": (lambda mode=mode: saved(mode, "PNG"), ">II")
        for mode in ("1", "P", "L", "I;16", "RGBA")
    },
    "JPEG": (lambda: saved("RGB", "JPEG"), ">HH"),
    "JPEG, progressive": (lambda: saved("L", "JPEG", progressive=True), ">HH"),
    "JPEG with restarts": (lambda: saved("L", "JPEG", restart_marker_rows=1), ">HH"),
    "JPEG 2000 tiles": (lambda: saved("L", "JPEG2000", tile_size=(64, 64), no_jp2=True), ">II"),
    "BMP": (lambda: saved("RGB", "BMP"), "<II"),
    "BMP runs": (lambda: run_length_bmp(8)[:-2], "<II"),  # with its end mark, it may skip rows by design
    "GIF": (lambda: saved("L", "GIF"), "<HH"),
    "PNM": (lambda: saved("L", "PPM"), None),
}


def assert_refused(content: bytes, page: int = 0) -> None:
    for decode in ("page", "view"):
        with pytest.raises(DocumentError, match=r"truncated|corrupt"):
            getattr(opened(content), decode)(page)


def made_taller(name: str) -> bytes:
    """Return a file whose header promises more rows than its data holds."""
    if name in TIFFS:
        file = io.BytesIO(TIFFS[name]())
        tifffile.TiffFile(file).pages[0].tags[257].overwrite(TALLER)
        return file.getvalue()
    make, form = OTHERS[name]
    order = -1 if name.startswith("JPEG") and "2000" not in name else 1
    old, new = (
        struct.pack(form, *(WIDTH, rows)[::order]) if form else b"%d %d" % (WIDTH, rows)
        for rows in (HEIGHT, TALLER)
    )
    content = make().replace(old, new)
    if name.startswith("PNG"):
        return content[:29] + struct.pack(">I", zlib.crc32(content[12:29])) + content[33:]
    return content


@pytest.mark.parametrize("name", [*TIFFS, *OTHERS])
def test_rows_that_the_data_does_not_hold_are_never_made_up(name):
    assert_refused(made_taller(name))


@on_linux
@pytest.mark.parametrize("name", [*TIFFS, *OTHERS])
def test_pixels_do_not_depend_on_what_the_memory_held(name):
    assert check_image(TIFFS[name]() if name in TIFFS else OTHERS[name][0]())


@on_linux
@pytest.mark.parametrize("kind", ["WEBP", "AVIF", "HEIF"])
def test_nor_do_those_of_formats_that_a_library_parses(kind):
    pillow_heif.register_heif_opener()
    assert check_image(saved(Image.fromarray(grey()[:64, :96]), kind, speed=10))


@on_linux
def test_that_check_notices_uninitialised_memory(monkeypatch):
    monkeypatch.setattr(pieces, "enlarged", lambda decoded, _: np.empty_like(decoded))
    with pytest.raises(AssertionError, match="what the memory held"):
        check_image(saved("L", "TIFF"))


@pytest.mark.parametrize("compression", [1, 4, 5, 7, 8])
@pytest.mark.parametrize(
    "tags",
    [
        {322: (8, [-16]), 323: (8, [-16])},
        {322: (9, [-16]), 323: 16},
        {322: (11, [0.5]), 323: (11, [0.5])},
        {322: 16, 323: 0},
        {322: 2**31, 323: 2**31},
        {322: 16, 323: 16},
        {273: (9, [-8])},
        {273: 2**31},
        {279: (9, [-1])},
        {278: 1},
        {256: (9, [-9000]), 257: (9, [-9000])},
    ],
    ids=str,
)
def test_impossible_sizes_are_refused_before_the_page_is_allocated(tags, compression):
    page = {256: 9000, 257: 9000, 258: 1 if compression == 4 else 8, 259: compression}
    content = by_hand(page | tags, [bytes(16)])
    tracemalloc.start()
    try:
        assert_refused(content)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_jpeg_strip_of_one_row_is_not_spread_over_the_page():
    assert_refused(by_hand({259: 7}, [saved(Image.fromarray(grey()[:1]), "JPEG")]))


def test_a_second_png_header_cannot_slip_past_the_limits():
    content = saved("L", "PNG")
    assert_refused(content[:33] + made_taller("PNG L")[8:33] + content[33:])


def two_pages(first: bytes, stated: int | None, compression: int) -> bytes:
    """Return a TIFF whose first page is directly followed by the text of its second."""
    text = grey().tobytes()
    content = bytearray(twice(by_hand({259: compression, 279: stated or 0}, [first + text])))
    second = tifffile.TiffFile(file := io.BytesIO(content)).pages[1].tags
    for tag, value in {259: 1, 273: 8 + len(first), 279: len(text)}.items():
        second[tag].overwrite(value)
    return file.getvalue()


def test_a_short_page_does_not_show_the_next():
    assert_refused(two_pages(bytes(1000), HEIGHT * WIDTH, 1))


@pytest.mark.parametrize("stated", [None, 80_000, 10**6])
def test_a_blank_page_with_an_overstated_size_does_not_carry_the_next_along_unmarked(stated):
    document = opened(two_pages(zlib.compress(b"\xff" * HEIGHT * WIDTH), stated, 8))
    page = document.page(1)
    copy = document.assemble([document.page(0).encode(None), page.encode(moves_for(page))])
    assert grey()[:60].tobytes() not in copy
    assert decoded(copy)["libtiff"][0].min() == 255


def test_a_group3_page_without_line_ends_is_read():
    pixels = np.where(grey() > 127, 255, 0).astype(np.uint8)
    content = by_hand({258: 1, 259: 3, 262: 0}, [encode_group3(pixels, Group3(line_ends=False))])
    assert np.array_equal(opened(content).view(0), pixels)


def test_a_bmp_reads_literal_runs_and_jumps():
    runs = bytes([0, 3, 0x12, 0x30, 2, 0x45, 0, 2, 1, 1, 1, 0x60, 0, 1])
    samples = opened(bmp(4, 2, bytes(64), runs)).raster(0).samples
    assert samples[:2, :8].tolist() == [[1, 2, 3, 4, 5, 0, 0, 0], [0, 0, 0, 0, 0, 0, 6, 0]]


@pytest.mark.parametrize(("kind", "end"), [("PNG", 12), ("JPEG2000", 2), ("GIF", 1)])
def test_a_file_that_lacks_only_its_end_mark_is_whole(kind, end):
    assert np.array_equal(opened(saved("L", kind, no_jp2=True)[:-end]).view(0), grey())


@on_linux
def test_a_quick_run_of_the_fuzzer_finds_nothing(tmp_path):
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, "-m", "fuzzing", "--rounds", "40", "--keep", tmp_path]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, capture_output=True
    )
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
    assert run.stdout.count(b", 0 faults") == len(TARGETS)
