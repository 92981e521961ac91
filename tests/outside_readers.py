"""Programs and libraries that this project did not write. Those that are not installed are left out."""

from __future__ import annotations

import io
import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from image_files import opened
from PIL import Image, ImageSequence

from coremark_pipelines.documents.cross_check import cross_check

_TIFF_HEADS = (b"II", b"MM")


def _pillow(content: bytes) -> list[np.ndarray]:
    return [np.asarray(frame) for frame in ImageSequence.Iterator(Image.open(io.BytesIO(content)))]


def _tifffile(content: bytes) -> list[np.ndarray]:
    return [page.asarray() for page in tifffile.TiffFile(io.BytesIO(content)).pages]


def _libtiff(content: bytes) -> list[np.ndarray]:
    count = len(tifffile.TiffFile(io.BytesIO(content)).pages)
    return [imagecodecs.tiff_decode(content, index, asrgb=True) for index in range(count)]


@cache
def decoded(content: bytes) -> dict[str, list[np.ndarray]]:
    """Return every page as each library sees it, leaving out those that cannot read the file."""
    readers = {"Pillow": _pillow}
    if content.startswith(_TIFF_HEADS):
        readers |= {"tifffile": _tifffile, "libtiff": _libtiff}
    pages = {}
    for name, read in readers.items():
        with warnings.catch_warnings(action="ignore"):
            try:
                pages[name] = read(content)
            except (OSError, ValueError, RuntimeError, LookupError, SyntaxError):
                continue
    return pages


def _accepts(program: list[str], content: bytes) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(content)
        return not subprocess.run(program, cwd=folder, capture_output=True).returncode


def assert_opens_wherever(source: bytes, copy: bytes) -> None:
    """Check that each reader of the source reads the copy, and that `--verify` finds no fault in it."""
    assert decoded(source).keys() <= decoded(copy).keys()
    programs = [["convert", "file", "null:"], *[["tiffinfo", "-D", "file"]] * source.startswith(_TIFF_HEADS)]
    for program in programs:
        if shutil.which(program[0]):
            assert _accepts(program, copy) or not _accepts(program, source), program[0]
    cross_check(opened(source), opened(copy), 5, lambda: None)
