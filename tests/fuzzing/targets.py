"""Each parser, with sound files to start from and what must hold for any damaged one."""

from __future__ import annotations

import ctypes
import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random

import numpy as np
import openpyxl
from image_files import from_sheet_feeder, grey, in_mode, opened, run_length_bmp, saved
from PIL import Image
from tiff_files import LOSSLESS, LOSSY, twice

from coremark_core.cores.moves import Moves
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.raster import Raster, RasterPage
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.recipients import read_list
from fuzzing import pdfs
from fuzzing.mutations import mutate_bytes, mutate_png, mutate_text, mutate_tiff

MAX_PIXELS = 500_000
_M_PERTURB = -6  # glibc then fills the memory that it hands out with one byte


@dataclass(frozen=True)
class Target:
    """A parser. `check` returns whether a file gave a result, and raises if it gave no clear refusal."""

    seeds: Callable[[], list[bytes]]
    mutate: Callable[[bytes, Random], bytes]
    check: Callable[[bytes], bool]
    share: float = 1.0  # of the rounds; less where each is slow


def check_image(content: bytes) -> bool:
    """Pixels must not depend on what the memory held, and a copy must show the same as its source."""
    first, second = (_views(content, filling) for filling in (0x35, 0xCA))
    assert len(first) == len(second), "the result depends on what the memory held"
    assert all(map(np.array_equal, first, second)), "pixels depend on what the memory held"
    if not first:
        return False
    with opened(content, max_pixels=MAX_PIXELS) as document:
        try:
            rasters = [document.raster(index) for index in range(document.page_count)]
            rewritten = document.assemble(map(_written, rasters))
        except DocumentError:  # such as an animation
            return False
        passed = document.assemble(document.page(index).encode(None) for index in range(document.page_count))
    for index, (view, raster) in enumerate(zip(first, rasters, strict=True)):
        assert np.array_equal(opened(passed).view(index), view), "a page changed as it was passed through"
        again = opened(rewritten).view(index)
        lossy = raster.round_trip or document.kind == "JPEG 2000"
        assert again.shape == view.shape if lossy else np.array_equal(again, view), "a copy differs"
    return True


def _written(raster: Raster) -> bytes:
    still = Moves(*np.zeros((2, 1), np.int32), *np.zeros((2, 1), np.float32))
    return RasterPage(raster, bytes).encode(still)


def _views(content: bytes, filling: int) -> list[np.ndarray]:
    set_option = getattr(ctypes.CDLL(None), "mallopt", lambda *_: None)
    set_option(_M_PERTURB, filling)
    try:
        with opened(content, max_pixels=MAX_PIXELS) as document:
            return [document.view(index) for index in range(document.page_count)]
    except (DocumentError, NotADocument):
        return []
    finally:
        set_option(_M_PERTURB, 0)


def check_list(content: bytes) -> bool:
    with suppress(CoreMarkError):
        return bool(read_list(content).entries)
    return False


def _small(mode: str) -> Image.Image:
    return in_mode(mode).crop((10, 10, 106, 74))


def _in_modes(kind: str, modes: str, **settings) -> list[bytes]:
    return [saved(_small(mode), kind, **settings) for mode in modes.split()]


def _animation(kind: str) -> bytes:
    return saved(_small("L"), kind, save_all=True, append_images=[_small("L").rotate(180)])


def _exif() -> bytes:
    exif = Image.Exif()
    exif[274], exif[282], exif[283] = 6, 300, 300
    exif.get_ifd(34665)[36867] = "2020:01:02 03:04:05"
    return exif.tobytes()


def _tiffs() -> list[bytes]:
    files = [make() for make in (LOSSLESS | LOSSY).values()]
    return files + [twice(file) for file in files[::4]]


def _faxes() -> list[bytes]:
    codings = [
        ("group4", {}),
        ("group4", {278: 16}),
        ("group3", {}),
        ("group3", {292: 5, 266: 2}),
        ("tiff_ccitt", {}),
    ]
    return [saved(_small("1"), "TIFF", compression=name, tiffinfo=tags) for name, tags in codings]


def _jpegs() -> list[bytes]:
    codings = [{"exif": _exif()}, {"progressive": True}, {"optimize": True, "restart_marker_rows": 1}]
    files = [file for settings in codings for file in _in_modes("JPEG", "L RGB CMYK", **settings)]
    return [*files, files[4][:-2], from_sheet_feeder(files[3], 0)]


def _pnms() -> list[bytes]:
    numbers = " ".join(map(str, grey()[20:28, 20:32].ravel())).encode()
    return [*_in_modes("PPM", "1 L I;16 RGB"), b"P2 # scan\n12 8 255\n" + numbers, b"P1 4 2 0110 1001"]


def _lists() -> list[bytes]:
    table = 'Board pack\n\nFirst Name;Last Name;E-mail;Mark ID\nAnn;Lee;a@example.org;7\n"José";Müller;;\n'
    return [
        *(table.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        b"# staff\nAnn Lee\nAcme, Inc.\n",
        b'To: "Lee, Ann" <a@example.org>,\n =?utf-8?q?Jos=C3=A9?= <j@example.org>; b@example.org (Bo)\n',
        b"BEGIN:VCARD\nVERSION:2.1\n"
        b"N;CHARSET=UTF-8;ENCODING=QUOTED-PRINTABLE:M=C3=BCller;Jo=\ns;;;\nEND:VCARD\n"
        b"BEGIN:VCARD\nVERSION:3.0\n"
        b"FN:Ann\n  Lee\nORG:Acme\\, Inc.\nEMAIL;TYPE=work:a@example.org\nEND:VCARD\n",
    ]


def _workbooks() -> list[bytes]:
    book = openpyxl.Workbook()
    for row in (["Board pack"], [], ["Name", "Mark ID"], ["Ann Lee", 7], ["Bo Chen"]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    return [file.getvalue()]


TARGETS = {
    "tiff": Target(_tiffs, mutate_tiff, check_image, 2),
    "fax": Target(_faxes, mutate_tiff, check_image),
    "png": Target(
        lambda: [*_in_modes("PNG", "1 L I;16 P LA RGB", exif=_exif()), _animation("PNG")],
        mutate_png,
        check_image,
    ),
    "jpeg": Target(_jpegs, mutate_bytes, check_image),
    "bmp": Target(
        lambda: [*_in_modes("BMP", "1 L RGB RGBA"), run_length_bmp(4), run_length_bmp(8)],
        mutate_bytes,
        check_image,
    ),
    "pnm": Target(_pnms, mutate_bytes, check_image),
    "gif": Target(
        lambda: [*_in_modes("GIF", "L P", transparency=0, comment="a"), _animation("GIF")],
        mutate_bytes,
        check_image,
    ),
    "jpeg2000": Target(
        lambda: (
            _in_modes("JPEG2000", "L RGB", tile_size=(64, 64)) + _in_modes("JPEG2000", "I;16", no_jp2=True)
        ),
        mutate_bytes,
        check_image,
        0.5,
    ),
    "pdf-content": Target(pdfs.contents, mutate_text, pdfs.check_content, 0.1),
    "pdf-fonts": Target(pdfs.fonts, pdfs.mutate_font, pdfs.check_font, 0.05),
    "lists": Target(_lists, mutate_text, check_list),
    "workbooks": Target(_workbooks, mutate_bytes, check_list, 0.03),
}
