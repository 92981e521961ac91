"""The many layouts of TIFF, checked against tifffile and libtiff."""

from __future__ import annotations

import io
import tracemalloc

import numpy as np
import pytest
import tifffile
from image_files import assert_marked, bilevel, grey, marked, moves_for, opened, rgb, saved, shown, tiff
from PIL import Image

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.tiff.directory import TiffReader, write_tiff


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
