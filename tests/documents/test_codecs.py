"""The kernels against libtiff, and against the plain NumPy form of a move."""

from __future__ import annotations

import io

import numpy as np
import pytest
from image_files import bilevel, deep, grey, moves_for, opened, rgb, saved
from PIL import Image

from coremark_core.cores.moves import apply_moves
from coremark_pipelines.documents.codecs.group3 import Group3, decode_group3, encode_group3
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4
from coremark_pipelines.documents.colours import Colours
from coremark_pipelines.documents.pixel_edits import edited
from coremark_pipelines.documents.rate_control import RateControl

TEXT = np.asarray(bilevel().convert("L"))


def libtiff_stream(pixels: np.ndarray, compression: str, tags: dict[int, int]) -> bytes:
    file = saved(
        Image.fromarray(pixels > 0), "TIFF", compression=compression, strip_size=1 << 30, tiffinfo=tags
    )
    tags = Image.open(io.BytesIO(file)).tag_v2
    return file[tags[273][0] :][: tags[279][0]]


@pytest.mark.parametrize("width", [1, 7, 64, 333, 5300])
@pytest.mark.parametrize("flips", [0, 0.0005, 0.05, 0.5, 1])
def test_fax_streams_equal_libtiffs(width, flips):
    changes = np.random.default_rng(width).random((9, width)) < flips
    pixels = (np.cumsum(changes, axis=1) % 2 * 255).astype(np.uint8)
    stream = libtiff_stream(pixels, "group4", {})
    assert encode_group4(pixels, white=0) == stream
    assert np.array_equal(decode_group4(stream, width, 9, white=0).grey(), pixels)
    for compression, options, variant in [
        ("tiff_ccitt", {}, Group3(line_ends=False, filled=True)),
        ("group3", {}, Group3()),
        ("group3", {292: 5, 283: 196, 296: 2}, Group3(filled=True, two_dimensional=True)),
    ]:
        stream = libtiff_stream(pixels, compression, options)
        assert encode_group3(pixels, variant, white=0) == stream
        assert np.array_equal(decode_group3(stream, width, 9, variant, white=0).grey(), pixels)


def test_a_damaged_group4_stream_is_refused():
    stream, (height, width) = encode_group4(TEXT), TEXT.shape
    with pytest.raises(EOFError):
        decode_group4(stream[: len(stream) // 2], width, height)
    with pytest.raises(ValueError, match="bad Group 4 code"):
        decode_group4(stream[:500] + bytes(20) + stream[520:], width, height)


def test_line_noise_on_a_fax_spoils_only_its_row():
    stream, (height, width) = bytearray(encode_group3(TEXT, Group3(filled=True))), TEXT.shape
    at = stream.index(b"\x01", 600) + 3
    stream[at : at + 2] = b"\x5a\xa5"
    assert (decode_group3(bytes(stream), width, height, Group3(filled=True)).grey() != TEXT).any(
        axis=1
    ).sum() == 1
    with pytest.raises(EOFError):
        decode_group3(bytes(stream[:900]), width, height, Group3(filled=True))


@pytest.mark.parametrize("source", [grey(), deep(rgb())], ids=["grey", "16-bit RGB"])
def test_editing_in_place_equals_apply_moves_and_is_undone(source):
    moves, samples = moves_for(opened(saved("L", "PNG")).page(0)), source.copy()
    with edited(samples, Colours("grey"), moves):
        assert abs(samples - apply_moves(source, moves).astype(int)).max() <= 1  # rounding
        assert not np.array_equal(samples, source)
    assert np.array_equal(samples, source)


def test_rate_control_takes_the_first_setting_that_fits_and_steps_down_for_a_copy_that_grew():
    samples = np.zeros((2000, 1), np.uint8)
    rate_control = RateControl(
        samples, 200_000, (300, 200, 100, 50, 10), lambda s, k: bytes(k * (len(s) + int(s.sum())))
    )
    assert (rate_control.setting, len(rate_control.write())) == (100, 200_000)
    samples[:] = 1
    assert (rate_control.setting, len(rate_control.write())) == (100, 200_000)
    samples[:] = 9
    assert len(rate_control.write()) == 200_000
