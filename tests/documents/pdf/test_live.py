"""Born-digital pages that are marked as live text."""

from __future__ import annotations

import io
import shutil
import subprocess

import cv2
import numpy as np
import pikepdf
import pytest
from image_files import ANN, BOB, KEY, grey
from pdf_files import (
    SHADING,
    Builder,
    agreeing_shifts,
    assert_alike,
    assert_bears_mark,
    distance,
    image_streams,
    layered,
    mark,
    opened,
    place,
    shown,
    text,
    type3,
    words,
)
from pdf_fonts import coded, composite_font, simple_font
from pikepdf import Dictionary, Name

from coremark_core.blind.reader import decode, find_own_mark, observe
from coremark_pipelines.documents.pdf.live import shared_fonts, source_fonts

needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler's programs")
ONE_BYTE_CMAP = "1 begincodespacerange <00> <7F> endcodespacerange 1 begincidrange <20> <7E> 32 endcidrange"


def embedded() -> Builder:
    return simple_font(Builder(), "TrueType")


def poppler(program: str, content: bytes, *flags: str) -> bytes:
    return subprocess.run([program, *flags], input=content, capture_output=True, check=True).stdout


def font_programs(content: bytes) -> list[str]:
    """Return the kind of each font program in a file. Those of the sources here are never CID-keyed CFF."""
    with pikepdf.open(io.BytesIO(content)) as pdf:
        found = [each for each in pdf.objects if isinstance(each, pikepdf.Stream)]
        return [
            "new" if each.get("/Subtype") == Name.CIDFontType0C else "old"
            for each in found
            if each.read_bytes()[:2] in (b"\0\1", b"\1\0", b"%!")
        ]


def every_operator() -> str:
    a, b, c, d, e = words(width=30)
    return (
        f"BT /F 9 Tf 14 TL 1 0 .2 1 10 95 Tm 90 Tz .3 Tc 2 Tw [({a[:9]}) -150.5 ({a[9:]})] TJ ({b}) ' "
        f'1 0 ({c}) " 0 -16 TD 110 Tz ({d[:12]}) Tj 2 Ts /F 8 Tf ({d[12:]}) Tj T* () Tj ({e} 100%) Tj ET'
    )


FONTS = {
    "TrueType": lambda: embedded().page(text()),
    "CFF with a ligature": lambda: simple_font(
        Builder(), "CFF", "/Encoding << /Differences [105 /f_i] >>"
    ).page(text()),
    "Type 1 with a code of 0": lambda: simple_font(Builder(), "Type 1").page(
        coded([line.replace("e", "\0") for line in words()], "ascii")
    ),
    "CID": lambda: composite_font(Builder(), "/Identity-H").page("3 Tw " + coded()),
    "CID without ToUnicode": lambda: composite_font(Builder(), "/Identity-H", to_unicode=False).page(coded()),
    "CID with a CMap": lambda: composite_font(Builder(), ONE_BYTE_CMAP).page("2 Tw " + coded(codec="ascii")),
    "CID, vertical": lambda: composite_font(Builder(), "/Identity-V").page(
        coded([line[:10] for line in words(lines=12)], start="12 106 Td", step="15 0 Td")
    ),
    "every text operator": lambda: embedded().page(every_operator()),
}
DRAWINGS = {
    "turned page": lambda: embedded().page(text(), Rotate=270, CropBox=[5, 12, 195, 104]),
    "slanting and mirrored": lambda: embedded().page(text(setup="-.8 .6 .6 .8 120 -20 cm"), (200, 200)),
    "white on dark, under a clip": lambda: embedded().page(
        "0 0 .3 rg 0 0 200 110 re f " + text(setup="1 g 0 0 120 110 re W n")
    ),
    "pattern": lambda: embedded().add("/Pattern", "/P", SHADING).page(text(setup="/Pattern cs /P scn")),
    "used to clip": lambda: embedded().page(text(setup="7 Tr").replace("ET Q", "ET 0 0 200 110 re f Q")),
    "made bold by printing twice": lambda: embedded().page(text() + text(at=(10.1, 90))),
    "a form drawn twice": lambda: (
        embedded().form("/X", text(lines=3)).page("/X Do 1 0 0 rg 1 0 0 1 0 -50 cm /X Do")
    ),
    "a form that inherits its font": lambda: (
        embedded().form("/X", text().replace("/F 10 Tf", ""), own_resources=False).page("/F 10 Tf /X Do")
    ),
}


@pytest.mark.parametrize("kind", FONTS | DRAWINGS)
def test_text_stays_live_and_no_clean_outline_is_left(kind):
    source = (FONTS | DRAWINGS)[kind]().saved()
    marked = mark(source)
    assert (marked.page.method, marked.page.method_reason, marked.page.caveat) == ("live", None, None)
    assert (font_programs(source), font_programs(marked.content)) == (["old"], ["new"])
    assert not image_streams(marked.content)
    assert distance(shown(source), shown(marked.content)) < 30
    assert_bears_mark(marked)
    if kind in FONTS and shutil.which("pdftotext"):
        before, after = (poppler("pdftotext", each, "-bbox", "-", "-") for each in (source, marked.content))
        assert b"</word>" in before
        assert rounded(after) == rounded(before)


def rounded(boxes: bytes) -> list[str]:
    """Return Poppler's words, and their boxes to a hundredth of a point."""
    parts = boxes.decode().partition("<page")[2].split('"')
    return [f"{float(part) + 1e-4:.2f}" if index % 2 else part for index, part in enumerate(parts)]


@pytest.fixture(scope="module")
def letter():
    source = embedded().page(text(lines=22, at=(10, 300), width=62), (330, 320)).saved()
    return source, mark(source)


def score(shifts: np.ndarray) -> float:
    return shifts.sum() / np.linalg.norm(shifts)


def test_the_key_alone_reads_a_copy_and_knows_it_when_it_is_filed_back(letter):
    with opened(letter[1].content) as copy:
        assert decode([observe(copy.view(0), KEY, thorough=False)], KEY, 1e-6).mark_id == ANN.mark_id
        assert find_own_mark(copy.page(0).scan_analyses[0], KEY).mark_id == ANN.mark_id


@needs_poppler
def test_a_viewer_that_puts_glyphs_on_whole_pixels_is_allowed_for(letter, monkeypatch):
    source, marked = letter
    flags = "-r", "96", "-gray", "-png", "-singlefile", "-", "-"
    copy, clean = (
        cv2.imdecode(np.frombuffer(poppler("pdftocairo", each, *flags), np.uint8), cv2.IMREAD_GRAYSCALE)
        for each in (marked.content, source)
    )
    allowed = score(agreeing_shifts(marked, copy))
    assert abs(score(agreeing_shifts(marked, copy, recipient=BOB))) < 3.5
    assert abs(score(agreeing_shifts(marked, clean))) < 3.5
    monkeypatch.setattr(marked.page, "origins", None)
    assert allowed > 1.1 * score(agreeing_shifts(marked, copy)) > 8


def test_without_a_mark_id_each_line_keeps_its_weight():
    def lines(content: bytes) -> np.ndarray:
        return (
            (255.0 - shown(content, dpi=576)[80:600, :, 0]).reshape(5, 104, 8, 200).sum(axis=(1, 3))[:, 1:5]
        )

    source = embedded().page(text()).saved()
    even, usual = (mark(source, mark_id=each) for each in (False, True))
    assert_bears_mark(even)
    spreads = [np.std(lines(each.content) / lines(source)) for each in (even, usual)]
    assert spreads[0] < 0.006 < spreads[1]


def test_a_page_has_another_id_when_it_is_rasterized():
    source = embedded().page(text()).saved()
    live, pictured = mark(source), mark(source, rasterize=True)
    assert (pictured.page.method, pictured.page.method_reason) == ("rasterized", "--rasterize was given")
    assert live.analyses[0].page_id != pictured.analyses[0].page_id


def test_text_that_nobody_sees_has_no_carriers_and_keeps_no_clean_outline():
    seen = text(lines=2)
    hidden = (
        text(1, 1, at=(10, 60), setup="3 Tr")
        + text(2, 1, at=(10, 45), setup="1 g")
        + text(3, 1, at=(10, -50))
    )
    covered = text(4, 1, at=(10, 20)) + "0 10 200 22 re f"
    marked = mark(embedded().page(seen + hidden + covered).saved())
    assert len(marked.page.carriers) == len(mark(embedded().page(seen).saved()).page.carriers)
    assert font_programs(marked.content) == ["new"]


def test_layers_can_still_be_shown_and_hidden():
    with pikepdf.open(io.BytesIO(mark(simple_font(layered("/OFF"), "CFF").saved()).content)) as pdf:
        pdf.Root.OCProperties.D = {}
        pdf.save(toggled := io.BytesIO())
    assert_alike(simple_font(layered("/ON"), "CFF").saved(), toggled.getvalue())


def test_pages_share_one_font_whose_glyphs_are_read_once(monkeypatch):
    read, find = [], source_fonts.find_glyph_carriers
    monkeypatch.setattr(source_fonts, "find_glyph_carriers", lambda *given: read.append(1) or find(*given))
    source = embedded().page(text()).page("").page(text(1)).saved()
    marked = mark(source)
    assert len(read) == len(set("".join(words() + words(1))))
    assert font_programs(marked.content) == [
        "new"
    ]  # although the blank page had the old one in its resources
    assert_bears_mark(marked, 2)
    monkeypatch.setattr(shared_fonts, "MOST_VARIANTS", 150)
    split = mark(source).content
    assert font_programs(split) == ["new", "new"]
    assert np.array_equal(shown(split, 2), shown(marked.content, 2))


def test_tags_follow_a_form_and_nothing_else_keeps_the_clean_text():
    file = embedded().form("/X", f"/P << /MCID 0 >> BDC {text()} EMC", "/StructParents 0")
    file.form("/Logo", "0 0 5 5 re f").page("/X Do /Logo Do").page(text(1))
    pdf, page, deleted = file.pdf, *(each.obj for each in file.pdf.pages)
    reference = Dictionary(Type=Name.MCR, MCID=0, Stm=file.resources.XObject.X)
    pdf.Root.StructTreeRoot = Dictionary(K=pdf.make_indirect(Dictionary(S=Name.P, Pg=page, K=[reference])))
    pdf.Root.AcroForm = Dictionary(DR=file.resources, Fields=[Dictionary(DR=file.resources, DA="0 g")])
    pdf.Root.Dests = Dictionary(Gone=[deleted, Name.Fit])
    pdf.Root.Pages.Kids, pdf.Root.Pages.Count = [page], 1
    content = mark(file.saved()).content
    assert font_programs(content) == ["new"]
    with pikepdf.open(io.BytesIO(content)) as copy:
        drawn = {each.objgen for each in copy.pages[0].Resources.XObject.values()}
        assert copy.Root.StructTreeRoot.K.K[0].Stm.objgen in drawn
        streams = b"".join(each.read_bytes() for each in copy.objects if isinstance(each, pikepdf.Stream))
    assert words()[0].encode() not in streams
    assert words(1)[0].encode() not in streams


def test_a_font_that_a_field_writes_in_stays():
    file = embedded().page(text())
    file.pdf.Root.AcroForm = Dictionary(DR=file.resources, Fields=[Dictionary(DA="/F 9 Tf")])
    assert sorted(font_programs(mark(file.saved()).content)) == ["new", "old"]


def with_picture() -> Builder:
    return embedded().image("/I", grey(3, (2.0, 1.1)))


@pytest.mark.parametrize("placing", ["144 0 0 79.2 20 5", "-144 0 0 -79.2 164 84.2"])
def test_live_text_and_a_scan_beside_it_are_both_marked(placing):
    marked = mark(with_picture().page(text(at=(10, 160)) + f"{placing} cm /I Do", (200, 180)).saved())
    assert (marked.page.method, marked.page.caveat) == ("live+pixels", None)
    with opened(marked.content) as copy:
        upper, lower = np.array_split(copy.view(0), 2)
    assert score(agreeing_shifts(marked, upper)) > 8
    assert score(agreeing_shifts(marked, lower)) > 8


def test_a_letterhead_is_not_stored_again_for_each_page():
    file = with_picture()
    for seed in range(2):
        file.page(text(seed, 9, at=(10, 200), width=40) + place(size=(144, 79.2)), (200, 215))
    marked = mark(file.saved())
    assert image_streams(marked.content) == image_streams(file.saved())
    assert "in its pictures bear no mark" in marked.page.caveat


def test_a_page_mostly_in_a_type_3_font_is_rasterized_and_a_few_such_letters_are_left():
    page = mark(type3("600 0 0 0 600 700 d1").saved()).page
    assert (page.method, page.method_reason) == ("rasterized", "its text is in a Type 3 font")
    file = simple_font(type3("600 0 0 0 600 700 d1"), "CFF").page(text() + "BT /T 9 Tf 9 9 Td (ab) Tj ET")
    page = mark(file.saved()).pages[1]
    assert (page.method, page.method_reason) == ("live", "some of its text is in a Type 3 font")


def test_a_font_that_would_come_out_wrong_is_caught(monkeypatch):
    probe = source_fonts.probe
    monkeypatch.setattr(source_fonts, "probe", lambda *given: probe(*given)[::-1])
    marked = mark(source := embedded().page(text()).saved())
    assert marked.page.method == "rasterized"
    assert "without changing how the page looks (Aileron)" in marked.page.method_reason
    assert_alike(source, marked.content)


def test_a_stamp_that_relies_on_the_fonts_of_the_page_keeps_them():
    file = embedded().page(text())
    appearance = file.stream(b"BT /F 9 Tf (Paid) Tj ET", "/Subtype /Form /BBox [0 0 40 12]")
    file.pdf.pages[0].Annots = [Dictionary(Subtype=Name.Stamp, Rect=[9, 2, 49, 14], AP={"/N": appearance})]
    assert mark(file.saved()).page.method_reason == "its annotations are written in the page's own fonts"


def test_names_and_pictures_may_hold_any_bytes():
    picture = "q 9 0 0 9 9 2 cm BI /W 4 /H 1 /BPC 8 /CS /G ID /#%X EI Q "
    source = (
        embedded()
        .page(text() + picture)
        .page(picture)
        .saved()
        .replace(b"/F 10", b"/\xcb 10")
        .replace(b"/F ", b"/\xcb ")
    )
    marked = mark(source)
    assert (marked.page.method, font_programs(marked.content)) == ("live", ["new"])
    assert_alike(source, marked.content)
