"""Born-digital pages whose text is marked as a picture."""

from __future__ import annotations

import io
import shutil
import subprocess
from functools import partial

import cv2
import numpy as np
import pdf_files
import pikepdf
import pytest
from image_files import ANN, KEY, grey
from pdf_files import (
    SHADING,
    Builder,
    assert_alike,
    assert_bears_mark,
    distance,
    image_streams,
    layered,
    opened,
    place,
    searchable,
    shown,
    text,
    type3,
    without_images,
)
from PIL import Image

from coremark_core.blind.reader import decode, observe

mark = partial(pdf_files.mark, rasterize=True)

SPOT = "[/Separation /Spot /DeviceRGB << /FunctionType 2 /Domain [0 1] /N 1 /C0 [1 1 1] /C1 [0 .4 0] >>]"
RING = "0 0 m 0 4 2 7 5 7 c 8 7 6 0 5 0 c h 1 1 m 4 1 l 5 1 6 6 4.5 6 c 3 6 1 4 1 1 c h"


def translucent() -> Builder:
    return Builder().add("/ExtGState", "/Half", "<< /ca .5 /CA .5 >>")


def rainbow(count: int) -> Builder:
    lines = (text(n, 1, at=(10, 190 - 12 * n), setup=f"{n / count:.2f} 0 .3 rg") for n in range(count))
    return Builder().page("".join(lines), (200, 205))


WHOLLY_MARKED = {
    "plain": lambda: Builder().page(text()),
    "rotated": lambda: Builder().page(text(), Rotate=90),
    "cropped and turned over": lambda: Builder().page(text(), CropBox=[5, 12, 195, 104], Rotate=180),
    "six colours": lambda: rainbow(6),
    "CMYK": lambda: Builder().page(text(setup="0 .8 .8 .2 k")),
    "spot colour": lambda: Builder().add("/ColorSpace", "/S", SPOT).page(text(setup="/S cs .9 scn")),
    "white on dark": lambda: Builder().page("0 0 .3 rg 0 0 200 110 re f " + text(setup="1 g")),
    "emboldened": lambda: Builder().page(text(setup="2 Tr .3 w")),
    "translucent": lambda: translucent().page("1 1 0 rg 0 0 90 110 re f " + text(setup="0 g /Half gs")),
    "under a tint": lambda: translucent().page(text() + "/Half gs 1 0 0 rg 20 20 100 80 re f"),
    "clipped": lambda: Builder().page(text(setup="0 0 120 110 re W n")),
    "clipped to the end": lambda: Builder().page(text(1, 1, at=(10, 8)) + "0 40 200 70 re W n " + text()),
    "under a matrix": lambda: Builder().page(".5 0 0 .5 3 4 cm " + text(at=(20, 180), size=20)),
    "unbalanced": lambda: Builder().page("Q EMC 1 0 0 1 2 2 cm q q " + text() + "/P BMC BT"),
    "in a form": lambda: Builder().form("/X", text(), "/Matrix [.9 0 0 .9 5 5]").page("0 .4 0 rg /X Do"),
    "in nested forms without resources": lambda: (
        Builder()
        .form("/Y", text(), own_resources=False)
        .form("/X", "/Y Do", own_resources=False)
        .page("/X Do")
    ),
    "in a form drawn twice": lambda: (
        Builder().form("/X", text(lines=3)).page("/X Do 1 0 0 rg 1 0 0 1 0 -50 cm /X Do")
    ),
    "in a translucent group": lambda: (
        translucent().form("/X", text(), "/Group << /S /Transparency >>").page("/Half gs /X Do")
    ),
    "Type 3": lambda: type3("600 0 0 0 600 700 d1"),
    "optional content": lambda: layered("/ON"),
    "over a picture": lambda: (
        Builder()
        .image("/I", np.linspace(150, 255, 90_000).reshape(300, 300).astype("u1"))
        .page(place() + text())
    ),
}


@pytest.mark.parametrize("kind", WHOLLY_MARKED)
def test_text_is_marked_and_looks_and_searches_the_same(kind):
    source = WHOLLY_MARKED[kind]().saved()
    marked = mark(source)
    assert marked.page.caveat is None
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    bare = shown(without_images(marked.content))[..., 1].astype(int)
    assert np.count_nonzero(np.abs(np.diff(bare, axis=1)) > 40) <= 2 * len(bare)  # a box at most: no letters


def test_the_mark_id_is_read_from_a_view_of_the_copy():
    source = Builder().page(text(lines=22, at=(10, 300), width=62), (330, 320)).saved()
    with opened(mark(source).content) as copy, opened(source) as original:
        assert decode([observe(copy.view(0), KEY, thorough=False)], KEY, 1e-6).mark_id == ANN.mark_id
        assert observe(original.view(0), KEY, thorough=False) is None


def test_the_appearance_has_the_very_pixels_that_are_analysed_and_the_rest_of_the_page():
    page = mark(Builder().page(text() + "0 0 200 10 re f").saved()).page
    bar = round(11 * 600 / 72)
    assert page.dpi == pytest.approx((600, 600), abs=0.5)
    assert np.array_equal(page.appearance[:-bar], page.grey[:-bar])
    assert (page.grey[-1].min(), page.appearance[-1].max()) == (255, 0)


@pytest.mark.parametrize("cover", ["1 g", "1 0 0 rg"])
def test_covered_text_stays_covered(cover):
    """One clip holds it all, so a mask can only be drawn after the box."""
    source = Builder().page(f"0 0 200 110 re W n {text()} {cover} 30 74 60 12 re f").saved()
    marked = mark(source)
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    assert "characters of its text bear no mark" in marked.page.caveat


def test_nearly_black_text_does_not_show_on_the_black_box_over_it():
    source = Builder().page(f"0 0 200 110 re W n {text(setup='.05 g')} 20 70 90 20 re f").saved()
    assert shown(mark(source).content)[4 * 23 : 4 * 37, 4 * 23 : 4 * 107].max() == 0


def test_a_heading_is_marked_rather_than_the_texture_under_it():
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(0, 1, (700, 1300)), (0, 0), 3)
    texture = np.clip(128 + 60 * noise / noise.std(), 0, 255).astype(np.uint8)
    page = mark(Builder().image("/I", texture).page(place(size=(200, 80)) + text(lines=1)).saved()).page
    assert (page.bilevel, page.caveat) == (True, None)


def test_large_type_is_marked_where_it_is_most_of_the_text():
    slide = Builder().page(text(lines=3, size=20, width=18) + "BT /F 6 Tf 190 4 Td (3) Tj ET")
    assert_bears_mark(mark(slide.saved()))


def test_a_watermark_stays_as_it_is():
    watermark = "q /Half gs .6 g BT /F 40 Tf .9 .4 -.4 .9 40 15 Tm (DRAFT) Tj ET Q"
    source = translucent().page(text() + watermark).saved()
    marked = mark(source)
    assert_alike(source, marked.content)
    assert len(image_streams(marked.content)) == 1


def test_a_hidden_layer_can_still_be_shown_and_a_marked_one_hidden():
    def toggled(content: bytes, state: str) -> bytes:
        file = io.BytesIO()
        with pikepdf.open(io.BytesIO(content)) as pdf:
            pdf.Root.OCProperties.D = {state: [pdf.Root.OCProperties.OCGs[0]]}
            pdf.save(file)
        return file.getvalue()

    for before, after in (("/OFF", "/ON"), ("/ON", "/OFF")):
        marked = mark(layered(before).saved())
        assert ("that it holds unseen bear no mark" in (marked.page.caveat or "")) == (before == "/OFF")
        assert distance(shown(toggled(marked.content, after)), shown(layered(after).saved())) < 40


def test_text_turned_into_outlines_is_marked_and_its_paths_are_gone():
    places = [(10 + 8 * column, 8 + 10 * row) for row in range(10) for column in range(22)]
    source = Builder().page(" ".join(f"q 1 0 0 1 {x} {y} cm {RING} f* Q" for x, y in places)).saved()
    marked = mark(source)
    assert_alike(source, marked.content)
    assert_bears_mark(marked)
    with pikepdf.open(io.BytesIO(marked.content)) as copy:
        assert not pikepdf.parse_content_stream(copy.pages[0], "c")


def missing_font(font: str, content: str) -> Builder:
    return Builder().add("/Font", "/M", font).page(content)


CHINESE = (
    "<< /Type /Font /Subtype /Type0 /BaseFont /STSong-Light /Encoding /UniGB-UCS2-H "
    "/DescendantFonts [<< /Type /Font /Subtype /CIDFontType0 /BaseFont /STSong-Light >>] >>"
)
RENAMED = "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding << /Differences [101 %s] >> >>"
UNMARKABLE = {
    "pattern": lambda: Builder().add("/Pattern", "/P", SHADING).page(text(setup="/Pattern cs /P scn")),
    "used to clip": lambda: Builder().page(text(setup="7 Tr").replace("ET Q", "ET 0 0 200 110 re f Q")),
    "second colour": lambda: Builder().page(text(setup="2 Tr 1 0 0 RG .2 w")),
    "coloured pictures": lambda: type3("600 0 d0 1 0 0 rg"),
    "not embedded": lambda: missing_font(CHINESE, text(font="/M") + "0 0 9 9 re f"),
    "embed the fonts": lambda: missing_font(
        RENAMED % "/afii10072", text(font="/M") + "BT /F 9 Tf (12) Tj ET"
    ),
    "only drawings": lambda: Builder().page(f"9 0 0 9 20 20 cm {RING} f*"),
    "cannot be seen": lambda: Builder().page(text(setup="1 g") + "0 0 9 9 re f"),
}


@pytest.mark.parametrize("reason", UNMARKABLE)
def test_a_page_that_no_mask_can_stand_in_for_is_passed_through_with_the_reason(reason):
    source = UNMARKABLE[reason]().saved()
    marked = mark(source)
    assert reason in marked.page.unmarkable
    assert np.array_equal(shown(marked.content), shown(source))


def test_a_standard_font_with_western_letters_of_its_own_choice_is_marked():
    assert_bears_mark(mark(missing_font(RENAMED % "/eacute", text(font="/M")).saved()))


def test_a_blank_page_is_left_for_the_analysis_to_name():
    marked = mark(Builder().page("").saved())
    assert (marked.page.unmarkable, marked.analyses) == (None, [None])


def test_text_in_more_colours_than_get_masks_is_reported():
    source = rainbow(16).saved()
    marked = mark(source)
    assert_alike(source, marked.content)
    assert len(image_streams(marked.content)) == 12
    assert "characters of its text bear no mark" in marked.page.caveat


def test_a_picture_of_text_beside_more_text_is_kept_and_reported():
    file = Builder().image("/I", grey()).page(text(lines=6, size=8) + place(size=(98, 36)))
    marked = mark(source := file.saved())
    assert_bears_mark(marked)
    assert "in its pictures bear no mark" in marked.page.caveat
    assert set(image_streams(source)) < set(image_streams(marked.content))


def test_a_form_that_pages_share_is_hidden_only_where_a_mask_replaces_it():
    file = Builder().form("/X", text(lines=1, at=(10, 5)))
    source = file.page(text() + "/X Do").page(text(setup="2 Tr 1 0 0 RG .2 w", lines=6) + "/X Do").saved()
    marked = mark(source)
    assert [each is None for each in marked.analyses] == [False, True]
    assert_alike(source, marked.content, 0)
    assert np.array_equal(shown(marked.content, 1), shown(source, 1))


def test_a_dense_page_grows_by_under_300_kb():
    columns = (text(n, 104, at=(15 + 190 * n, 825), size=6, width=62) for n in range(3))
    source = Builder().page("".join(columns), (595, 842)).saved()
    marked = mark(source)
    assert len(searchable(source)) > 16_000
    assert len(marked.content) - len(source) < 300_000
    assert marked.page.dpi[0] > 390


def test_text_too_small_for_the_limit_on_pixels_names_the_option():
    with opened(Builder().page(text()).saved(), max_pixels=50_000) as document:
        assert "--max-pixels" in document.page(0).unmarkable


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="needs pdftoppm, from Poppler")
@pytest.mark.parametrize("kind", ["Type 3", "translucent", "spot colour"])
def test_poppler_shows_the_masks_as_pdfium_does_and_not_the_text_under_them(kind):
    def poppler(content: bytes) -> np.ndarray:
        done = subprocess.run(["pdftoppm", "-r", "288"], input=content, capture_output=True, check=True)
        return np.array(Image.open(io.BytesIO(done.stdout)))

    copy = mark(WHOLLY_MARKED[kind]().saved()).content
    seen = shown(copy)
    assert distance(cv2.resize(poppler(copy), seen.shape[1::-1]), seen) < 40
    assert distance(poppler(without_images(copy)), shown(without_images(copy))) < 40
