"""Every layout of TIFF is read rightly, and gives a copy that other readers show as they show the source."""

from __future__ import annotations

import io
import shutil

import numpy as np
import pytest
import tiff_files
import tifffile
from image_files import assert_marked, first_moves, grey, marked, moves_for, opened, saved
from outside_readers import assert_opens_wherever, decoded
from tiff_files import LOSSLESS, LOSSY, TIFFCP, tiffcp, twice

from coremark_pipelines.documents.cross_check import looks_the_same

needs_tiffcp = pytest.mark.skipif(not shutil.which("tiffcp"), reason="libtiff's tools are not installed")
KEPT = ("shape", "bitspersample", "photometric", "compression", "planarconfig", "extrasamples", "predictor")


def is_misread(original: np.ndarray, copy: np.ndarray) -> bool:
    """Whether a reader gets the source wrong, so that the copy is nearer to the true page."""
    firsts = (np.atleast_3d(page)[..., 0].ravel() for page in (original, copy))
    before, after = (np.corrcoef(first, grey().ravel())[0, 1] for first in firsts)
    return after > before + 0.02


def check_layout(single: bytes, *, lossy: bool) -> None:
    """Mark the first of two such pages, and pass the second through."""
    source = twice(single)
    document = opened(source)
    page = document.page(0)
    assert np.corrcoef(document.view(0).ravel(), grey().ravel())[0, 1] > 0.9
    part = page.encode(first_moves(single))  # a whole TIFF of this page
    copy = document.assemble([part, document.page(1).encode(None)])

    assert copy[:4] == source[:4]
    assert_opens_wherever(source, copy)
    assert np.array_equal(opened(copy).view(1), document.view(1))
    before, after = (tifffile.TiffFile(io.BytesIO(content)).pages[0] for content in (source, copy))
    for reader, (original, _) in decoded(source).items():
        first, second = decoded(copy)[reader]
        indices = before.photometric == 3 and reader != "libtiff"
        assert indices or looks_the_same(original, first, 3) or is_misread(original, first), reader
        assert not np.array_equal(original, first), reader
        # Old-style JPEG has a decoder of its own, and some readers misread a source that lacks byte counts.
        assert (
            np.array_equal(original, second)
            or before.compression == 6
            or {279, 325}.isdisjoint(before.tags.keys())
        ), reader
    same = all(getattr(before, field) == getattr(after, field) for field in (*KEPT, "is_tiled"))
    assert same or page.note
    if not (page.note and "Deflate" in page.note):  # which is larger than its source
        assert_marked(single, part, lossy=lossy, read=lambda content: opened(content).view(0))


@pytest.mark.parametrize("name", LOSSLESS | LOSSY)
def test_a_layout(name):
    check_layout((LOSSLESS | LOSSY)[name](), lossy=name in LOSSY)


@needs_tiffcp
@pytest.mark.parametrize(("mode", "options"), TIFFCP)
def test_a_layout_of_libtiffs(mode, options):
    check_layout(tiffcp(options, saved(mode, "TIFF")), lossy="jpeg" in options)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("RGB tiles", "strips instead of tiles"),
        ("JPEG 4:1:1", "finer colour sampling"),
        ("JPEG LA, shared tables", "lossless Deflate instead of JPEG compression"),
        ("old-style JPEG, whole stream", "ordinary instead of old-style JPEG"),
        ("YCbCr 2 by 2", None),
        ("JPEG planes", None),
    ],
)
def test_a_plainer_layout_is_told(name, words):
    note = opened((LOSSLESS | LOSSY)[name]()).page(0).note
    assert note == (words and f"the copy stores this page with {words}")


@pytest.mark.parametrize(
    "name", ["YCbCr 4 by 2", "YCbCr planes", "CIELab", "grey of 12 bits", "RGB of 4 bits"]
)
def test_samples_that_are_converted_for_editing_come_back_exactly(name):
    source = LOSSLESS[name]()
    rewritten = opened(source).raster(0).write()
    assert np.array_equal(opened(rewritten).raster(0).samples, opened(source).raster(0).samples)
    for reader, (page,) in decoded(source).items():
        assert np.array_equal(decoded(rewritten)[reader][0], page), reader


def test_signed_colours_blend_through_zero():
    lab = tifffile.imread(io.BytesIO(marked(LOSSLESS["CIELab"]())))
    assert abs(lab[..., 1:].view(np.int8)).max() <= 16


def test_old_style_jpeg_that_is_passed_through_loses_nothing():
    source = twice(LOSSY["old-style JPEG, tables in tags"]())
    document = opened(source)
    copy = document.assemble(document.page(index).encode(None) for index in range(2))
    assert np.array_equal(decoded(copy)["tifffile"][1], decoded(saved("RGB", "JPEG"))["Pillow"][0])
    assert "old-style" in document.warnings[0]


def test_a_copy_has_the_finest_quantisation_of_any_strip():
    coarse, fine = (tiff_files.jpeg_bands(96, quality=quality) for quality in (20, 95))
    source = tiff_files.jpeg_strips([coarse[0], fine[1]], {278: 96})
    rewritten = opened(source).raster(0).write()
    assert abs(opened(rewritten).view(0) - opened(source).view(0).astype(int)).mean() < 1


@needs_tiffcp
def test_pages_of_different_kinds_in_one_file():
    kinds = [
        ("1", "-c g4"),
        ("RGB", "-c jpeg -r 16"),
        ("P", "-c lzw -t"),
        ("L", "-c jpeg -t"),
        ("CMYK", "-c zip"),
    ]
    source = tiffcp("", *(tiffcp(options, saved(mode, "TIFF")) for mode, options in kinds))
    document = opened(source)
    pages = [document.page(index) for index in range(len(kinds))]
    for parity in (0, 1):
        copy = document.assemble(
            page.encode(moves_for(page) if n % 2 == parity else None) for n, page in enumerate(pages)
        )
        assert_opens_wherever(source, copy)
        pairs = zip(decoded(source)["libtiff"], decoded(copy)["libtiff"], strict=True)
        assert [np.array_equal(*pair) for pair in pairs] == [n % 2 != parity for n in range(len(kinds))]
