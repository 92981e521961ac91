"""Every format and mode comes back as itself, with the mark in it."""

from __future__ import annotations

import io
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from image_files import (
    ANN,
    BOB,
    KEY,
    assert_marked,
    bmp,
    deep,
    grey,
    in_mode,
    marked,
    moves_for,
    opened,
    rgb,
    run_length_bmp,
    saved,
    shown,
)
from outside_readers import assert_opens_wherever
from PIL import Image, ImageCms

from coremark_core.blind.reader import decode, observe
from coremark_pipelines.documents import DocumentError

pillow_heif.register_heif_opener()

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LOSSLESS = [
    *(("TIFF", "1", {"compression": name}) for name in ("group4", "group3", "tiff_ccitt", "packbits", "raw")),
    *(("TIFF", mode, {"compression": "tiff_lzw"}) for mode in ("1", "L", "I;16", "P", "LA", "RGBA", "CMYK")),
    ("TIFF", "RGB", {"compression": "tiff_adobe_deflate", "icc_profile": PROFILE}),
    *(("PNG", mode, {}) for mode in ("1", "L", "I;16", "P", "LA", "RGBA")),
    ("PNG", "RGB", {"icc_profile": PROFILE, "optimize": True}),
    ("PNG", "P", {"transparency": 0, "bits": 8}),
    *(("BMP", mode, {}) for mode in ("1", "L", "P", "RGB")),
    *(("PPM", mode, {}) for mode in ("1", "L", "I;16", "RGB")),
    *(("JPEG2000", mode, {}) for mode in ("L", "I;16", "RGB", "RGBA", "CMYK")),
    ("JPEG2000", "L", {"no_jp2": True}),
    *(("GIF", mode, {}) for mode in ("L", "P")),
    ("GIF", "P", {"transparency": 0}),
    *(("WEBP", mode, {"lossless": True}) for mode in ("RGB", "RGBA")),
]
LOSSY = [
    *(("JPEG", mode, {}) for mode in ("L", "CMYK")),
    ("JPEG", "RGB", {"icc_profile": PROFILE, "progressive": True}),
    ("JPEG", "RGB", {"keep_rgb": True, "subsampling": 0, "dpi": (0, 0)}),
    ("JPEG", "RGB", {"quality": 95, "subsampling": 1, "restart_marker_rows": 1}),
    *(("TIFF", mode, {"compression": "jpeg"}) for mode in ("L", "RGB", "YCbCr", "CMYK")),
    ("JPEG2000", "RGB", {"irreversible": True, "quality_layers": [15], "mct": 1}),
    ("WEBP", "RGB", {"icc_profile": PROFILE}),
    ("WEBP", "RGBA", {}),
    ("AVIF", "RGB", {"icc_profile": PROFILE, "speed": 10}),
    ("HEIF", "RGB", {"icc_profile": PROFILE, "enc_params": {"preset": "ultrafast"}}),
]


def described(content: bytes) -> tuple:
    image = Image.open(io.BytesIO(content))
    kept = [
        image.info.get(name) for name in ("dpi", "icc_profile", "compression", "progressive", "transparency")
    ]
    return image.format, image.mode, image.size, image.getpalette(), *kept


@pytest.mark.parametrize(
    ("kind", "mode", "settings"),
    LOSSLESS + LOSSY,
    ids=lambda value: (
        "-".join(f"{k}={v}"[:24] for k, v in value.items() if k != "icc_profile")
        if isinstance(value, dict)
        else value
    ),
)
def test_a_copy_is_its_source_with_the_mark(kind, mode, settings, capfd):
    source = saved(mode, kind, **{"dpi": (300, 300)} | settings)
    document = opened(source)
    page = document.page(0)
    page.encode(moves_for(page, BOB))  # must leave no trace in the next copy
    copy = document.assemble([page.encode(moves_for(page))])

    assert described(copy) == described(source)
    assert_marked(source, copy, lossy=(kind, mode, settings) in LOSSY)
    assert_opens_wherever(source, copy)
    assert copy == marked(source)
    assert ANN.name.encode() not in copy
    assert abs(document.view(0) - shown(source).astype(int)).mean() < 2
    assert page.bilevel == (mode == "1")
    if kind in ("TIFF", "PNG", "BMP", "JPEG") and "dpi" not in settings:
        assert page.dpi == pytest.approx((300, 300), abs=0.1)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("encode", "read"),
    [
        (imagecodecs.png_encode, imagecodecs.png_decode),
        (imagecodecs.jpeg2k_encode, imagecodecs.jpeg2k_decode),
    ],
)
@pytest.mark.parametrize("channels", [[0, 3], [0, 1, 2], [0, 1, 2, 3]])
def test_16_bit_colour_keeps_its_low_bits(encode, read, channels):
    samples = np.dstack([deep(rgb()), np.full(grey().shape, 65535, "u2")])[..., channels].copy()
    source = bytes(encode(samples))
    copy = marked(source)
    assert (read(copy).dtype, read(copy).shape) == (np.uint16, samples.shape)
    assert_marked(source, copy, read=lambda content: read(content)[..., 0])


@pytest.mark.parametrize(
    ("header", "samples"),
    [
        ("P1 {} {}", grey() < 128),
        ("P2 # scanned\n{} {} 1023", grey().astype(int) * 4),
        ("P3 {} {} 255", rgb()),
    ],
    ids=["P1", "P2", "P3"],
)
def test_netpbm_in_text_stays_text(header, samples):
    numbers = " ".join(map(str, samples[:100].astype(int).ravel()))
    source = f"{header.format(samples.shape[1], 100)}\n{numbers}\n".encode()
    copy = marked(source)
    assert copy[:12] == source[:12]
    assert_marked(source, copy)


def test_an_interlaced_png_of_16_bits_is_read_in_silence():
    samples = deep(grey()[:8, :8]).astype(">u2")
    passes = [
        (0, 8, 0, 8),
        (0, 8, 4, 8),
        (4, 8, 0, 4),
        (0, 4, 2, 4),
        (2, 4, 0, 2),
        (0, 2, 1, 2),
        (1, 2, 0, 1),
    ]
    rows = b"".join(
        b"\0" + row.tobytes() for y, down, x, across in passes for row in samples[y::down, x::across]
    )
    chunks = [b"IHDR" + struct.pack(">II5B", 8, 8, 16, 0, 0, 0, 1), b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    code = (
        "import io, sys; from coremark_pipelines import documents, options;"
        "file = io.BytesIO(sys.stdin.buffer.read());"
        "page = documents.open_document(file, 'a', options.OpenOptions()).view(0);"
        "sys.stdout.buffer.write(page)"
    )
    # In a process of its own, since pytest collects what loggers would print.
    run = subprocess.run(
        [sys.executable, "-c", code], input=b"\x89PNG\r\n\x1a\n" + b"".join(framed), capture_output=True
    )
    assert run.stderr == b""
    assert abs(np.frombuffer(run.stdout, np.uint8) - samples.ravel() / 257).max() <= 0.5


@pytest.mark.parametrize("bits", [2, 4])
def test_grey_of_few_bits_stays_so(bits):
    indices = Image.fromarray(grey() >> (8 - bits)).convert("P")
    source = bytearray(saved(indices, "PNG", bits=bits))
    source[25] = 0  # the colour type of grey, which Pillow cannot write at this depth
    source[29:33] = struct.pack(">I", zlib.crc32(source[12:29]))
    copy = marked(bytes(source))
    assert copy[:33] == source[:33]
    assert_marked(bytes(source), copy)


@pytest.mark.parametrize("bits", [8, 4])
def test_a_run_length_bmp_stays_one(bits):
    source = run_length_bmp(bits)
    copy = marked(source)
    assert described(copy) == described(source)
    assert_marked(source, copy)


def test_a_top_down_bmp_of_16_bits():
    levels = grey().astype("<u2")
    rows = np.pad(levels >> 3 << 11 | levels >> 2 << 5 | levels >> 3, ((0, 0), (0, levels.shape[1] % 2)))
    source = bmp(16, 3, struct.pack("<3I", 0xF800, 0x7E0, 0x1F), rows.tobytes(), sign=-1)
    assert_marked(source, marked(source))


@pytest.mark.parametrize(("ink", "paper"), [((200, 0, 0), (255, 255, 255)), ((235, 235, 200), (10, 20, 60))])
def test_coloured_and_light_text_blends_only_its_own_colours(ink, paper):
    source = saved(Image.fromarray(rgb(ink, paper)), "PNG")
    copy = marked(source)
    assert_marked(source, copy)
    pixels, axis = np.asarray(Image.open(io.BytesIO(copy))) - np.array(ink), np.subtract(paper, ink)
    assert np.linalg.norm(np.cross(pixels, axis / np.linalg.norm(axis)), axis=2).max() < 3


def test_a_palette_page_takes_the_entry_nearest_to_each_blend():
    """With every grey in the palette, it is then marked as a grey page is, and not with specks."""
    source = saved(in_mode("L").convert("P"), "PNG")
    assert abs(shown(marked(source)) - shown(marked(saved("L", "PNG"))).astype(int)).max() <= 1


def test_two_colours_stay_two_colours():
    source = saved(in_mode("1").convert("RGB"), "PNG")
    assert opened(source).page(0).bilevel
    assert set(np.unique(shown(marked(source)))) == {0, 255}


def test_a_sideways_page_is_marked():
    source = saved(in_mode("L").transpose(Image.Transpose.ROTATE_90), "PNG")
    assert_marked(source, marked(source))


@pytest.mark.parametrize(("kind", "quality"), [("JPEG", 20), ("WEBP", 30)])
def test_the_mark_id_survives_a_coarse_encoding(kind, quality):
    source = saved(Image.fromarray(grey(1, (4.5, 4.0))), kind, quality=quality)
    seen = observe(opened(marked(source)).view(0), KEY, thorough=False)
    assert decode([seen], KEY, 1e-6).mark_id == ANN.mark_id


def test_the_gain_grows_with_the_loss():
    gains = [opened(saved("L", "JPEG", quality=quality)).page(0).gain for quality in (100, 50, 10)]
    assert 1 <= gains[0] < gains[1] < gains[2] <= 2
    assert opened(saved("L", "PNG")).page(0).gain == 1


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP"])
def test_an_animation_is_scanned_but_not_marked(kind):
    frames = [Image.fromarray(grey(seed)) for seed in (0, 1)]
    document = opened(saved(frames[0], kind, save_all=True, append_images=frames[1:], lossless=True))
    assert document.page_count == 2
    assert np.array_equal(document.view(1), grey(1))
    with pytest.raises(DocumentError, match="several frames"):
        document.page(0)


def test_heic_without_its_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(DocumentError, match=r"coremark\[heic\]"):
        opened(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")


def test_importing_the_package_loads_no_codec():
    code = "import sys, coremark_pipelines.documents; print({'cv2', 'numba', 'PIL'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_narrow_png_that_does_not_compress_is_passed_through():
    noise = np.random.default_rng(0).integers(0, 256, (9000, 3), np.uint8)
    with opened(saved(Image.fromarray(noise), "PNG")) as document:
        assert np.array_equal(shown(document.assemble([document.page(0).encode(None)])), noise)
