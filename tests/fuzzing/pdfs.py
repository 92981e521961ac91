"""The parts of a PDF that this project parses itself: a page's content, and its fonts."""

from __future__ import annotations

from contextlib import suppress
from random import Random

import pikepdf
from image_files import grey
from pdf_files import Builder, mark, text, words
from PIL import ImageFont

from coremark_pipelines.documents import DocumentError
from fuzzing.mutations import mutate_bytes, mutate_text

_SIZE = (100, 50)  # points
_BETWEEN = b"\n%% next part %%\n"  # of a font: its dictionary, the text shown in it, a CMap, and its program
_DESCRIPTOR = b"/FontDescriptor << /Flags 32 /FontName /A /FontBBox [0 -200 1000 900] /MissingWidth 500 >>"
_CMAP = (
    b"begincmap 1 begincodespacerange <0000> <ffff> endcodespacerange 1 beginbfchar <0003> <0020> endbfchar "
    b"2 beginbfrange <0020> <0040> <0041> <0041> <0042> [<0061> <00660069>] endbfrange endcmap"
)


def contents() -> list[bytes]:
    return [
        b"q 1 0 0 1 2 2 cm BT /F 9 Tf 11 TL 1 0 0 1 4 34 Tm 0.2 Tc 90 Tz (Minutes of the) Tj "
        b"[(bo) -20 <617264>] TJ T* 2 Ts (meeting) ' 1 0.1 (in March) \" ET Q /X Do",
        b"q 100 0 0 50 0 0 cm /I Do Q "
        b"/Span << /ActualText (a) >> BDC BT 3 Tr /F 9 Tf 4 20 TD (scan) Tj ET EMC",
        b"q 0 0 90 40 re W n /G gs 1 0 0 rg 5 5 m 50 5 l 60 9 70 20 80 30 c h f* "
        b"0.5 g BT /F 12 Tf 7 Tr (A) Tj ET "
        b"40 0 0 20 5 5 cm BI /W 2 /H 2 /BPC 8 /CS /G /F /AHx ID 00ff ff00> EI Q",
    ]


def check_content(content: bytes) -> bool:
    builder = Builder().image("/I", grey()[:150, :300]).add("/ExtGState", "/G", "<< /ca 0.5 >>")
    return _is_marked(builder.form("/X", text(lines=1, at=(5, 5), width=12)).page(content, _SIZE))


def fonts() -> list[bytes]:
    lines, program = words(lines=3, width=18), ImageFont.load_default(10).font_bytes
    simple = b"/Subtype /TrueType /FirstChar 32 /LastChar 126 /Widths [" + b"550 " * 95 + b"] " + _DESCRIPTOR
    simple += b" /Encoding << /BaseEncoding /WinAnsiEncoding /Differences [65 /A /uni0042 200 /fi] >>"
    composite = b"/Subtype /Type0 /Encoding /Identity-H /DescendantFonts [<< /Subtype /CIDFontType2 /DW 600 "
    composite += b"/CIDToGIDMap /Identity /W [3 [250 300] 30 90 550] " + _DESCRIPTOR + b" >>]"
    return [
        _BETWEEN.join([b"<< /Type /Font /BaseFont /A %s >>" % entries, b" ".join(shown), _CMAP, program])
        for entries, shown in [
            (simple, [b"(%s) '" % line.encode() for line in lines]),
            (composite, [b"<%s> '" % b"".join(b"%04x" % (ord(c) % 60 + 30) for c in line) for line in lines]),
        ]
    ]


def mutate_font(font: bytes, random: Random) -> bytes:
    parts, chosen = font.split(_BETWEEN), random.choice((0, 0, 1, 2, 3, 3))
    parts[chosen] = (mutate_bytes if chosen == 3 else mutate_text)(parts[chosen], random)
    return _BETWEEN.join(parts)


def check_font(font: bytes) -> bool:
    entries, shown, cmap, program = font.split(_BETWEEN)
    builder = Builder().page(b"BT /F 10 Tf 13 TL 4 50 Td " + shown + b" ET", _SIZE)
    try:
        dictionary = pikepdf.Object.parse(entries)
        dictionary.ToUnicode = builder.stream(cmap)
        owner = dictionary.DescendantFonts[0] if "/DescendantFonts" in dictionary else dictionary
        owner.FontDescriptor.FontFile2 = builder.stream(program)
    except (pikepdf.PdfError, AttributeError, LookupError, TypeError, ValueError, RuntimeError):
        return False  # no PDF can be made of it
    return _is_marked(builder.add("/Font", "/F", dictionary))


def _is_marked(builder: Builder) -> bool:
    source = builder.saved()
    with suppress(DocumentError):
        return bool(mark(source).content)
    return False
