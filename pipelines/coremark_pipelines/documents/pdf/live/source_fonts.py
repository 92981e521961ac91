"""A font of the source, read once: each code that its pages use becomes a glyph with carriers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_core.outlines.glyph import Glyph, find_glyph_carriers
from coremark_core.outlines.outline import Outline
from coremark_pipelines.documents.model import Unfit
from coremark_pipelines.documents.pdf.drawing import identity_of
from coremark_pipelines.documents.pdf.live import character_codes
from coremark_pipelines.documents.pdf.live.font_writing import GlyphRecord, is_own_font
from coremark_pipelines.documents.pdf.live.probing import Probed, probe
from coremark_pipelines.documents.stand_ins import Style, stand_in_glyph

_UNREADABLE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    re.error,
    pikepdf.PdfError,
)
_PROGRAMS = ("/FontFile", "/FontFile2", "/FontFile3")
_METRICS = (
    "/Flags",
    "/ItalicAngle",
    "/Ascent",
    "/Descent",
    "/CapHeight",
    "/XHeight",
    "/StemV",
    "/FontWeight",
)
_SYMBOLIC = 4  # in a font descriptor's flags
_IN_PDFIUM = re.compile("(Symbol|ZapfDingbats)(MT)?(,.*)?")  # it has these two, under its own BSD licence
_PICTOGRAPHS = re.compile("dings|dingbats|symbol", re.IGNORECASE)
_STANDARD = re.compile(
    r"(Arial|Helvetica|Times|Courier|Symbol|ZapfDingbats)(New|Roman|PS|MT|[-,]|Bold|Italic|Oblique)*"
)
# Text extractors take a standard font's ascent and descent from Adobe's metrics, and order lines by them.
_STANDARD_HEIGHTS = {
    "Arial": (718, -207),
    "Helvetica": (718, -207),
    "Times": (683, -217),
    "Courier": (629, -157),
    "Symbol": (1010, -293),
    "ZapfDingbats": (820, -143),
}
_FIRST_LABEL = 2_000  # more than any width that PDFium gives of its own accord
_SAMPLED_VARIANTS = 24  # of a letter: enough to see each of its edges move both ways
_VARIANT_REACH = 70  # units between the same point of two variants, at twice the usual strength
_KEPT_FONTS = 256  # of one document; past that, those read first are read again when they are needed

_Letter = tuple[float, bytes]  # the width and the text, which all variants of a glyph share


@dataclass(frozen=True, eq=False)
class SourceGlyph:
    """What one code of a font draws."""

    glyph: Glyph
    record: GlyphRecord
    packed: bytes  # the record, as a part holds it
    stand_ins: frozenset[str] | None  # the families that it comes from; None if the font is embedded
    found: Outline  # as the font has it, before any points were added for its carriers


class SourceFont:
    """A TrueType, CFF, Type 1 or CID font of the source. Raises Unfit, whose message begins with "in a"."""

    def __init__(self, pdf: pikepdf.Pdf, font: Object) -> None:
        self._pdf, self._font, self.key = pdf, font, identity_of(font)
        self._glyphs: dict[bytes, SourceGlyph] = {}
        if font.get("/Subtype") == Name.Type3:
            raise Unfit("in a Type 3 font")
        self.is_own = is_own_font(font)
        self._shapes: dict[_Letter, list[Outline]] = {}  # some variants of each letter of such a font
        self._composite = font.get("/Subtype") == Name.Type0
        owner = character_codes.descendant(font) if self._composite else font
        descriptor: dict[str, Any] = dict(owner.get("/FontDescriptor", Dictionary()).items())
        self.embedded = any(isinstance(descriptor.get(key), Stream) for key in _PROGRAMS)
        spelled = font.get("/BaseFont", Name.Font).unparse().decode("latin-1")
        self.name = re.sub(r"^/([A-Z]{6}\+)?|#..|[^\w,.-]", "", spelled, flags=re.ASCII)[:60] or "Font"
        self.metrics = {
            key: float(descriptor[key]) for key in _METRICS if isinstance(descriptor.get(key), int | Decimal)
        }
        standard = not (self.embedded or self._composite) and _STANDARD.fullmatch(self.name)
        if standard:
            self.metrics["/Ascent"], self.metrics["/Descent"] = _STANDARD_HEIGHTS[standard[1]]
        self._texts = character_codes.read_to_unicode(font)
        self._names: dict[int, str] = {}
        self._widths: dict[int, float] | None = None
        self._labels: dict[int, int] | None = None  # one for all CIDs that have the same metrics
        self.vertical, self._collection, pattern = False, "", character_codes.ONE_BYTE
        if self._composite:
            pattern = self._read_composite(owner)
        else:
            own = self.embedded or bool(_IN_PDFIUM.fullmatch(self.name))
            self._names = character_codes.named_texts(font, has_own_encoding=own)
            self._widths = character_codes.simple_widths(font, float(descriptor.get("/MissingWidth", 0)))
        self._code = re.compile(pattern, re.DOTALL)

    def _read_composite(self, owner: Object) -> bytes:
        encoding = self._font.Encoding
        embedded = isinstance(encoding, Stream)
        self.vertical = encoding.get("/WMode") == 1 if embedded else str(encoding).endswith("V")
        self._collection = str(owner.get("/CIDSystemInfo", Dictionary()).get("/Ordering", "Identity"))
        self._upright = [float(each) for each in owner.get("/DW2", Array([880, -1000])).as_list()]
        self._default_width, self._heights = (
            float(owner.get("/DW", 1000)),
            character_codes.cid_metrics(owner.get("/W2"), 3),
        )
        self._widths = {
            cid: width for cid, (width,) in character_codes.cid_metrics(owner.get("/W"), 1).items()
        }
        if embedded or not str(encoding).startswith("/Identity"):  # a code is then not its own CID
            labels: dict[object, int] = {}
            self._labels = {
                cid: labels.setdefault(
                    (self._widths.get(cid), self._heights.get(cid)), _FIRST_LABEL + len(labels)
                )
                for cid in self._widths.keys() | self._heights.keys()
            }
            self._labelled = {label: cid for cid, label in self._labels.items()}
        return character_codes.code_pattern(encoding)

    def split(self, string: bytes) -> list[bytes]:
        """Return the codes of a string."""
        found: list[bytes] = self._code.findall(string)
        if sum(map(len, found)) != len(string) or (self._composite and max(map(len, found), default=0) > 2):
            raise Unfit(f"in a font whose character codes cannot be read ({self.name})")
        return found

    def glyphs(self, wanted: Iterable[bytes]) -> dict[bytes, SourceGlyph]:
        """Return the glyphs of these codes, in the order of the codes' values."""
        wanted = sorted(wanted)
        if new := [code for code in wanted if code not in self._glyphs]:
            try:
                for code, probed in zip(new, probe(self._pdf, self._font, new, self._labels), strict=True):
                    self._glyphs[code] = self._read(int.from_bytes(code), probed)
            except _UNREADABLE:
                raise Unfit(f"in a font that cannot be read ({self.name})") from None
        return {code: self._glyphs[code] for code in wanted}

    def restored(self, glyphs: Mapping[bytes, SourceGlyph]) -> dict[bytes, SourceGlyph]:
        """Put variants that CoreMark made back to one shape for each letter: the middle of their moves."""
        letters = {code: (glyph.record.width, glyph.record.text) for code, glyph in glyphs.items()}
        wanted = {
            code: each
            for each in set(letters.values()) - self._shapes.keys()
            for code in self._variants[each]
        }
        codes = sorted(wanted)
        for code, probed in zip(codes, probe(self._pdf, self._font, codes) if codes else [], strict=True):
            self._shapes.setdefault(wanted[code], []).append(probed.outline)
        restored, made = {}, dict[tuple[_Letter, bytes], SourceGlyph]()
        for code, glyph in glyphs.items():
            shape = _middle(glyph.found, self._shapes.get(letters[code], []))
            if (key := (letters[code], shape.points.tobytes())) not in made:
                own = find_glyph_carriers(shape, glyph.record.width)
                record = replace(glyph.record, outline=own.outline, edges=own.edges)
                made[key] = SourceGlyph(own, record, record.pack(), None, shape)
            restored[code] = made[key]
        return restored

    @cached_property
    def _variants(self) -> defaultdict[_Letter, list[bytes]]:
        """Some codes of each letter, from all of the font, so that every page finds the same middle."""
        variants, texts = defaultdict[_Letter, list[bytes]](list), self._texts or {}
        for cid, width in sorted((self._widths or {}).items()):
            variants[width, texts.get(cid, b"")].append(cid.to_bytes(2))
        for (_, text), all_codes in variants.items():
            if text:  # glyphs without text may be many letters that only share a width
                all_codes[:] = all_codes[:: len(all_codes) // _SAMPLED_VARIANTS + 1]
        return variants

    def _read(self, code: int, probed: Probed) -> SourceGlyph:
        width, upright = self._metrics(code, probed)
        named = self._names.get(code, probed.text)
        if self._composite and self._collection in ("Identity", "UCS"):
            named = chr(code)  # it has no meaning, and text extractors give the code itself
        elif not named and not len(probed.outline.points) and (code == 32 or self._composite):
            named = " "  # PDFium gives no text for a glyph without ink
        text = named.encode("utf-16-be", "ignore")
        if self._texts is not None:
            text = self._texts.get(code, b"" if self._composite else text)
        outline, families = probed.outline, None
        if not (self.embedded and probed.embedded):
            outline, families = self._stand_in(code, probed, named, width)
        glyph = find_glyph_carriers(outline, width)
        record = GlyphRecord(width, code, upright, text, glyph.outline, glyph.edges)
        return SourceGlyph(glyph, record, record.pack(), families, outline)

    def _metrics(self, code: int, probed: Probed) -> tuple[float, tuple[float, ...] | None]:
        if self._widths is None or not self._composite:
            return probed.width if self._widths is None else self._widths[code], None
        cid = code if self._labels is None else self._labelled.get(round(probed.width), -1)
        width = self._widths.get(cid, self._default_width)
        upright = self._heights.get(cid, (self._upright[1], width / 2, self._upright[0]))
        return width, upright if self.vertical else None

    def _stand_in(
        self, code: int, probed: Probed, named: str, width: float
    ) -> tuple[Outline, frozenset[str]]:
        if not self._composite and _IN_PDFIUM.fullmatch(self.name):
            return probed.outline, frozenset([f"PDFium's {self.name}"])
        flags, known = int(self.metrics.get("/Flags", 0)), not _PICTOGRAPHS.search(self.name)
        if self._collection in ("Identity", "UCS"):
            named = (self._texts or {}).get(code, b"").decode("utf-16-be", "ignore")
            known = known and bool(named)
        elif not self._composite and flags & _SYMBOLIC and not _STANDARD.fullmatch(self.name):
            known = known and "/Encoding" in self._font
        if named.isspace() or (known and not self._composite and not named.isprintable()):
            named, known = "", True
        if not known:
            raise Unfit(f"in a font that is not embedded ({self.name}): embed the fonts and export it again")
        style = Style(self.name, flags, self.metrics.get("/FontWeight", 400), self._collection, self.vertical)
        outline, families = stand_in_glyph(style, named, width)
        return outline, frozenset(families)


def _middle(outline: Outline, others: list[Outline]) -> Outline:
    """Return the shape half-way between the extremes of those outlines that are variants of this one."""
    alike = [each.points for each in others if np.array_equal(each.kinds, outline.kinds)]
    near = [each for each in alike if np.abs(each - outline.points).max(initial=0) <= _VARIANT_REACH]
    return replace(outline, points=(np.min(near, axis=0) + np.max(near, axis=0)) // 2) if near else outline


class SourceFonts:
    """The fonts of one open source. Each is read when a page first uses it."""

    def __init__(self, pdf: pikepdf.Pdf) -> None:
        self._pdf, self._known = pdf, dict[str, SourceFont]()

    def get(self, font: Object) -> SourceFont:
        """Return a font. Raises Unfit."""
        if (key := identity_of(font)) not in self._known:
            if len(self._known) >= _KEPT_FONTS:
                del self._known[next(iter(self._known))]
            try:
                self._known[key] = SourceFont(self._pdf, font)
            except _UNREADABLE:
                raise Unfit("in a font that cannot be read") from None
        return self._known[key]
