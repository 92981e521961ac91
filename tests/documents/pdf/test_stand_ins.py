"""Fonts that a PDF names but does not embed."""

from __future__ import annotations

import io

import pikepdf
import pytest
from pdf_files import Builder, assert_bears_mark, mark, searchable, text
from pdf_fonts import coded

from coremark_pipelines.documents import stand_ins

JAPANESE = [
    "本契約の内容は、第三者に開示して",
    "はならない。取締役会は、来年度の",
    "予算案と事業計画を承認した。",
]


def needs(file: str):
    return pytest.mark.skipif(file not in stand_ins._installed(stand_ins.FOLDERS), reason=f"needs {file}")


def naming(entries: str) -> Builder:
    return Builder().add("/Font", "/F", f"<< /Type /Font {entries} >>")


def japanese(encoding: str, content: str) -> bytes:
    system = "/CIDSystemInfo << /Registry (Adobe) /Ordering (Japan1) /Supplement 2 >>"
    inner = f"/Type /Font /Subtype /CIDFontType0 /BaseFont /MS-Gothic {system} /FontDescriptor << /Flags 4 >>"
    font = f"/Subtype /Type0 /BaseFont /MS-Gothic /Encoding /{encoding} /DescendantFonts [<< {inner} >>]"
    return naming(font).page(content, (200, 200)).saved()


@needs("LiberationSerif-Bold.ttf")
def test_a_stand_in_is_embedded_with_the_widths_of_the_source_and_is_recorded():
    widths = f"/FirstChar 32 /LastChar 126 /Widths [{'444.5 ' * 95}]"
    source = naming(f"/Subtype /TrueType /BaseFont /Georgia,Bold {widths}").page(text()).saved()
    marked = mark(source)
    assert (marked.page.method, marked.page.stand_in_fonts) == ("live", "Georgia,Bold: Liberation Serif")
    assert searchable(marked.content) == searchable(source)
    assert_bears_mark(marked)
    with pikepdf.open(io.BytesIO(marked.content)) as copy:
        font = copy.pages[0].Resources.Font.F.DescendantFonts[0]
        assert "/FontFile3" in font.FontDescriptor
        assert {float(width) for width in list(font.W)[2::3]} == {0, 444.5}


@needs("NotoSansCJK-Regular.ttc")
@pytest.mark.parametrize(
    ("encoding", "content"),
    [
        ("90ms-RKSJ-H", coded(JAPANESE, "cp932")),
        ("UniJIS-UCS2-V", coded(JAPANESE, start="150 190 Td", step="-15 0 Td")),
    ],
    ids=["Shift JIS", "vertical"],
)
def test_japanese_is_marked_in_a_stand_in(encoding, content):
    marked = mark(japanese(encoding, content))
    assert marked.page.stand_in_fonts == "MS-Gothic: Noto Sans CJK JP"
    assert sorted(searchable(marked.content).split()) == sorted(JAPANESE)
    assert_bears_mark(marked)


def test_without_a_stand_in_the_reason_names_its_package(monkeypatch):
    monkeypatch.setattr(stand_ins, "FOLDERS", ())
    western = mark(Builder().page(text()).saved()).page
    assert western.method == "rasterized"
    assert "(Helvetica): install the package fonts-liberation2" in western.method_reason
    page = mark(japanese("90ms-RKSJ-H", coded(JAPANESE, "cp932") + "0 0 9 9 re f")).page
    assert "install the package fonts-noto-cjk" in page.unmarkable


@needs("LiberationSans-Regular.ttf")
def test_pictographs_are_not_replaced_by_letters():
    font = "<< /Type /Font /Subtype /TrueType /BaseFont /Wingdings /Encoding /WinAnsiEncoding >>"
    page = mark(Builder().add("/Font", "/W", font).page(text() + "BT /W 9 Tf 9 9 Td (l) Tj ET").saved()).page
    assert page.stand_in_fonts == "Helvetica: Liberation Sans"
    assert "not embedded (Wingdings): embed the fonts" in page.method_reason
