"""Set a page's text again: find where each glyph lies, and leave a placeholder for its new code."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from pikepdf import Matrix

from coremark_core.arrays import Floats, Ints
from coremark_core.outlines.outline import EM
from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.pdf.content_edits import ContentEdits
from coremark_pipelines.documents.pdf.drawing import Content, Drawing, ShownText, identity_of, named
from coremark_pipelines.documents.pdf.live.source_fonts import SourceFont, SourceFonts, SourceGlyph
from coremark_pipelines.documents.pdf.page_grids import Grid, written


@dataclass(frozen=True)
class UsedFont:
    """A font that can be replaced, and the glyphs that one page takes from it."""

    font: SourceFont
    glyphs: dict[bytes, SourceGlyph]
    shown: list[ShownText]

    def restored(self) -> UsedFont:
        """Return the font with one shape for each letter, if CoreMark made it."""
        return replace(self, glyphs=self.font.restored(self.glyphs)) if self.font.is_own else self


@dataclass(frozen=True)
class Setting:
    """Every occurrence of a glyph in the fonts that are replaced, in the order in which they are drawn."""

    glyphs: list[SourceGlyph]  # of all the fonts, one after the other
    which: Ints  # each occurrence's glyph
    operation: Ints  # its place in `Drawing.shown`
    maps: Floats  # (occurrences, 2, 3): from the glyph's units to the grid, where PDFium draws it
    origins: Floats  # (occurrences, 2): where other viewers do. PDFium cuts widths to whole units.
    lines: dict[ShownText, tuple[bytes, int, int]]  # each operation's template, and its run of occurrences


def read_fonts(drawing: Drawing, fonts: SourceFonts) -> tuple[dict[str, UsedFont], dict[ShownText, str]]:
    """Return the page's fonts that can be replaced, by their keys, and what is wrong with the other text."""
    groups: defaultdict[str, list[ShownText]] = defaultdict(list)
    for shown in drawing.shown:
        groups["" if shown.state.font is None else identity_of(shown.state.font)].append(shown)
    used, obstacles = {}, dict[ShownText, str]()
    for key, group in groups.items():
        try:
            if (dictionary := group[0].state.font) is None:
                raise Unfit("in a font that the file does not hold")
            if not all(shown.state.font_is_named for shown in group):
                raise Unfit("in a font that a graphics state selects")
            font = fonts.get(dictionary)
            if not font.embedded and not any(shown.glyphs for shown in group):
                continue  # hidden text, such as an OCR layer, whose outlines are not in the file
            strings = {item for shown in group for item in shown.items if isinstance(item, bytes)}
            used[key] = UsedFont(
                font, font.glyphs({code for each in strings for code in font.split(each)}), group
            )
        except Unfit as unfit:
            obstacles |= dict.fromkeys(group, str(unfit))
    return used, obstacles


def typeset(drawing: Drawing, used: Mapping[str, UsedFont], grid: Grid) -> Setting:
    """Follow the text as a viewer does. Text that runs on from a font that stays has NaN for a place."""
    glyphs = [glyph for each in used.values() for glyph in each.glyphs.values()]
    numbers = {glyph: number for number, glyph in enumerate(glyphs)}
    fonts = {shown: each for each in used.values() for shown in each.shown}
    rows: list[tuple[float, ...]] = []
    frames, lines = np.zeros((len(drawing.shown), 8)), {}
    pen = _Pen()
    for operation, shown in enumerate(drawing.shown):
        state, start = shown.state, len(rows)
        if state.text.at_line_start:
            pen = _Pen()
        if shown not in fonts:
            pen = _Pen(np.nan)
            continue
        words: list[bytes] = []
        rows += [(numbers[glyph], operation, *at) for glyph, at in pen.show(shown, fonts[shown], words)]
        lines[shown] = _operation(shown, words), start, len(rows)
        # The grid's own coordinates have the corners of pixels at whole numbers, and carriers their centres.
        frame = state.text.line @ state.matrix @ grid.to_pixels @ Matrix().translated(-0.5, -0.5)
        frames[operation] = *frame.shorthand, state.font_size * state.text.stretch / EM, state.font_size / EM
    table = np.array(rows).reshape(-1, 6)
    which, operations = table[:, :2].T.astype(np.intp)
    frame_of = frames[operations]
    linear = frame_of[:, :4].reshape(-1, 2, 2).transpose(0, 2, 1)
    drawn, exact = ((linear @ table[:, n : n + 2, None])[..., 0] + frame_of[:, 4:6] for n in (2, 4))
    maps = np.concatenate([linear * frame_of[:, None, 6:], drawn[..., None]], axis=2)
    return Setting(glyphs, which, operations, maps, exact, lines)


def text_edits(drawing: Drawing, used: Mapping[str, UsedFont], setting: Setting) -> ContentEdits:
    """Return edits that put the new fonts under the old ones' names, and templates in place of the text."""
    edits = ContentEdits()
    for shown, (line, start, stop) in setting.lines.items():
        edits.lines[shown.content][shown.index] = line
        bounds = edits.occurrences[shown.content]
        if bounds and bounds[-1] == start:
            bounds[-1] = stop
        elif stop > start:
            bounds += [start, stop]
    shown_in = {identity_of(each.state.font) for each in drawing.shown if each.state.font is not None}
    for content in _contents(drawing.content):
        fonts = edits.fonts[content] = {}
        for index, name in content.fonts.items():
            if (font := named(content.resources, "/Font", name)) is None:
                continue
            if (key := identity_of(font)) in shown_in:
                fonts[name] = key if key in used else ""
            else:  # it is selected and shows nothing, but would keep its clean outlines in the file
                edits.lines[content][index] = b""
    return edits


def _contents(content: Content) -> Iterator[Content]:
    yield content
    for form in content.forms.values():
        yield from _contents(form)


class _Pen:
    """How far the text has advanced from the start of its line, in text space."""

    def __init__(self, start: float = 0.0) -> None:
        self._at, self._lost = [start, start], [0.0, 0.0]  # `_lost` is what PDFium lags behind

    def show(
        self, shown: ShownText, used: UsedFont, words: list[bytes]
    ) -> Iterator[tuple[SourceGlyph, tuple[float, ...]]]:
        """Yield each glyph with its origin in PDFium and its exact one, and add its template to `words`."""
        text, size, axis = shown.state.text, shown.state.font_size / EM, int(used.font.vertical)
        at, lost, stretch = self._at, self._lost, 1.0 if axis else text.stretch
        # Word spacing applies only to a code of one byte, and the new codes have two.
        space = written([-text.word_spacing / size], 4) if text.word_spacing and size else None
        for item in shown.items:
            if not isinstance(item, bytes):
                at[axis] -= item * size * stretch
                words.append(_adjustment(item))
                continue
            run = 0
            for code in used.font.split(item):
                glyph = used.glyphs[code]
                advance, left, down = glyph.record.upright or (glyph.record.width, 0, 0)
                x, y = at[0] - left * size * text.stretch, at[1] + text.rise - down * size
                yield glyph, (x - lost[0], y - lost[1], x, y)
                at[axis] += (advance * size + text.character_spacing) * stretch
                lost[axis] += (advance - int(advance)) * size * stretch
                run += 1
                if space and code == b" ":
                    at[axis] += text.word_spacing * stretch
                    words += [_string(run), space]
                    run = 0
            if run or not item:
                words.append(_string(run))


@lru_cache(maxsize=4096)
def _adjustment(amount: float) -> bytes:
    return written([amount])


def _string(codes: int) -> bytes:
    return b"<%s>" % (b"%04X" * codes)


def _operation(shown: ShownText, words: list[bytes]) -> bytes:
    text, operator = shown.state.text, shown.content.operations[shown.index].operator.unparse()
    spacing = b"%s Tw %s Tc " % (written([text.word_spacing]), written([text.character_spacing]))
    before = {b"'": b"T* ", b'"': spacing + b"T* "}.get(operator, b"")
    return before + b"[%s] TJ" % b" ".join(words)
