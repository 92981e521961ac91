"""Which text a stencil mask can stand in for, as far as its font decides."""

from __future__ import annotations

import re
from enum import Enum

from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_pipelines.documents.pdf.drawing import Glyphs, identity_of
from coremark_pipelines.documents.pdf.editing import isolate
from coremark_pipelines.documents.pdf.source import SourcePage

_STANDARD = re.compile("/(Helvetica|Arial|Times|Courier|Symbol$|ZapfDingbats$)")
_OWN_GLYPHS = re.compile("/(Symbol|ZapfDingbats)$")  # PDFium has these two in full
_OWN_COLOURS = re.compile(rb"\sd0\s.*?\s(?:rg|RG|[gGkK]|scn?|SCN?|sh|Do|BI)\s", re.DOTALL)
_SYMBOLIC = 4  # in a font descriptor's flags
_MORE_LATIN = set(
    "ﬁﬂ−⁄ıŁł\ufffe\x02"
)  # in PDFium's built-in fonts beside Windows-1252; its marks for hyphens


class Fitness(Enum):
    """Whether the glyphs that PDFium draws for a font are those that a reader would see."""

    SURE = 1
    IF_LATIN = 2  # not embedded: PDFium's stand-in has only Western letters
    MISSING = 3  # not embedded, and no stand-in can be trusted
    COLOURED = 4  # its glyphs bring their own colours


def fitness_of_text(source: SourcePage, text: list[Glyphs]) -> list[Fitness]:
    """Return SURE, MISSING or COLOURED for each operation.

    Comparing two renderings cannot show a missing font: both would lack the same glyphs.
    """
    known: dict[object, Fitness] = {}
    found = []
    for glyphs in text:
        font = glyphs.font
        key = None if font is None else identity_of(font)
        if key not in known:
            known[key] = Fitness.MISSING if font is None else _fitness(font)
        found.append(known[key])
    doubtful = {glyphs: b"0 0 0" for glyphs, fit in zip(text, found, strict=True) if fit is Fitness.IF_LATIN}
    verdict = Fitness.SURE if not doubtful or _is_latin(source, doubtful) else Fitness.MISSING
    return [verdict if fit is Fitness.IF_LATIN else fit for fit in found]


def _fitness(font: Object) -> Fitness:
    kind = font.get("/Subtype")
    if kind == Name.Type3:
        procedures = font.get("/CharProcs")
        streams = procedures.values() if isinstance(procedures, Dictionary) else []
        coloured = any(
            _OWN_COLOURS.search(each.read_bytes() + b" ") for each in streams if isinstance(each, Stream)
        )
        return Fitness.COLOURED if coloured else Fitness.SURE
    descendants = font.get("/DescendantFonts")
    owner = descendants[0] if isinstance(descendants, Array) and len(descendants) else font
    descriptor = owner.get("/FontDescriptor") if isinstance(owner, Dictionary) else None
    entries = dict(descriptor.items()) if isinstance(descriptor, Dictionary) else {}
    if any(isinstance(entries.get(key), Stream) for key in ("/FontFile", "/FontFile2", "/FontFile3")):
        return Fitness.SURE
    name = base.unparse().decode("latin-1") if isinstance(base := font.get("/BaseFont"), Name) else ""
    flags = entries.get("/Flags")
    if kind == Name.Type0 or (isinstance(flags, int) and flags & _SYMBOLIC and not _STANDARD.match(name)):
        return Fitness.MISSING
    renamed = isinstance(font.get("/Encoding"), Dictionary)
    return Fitness.IF_LATIN if renamed and not _OWN_GLYPHS.match(name) else Fitness.SURE


def _is_latin(source: SourcePage, text: dict[Glyphs, bytes]) -> bool:
    with source.proof(isolate(source.drawing.content, text, in_place=False)) as proof:
        letters = set(proof.text(0)) - _MORE_LATIN
    return all(letter.encode("cp1252", "ignore") for letter in letters)
