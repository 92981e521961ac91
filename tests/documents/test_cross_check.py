"""Verification withholds a copy that another decoder finds damaged, even where ours reads it."""

from __future__ import annotations

import io

import numpy as np
import pytest
import tifffile
from image_files import grey, marked, opened, saved, tiff
from PIL import Image
from tiff_files import by_hand

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.documents.cross_check import cross_check
from coremark_pipelines.documents.tiff import tiff_file


def check(source: bytes, copy: bytes) -> None:
    cross_check(opened(source), opened(copy), 5, lambda: None)


@pytest.mark.parametrize("kind", ["TIFF", "PNG", "JPEG", "JPEG2000", "BMP", "PPM", "GIF", "WEBP"])
@pytest.mark.parametrize("damage", ["a lost line", "a black band", "a negative", "a shift"])
def test_a_copy_that_shows_another_page_is_damaged(kind, damage):
    page = grey().copy()
    if damage in ("a lost line", "a black band"):
        page[20:70] = 229 if damage == "a lost line" else 0
    else:
        page = 255 - page if damage == "a negative" else np.roll(page, 24, axis=0)
    with pytest.raises(DocumentError, match="shows page 1 of the copy differently"):
        check(saved("L", kind), saved(Image.fromarray(page), kind))


def test_a_copy_with_an_empty_tag_is_damaged():
    source, copy = by_hand({}, [grey().tobytes()]), by_hand({34377: b""}, [grey().tobytes()])
    with pytest.raises(DocumentError, match=r"libtiff finds a fault in page 1 .*Photoshop"):
        check(source, copy)


def test_previews_that_are_left_out_do_not_shift_the_comparison():
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        writer.write(grey()[::8, ::8], subfiletype=1)
        writer.write(grey())
    check(file.getvalue(), marked(file.getvalue()))
    with pytest.raises(DocumentError, match="differently"):
        check(file.getvalue(), tiff(grey(1)))


def test_embed_withholds_every_copy_that_only_this_project_can_read(owner, monkeypatch):
    clean = tiff_file.clean_directory
    monkeypatch.setattr(tiff_file, "clean_directory", lambda tags: clean(tags).with_numbers(284, [9]))
    owner.add("a.tif", tiff(grey()))
    assert owner.embed("ann", "bob", verify=True).copies_written == 0
    assert ["libtiff opens page 1 of the source" in row["reason"] for row in owner.rows()] == [True, True]
    assert not list(owner.output.rglob("*.tif"))


def test_a_verified_copy_says_that_its_layout_is_plainer(owner):
    owner.add("a.tif", tiff(grey(), tile=(64, 64)))
    assert owner.embed(verify=True).copies_written == 1
    assert "strips instead of tiles" in owner.rows()[0]["reason"]
