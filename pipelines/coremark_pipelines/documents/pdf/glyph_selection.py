"""Choose the glyphs of a page that can become stencil masks."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from pikepdf import Array, Dictionary, Name, Object, Rectangle, Stream

from coremark_pipelines.documents.pdf.content_edits import isolate
from coremark_pipelines.documents.pdf.drawing import Glyphs, identity_of
from coremark_pipelines.documents.pdf.proofing import unseen_glyphs
from coremark_pipelines.documents.pdf.source import SourcePage

_PICTURED = 0.2  # share of the page under pictures from which its text may be only an OCR layer
# Ems larger than this share of the page's longer side are watermarks and display type. They lie
# across other text, and a mask of them would look rough sooner.
_DISPLAY_SIZE = 0.065
_OUTLINE_SIZE = 0.03  # of the page's longer side: no line of outlined text is taller
_FEWEST_OUTLINES = 200  # curved contours; fewer are a logo or a chart
_OUTLINES_A_LETTER = 10  # and with more real text than this, the contours are a drawing that it labels
_NOT_FLAT = "filled with a pattern, faded by a mask, outlined in a second colour or used to clip"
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


_OBSTACLES = {
    Fitness.MISSING: "in a font that is not embedded: embed the fonts and export it again",
    Fitness.COLOURED: "in a font of coloured pictures",
}


@dataclass(frozen=True)
class GlyphSelection:
    """The glyphs that masks may replace, how many letters show, and what is wrong with the others."""

    glyphs: list[Glyphs]
    visible: int
    obstacle: str | None
    text: list[Glyphs]  # all live text, but for an OCR layer under its scan


def letters(glyphs: Iterable[Glyphs]) -> int:
    """Return about how many characters the operations draw."""
    return sum(each.count for each in glyphs)


def select_glyphs(source: SourcePage) -> GlyphSelection:
    """Sort a page's text into what can be marked and what must stay as it is."""
    drawing, sheet = source.drawing, source.sheet
    text = drawing.text
    if text and sum(sheet.share(each.matrix) for each in drawing.pictures) > _PICTURED:
        unseen = unseen_glyphs(source, text)
        text = [each for each in text if each not in unseen]
    obstacles: Counter[str] = Counter()
    fit = []
    for each, fitness in zip(text, _fitness_of_text(source, text), strict=True):
        if obstacle := _OBSTACLES.get(fitness) or (None if each.paint else _NOT_FLAT):
            obstacles[obstacle] += each.count
        else:
            fit.append(each)
    body = [each for each in fit if each.size <= _DISPLAY_SIZE * max(sheet.size)]
    chosen = body if 2 * letters(body) > letters(fit) else fit
    outlines = [each for each in drawing.outlines if each.paint]
    enough = max(_FEWEST_OUTLINES, _OUTLINES_A_LETTER * letters(text))
    if letters(outlines) >= enough:
        outlines = [each for each in outlines if _thickness(each) <= _OUTLINE_SIZE * max(sheet.size)]
    if letters(outlines) >= enough:
        chosen = chosen + outlines
    worst = next((obstacle for obstacle, count in obstacles.most_common(1) if count), None)
    return GlyphSelection(chosen, letters(chosen) + obstacles.total(), worst, text)


def _thickness(outline: Glyphs) -> float:
    """Return the shorter side of an outline's box, in points."""
    assert outline.matrix is not None
    operations = outline.content.operations[outline.path_start : outline.index]
    try:
        points = [[float(value) for value in each.operands[-2:]] for each in operations if each.operands]
        xs, ys = zip(*points, strict=True)
    except (TypeError, ValueError):
        return float("inf")
    box = outline.matrix.transform(Rectangle(min(xs), min(ys), max(xs), max(ys)))
    return min(box.width, box.height)


def _fitness_of_text(source: SourcePage, text: list[Glyphs]) -> list[Fitness]:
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
