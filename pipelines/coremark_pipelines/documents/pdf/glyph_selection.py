"""Choose the glyphs of a page that can become stencil masks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from pikepdf import Rectangle

from coremark_pipelines.documents.pdf.comparing import unseen_glyphs
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.fonts import Fitness, fitness_of_text
from coremark_pipelines.documents.pdf.source import SourcePage

_PICTURED = 0.2  # share of the page under pictures from which its text may be only an OCR layer
# Ems larger than this share of the page's longer side are watermarks and display type. They lie
# across other text, and a mask of them would look rough sooner.
_DISPLAY_SIZE = 0.065
_OUTLINE_SIZE = 0.03  # of the page's longer side: no line of outlined text is taller
_FEWEST_OUTLINES = 200  # curved contours; fewer are a logo or a chart
_OUTLINES_A_LETTER = 10  # and with more real text than this, the contours are a drawing that it labels
_OBSTACLES = {
    Fitness.MISSING: "in a font that is not embedded: embed the fonts and export it again",
    Fitness.COLOURED: "in a font of coloured pictures",
}
_NOT_FLAT = "filled with a pattern, faded by a mask, outlined in a second colour or used to clip"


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
    for each, fitness in zip(text, fitness_of_text(source, text), strict=True):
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
