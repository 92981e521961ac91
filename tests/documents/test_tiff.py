"""The many layouts of TIFF, checked against tifffile and libtiff."""

from __future__ import annotations

import io
import tracemalloc

import numpy as np
import pytest
import tifffile
from image_files import assert_marked, bilevel, deep, grey, marked, moves_for, opened, rgb, saved, shown, tiff
from PIL import Image

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.codecs.jpeg_segments import header_segments
from coremark_pipelines.documents.tiff.directory import Directory, Entry, TiffReader, write_tiff

LAYOUTS = {
    "min-is-white bilevel": (grey() < 128, {"photometric": "miniswhite"}),
    "min-is-white grey": (255 - grey(), {"photometric": "miniswhite", "compression": "packbits"}),
    "four bits": (grey() >> 4, {"bitspersample": 4}),
    "twelve bits in sixteen": (deep(grey()) >> 4, {}),
    "big-endian 16-bit RGB": (deep(rgb()), {"byteorder": ">", "compression": "lzw", "predictor": True}),
    "tiles": (rgb(), {"tile": (64, 128), "compression": "zlib", "predictor": True}),
    "planes": (
        np.moveaxis(rgb(), 2, 0),
        {"planarconfig": "separate", "photometric": "rgb", "rowsperstrip": 7},
    ),
    "BigTIFF": (grey(), {"bigtiff": True, "compression": "zstd"}),
    "LZMA": (grey(), {"compression": "lzma"}),
}


def first_page(content: bytes) -> tifffile.TiffPage:
    return tifffile.TiffFile(io.BytesIO(content)).pages[0]


def first_channel(content: bytes) -> np.ndarray:
    page = first_page(content)
    return page.asarray().reshape(page.shaped)[0, 0, ..., 0]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_kept(name):
    source = tiff(LAYOUTS[name][0], **LAYOUTS[name][1])
    copy = marked(source)
    assert copy[:4] == source[:4]
    for field in ("shape", "dtype", "bitspersample", "photometric", "compression", "predictor"):
        assert getattr(first_page(copy), field) == getattr(first_page(source), field)
    assert np.corrcoef(opened(source).view(0).ravel(), grey().ravel())[0, 1] > 0.9
    assert_marked(source, copy, read=first_channel)


@pytest.mark.parametrize("tags", [{262: 0}, {266: 2}, {278: 16}, {292: 1}, {292: 5, 266: 2, 262: 0}], ids=str)
def test_fax_variants_are_kept(tags):
    source = saved("1", "TIFF", compression="group3" if 292 in tags else "group4", tiffinfo=tags)
    assert np.array_equal(opened(source).view(0), shown(source))
    assert_marked(source, marked(source))


def test_fax_pixels_that_are_not_square():
    source = saved(Image.fromarray(grey()[::2] > 127), "TIFF", compression="group3", dpi=(204, 102))
    document = opened(source)
    assert (document.page(0).pixel_aspect, document.page(0).dpi) == (2, (204, 102))
    assert document.view(0).shape == grey().shape
    assert_marked(source, marked(source))


def test_jpeg_tiles_become_a_strip_on_the_same_grid():
    source = tiff(rgb(), compression="jpeg", tile=(128, 128))
    assert_marked(source, marked(source), lossy=True)


def old_jpeg(whole: bool) -> bytes:
    """Return TIFF 6.0 JPEG: a whole stream, or bare scan data whose tables the tags point at."""
    stream, (height, width) = saved("RGB", "JPEG"), grey().shape
    tags = Directory("<", {})
    for tag, values in {
        256: [width],
        257: [height],
        258: [8] * 3,
        259: [6],
        262: [6],
        277: [3],
        512: [1],
    }.items():
        tags = tags.with_numbers(tag, values)
    if whole:
        return write_tiff([(tags.with_numbers(513, [8], Entry.LONG), [stream])])
    scan = stream[stream.index(b"\xff\xda") + 14 : -2]
    at = [
        4096 + len(scan) + stream.index(body) + 1
        for marker, body in header_segments(stream)
        if marker in (0xDB, 0xC4)
    ]
    for tag, (luma, chroma) in {519: at[:2], 520: at[2::2], 521: at[3::2]}.items():
        tags = tags.with_numbers(tag, [luma, chroma, chroma], Entry.LONG)
    return write_tiff([(tags, [scan])]).ljust(4096 + len(scan), b"\0") + stream


@pytest.mark.parametrize("whole", [True, False])
def test_old_style_jpeg_becomes_the_current_style(whole):
    source, plain = old_jpeg(whole), saved("RGB", "JPEG")
    assert np.array_equal(opened(source).view(0), opened(plain).view(0))
    assert first_page(marked(source)).compression == 7
    assert_marked(plain, marked(source), lossy=True)
    assert abs(shown(opened(source).page(0).encode(None)) - shown(plain).astype(int)).mean() < 1


def test_pages_keep_their_order_their_coding_and_their_tags():
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(grey(0), compression="lzw", description="first", metadata=None)
        writer.write(grey(0)[::4, ::4], subfiletype=1, metadata=None)
        writer.write(rgb(), tile=(64, 64), extratags=[(65000, "s", 0, "case 17")], metadata=None)
        writer.write(grey(1) > 127, metadata=None)
    document = opened(file.getvalue())
    assert document.page_count == 3
    assert "previews" in document.warnings[0]
    pages = [opened(file.getvalue()).page(index) for index in range(3)]  # as three workers would
    parts = [
        pages[0].encode(moves_for(pages[0])),
        pages[1].encode(None),
        pages[2].encode(moves_for(pages[2])),
    ]

    first, second, third = tifffile.TiffFile(io.BytesIO(document.assemble(parts))).pages
    assert (first.description, first.compression, second.tags[65000].value) == ("first", 5, "case 17")
    assert 0 < np.mean(first.asarray() != grey(0)) < 0.2
    assert np.array_equal(second.asarray(), rgb())
    assert 0 < np.mean(third.asarray() != (grey(1) > 127)) < 0.05


def test_a_thousand_pages_are_never_held_as_pixels():
    one = opened(saved(bilevel().crop((0, 0, 480, 70)), "TIFF", compression="group4"))
    reader = TiffReader(io.BytesIO(one.page(0).encode(None)))
    tags = reader.directory(reader.first_offset)
    source = write_tiff([(tags, [reader.read(tags.number(273), tags.number(279))])] * 1000)
    moves = moves_for(one.page(0))
    part = one.page(0).encode(moves)
    tracemalloc.start()
    document = opened(source)
    copy = document.assemble(document.page(index).encode(moves) for index in range(document.page_count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 480 * 70 / 5
    assert np.array_equal(opened(copy).view(999), shown(part))


def test_a_chain_of_pages_that_loops_ends():
    source = opened(saved("1", "TIFF")).page(0).encode(None)
    assert opened(source[:-4] + source[4:8]).page_count == 1


def test_a_page_of_floats_is_refused_with_a_fix():
    with pytest.raises(DocumentError, match=r"floating-point.*convert it"):
        opened(tiff(grey().astype(np.float32))).page(0)
