"""Text that a page holds unseen bears the mark too, and nobody else's strokes are passed on."""

from __future__ import annotations

import io
import re
from pathlib import Path

import cv2
import numpy as np
import pikepdf
import pytest
from image_files import ANN, KEY
from pdf_files import SIZE, Builder, assert_alike, mark, opened, place, shown, text
from pdf_fonts import coded, composite_font, simple_font

from coremark_core.keys import Recipient, fingerprint
from coremark_pipelines.analysis import analysis_of, record_of
from coremark_pipelines.containers.views import ViewKind, views
from coremark_pipelines.documents.pdf.live import character_codes
from coremark_pipelines.index.lone_page import measure_page
from coremark_pipelines.options import Limits, OpenOptions

BOB = Recipient("bob", 77)
TALL = (SIZE[0], 2 * SIZE[1])
HIDDEN = text(3, 6)


def memo(hidden: str, *, seen: bool = True, **entries) -> Builder:
    file = simple_font(Builder(), "CFF").image("/White", np.full((2, 2), 255, np.uint8))
    return file.page(text(7, at=(10, 200)) * seen + hidden, TALL, **entries)


def agreement(page, picture, recipient=ANN):
    """Return the share of a page's or a layer's carriers that a picture shows moved as for a recipient."""
    analysis = analysis_of(page, Limits())
    seen = measure_page(picture, analysis.page_id, record_of(page, analysis).reference)
    if seen is None:
        return 0
    bits = fingerprint(KEY, analysis.page_id, recipient, len(analysis.carriers))[seen.carrier]
    return np.sum(np.where(bits, seen.value, -seen.value) > 0) / len(analysis.carriers)


def uncovered(content):
    found = views(io.BytesIO(content), "copy.pdf", OpenOptions(), as_opened=False)
    return [view.picture for view in found if view.kind != ViewKind.OPENED]


def scan():
    return shown(simple_font(Builder(), "CFF").page(text(3, 7, at=(10, 98))).saved(), dpi=400)[..., 0].copy()


UNSEEN = {
    "cropped": lambda: memo(HIDDEN, CropBox=[0, 110, 200, 220]),
    "cropped on a turned page": lambda: memo(
        "0 1 -1 0 150 -100 cm " + HIDDEN, CropBox=[0, 110, 200, 220], Rotate=90
    ),
    "clipped": lambda: memo("0 0 1 1 re W n " + HIDDEN),
    "under a box": lambda: memo(HIDDEN + "0 0 200 110 re f"),
    "under a picture": lambda: memo(HIDDEN + place("/White")),
    "under other text": lambda: memo(HIDDEN + "1 g 0 0 200 110 re f 0 g " + text(9, 6, at=(12, 93))),
    "white": lambda: memo("1 g " + HIDDEN),
    "invisible": lambda: memo("3 Tr " + HIDDEN),
    "tiny": lambda: memo(".05 0 0 .05 9 9 cm " + HIDDEN),
    "all that the page has": lambda: memo("1 g " + HIDDEN, seen=False),
    "all that the page has, and invisible": lambda: memo("3 Tr " + HIDDEN, seen=False),
    "under a picture that fills the page": lambda: memo(HIDDEN + place(size=TALL), seen=False).image(
        "/I", np.tile(np.arange(250, dtype=np.uint8), (250, 1))
    ),
    "a covered scan": lambda: memo(place() + "1 g 0 0 200 110 re f").image("/I", scan()),
    "a shrunk scan": lambda: memo(place(size=(20, 11))).image("/I", scan()),
    "a scan beyond the page": lambda: memo("1 0 0 1 0 -300 cm " + place()).image("/I", scan()),
}


@pytest.mark.parametrize("case", UNSEEN)
def test_unseen_text_is_marked_in_a_layer_of_its_own(case):
    source = UNSEEN[case]().saved()
    marked = mark(source)
    assert_alike(source, marked.content)
    assert marked.page.caveat is None
    (layer,) = marked.page.layers
    pictures = uncovered(marked.content)
    assert max(agreement(layer, each) for each in pictures) > 0.75
    assert max(agreement(layer, each, BOB) for each in pictures) < 0.65


def test_a_page_keeps_its_id_whatever_it_holds_unseen():
    plain, hiding = (mark(memo(each).saved()) for each in ("", "1 g " + HIDDEN))
    assert not plain.page.layers
    assert plain.analyses[0].page_id == hiding.analyses[0].page_id


def test_the_covered_part_of_a_scanned_page_is_catalogued():
    marked = mark(Builder().image("/I", scan()).page(place() + "0 0 200 55 re f").saved())
    (whole,) = uncovered(marked.content)
    assert agreement(marked.page, whole) > 0.75


def test_unseen_text_that_cannot_be_marked_is_reported():
    source = memo(place(size=(20, 11))).image("/I", scan()).saved()
    assert "that it holds unseen bear no mark" in mark(source, rasterize=True).page.caveat
    file = memo("").form("/Note", text(3, 8))
    stamp = pikepdf.Dictionary(Subtype=pikepdf.Name.Stamp, Rect=[0, 0, 9, 9], F=2)
    stamp.AP, file.pdf.pages[0].Annots = {"/N": file.resources.XObject.Note}, []
    file.pdf.pages[0].Annots.append(stamp)
    assert "text in annotations" in mark(file.saved()).warnings[0]


def test_a_copy_leaves_out_the_forms_that_nothing_draws():
    source = memo("").page("").form("/Unused", HIDDEN).saved()
    assert uncovered(source)
    assert not uncovered(mark(source).content)


@pytest.mark.parametrize("strength", [1.0, 2.0])
def test_coremarks_own_fonts_are_put_back_to_one_shape_for_each_letter(strength):
    anns = mark(memo(HIDDEN).saved(), strength=strength)
    bobs = mark(anns.content, BOB)
    assert agreement(anns.page, shown(anns.content, dpi=400)[..., 0].copy()) > 0.85
    assert agreement(anns.page, bobs.page.grey) < 0.62
    assert agreement(bobs.page, shown(bobs.content, dpi=400)[..., 0].copy(), BOB) > 0.8
    hers = bobs.page.scan_analyses[0].pixels
    assert cv2.absdiff(anns.page.grey, bobs.page.grey).mean() < 0.6 * cv2.absdiff(anns.page.grey, hers).mean()


def test_the_fonts_of_an_earlier_release_are_put_back_too():
    golden = Path(__file__).parents[2] / "golden" / "live"
    original, copy = (
        mark((golden / each / "letter.pdf").read_bytes()).page for each in ("archive", "copies/Legal")
    )
    (found,) = copy.scan_analyses
    assert not original.scan_analyses
    assert (
        cv2.absdiff(original.grey, copy.grey).mean() < 0.5 * cv2.absdiff(original.grey, found.pixels).mean()
    )


CMAPS = sorted(Path("/usr/share/poppler/cMap").glob("Adobe-*/*-H"))


@pytest.mark.skipif(not CMAPS, reason="needs poppler-data")
def test_codes_are_cut_as_adobes_own_cmaps_say():
    for cmap in CMAPS:
        pattern = re.compile(character_codes.code_pattern(pikepdf.Name(f"/{cmap.name}")), re.DOTALL)
        for block in re.findall(rb"begincodespacerange(.*?)endcodespacerange", cmap.read_bytes(), re.DOTALL):
            for code in (bytes.fromhex(each.decode()) for each in re.findall(rb"<(\w+)>", block)):
                assert pattern.findall(code * 2) == [code] * 2, cmap.name


def test_a_cmap_adds_its_code_space_to_the_one_that_it_uses():
    own = " /KSCms-UHC-H usecmap 1 begincodespacerange <FF00> <FFFF> endcodespacerange"
    file = composite_font(Builder(), own)
    pattern = character_codes.code_pattern(file.resources.Font.F.Encoding)
    assert re.findall(pattern, b"a\xfd\xf1\xffa", re.DOTALL) == [b"a", b"\xfd\xf1", b"\xffa"]


def test_stand_ins_that_spell_other_text_are_not_used(monkeypatch):
    file = composite_font(Builder(), "/UniJIS-UCS2-H", to_unicode=False)
    inner = file.resources.Font.F.DescendantFonts[0]
    del inner.FontDescriptor["/FontFile2"], inner["/CIDToGIDMap"], inner["/W"]
    inner.CIDSystemInfo.Ordering, inner.DW = "Japan1", 500
    source = file.page(coded()).saved()
    assert mark(source).page.method == "live"
    split = "coremark_pipelines.documents.pdf.live.source_fonts.SourceFont.split"
    monkeypatch.setattr(split, lambda _, string: re.findall(b"..", string.replace(b"h", b"b")))
    assert "cannot be rewritten" in mark(source).page.unmarkable


@pytest.mark.parametrize(
    ("revision", "password", "encoding"),
    [
        (2, "Grüße", None),
        (4, "Grüße €", None),
        (6, "Grüße пароль", None),
        (3, "пароль", "cp1251"),
        (4, "пароль", "utf-8"),
    ],
)
def test_a_password_may_have_any_letters(revision, password, encoding):
    # pikepdf writes text in PDFDocEncoding, so other bytes are given as the text that has them.
    stored = password.encode(encoding).decode("pdfdoc_pikepdf") if encoding else password
    options = {"aes": False, "metadata": False} if revision < 4 else {}
    locked = memo("").saved(encryption=pikepdf.Encryption(user=stored, owner="other", R=revision, **options))
    marked = mark(locked, password=password)
    with pytest.raises(pikepdf.PasswordError):
        pikepdf.open(io.BytesIO(marked.content))
    with opened(marked.content, password) as copy:
        assert agreement(marked.page, copy.view(0)) > 0.8
    assert not list(views(io.BytesIO(locked), "a.pdf", OpenOptions(password=password), as_opened=False))


def test_a_page_that_only_looks_blank_gives_the_true_reason():
    file = simple_font(Builder(), "CFF").form("/N0", text())
    for depth in range(80):
        file.form(f"/N{depth + 1}", f"/N{depth} Do")
    assert "nested more than 30 deep" in mark(file.page("/N80 Do").saved()).page.unmarkable
    huge = simple_font(Builder(), "CFF").page(text(size=1), (14_400, 14_400)).saved()
    assert "too small for the size of the page" in mark(huge).page.unmarkable
