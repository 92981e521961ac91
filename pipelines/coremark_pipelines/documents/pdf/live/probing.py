"""Ask PDFium for a font's outlines, so that they are the very glyphs that it draws for each code.

PDFium finds glyphs by character, so the font is put in a small PDF in which each code has a character
of its own. That serves TrueType, CFF, Type 1 and CID fonts alike, whatever their encodings.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pikepdf
from pikepdf import Dictionary, Object

from coremark_core.outlines.outline import Outline
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.live.character_codes import descendant
from coremark_pipelines.documents.pdf.live.font_writing import to_unicode_map
from coremark_pipelines.documents.pdf.source import saved

_PRIVATE_USE = range(0xE000, 0xF000)  # symbol fonts use the characters after these
_LINE = 3  # points between the codes whose text is asked for


class Probed(NamedTuple):
    """What PDFium makes of one code."""

    outline: Outline
    width: float  # rounded to a whole unit
    text: str  # from the font's encoding or character collection, without its ToUnicode map
    embedded: bool  # false if PDFium drew it from a substitute


def probe(
    pdf: pikepdf.Pdf, font: Object, codes: Sequence[bytes], labels: Mapping[int, int] | None = None
) -> list[Probed]:
    """Return the glyph of each code. Raises ValueError.

    PDFium knows every CMap, but does not tell a code's CID. With `labels`, a glyph's width is the label
    of its CID, or 0 if that has none.
    """
    if len(codes) > (most := len(_PRIVATE_USE)):
        return probe(pdf, font, codes[:most], labels) + probe(pdf, font, codes[most:], labels)
    characters = list(_PRIVATE_USE[: len(codes)])
    with pikepdf.new() as scratch:
        entries = Dictionary({key: value for key, value in font.items() if key != "/ToUnicode"})
        plain = scratch.copy_foreign(pdf.make_indirect(entries))
        relabelled = Dictionary(dict(plain.items()))
        if labels is not None:
            relabelled.DescendantFonts = [_with_labels(descendant(plain), labels)]
        names = [(code, each.to_bytes(2)) for code, each in zip(codes, characters, strict=True)]
        relabelled.ToUnicode = scratch.make_stream(to_unicode_map(names))
        for each, shown in ((relabelled, codes[:1]), (plain, codes)):
            page = scratch.add_blank_page(page_size=(9, _LINE * (len(codes) + 1)))
            lines = (b"0 %d Td <%s> Tj" % (_LINE, code.hex().encode()) for code in shown)
            page.Contents = scratch.make_stream(b"BT /F 1 Tf %s ET" % b" ".join(lines))
            page.Resources = Dictionary(Font={"/F": each})
        file = saved(scratch)
    with Renderer(file) as renderer:
        texts = defaultdict[int, str](str)
        for _, y, character in renderer.characters(1):
            texts[round(y / _LINE) - 1] += chr(character) if 0 < character < 0x110000 else ""
        if b"\0" in codes:  # PDFium takes a code of 0 for "not in the map", and then asks the encoding
            characters[codes.index(b"\0")] = ord(texts[codes.index(b"\0")][:1] or "\0")
        embedded, outlines, widths = renderer.glyphs(characters)
    return [Probed(outlines[n], widths[n], texts[n], embedded) for n in range(len(codes))]


def _with_labels(font: Object, labels: Mapping[int, int]) -> Object:
    changed = Dictionary(dict(font.items()))
    changed.DW, changed.W = 0, [each for cid, label in labels.items() for each in (cid, cid, label)]
    changed.DW2, changed.W2 = (
        [0, 0],
        [each for cid, label in labels.items() for each in (cid, cid, label, 0, 0)],
    )
    return changed
