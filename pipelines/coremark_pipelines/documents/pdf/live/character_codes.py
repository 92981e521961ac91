"""A font's character codes: how a string is cut into them, how wide each is, and what text it stands for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from fontTools import agl
from fontTools.encodings.MacRoman import MacRoman
from fontTools.encodings.StandardEncoding import StandardEncoding
from pikepdf import Array, Dictionary, Name, Object, Stream

ONE_BYTE, TWO_BYTES = rb".", rb".."
# The code spaces of Adobe's predefined CMaps, by a part of their names. The first that matches is taken, and
# all others have two bytes. The tests compare this with the CMaps' own `codespacerange`.
_PREDEFINED = {
    "UTF16": rb"[\xd8-\xdb]...|..",
    "UTF32": rb"....",
    "UTF8": rb"[\xc0-\xff][\x80-\xbf]+|.",
    "UCS2": TWO_BYTES,
    "RKSJ": rb"[\x81-\x9f\xe0-\xfc].|.",
    "GBK2K": rb"[\x81-\xfe][0-9]..|[\x81-\xfe].|.",
    "GBT?pc|B5pc": rb"[\xa1-\xfc].|.",
    "KSCpc": rb"[\xa1-\xfd].|.",
    "Hojo-EUC": rb"...",
    "CNS-EUC": rb"\x8e...|[\xa1-\xfe].|.",
    "EUC|B5|UHC|GBK|Johab": rb"[\x81-\xfe].|.",
    "Hankaku|Hiragana|Katakana|Roman|WP-Symbol": ONE_BYTE,
}
_HEX = rb"<([0-9A-Fa-f\s]*)>"
_PAIR = re.compile(rb"%s\s*%s" % (_HEX, _HEX))
_RANGE = re.compile(rb"%s\s*%s\s*(?:%s|\[([^\]]*)\])" % (_HEX, _HEX, _HEX))
_CODES = 1 << 16
_MOST_MAPPED = 16 * _CODES  # entries of one map, counted with those that later ones replace
_LIGATURES = re.compile("[\ufb00-\ufb4f]")
_NUMBERED = re.compile(r"[A-Za-z]{0,2}(\d{1,4})[^A-Za-z0-9]*")


def descendant(font: Object) -> Object:
    """Return the CID font of a composite font."""
    fonts = font.DescendantFonts
    return fonts[0] if isinstance(fonts, Array) else fonts


def code_pattern(encoding: Object | None) -> bytes:
    """Return a regular expression for one code of a composite font with this CMap."""
    if not isinstance(encoding, Stream):
        return next((code for name, code in _PREDEFINED.items() if re.search(name, str(encoding))), TWO_BYTES)
    data = encoding.read_bytes()
    spaces = [pair for block in _blocks(data, b"codespacerange") for pair in _PAIR.findall(block)]
    used = re.search(rb"(/\S+)\s+usecmap", data)
    parent = Name(used[1].decode("latin-1")) if used else encoding.get("/UseCMap")
    if isinstance(parent, Stream) and "/UseCMap" in parent:
        raise ValueError("a CMap has more than one ancestor")
    ranges = (zip(_bytes(low), _bytes(high), strict=True) for low, high in spaces)
    own = [b"".join(rb"[\x%02x-\x%02x]" % (min(p), max(p)) for p in each) for each in ranges]
    # A CMap adds its code space to that of the one that it uses.
    return b"|".join(filter(None, own + [code_pattern(parent)] * (parent is not None or not own)))


def simple_widths(font: Object, missing: float) -> dict[int, float] | None:
    """Return the width of each code of a simple font, or None if it is a standard font that gives none."""
    widths = font.get("/Widths")
    if not isinstance(widths, Array):
        return None
    given = enumerate(widths.as_list(), int(font.get("/FirstChar", 0)))
    return dict.fromkeys(range(256), missing) | {code: float(width or 0) for code, width in given}


def cid_metrics(table: Object | None, size: int) -> dict[int, tuple[float, ...]]:
    """Return the `size` numbers that a /W or /W2 array gives each CID."""
    items: list[Any] = list(table.as_list()) if isinstance(table, Array) else []
    metrics: dict[int, tuple[float, ...]] = {}
    at = work = 0
    while at + 1 < len(items) and work < _MOST_MAPPED:
        first, second = int(items[at]), items[at + 1]
        if isinstance(second, Array):
            numbers = [float(each) for each in second.as_list()]
            rows, at = [tuple(numbers[n : n + size]) for n in range(0, len(numbers) - size + 1, size)], at + 2
        else:
            row = tuple(float(each) for each in items[at + 2 : at + 2 + size])
            rows, at = [row] * min(int(second) - first + 1, _CODES) * (len(row) == size), at + 2 + size
        metrics.update(enumerate(rows, first))
        work += len(rows)
    return metrics


def read_to_unicode(font: Object) -> dict[int, bytes] | None:
    """Return each code's text as UTF-16, or None if the font has no ToUnicode map."""
    stream = font.get("/ToUnicode")
    if not isinstance(stream, Stream):
        return None
    texts, work = dict[int, bytes](), 0
    for kind, block in re.findall(rb"beginbf(char|range)(.*?)endbf", stream.read_bytes(), re.DOTALL):
        if kind == b"char":
            texts |= {int.from_bytes(_bytes(code)): _utf16(text) for code, text in _PAIR.findall(block)}
            continue
        for low, high, first, listed in _RANGE.findall(block):
            codes = range(int.from_bytes(_bytes(low)), int.from_bytes(_bytes(high)) + 1)[:_CODES]
            if (work := work + len(codes)) > _MOST_MAPPED:
                raise ValueError("a font's ToUnicode map is too large")
            each = map(_utf16, re.findall(_HEX, listed)) if listed else _counted(_utf16(first))
            texts.update(zip(codes, each, strict=False))
    return texts


def named_texts(font: Object, *, has_own_encoding: bool) -> dict[int, str]:
    """Return the text of those codes of a simple font whose glyphs its dictionary names, as Poppler reads it.

    With `has_own_encoding`, the other codes are named in the font's program.
    """
    encoding = font.get("/Encoding")
    entries: dict[str, Any] = dict(encoding.items()) if isinstance(encoding, Dictionary) else {}
    base = entries.get("/BaseEncoding") if entries else encoding
    if base == Name.MacRomanEncoding:
        texts = {code: _text(name) for code, name in enumerate(MacRoman) if code >= 32} | {0xCA: " "}
    elif base == Name.WinAnsiEncoding or font.get("/Subtype") == Name.TrueType:
        texts = {code: bytes([code]).decode("cp1252", "ignore") or "•" for code in range(32, 256)}
        texts |= {0x7F: "•", 0xA0: " ", 0xAD: "-"}
    else:
        texts = {} if has_own_encoding else {n: _text(name) for n, name in enumerate(StandardEncoding)}
    names, code = dict[int, str](), 0
    for item in entries["/Differences"] if isinstance(entries.get("/Differences"), Array) else ():
        if isinstance(item, Name):
            names[code] = item.unparse().decode("latin-1")[1:]
        code = item if isinstance(item, int) else code + 1
    numbered = all(_NUMBERED.fullmatch(name) for name in names.values())
    for code, name in names.items():
        number = _NUMBERED.fullmatch(name) if numbered else None
        unknown = "" if name == ".notdef" else chr(int(number[1]) if number else code & 0xFF)
        texts[code] = _text(name) or unknown
    return texts


def _text(name: str) -> str:
    text: str = agl.toUnicode(name)
    by_number = name.startswith("u")
    return text if by_number else _LIGATURES.sub(lambda each: unicodedata.normalize("NFKC", each[0]), text)


def _blocks(data: bytes, kind: bytes) -> list[bytes]:
    return re.findall(rb"begin%s(.*?)end%s" % (kind, kind), data, re.DOTALL)


def _bytes(digits: bytes) -> bytes:
    digits = b"".join(digits.split())
    return bytes.fromhex(digits.zfill(len(digits) + len(digits) % 2).decode())


def _utf16(digits: bytes) -> bytes:
    text = _bytes(digits)
    return b"\0" * (len(text) % 2) + text


def _counted(first: bytes) -> Iterator[bytes]:
    for last in range(int.from_bytes(first[-2:]), _CODES):
        yield first[:-2] + last.to_bytes(2)
