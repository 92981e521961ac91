"""A notice is printed where a page is empty, in any script, and changes nothing else."""

from __future__ import annotations

import io
import shutil
import subprocess

import numpy as np
import pikepdf
import pytest
from image_files import ANN, KEY
from pdf_files import Builder, place, searchable, shown, text
from pdf_fonts import simple_font
from PIL import Image

from coremark_pipelines.analysis import analysis_of, encoded_page
from coremark_pipelines.documents import DocumentError, open_document, stand_ins
from coremark_pipelines.documents.cross_check import cross_check
from coremark_pipelines.documents.notice import lettering
from coremark_pipelines.options import Limits, OpenOptions

LINE = "Copy for Ann"
PAGE = (200, 160)


def opened(content, **options):
    return open_document(io.BytesIO(content), "file", OpenOptions(**options))


def copy_of(content, notice, **options):
    with opened(content, **options) as document:
        page = document.page(0)
        analysis = analysis_of(page, Limits())
        if analysis.readable and not page.unmarkable:
            part = encoded_page(page, analysis, KEY, ANN, 1.0, notice=notice)
        else:
            part = page.encode_with_notice(None, notice) if notice else page.encode(None)
        return document.assemble([part]), page


def letter(more="", **entries):
    return simple_font(Builder(), "CFF").page(text(at=(10, 120)) + more, PAGE, **entries).saved()


def pixels():
    return shown(letter(), dpi=360)[..., 0].copy()


def assert_only_a_line_is_new(plain, noticed):
    y, x = np.nonzero(np.abs(plain.astype(int) - noticed) > 60)
    assert np.ptp(x) > 4 * np.ptp(y) > 0
    assert np.ptp(plain[y.min() : y.max() + 1, x.min() : x.max() + 1]) < 30
    assert y.min() > 0.8 * len(plain)


PDFS = {
    "live text": letter,
    "turned": lambda: letter(Rotate=90),
    "a dark page": lambda: Builder().page("0 0 200 160 re f", PAGE).saved(),
    "blank": lambda: Builder().page("", PAGE).saved(),
    "a scan": lambda: Builder().image("/I", pixels()).page(place(size=PAGE), PAGE).saved(),
    "a state left open": lambda: Builder().page("q 2 0 0 2 0 0 cm 9 70 5 5 re W f BT", PAGE).saved(),
    "a stray Q": lambda: Builder().page("2 0 0 2 0 0 cm Q 9 70 5 5 re f", PAGE).saved(),
}


@pytest.mark.parametrize("case", PDFS)
def test_a_pdf_gets_live_text_in_its_margin(case):
    (plain, _), (noticed, _) = (copy_of(PDFS[case](), each) for each in (None, LINE))
    assert LINE in searchable(noticed)
    assert_only_a_line_is_new(shown(plain, dpi=600)[..., 0], shown(noticed, dpi=600)[..., 0])
    with pikepdf.open(io.BytesIO(noticed)) as pdf:
        assert b"/Artifact" in pdf.pages[0].Contents[-1].read_bytes()


def test_a_full_page_grows_by_a_strip_that_hides_what_was_cropped():
    noise = np.random.default_rng(0).integers(0, 255, (150, 150), np.uint8)
    source = Builder().image("/I", noise).page(place(size=PAGE), PAGE, CropBox=[0, 20, 200, 160]).saved()
    before, after = shown(source, dpi=144), shown(copy_of(source, LINE)[0], dpi=144)
    assert len(after) > len(before)
    assert np.abs(after[: len(before)].astype(int) - before).mean() < 25
    assert 200 < after[len(before) + 1 :].mean() < 255


def test_a_line_runs_up_the_side_if_only_that_is_empty():
    noise = np.random.default_rng(0).integers(0, 255, (150, 150), np.uint8)
    source = Builder().image("/I", noise).page("185 0 0 160 0 0 cm /I Do", PAGE).saved()
    before = shown(source, dpi=400)[..., 0]
    Image.fromarray(before).save(file := io.BytesIO(), "PNG")
    picture = Image.open(io.BytesIO(copy_of(file.getvalue(), LINE * 3)[0]))
    for after in (shown(copy_of(source, LINE * 3)[0], dpi=400)[..., 0], np.asarray(picture)):
        y, x = np.nonzero(after[:, 1035:] < 128)
        assert after.shape == before.shape
        assert np.ptp(y) > 10 * np.ptp(x) > 0


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler")
@pytest.mark.parametrize(
    "name", ["Bö (1)", "Ольга Νίκος", "山田 太郎", "김민준", "محمد علي", "דנה כהן", "किरण शर्मा", "สมชาย"]
)
def test_poppler_reads_the_name_in_any_script(name):
    try:
        noticed = copy_of(letter(), f"Copy for {name}")[0]
    except DocumentError:
        pytest.skip("needs the Noto fonts")
    read = subprocess.run(
        ["pdftotext", "-", "-"], input=noticed, capture_output=True, check=True
    ).stdout.decode()
    assert all(word in read for word in name.split())


@pytest.mark.parametrize(
    ("line", "seen"),
    [("to דנה (12) now", "to )12( הנד now"), ("דנה Ann 1.5!", "!Ann 1.5 הנד"), ("דנה (Ann)", ")Ann( הנד")],
)
def test_text_of_both_directions_is_put_in_order(line, seen):
    assert "".join(each.text for each in lettering(line).letters) == seen


def test_without_installed_fonts_only_plain_letters_are_printed(monkeypatch):
    monkeypatch.setattr(stand_ins, "FOLDERS", ())
    assert lettering("Only for Bob").width > 4
    with pytest.raises(DocumentError, match="fonts-noto-cjk"):
        lettering("Only for 山田")


IMAGES = {
    "grey": ("L", "PNG", {}),
    "palette": ("P", "GIF", {}),
    "fax": ("1", "TIFF", {"compression": "group4"}),
    "CMYK": ("CMYK", "TIFF", {}),
    "JPEG": ("RGB", "JPEG", {"quality": 90}),
}


@pytest.mark.parametrize("case", IMAGES)
def test_an_image_gets_the_line_in_its_own_ink(case):
    mode, kind, options = IMAGES[case]
    Image.fromarray(pixels()).convert(mode, dither=Image.Dither.NONE).save(
        file := io.BytesIO(), kind, **options
    )
    copies = [copy_of(file.getvalue(), each)[0] for each in (None, LINE * 4)]
    assert_only_a_line_is_new(*(np.asarray(Image.open(io.BytesIO(each)).convert("L")) for each in copies))
    cross_check(opened(file.getvalue()), opened(copies[1]), 4, lambda: None, notice=True)


def test_a_picture_without_room_says_so():
    noise = np.random.default_rng(0).integers(0, 255, (300, 300), np.uint8)
    Image.fromarray(noise).save(file := io.BytesIO(), "PNG")
    with opened(file.getvalue()) as document:
        page = document.page(0)
        assert page.encode_with_notice(None, LINE) == file.getvalue()
        assert page.lacks_notice
