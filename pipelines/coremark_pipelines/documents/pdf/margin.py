"""Print a notice on a page of a PDF, as live text that assistive software passes over."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from pikepdf import Matrix, Rectangle

from coremark_core.cores.moves import Moves
from coremark_core.outlines.glyph import STILL
from coremark_core.outlines.outline import EM
from coremark_pipelines.documents.model import Page
from coremark_pipelines.documents.notice import (
    BASELINE,
    EMS_A_PAGE,
    HEIGHT,
    Lettering,
    Room,
    Strip,
    lettering,
)
from coremark_pipelines.documents.pdf.content_edits import ContentEdits
from coremark_pipelines.documents.pdf.live.font_writing import GlyphRecord
from coremark_pipelines.documents.pdf.page_grids import written
from coremark_pipelines.documents.pdf.patch import Notice, Patch, from_part, to_part
from coremark_pipelines.documents.pdf.source import SourcePage, reading

_SIDE = 1_500  # pixels along the longer side of the picture in which room is looked for
_DARK, _LIGHT = 0.2, 1.0  # the notice's grey, on a light ground and on a dark one
_NO_TEXT = "\u200c"  # for the further glyphs of a syllable: PDF/A wants some text for every glyph


class PdfPage(Page):
    """A page whose part is a patch. Its notice is live text, whatever bears its mark."""

    open_source: Callable[[], SourcePage]  # once it is without its pictures, and only for a notice

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("open_source", "_source", "_margin")
        }

    @cached_property
    def _source(self) -> SourcePage:
        with reading():
            return self.open_source()

    def encode_with_notice(self, moves: Moves | None, notice: str) -> bytes:
        part = self.encode(moves)
        return self._part(from_part(part) if part else None, notice)

    def _part(self, patch: Patch | None, notice: str | None) -> bytes:
        patch = self._margin.printed(patch, notice) if notice else patch
        return b"" if patch is None else to_part(patch)

    @cached_property
    def _margin(self) -> Margin:
        return Margin(self._source)


class Margin:
    """The place for notices on one page. A page that has none grows by a strip at its foot."""

    def __init__(self, source: SourcePage) -> None:
        self._source, self._grid = source, source.sheet.grid(_SIDE / max(source.sheet.size))

    def printed(self, patch: Patch | None, text: str) -> Patch:
        """Return a page's patch, or one that changes nothing else, with a notice."""
        content, line = self._source.drawing.content, lettering(text)
        if patch is None or patch.content is None:
            edits = ContentEdits()
            edits.ending = b" " * bool(content.strays)  # the content is then written again without them
            unchanged = edits.patch(content)
            patch = unchanged if patch is None else replace(patch, content=unchanged.content)
        place, strip = self._room.place(line, anywhere=False), None
        if place is None:
            place, strip = self._new_strip(line)
        em, rise = place.em, (HEIGHT - BASELINE) * place.em
        if place.turned:
            to_pixels = Matrix(0, -em, -em, 0, place.left + rise, place.top + line.width * em)
        else:
            to_pixels = Matrix(em, 0, 0, -em, place.left, place.top + rise)
        matrix = list((to_pixels @ self._grid.to_pixels.inverse()).shorthand)
        grey = _DARK if place.ground > 127 else _LIGHT
        closing = content.ending if patch.content is None else None
        return replace(patch, notice=Notice(*_set(line, text), line.width, matrix, grey, strip, closing))

    @cached_property
    def _room(self) -> Room:
        return Room(self._source.render(self._grid, annotations=True))

    def _new_strip(self, line: Lettering) -> tuple[Strip, list[list[float]]]:
        """Return a place below the page, and the boxes of its strip and of the page with it."""
        width, height = self._grid.width, self._grid.height
        em = min(_SIDE / EMS_A_PAGE, width / (line.width + 2))
        back, bottom = self._grid.to_pixels.inverse(), height + math.ceil((HEIGHT + 1) * em)
        boxes = [back.transform(Rectangle(0, top, width, bottom)) for top in (height, 0)]
        place = Strip((width - line.width * em) / 2, height + em / 2, em, False, 255)
        return place, [[box.llx, box.lly, box.urx, box.ury] for box in boxes]


def _set(line: Lettering, text: str) -> tuple[list[bytes], bytes]:
    """Return a line's glyphs, and the operations that show them, with a %04X for each one's code."""
    glyphs, operations = [], []
    for outline, x, y, advance, meaning in line.letters:
        edges = np.full(outline.points.shape, STILL)
        record = GlyphRecord(advance, 0, None, (meaning or _NO_TEXT).encode("utf-16-be"), outline, edges)
        glyphs.append(record.pack())
        operations.append(b"1 0 0 1 %s Tm <%%04X> Tj" % written([x / EM, y / EM], 4))
    shown = b"\n".join(operations)
    if not all(each.text for each in line.letters) and "".join(each.text for each in line.letters) == text:
        shown = b"/Span << /ActualText <FEFF%s> >> BDC %s EMC" % (
            text.encode("utf-16-be").hex().encode(),
            shown,
        )
    return glyphs, shown
