"""A JPEG copy keeps every block that its mark does not touch, as libjpeg's own decoder sees it."""

from __future__ import annotations

import io
import shutil
import subprocess
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
from image_files import ANN, KEY, assert_marked, first_moves, in_mode, marked, opened, saved, typeset
from PIL import Image

from coremark_core.cores.edits import moves_on
from coremark_core.keys import Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import CopyForms, carrier_edits
from coremark_pipelines.analysis import analysis_of, encoded_page
from coremark_pipelines.documents.codecs.jpeg import normalize_stream
from coremark_pipelines.documents.codecs.jpeg_splicing import JpegBlocks
from coremark_pipelines.options import Limits

NOWHERE = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 4), np.int16), b""
CODINGS = [
    {},
    {"optimize": True, "quality": 60},
    {"progressive": True, "quality": 95},
    {"restart_marker_blocks": 3, "subsampling": 1},
    {"progressive": True, "restart_marker_rows": 1, "subsampling": 0},
]
needs_libjpeg = pytest.mark.skipif(not shutil.which("cjpeg"), reason="needs libjpeg's programs")


def run(program, content, *options):
    """Run one of libjpeg's programs, which exit with 2 if they so much as warn."""
    return subprocess.run([program, *options], input=content, capture_output=True, check=True).stdout


def assert_only_touched_blocks_differ(source, copy):
    before, after = (np.atleast_3d(opened(each).raster(0).samples) for each in (source, copy))
    moves, touched = first_moves(source), np.zeros((len(before) // 8 + 1, before.shape[1] // 8 + 1), bool)
    touched[moves.y // 8, moves.x // 8] = True
    y, x = np.nonzero(before[..., 0] != after[..., 0])
    assert len(y) and touched[y // 8, x // 8].all() and touched.mean() < 0.5


@pytest.mark.parametrize("settings", CODINGS, ids=str)
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_only_the_blocks_with_a_move_change(mode, settings):
    source = saved(mode, "JPEG", **settings)
    assert_marked(source, copy := marked(source), lossy=True)
    assert_only_touched_blocks_differ(source, copy)
    assert ("progressive" in Image.open(io.BytesIO(copy)).info) == ("progressive" in settings)
    same = JpegBlocks(source).changed(*NOWHERE)
    assert np.array_equal(opened(same).raster(0).samples, opened(source).raster(0).samples)


@needs_libjpeg
@pytest.mark.parametrize(
    "options",
    [
        "-sample 4x1",
        "-sample 1x2 -optimize",
        "-sample 2x2,2x1,1x2 -progressive",
        "-sample 2x2 -grayscale",
        "-rgb -restart 1",
        "-quality 100 -sample 1x1",
        "-scans scans -restart 5B",
    ],
)
def test_libjpeg_finds_the_same_coefficients_and_no_fault(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans").write_text("0; 1 2;")
    source = run("cjpeg", saved("RGB", "PPM"), *options.split())
    metadata = source[2 : source.index(b"\xff\xdb")]
    same = JpegBlocks(source).changed(*NOWHERE[:3], metadata)
    assert run("jpegtran", same, "-copy", "none") == run("jpegtran", source, "-copy", "none")
    assert opened(source).page(0).note is None
    assert_marked(source, copy := marked(source), lossy=True, read=lambda each: luma(run("djpeg", each)))
    assert_only_touched_blocks_differ(source, copy)


def luma(content):
    return np.asarray(Image.open(io.BytesIO(content)).convert("L"))


@needs_libjpeg
def test_a_stream_that_cannot_be_spliced_is_encoded_from_its_pixels():
    arithmetic = run("cjpeg", saved("RGB", "PPM"), "-arithmetic")
    assert "Huffman" in opened(arithmetic).page(0).note
    for source in (arithmetic, saved("RGB", "JPEG")[:-2] + b"spare\xff\xd9"):
        with pytest.raises(ValueError, match="cod"):
            JpegBlocks(source)
        assert_marked(source, marked(source), lossy=True)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_a_copy_does_not_depend_on_the_copies_that_were_made_before_it(mode):
    source, people = saved(mode, "JPEG", quality=90), [Recipient(str(each), each) for each in range(12)]
    page = opened(source).page(0)
    analysis = analysis_of(page, Limits())
    for person, strength in zip([*people, ANN], [2] * 3 + [1] * 10, strict=True):
        copy = encoded_page(page, analysis, KEY, person, strength)
        assert copy == encoded_page(opened(source).page(0), analysis, KEY, person, strength)
    assert_marked(source, copy, lossy=True)
    before, by_carrier, at_once = (luma(each).astype(int) for each in (source, copy, marked(source)))
    assert ((by_carrier - at_once) ** 2).sum() < 0.02 * ((at_once - before) ** 2).sum()


@pytest.mark.parametrize("strength", [1, 3])
def test_the_pixels_that_two_carriers_move_are_known_beforehand(strength):
    page = typeset(0, inches=(4, 1.5), dpi=150, points=9, margin=0.05)
    analysis, owners, contested = analyze_page(page, bilevel=False), np.full(page.shape, -1), 0
    for number in range(8):
        edits = carrier_edits(KEY, analysis.page_id, analysis.slots, Recipient("", number), 0.4)
        copy = CopyForms(analysis, edits, strength)
        moves, ends = copy.moves(np.ones(len(edits), bool))
        carriers, before = np.searchsorted(ends, range(len(moves)), "right"), owners[moves.y, moves.x]
        clashing = np.flatnonzero((before >= 0) & (before != carriers))
        shared = moves_on(copy.shared_pixels(), moves.y, moves.x)
        assert set(clashing) <= set(shared) and len(shared) < len(moves) / 2
        owners[moves.y, moves.x], contested = carriers, contested + len(clashing)
    assert contested


def test_the_colours_of_coloured_text_bear_the_mark_too():
    source = saved("RGB", "JPEG", quality=95, subsampling=0)
    blue = lambda content: opened(content).raster(0).samples[..., 1]  # noqa: E731
    assert_marked(source, marked(source), lossy=True, read=blue)


def test_changes_beyond_the_range_of_the_codes_are_clipped():
    source = saved(in_mode("L"), "JPEG", quality=100)
    y, x = (each.ravel().astype(np.int32) for each in np.indices((16, 64)))
    amounts = np.repeat(np.where((x + y) % 2 | (y > 7) & (x // 8 % 2), 255, -255)[:, None], 4, 1).astype(
        np.int16
    )
    copy = imagecodecs.jpeg8_decode(JpegBlocks(source).changed(y, x, amounts, b""))
    assert np.array_equal(copy[16:], imagecodecs.jpeg8_decode(source)[16:])


@pytest.mark.parametrize("settings", CODINGS, ids=str)
def test_a_damaged_stream_is_either_declined_or_read_as_libjpeg_reads_it(settings):
    whole, random, spliced = (
        saved(in_mode("RGB").crop((0, 20, 99, 70)), "JPEG", **settings),
        np.random.default_rng(0),
        0,
    )
    for _ in range(150):
        damaged, same = bytearray(whole), None
        damaged[random.integers(whole.index(b"\xff\xc4"), len(whole))] ^= 1 << random.integers(8)
        with suppress(ValueError, EOFError, imagecodecs.JpegError):
            expected = imagecodecs.jpeg8_decode(source := normalize_stream(bytes(damaged), Limits()))
            same = JpegBlocks(source).changed(*NOWHERE)
        if same:
            spliced += 1
            assert np.array_equal(imagecodecs.jpeg8_decode(same), expected)
    assert spliced > 10
