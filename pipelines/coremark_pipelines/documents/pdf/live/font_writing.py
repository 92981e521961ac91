"""Write variants of glyphs as a CID-keyed CFF font. It has no hints, since they would undo the edits."""

from __future__ import annotations

import hashlib
import io
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import pikepdf
from fontTools.misc.psCharStrings import encodeIntT2
from pikepdf import Array, Dictionary, Name, Object, String

from coremark_core.arrays import Ints
from coremark_core.outlines.glyph import STILL, moved
from coremark_core.outlines.outline import CURVE, LINE, MOVE, Outline

_HEAD = struct.Struct("<dI?3dII")
_OPERATORS = {MOVE: b"\x15", LINE: b"\x05", CURVE: b"\x08"}  # rmoveto, rlineto, rrcurveto
_END_CHARACTER = b"\x0e"
_FIRST_STRING = 391  # the number of a font program's first string of its own
_STACK = 42  # operands that one operator may take here; the format allows 48
_SYMBOLIC, _NONSYMBOLIC = 4, 32  # in a font descriptor's flags
_SPACE_CID = 32  # stays blank, because some readers add word spacing after any code of this value
_MAP_BLOCK = 100  # entries; the most that a CMap allows
# CoreMark's own fonts are recognised by these very bytes, so they must never change.
_MAP_START = """/CIDInit /ProcSet findresource begin 12 dict begin begincmap
/CIDSystemInfo << /Registry (Adobe) /Ordering (UCS) /Supplement 0 >> def
/CMapName /Adobe-Identity-UCS def /CMapType 2 def
1 begincodespacerange <0000> <FFFF> endcodespacerange"""
_LISTED = 2_000  # CIDs in one array; PDF/A-1 allows it 8,191 numbers
_DEFAULT_METRICS = {"/ItalicAngle": 0, "/Ascent": 950, "/Descent": -350, "/CapHeight": 700, "/StemV": 80}


@dataclass(frozen=True)
class GlyphRecord:
    """All that is needed to write any variant of one glyph."""

    width: float
    code: int  # in the source's font
    upright: tuple[float, ...] | None  # in vertical writing: its advance, and the x and y of its origin
    text: bytes  # UTF-16
    outline: Outline
    edges: Ints  # see `Glyph.edges`

    def pack(self) -> bytes:
        """Return the record as bytes."""
        kinds, vertical = self.outline.kinds, (self.upright is not None, *(self.upright or (0, 0, 0)))
        head = _HEAD.pack(self.width, self.code, *vertical, len(self.text), len(kinds))
        points = np.column_stack([self.outline.points, self.edges]).astype("<i2")
        return head + self.text + kinds.tobytes() + points.tobytes()

    @classmethod
    def unpack(cls, packed: bytes) -> GlyphRecord:
        """Undo `pack`."""
        width, code, vertical, *upright, text_bytes, segments = _HEAD.unpack_from(packed)
        rest = io.BytesIO(packed[_HEAD.size :])
        text, kinds = rest.read(text_bytes), np.frombuffer(rest.read(segments), np.uint8)
        points = np.frombuffer(rest.read(), "<i2").reshape(-1, 4)
        return cls(
            width,
            code,
            tuple(upright) if vertical else None,
            text,
            Outline(kinds, points[:, :2]),
            points[:, 2:],
        )


class Variant(NamedTuple):
    """A glyph of a new font. In sorted order, variants of one glyph are neighbours, and so deflate well."""

    width: float
    code: int
    text: bytes
    program: bytes  # a Type 2 charstring
    upright: tuple[float, ...]
    box: tuple[int, ...]


_BLANK = Variant(0, 0, b"", _END_CHARACTER, (), (0, 0, 0, 0))
_number = lru_cache(maxsize=4096)(encodeIntT2)


@lru_cache(maxsize=4096)
def _prepared(packed: bytes) -> tuple[GlyphRecord, Ints, list[tuple[int, bytes]]]:
    """Return a glyph, the points that its charstring needs, and each operator after how many numbers."""
    record = GlyphRecord.unpack(packed)
    kinds = record.outline.kinds
    closing = (kinds == LINE) & (np.append(kinds[1:], MOVE) == MOVE)  # the format draws these by itself
    operators, count = [], 0
    for kind, run in groupby(kinds[~closing].tolist()):
        stop = count + 2 * max(kind, 1) * len(list(run))
        operators += [(end, _OPERATORS[kind]) for end in (*range(count + _STACK, stop, _STACK), stop)]
        count = stop
    return record, np.repeat(~closing, np.maximum(kinds, 1)), operators[::-1]


@lru_cache(maxsize=1 << 15)
def variant_of(packed: bytes, displacements: bytes) -> Variant:
    """Return the variant of a packed glyph whose edges move by these signed bytes. Recipients share most."""
    record, needed, operators = _prepared(packed)
    outline = moved(record.outline, record.edges, np.frombuffer(displacements, np.int8, STILL))
    steps = outline.points[needed].astype(np.int32)
    steps[1:] -= steps[:-1].copy()
    words = list(map(_number, steps.ravel().tolist()))
    for place, operator in operators:
        words.insert(place, operator)
    program = b"".join([_number(max(min(round(record.width), 32767), -32768)), *words, _END_CHARACTER])
    return Variant(record.width, record.code, record.text, program, record.upright or (), outline.box)


def write_font(
    pdf: pikepdf.Pdf, font: Object, name: str, metrics: Mapping[str, float], variants: Sequence[Variant]
) -> Ints:
    """Fill an empty dictionary with a composite font of these variants. Return the CID of each."""
    order = sorted(range(len(variants)), key=variants.__getitem__)
    glyphs = [_BLANK, *(variants[index] for index in order)]
    cids = np.argsort(order) + 1
    if len(glyphs) > _SPACE_CID:
        glyphs.insert(_SPACE_CID, _BLANK)
        cids += cids >= _SPACE_CID
    boxes = np.array([glyph.box for glyph in glyphs])
    box = [*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist()]
    # Programs that merge PDFs take two fonts of one name for the same font.
    digest = hashlib.sha256(b"".join(glyph.program for glyph in glyphs)).digest()
    name = "".join(chr(ord("A") + each % 26) for each in digest[:6]) + "+" + name
    entries: dict[str, Any] = {key: _decimal(value) for key, value in {**_DEFAULT_METRICS, **metrics}.items()}
    entries["/Flags"] = int(metrics.get("/Flags", 0)) & ~_NONSYMBOLIC | _SYMBOLIC
    descriptor = Dictionary(entries)
    descriptor.Type, descriptor.FontName, descriptor.FontBBox = Name.FontDescriptor, Name("/" + name), box
    descriptor.FontFile3 = pdf.make_stream(_cff(name, glyphs, box), Subtype=Name.CIDFontType0C)
    descriptor.CIDSet = pdf.make_stream(
        np.packbits(np.ones(len(glyphs), bool)).tobytes()
    )  # PDF/A-1 asks for it
    inner = Dictionary(Type=Name.Font, Subtype=Name.CIDFontType0, BaseFont=descriptor.FontName)
    inner.CIDSystemInfo = Dictionary(Registry=String("Adobe"), Ordering=String("Identity"), Supplement=0)
    inner.FontDescriptor, inner.W = pdf.make_indirect(descriptor), _runs([each.width for each in glyphs])
    if vertical := any(glyph.upright for glyph in glyphs):
        inner.W2 = _listed([glyph.upright or (0, 0, 0) for glyph in glyphs])
    font.Type, font.Subtype, font.BaseFont = Name.Font, Name.Type0, descriptor.FontName
    font.Encoding = Name("/Identity-V" if vertical else "/Identity-H")
    font.DescendantFonts = [pdf.make_indirect(inner)]
    texts = [(cid.to_bytes(2), glyph.text) for cid, glyph in enumerate(glyphs) if glyph.text]
    font.ToUnicode = pdf.make_stream(to_unicode_map(texts))
    return np.asarray(cids)


def is_own_font(font: Object) -> bool:
    """Tell whether `write_font` made a font, in this release or an earlier one, for whichever key."""
    try:
        descriptor = font.DescendantFonts[0].FontDescriptor
        alike = "/CIDSet" in descriptor and descriptor.FontFile3.Subtype == Name.CIDFontType0C
        return bool(alike and font.ToUnicode.read_bytes().startswith(_MAP_START.encode()))
    except (AttributeError, LookupError, TypeError, ValueError, pikepdf.PdfError):
        return False


def to_unicode_map(texts: Sequence[tuple[bytes, bytes]]) -> bytes:
    """Return a CMap that gives each code its text in UTF-16."""
    lines = [_MAP_START]
    for start in range(0, len(texts), _MAP_BLOCK):
        block = texts[start : start + _MAP_BLOCK]
        lines += [f"{len(block)} beginbfchar", *(f"<{a.hex()}> <{b.hex()}>" for a, b in block), "endbfchar"]
    return "\n".join([*lines, "endcmap CMapName currentdict /CMap defineresource pop end end\n"]).encode()


def _decimal(value: float) -> Decimal | int:
    return int(value) if value == int(value) else Decimal(f"{value:.6f}".rstrip("0"))


def _runs(widths: list[float]) -> Array:
    """Return a /W array."""
    entries: list[Decimal | int] = []
    first = 0
    for width, run in groupby(widths):
        count = len(list(run))
        entries += [first, first + count - 1, _decimal(width)]
        first += count
    return Array(entries)


def _listed(metrics: list[tuple[float, ...]]) -> Array:
    """Return a /W2 array. Poppler misreads ranges in it, so each CID is listed."""
    entries: list[object] = []
    for first in range(0, len(metrics), _LISTED):
        entries += [first, [_decimal(each) for row in metrics[first : first + _LISTED] for each in row]]
    return Array(entries)


def _cff(name: str, glyphs: list[Variant], box: list[int]) -> bytes:
    """Return a font program (Adobe's Technical Note 5176). fontTools would take longer than all else."""

    def entry(operator: bytes, *operands: int) -> bytes:  # each number has five bytes, so sizes are known
        return b"".join(struct.pack(">Bi", 29, each) for each in operands) + operator

    def start(charset: int = 0, selector: int = 0, programs: int = 0, fonts: int = 0) -> bytes:
        top = [
            b"".join(map(_number, (_FIRST_STRING, _FIRST_STRING + 1, 0))) + b"\x0c\x1e",  # ROS, in short
            entry(b"\x05", *box),
            entry(b"\x0c\x22", len(glyphs)),  # CIDCount
            entry(b"\x0f", charset),
            entry(b"\x0c\x25", selector),  # FDSelect
            entry(b"\x11", programs),  # CharStrings
            entry(b"\x0c\x24", fonts),  # FDArray
        ]
        strings, no_subroutines = _index([b"Adobe", b"Identity", name.encode()]), bytes(2)
        return b"\1\0\4\4" + _index([name.encode()]) + _index([b"".join(top)]) + strings + no_subroutines

    charset = struct.pack(">BHH", 2, 1, max(len(glyphs) - 2, 0))  # each glyph's number is its CID
    selector = struct.pack(">BHHBH", 3, 1, 0, 0, len(glyphs))  # and all are in the first font
    programs, private = _index([glyph.program for glyph in glyphs]), entry(b"\x15", 0)  # nominalWidthX
    *offsets, private_at, fonts_at = accumulate(map(len, (start(), charset, selector, programs, private)))
    only = entry(b"\x0c\x26", _FIRST_STRING + 2) + entry(b"\x12", len(private), private_at)
    return b"".join([start(*[*offsets, fonts_at]), charset, selector, programs, private, _index([only])])


def _index(items: list[bytes]) -> bytes:
    offsets = np.cumsum([1, *map(len, items)]).astype(">u4")
    size = (int(offsets[-1]).bit_length() + 7) // 8
    table = offsets.view(np.uint8).reshape(-1, 4)[:, 4 - size :]
    return b"".join([struct.pack(">HB", len(items), size), table.tobytes(), *items])
