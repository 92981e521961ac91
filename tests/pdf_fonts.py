"""Fonts of each kind that a PDF can embed, all made from the one that comes with Pillow."""

from __future__ import annotations

import io
from functools import cache

from fontTools import agl
from fontTools.fontBuilder import FontBuilder
from fontTools.misc.eexec import encrypt
from fontTools.misc.psCharStrings import T1CharString
from fontTools.pens.t2CharStringPen import T2CharStringPen
from fontTools.ttLib import TTFont
from pdf_files import Builder, words
from pikepdf import Object
from PIL import ImageFont

TRUETYPE = ImageFont.load_default(10).font_bytes
_FONT = TTFont(io.BytesIO(TRUETYPE))
_GLYPHS = {agl.UV2AGL[code]: _FONT.getGlyphSet()[_FONT.getBestCmap()[code]] for code in range(32, 127)}
# Widths with a fraction, which PDFium cuts off and other viewers keep.
WIDTHS = {code: _GLYPHS[agl.UV2AGL[code]].width + 0.75 for code in range(32, 127)}
_DESCRIPTOR = (
    "/FontDescriptor << /FontName /Aileron /Flags 32 /Ascent 750 /Descent -220 /FontBBox [0 -250 999 999] >>"
)
_MAP = "/CIDInit /ProcSet findresource begin 12 dict begin begincmap /CMapName /Own def %s endcmap end end"


def _charstring(name: str, width=None):
    pen = T2CharStringPen(width, _FONT.getGlyphSet())
    _GLYPHS[name].draw(pen)
    return pen.getCharString(optimize=False)


@cache
def cff() -> bytes:
    builder = FontBuilder(1000, isTTF=False)
    programs = {".notdef": _charstring("space")} | {
        name: _charstring(name, each.width) for name, each in _GLYPHS.items()
    }
    programs["f_i"] = programs["i"]
    builder.setupGlyphOrder(list(programs))
    builder.setupCFF("Aileron", {}, programs, {})
    return builder.font["CFF "].compile(builder.font)


@cache
def type1() -> tuple[bytes, str]:
    """Its own encoding also has an e at code 0, as TeX's fonts use that code. Return it, and its lengths."""

    def entry(name: str, glyph: str) -> bytes:
        drawn = _charstring(glyph).program
        for at in [at for at, each in enumerate(drawn) if each == "rmoveto"][:0:-1]:
            drawn.insert(at - 2, "closepath")
        program = T1CharString(program=[0, _GLYPHS[glyph].width, "hsbw", *drawn[:-1], "closepath", "endchar"])
        program.compile()
        data = encrypt(b"seed" + program.bytecode, 4330)[0]
        return b"/%s %d RD %s ND\n" % (name.encode(), len(data), data)

    encoding = " ".join(f"dup {code} /{agl.UV2AGL[code]} put" for code in WIDTHS)
    clear = (
        "%!PS-AdobeFont-1.0: Aileron\n9 dict begin /FontName /Aileron def /FontType 1 def /PaintType 0 def\n"
        "/FontMatrix [0.001 0 0 0.001 0 0] def /FontBBox {0 -250 999 999} def\n"
        f"/Encoding 256 array\ndup 0 /e put {encoding}\nreadonly def\ncurrentdict end\ncurrentfile eexec\n"
    ).encode()
    glyphs = entry(".notdef", "space") + b"".join(entry(name, name) for name in _GLYPHS)
    private = b"dup /Private 8 dict dup begin /lenIV 4 def\n2 index /CharStrings 96 dict dup begin\n"
    secret = encrypt(b"\xd9\xd6\x6f\x63" + private + glyphs + b"end end mark currentfile closefile\n", 55665)[
        0
    ]
    return clear + secret, f"/Length1 {len(clear)} /Length2 {len(secret)} /Length3 0"


def simple_font(file: Builder, kind: str, entries: str = "") -> Builder:
    """Make /F a TrueType, CFF or Type 1 font with no ToUnicode map."""
    widths = " ".join(str(WIDTHS.get(code or ord("e"), 500)) for code in range(127))
    subtype = "TrueType /Encoding /WinAnsiEncoding" if kind == "TrueType" else "Type1"
    font = Object.parse(
        f"<< /Type /Font /Subtype /{subtype} /BaseFont /Aileron /FirstChar 0 /LastChar 126 "
        f"/Widths [{widths}] {_DESCRIPTOR} {entries} >>".encode()
    )
    if kind == "TrueType":
        font.FontDescriptor.FontFile2 = file.stream(TRUETYPE)
    elif kind == "CFF":
        font.FontDescriptor.FontFile3 = file.stream(cff(), "/Subtype /Type1C")
    else:
        font.FontDescriptor.FontFile, font.FontDescriptor.Flags = file.stream(*type1()), 4
    return file.add("/Font", "/F", font)


def composite_font(file: Builder, encoding: str, *, to_unicode: bool = True) -> Builder:
    """Make /F a CID font whose CIDs are ASCII. `encoding` names a CMap, or has the ranges of a new one."""
    widths = " ".join(map(str, WIDTHS.values()))
    font = Object.parse(
        "<< /Type /Font /Subtype /Type0 /BaseFont /Aileron "
        "/DescendantFonts [<< /Type /Font /Subtype /CIDFontType2 "
        f"/BaseFont /Aileron /W [32 [{widths}]] /W2 [97 105 -800 300 700] {_DESCRIPTOR} "
        "/CIDSystemInfo << /Registry (Adobe) /Ordering (Identity) /Supplement 0 >> >>] >>".encode()
    )
    named = encoding.startswith("/")
    font.Encoding = Object.parse(encoding.encode()) if named else file.stream((_MAP % encoding).encode())
    inner, numbers = (
        font.DescendantFonts[0],
        (_FONT.getGlyphID(_FONT.getBestCmap().get(cid, ".notdef")) for cid in range(127)),
    )
    inner.FontDescriptor.FontFile2 = file.stream(TRUETYPE)
    inner.CIDToGIDMap = file.stream(b"".join(number.to_bytes(2) for number in numbers))
    if to_unicode:
        codes = "<0020> <007E>" if named else "<20> <7E>"
        font.ToUnicode = file.stream((_MAP % f"1 beginbfrange {codes} <0020> endbfrange").encode())
    return file.add("/Font", "/F", font)


def coded(
    lines: list[str] | None = None, codec: str = "utf-16-be", *, start="10 90 Td", step="0 -13 Td"
) -> str:
    """Return lines of text in /F, as strings in a codec."""
    shown = f" {step} ".join(f"<{line.encode(codec).hex()}> Tj" for line in lines or words())
    return f"BT /F 10 Tf {start} {shown} ET "
