"""Glyphs for fonts that a PDF names but does not embed.

They come only from families whose licences allow embedding and changing them: the SIL Open Font License
for Liberation 2, Carlito, Caladea and Noto, and the Bitstream Vera licence for DejaVu.
"""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from fontTools import unicodedata
from fontTools.pens.basePen import BasePen
from fontTools.ttLib import TTFont

from coremark_core.outlines.outline import EM, Outline, Segment
from coremark_pipelines.documents.model import Unfit

FOLDERS = (
    *("/usr/share/fonts", "/usr/local/share/fonts", "~/.local/share/fonts", "~/.fonts"),
    *("/Library/Fonts", "~/Library/Fonts", "C:/Windows/Fonts", "~/AppData/Local/Microsoft/Windows/Fonts"),
)
_MOST_STRETCH = 1.15  # a glyph that is still too narrow for its width is centred in it
_FIXED_PITCH, _SERIF, _ITALIC, _FORCE_BOLD = 1, 2, 1 << 6, 1 << 18  # in a font descriptor's flags
_SERIF_NAMES = (
    "times|roman|(?<!sans)serif|georgia|garamond|book|palatino|cambria|century|min|song|sun|batang|myeong"
)
_SANS_NAMES = "arial|helvetica|sans|gothic|kakugo|hei|dotum|gulim|verdana|tahoma"
_EAST_ASIAN = {"Hani", "Hira", "Kana", "Hang", "Bopo"}
_WESTERN = {"Latn", "Grek", "Cyrl"}
SHARED_SCRIPTS = {"Zyyy", "Zinh", "Zzzz"}  # punctuation, symbols and accents
# In other scripts a letter's form depends on its neighbours, and the text does not say which was drawn.
_UNSHAPED = {"Hebr", "Armn", "Geor", "Thai", "Laoo", "Ethi"}
_ARABIC_FORMS = re.compile("[\ufb50-\ufdff\ufe70-\ufeff\u0660-\u0669\u06f0-\u06f9]")
_COLLECTIONS = {"Japan1": 0, "Korea1": 1, "KR": 1, "GB1": 2, "CNS1": 3}  # the face in Noto's CJK files
_LOCK = threading.Lock()  # fontTools reads a font's tables as they are needed


class _Face(NamedTuple):
    file: str
    package: str  # as Debian and Ubuntu name it
    number: int = -1  # in a collection of fonts


@dataclass(frozen=True)
class Style:
    """What a PDF says of a font that it does not embed."""

    name: str
    flags: int
    weight: float
    collection: str  # the character collection of a CID font, such as Japan1
    vertical: bool

    def faces(self, character: str) -> Iterator[_Face]:
        """Yield the stand-ins that may have a character, the best first."""
        name, script = self.name.lower(), unicodedata.script(character)
        bold = re.search("bold|black|heavy|demi", name) or self.flags & _FORCE_BOLD or self.weight >= 600
        italic = re.search("italic|oblique", name) or self.flags & _ITALIC
        serif = not re.search(_SANS_NAMES, name) and (re.search(_SERIF_NAMES, name) or self.flags & _SERIF)
        kind, weight = "Serif" if serif else "Sans", "Bold" if bold else "Regular"
        style = "Bold" * bool(bold) + "Italic" * bool(italic) or "Regular"
        number = _COLLECTIONS.get(self.collection, 2)
        east_asian = _Face(f"Noto{kind}CJK-{weight}.ttc", "fonts-noto-cjk", number)
        if script in _EAST_ASIAN or (self.collection in _COLLECTIONS and not character.isascii()):
            yield east_asian
        if script in _UNSHAPED or _ARABIC_FORMS.match(character):
            yield _Face(f"NotoSans{unicodedata.script_name(script)}-{weight}.ttf", "fonts-noto-core")
        if script in _WESTERN | SHARED_SCRIPTS:
            if "calibri" in name:
                yield _Face(f"Carlito-{style}.ttf", "fonts-crosextra-carlito")
            if "cambria" in name:
                yield _Face(f"Caladea-{style}.ttf", "fonts-crosextra-caladea")
            fixed = re.search("courier|mono(?!type)|consol", name) or self.flags & _FIXED_PITCH
            yield _Face(f"Liberation{'Mono' if fixed else kind}-{style}.ttf", "fonts-liberation2")
            if not character.isascii():
                yield _Face("DejaVuSans.ttf", "fonts-dejavu-core")
                yield east_asian


def stand_in_glyph(style: Style, text: str, width: float) -> tuple[Outline, set[str]]:
    """Return an outline of `text` that fits a width, and the families that it comes from. Raises Unfit."""
    pen, families = GlyphPen(), set()
    with _LOCK:
        for character in text:
            font, name = _find(style, character)
            glyphs = pen.glyphSet = font.getGlyphSet()
            pen.scale = EM / font["head"].unitsPerEm
            glyphs[name].draw(pen)
            pen.advance += glyphs[name].width * pen.scale
            families.add(font["name"].getBestFamilyName())
    stretch = min(width / pen.advance, _MOST_STRETCH) if pen.advance and width > 0 else 1.0
    margin = max(width - stretch * pen.advance, 0) / 2 if pen.advance else 0.0
    fitted = ([[(x * stretch + margin, y) for x, y in each] for each in contour] for contour in pen.contours)
    return Outline.of(fitted), families


def font_file(character: str) -> tuple[Path, int]:
    """Return a sans-serif font that has a character, and its place in its file. Raises Unfit."""
    name = re.sub("[ _]", "", unicodedata.script_name(unicodedata.script(character))).replace("Nko", "NKo")
    others = (
        f"NotoSans{each}-Regular.ttf" for each in (name, "", "Arabic", "Devanagari", "Symbols", "Symbols2")
    )
    faces = [
        *Style("sans", 0, 400, "", False).faces(character),
        *(_Face(each, "fonts-noto-core") for each in others),
    ]
    with _LOCK:
        for face in faces:
            path = _installed(FOLDERS).get(face.file)
            if path and ord(character) in _font(path, face.number).getBestCmap():
                return path, face.number
    raise Unfit("" if faces[0].file in _installed(FOLDERS) else f": install the package {faces[0].package}")


def _find(style: Style, character: str) -> tuple[Any, str]:
    missing = []
    for face in style.faces(character):
        if (path := _installed(FOLDERS).get(face.file)) is None:
            missing.append(face.package)
        elif name := _font(path, face.number).getBestCmap().get(ord(character)):
            forms = _vertical_forms(path, face.number) if style.vertical else {}
            return _font(path, face.number), forms.get(name, name)
    fix = (
        f"install the package {missing[0]} on every worker"
        if missing
        else "embed the fonts and export it again"
    )
    raise Unfit(f"in a font that is not embedded ({style.name}): {fix}")


@cache
def _installed(folders: tuple[str, ...]) -> dict[str, Path]:
    files = (
        Path(folder, name)
        for root in folders
        for folder, _, names in sorted(os.walk(os.path.expanduser(root)))
        for name in names
    )
    # Liberation's first version has the same file names, and another licence.
    return {file.name: file for file in files if not file.name.startswith("Liberation") or _is_open(file)}


def _is_open(file: Path) -> bool:
    with TTFont(file, lazy=True) as font:
        return "Open Font License" in (font["name"].getDebugName(13) or "")


@cache
def _font(path: Path, number: int) -> Any:
    return TTFont(path, fontNumber=number)


@cache
def _vertical_forms(path: Path, number: int) -> dict[str, str]:
    font, forms = _font(path, number), dict[str, str]()
    table: Any = font["GSUB"].table if "GSUB" in font else None
    for record in table.FeatureList.FeatureRecord if table else ():
        for index in record.Feature.LookupListIndex if record.FeatureTag == "vert" else ():
            for part in table.LookupList.Lookup[index].SubTable:
                forms = getattr(getattr(part, "ExtSubTable", part), "mapping", {}) | forms
    return forms


class GlyphPen(BasePen):  # type: ignore[misc]
    """Collects the contours of glyphs that are set one after the other."""

    def __init__(self) -> None:
        super().__init__()
        self.contours: list[list[Segment]] = []
        self.advance, self.scale = 0.0, 1.0

    def _moveTo(self, point: tuple[float, float]) -> None:
        self.contours.append([])
        self._lineTo(point)

    def _lineTo(self, *points: tuple[float, float]) -> None:
        self.contours[-1].append([(self.advance + x * self.scale, y * self.scale) for x, y in points])

    _curveToOne = _lineTo
