"""Merge the glyphs of a copy's pages, which any workers may have encoded, into fonts that they share."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object

from coremark_core.arrays import Ints
from coremark_core.outlines.glyph import STILL
from coremark_pipelines.documents.pdf.live.font_writing import Variant, variant_of, write_font

MOST_VARIANTS = 65_000  # in one font, whose CIDs have 16 bits; later pages then begin another
# One occurrence of a glyph: its place in the page's list of glyphs, and how far each of its edges moves.
OCCURRENCE = np.dtype([("glyph", "<u4"), ("displacements", "i1", STILL)])


@dataclass
class FontPart:
    """The glyphs that one page takes from one font of the source."""

    key: str
    name: str
    metrics: dict[str, float]  # for its descriptor
    glyphs: list[bytes]  # packed records


@dataclass
class TextPart:
    """The live text of one page of a copy. Glyphs are counted through all of its fonts."""

    fonts: list[FontPart]
    occurrences: bytes  # an array of OCCURRENCE


@dataclass
class _Font:
    dictionary: Object
    name: str
    metrics: dict[str, float]
    numbers: dict[Variant, int] = field(default_factory=dict)  # counted through all the fonts of the copy


class SharedFonts:
    """The new fonts of one copy. A variant's CID is known only when every page has been seen."""

    def __init__(self, pdf: pikepdf.Pdf) -> None:
        self._pdf, self._count = pdf, 0
        self._fonts: list[_Font] = []
        self._current: dict[str, _Font] = {}  # by the key of the source's font
        self._page: Ints = np.zeros(0, np.int32)  # the number of each occurrence's variant
        self._waiting: list[tuple[Object, Ints]] = []

    def begin_page(self, text: TextPart) -> None:
        """Add a page's variants. `font` and `fill_later` then refer to that page."""
        distinct, which = np.unique(
            np.frombuffer(text.occurrences, f"V{OCCURRENCE.itemsize}"), return_inverse=True
        )
        glyphs, displacements = distinct.view(OCCURRENCE)["glyph"], distinct.view(OCCURRENCE)["displacements"]
        numbers, first = np.zeros(len(distinct), np.int32), 0
        for part in text.fonts:
            rows = np.flatnonzero((glyphs >= first) & (glyphs < first + len(part.glyphs)))
            font = self._font_with_room(part, len(rows))
            for row, glyph in zip(rows.tolist(), (glyphs[rows] - first).tolist(), strict=True):
                variant = variant_of(part.glyphs[glyph], displacements[row].tobytes())
                numbers[row] = number = font.numbers.setdefault(variant, self._count)
                self._count += number == self._count
            first += len(part.glyphs)
        self._page = numbers[which]

    def font(self, key: str) -> Object:
        """Return the font that replaces one of the source's."""
        return self._current[key].dictionary

    def fill_later(self, stream: Object, bounds: list[int]) -> None:
        """Note a stream that has a placeholder for each of these occurrences: see `Patch.occurrences`."""
        if bounds:
            runs = [self._page[start:stop] for start, stop in zip(bounds[::2], bounds[1::2], strict=True)]
            self._waiting.append((stream, np.concatenate(runs)))

    def write(self) -> None:
        """Write the fonts, and put their CIDs in the waiting streams."""
        cids = np.zeros(self._count, np.int32)
        for font in self._fonts:
            written = write_font(self._pdf, font.dictionary, font.name, font.metrics, list(font.numbers))
            cids[list(font.numbers.values())] = written
        for stream, numbers in self._waiting:
            content = zlib.decompress(stream.read_raw_bytes()) % tuple(cids[numbers].tolist())
            stream.write(zlib.compress(content), filter=Name.FlateDecode)

    def _font_with_room(self, part: FontPart, wanted: int) -> _Font:
        font = self._current.get(part.key)
        if font is None or len(font.numbers) + wanted > MOST_VARIANTS:
            font = self._current[part.key] = _Font(
                self._pdf.make_indirect(Dictionary()), part.name, part.metrics
            )
            self._fonts.append(font)
        return font
