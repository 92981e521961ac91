"""JPEG streams as scanners and broken transfers leave them."""

from __future__ import annotations

import numpy as np
import pytest
from image_files import assert_marked, from_sheet_feeder, grey, marked, opened, saved
from outside_readers import assert_opens_wherever
from PIL import Image

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.codecs.jpeg import normalize_stream
from coremark_pipelines.options import Limits

HEIGHT, WIDTH = grey().shape
CODINGS = [{}, {"optimize": True}, {"progressive": True}, {"restart_marker_rows": 1}]


def assert_truncated(content: bytes) -> None:
    for decode in ("page", "view"):
        with pytest.raises(DocumentError, match="truncated"):
            getattr(opened(content), decode)(0)


@pytest.mark.parametrize("settings", CODINGS, ids=str)
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_a_missing_end_marker_or_a_late_height_gives_the_copy_of_the_sound_file(mode, settings):
    whole = saved(mode, "JPEG", **settings)
    assert normalize_stream(whole, Limits()) is whole
    unclosed = [whole[:-2] + tail for tail in (b"", b"\xff", bytes(500), b"\xff" * 500)]
    late = [from_sheet_feeder(whole, stated) for stated in (0, 4200, 65535)]
    for source in (*unclosed, *late, late[0][:-2]):
        assert normalize_stream(source, Limits()) == whole
    for source in (unclosed[0], late[0]):
        assert np.array_equal(opened(source).view(0), opened(whole).view(0))
    assert_marked(whole, marked(late[0][:-2]), lossy=True)
    assert_opens_wherever(whole, marked(late[0][:-2]))


def test_the_pixel_limit_applies_to_the_true_height():
    source = from_sheet_feeder(saved("L", "JPEG"), 65535)
    assert opened(source, max_pixels=HEIGHT * WIDTH).view(0).shape == (HEIGHT, WIDTH)
    with pytest.raises(DocumentError, match="--max-pixels"):
        opened(source, max_pixels=HEIGHT * WIDTH - 1)


@pytest.mark.parametrize("stated", [0, 65535])
def test_a_container_gives_the_height_that_a_stream_leaves_open(stated):
    whole = saved("L", "JPEG")
    source = from_sheet_feeder(whole, stated)[:-8] + b"\xff\xd9"
    assert normalize_stream(source, Limits(), HEIGHT) == whole


@pytest.mark.parametrize("settings", CODINGS, ids=str)
def test_a_stream_that_has_lost_pixels_is_truncated(settings):
    whole = saved("RGB", "JPEG", **settings)
    for size in (len(whole) // 2, len(whole) - 12):
        assert_truncated(whole[:size])
    assert_truncated(whole[: len(whole) // 2].ljust(4 * len(whole), b"\0"))


def test_a_cut_between_two_scans_or_restart_intervals_is_noticed():
    progressive, restarting = saved("L", "JPEG", progressive=True), saved("L", "JPEG", restart_marker_rows=1)
    assert_truncated(progressive[: progressive.rindex(b"\xff\xc4")])
    assert_truncated(restarting[: restarting.rindex(b"\xff\xd3")] + b"\xff\xd9")


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("settings", CODINGS, ids=str)
def test_a_jpeg_that_was_cut_and_closed_again_is_truncated(mode, settings):
    whole = saved(mode, "JPEG", **settings)
    assert_truncated(whole[: len(whole) // 2] + b"\xff\xd9")


def test_a_jpeg_that_is_mid_grey_by_design_is_not():
    assert opened(saved(Image.new("L", (64, 64), 128), "JPEG")).page(0).grey.min() == 128


def test_blank_paper_that_is_coded_as_zeros_is_not_padding():
    pages = (
        np.pad(grey()[30:46, left:][:, :64], ((0, 2032), (0, 0)), constant_values=255) for left in range(30)
    )
    streams = (saved(Image.fromarray(page), "JPEG", optimize=True) for page in pages)
    whole = min(streams, key=lambda stream: stream[-3])  # the last byte is filled up with ones
    assert whole[-100:-2] == bytes(98)
    assert normalize_stream(whole[:-2], Limits()) == whole
    assert_truncated(whole[:-40])
