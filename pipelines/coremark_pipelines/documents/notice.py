"""Set a visible line of text in any script, and find room for it on a page.

The line only deters. It is added to each copy after the page has been analysed, and no scan reads it.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import uharfbuzz as hb
from fontTools.unicodedata import script
from PIL import ImageFont

from coremark_core.arrays import Grey
from coremark_core.cores.moves import Moves
from coremark_core.outlines.outline import EM, Outline, filled
from coremark_pipelines.documents.model import DocumentError, Unfit
from coremark_pipelines.documents.stand_ins import SHARED_SCRIPTS, GlyphPen, font_file

EMS_A_PAGE = 94  # along its longer side: 9 points on A4
HEIGHT, BASELINE = 1.75, 0.5  # ems: the strip that a line takes, and its baseline above the strip's bottom
_SMALLER = 0.7  # of the usual size, where that finds no room
_LEAST_EM = 8  # pixels
_CELLS = 8  # to an em, on the map of where a page has ink
_BUSY = 24  # grey levels within a few cells, from which they show something
_MARGIN = 0.15  # of a page's side
_FROM_EDGE = 2.5  # ems: nearer to the edge, a printer may cut the line off
_FINER = 3  # samples along the side of a pixel
_LEAST_CONTRAST = 64  # grey levels
_NEAR_INK = 16  # pixels around a page's darkest one, in which the shades between ink and paper are found

_Face = tuple[Path | None, int]  # a font's file and its place in it; None is the font that Pillow has


class Letter(NamedTuple):
    """One glyph of a line, in thousandths of an em."""

    outline: Outline
    x: float
    y: float
    advance: float
    text: str  # empty for all but the first glyph of a syllable


@dataclass(frozen=True)
class Lettering:
    """A line of text as glyphs, from left to right."""

    letters: tuple[Letter, ...]
    width: float  # ems


class Strip(NamedTuple):
    """The strip that a line takes, in the pixels of a page whose pixels are square."""

    left: float
    top: float
    em: float
    turned: bool  # it runs up the page
    ground: int  # the grey behind it


@lru_cache(maxsize=256)
def lettering(text: str) -> Lettering:
    """Shape a line of text. Raises DocumentError if no installed font has one of its letters."""
    text, letters, x = unicodedata.normalize("NFC", text), [], 0.0
    for start, stop, face, backwards in _runs(text):
        font, buffer = _font(face), hb.Buffer()
        buffer.add_codepoints([ord(each) for each in text], start, stop - start)
        buffer.direction = "rtl" if backwards else "ltr"
        buffer.guess_segment_properties()
        hb.shape(font, buffer, {"liga": False})
        starts = sorted({each.cluster for each in buffer.glyph_infos})
        texts = {first: text[first:last] for first, last in zip(starts, [*starts[1:], stop], strict=True)}
        scale = EM / font.face.upem
        for glyph, at in zip(buffer.glyph_infos, buffer.glyph_positions, strict=True):
            pen = GlyphPen()
            pen.scale = scale
            font.draw_glyph_with_pen(glyph.codepoint, pen)
            place = x + at.x_offset * scale, at.y_offset * scale, round(at.x_advance * scale)
            letters.append(Letter(Outline.of(pen.contours), *place, texts.pop(glyph.cluster, "")))
            x += letters[-1].advance
    return Lettering(tuple(letters), x / EM)


def _runs(text: str) -> list[tuple[int, int, _Face, bool]]:
    """Cut a line into runs of one font, script and direction, and put them in order from left to right."""
    levels, keys = _levels(text), list[tuple[int, str, _Face]]()
    for level, character in zip(levels, text, strict=True):
        own = script(character)
        joins = keys and keys[-1][0] == level and own in SHARED_SCRIPTS
        if joins and (_has(keys[-1][2], character) or unicodedata.category(character) in ("Cf", "Mn")):
            keys.append(keys[-1])
        else:
            keys.append((level, own, _face_of(character)))
    runs, start = [], 0
    for (level, _, face), run in groupby(keys):
        runs.append((start, start := start + len(list(run)), face, level))
    for least in (2, 1):
        groups = [(deep, list(run)) for deep, run in groupby(runs, lambda run: run[3] >= least)]  # noqa: B023
        runs = [each for deep, run in groups for each in (run[::-1] if deep else run)]
    return [(start, stop, face, level == 1) for start, stop, face, level in runs]


def _levels(text: str) -> list[int]:
    """Return each character's level by Unicode's bidirectional algorithm, for text without its controls."""
    classes = [unicodedata.bidirectional(each) for each in text]
    strong = {"L": "L", "R": "R", "AL": "R"}
    last = base = next((strong[each] for each in classes if each in strong), "L")
    kinds: list[str] = []
    for at, each in enumerate(classes):
        last = strong.get(each, last)
        within_number = each in ("CS", "ES") and set(classes[max(at - 1, 0) : at + 2 : 2]) <= {"EN", "AN"}
        if each in ("EN", "AN") or (within_number and 0 < at < len(text) - 1):
            kinds.append("L" if each != "AN" and last == "L" else "number")
        else:
            kinds.append(kinds[-1] if each == "NSM" and kinds else strong.get(each, ""))
    sides = ["R" if each == "number" else each for each in kinds]
    opened = []
    for at, character in enumerate(text):  # a pair of brackets goes one way
        if character in "([{":
            opened.append(at)
        elif character in ")]}" and opened and (inside := set(sides[(first := opened.pop()) : at]) - {""}):
            before = next(filter(None, reversed(sides[:first])), base)
            sides[first] = sides[at] = base if base in inside else before
    levels = []
    for at, side in enumerate(sides):
        before, after = (next(filter(None, each), base) for each in (reversed(sides[:at]), sides[at:]))
        side = side or (before if before == after else base)
        levels.append(2 if kinds[at] == "number" or (side, base) == ("L", "R") else int(side == "R"))
    return levels


def _face_of(character: str) -> _Face:
    try:
        return font_file(" " if unicodedata.category(character) == "Cf" else character)
    except Unfit as unfit:
        if _has((None, 0), character):
            return None, 0
        raise DocumentError(f"the notice cannot be printed: no font has {character!r}{unfit}") from None


def _has(face: _Face, character: str) -> bool:
    return bool(_font(face).get_nominal_glyph(ord(character)))


@cache
def _font(face: _Face) -> Any:
    path, number = face
    built_in: Any = None if path else ImageFont.load_default(10)
    blob = hb.Blob.from_file_path(str(path)) if path else hb.Blob(built_in.font_bytes)
    return hb.Font(hb.Face(blob, max(number, 0)))


class Room:
    """Where a page shows nothing."""

    def __init__(self, page: Grey, pixel_aspect: float = 1.0) -> None:
        height, width = len(page) * pixel_aspect, page.shape[1]
        self._em = max(max(height, width) / EMS_A_PAGE, _LEAST_EM / _SMALLER)
        self._cell = self._em / _CELLS
        size = max(round(width / self._cell), 1), max(round(height / self._cell), 1)
        self._small = cv2.resize(page, size, interpolation=cv2.INTER_AREA)
        busy = cv2.morphologyEx(self._small, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > _BUSY
        self._busy = cv2.integral(busy.view(np.uint8))

    def place(self, line: Lettering, *, anywhere: bool) -> Strip | None:
        """Return the best empty strip: at the foot, the head or a side, and else perhaps `anywhere`."""
        for turned, share, margin in self._choices(anywhere):
            busy = self._busy.T if turned else self._busy
            em = _CELLS * min(share, 0.94 * (busy.shape[1] - 1) / _CELLS / (line.width + 1))
            down, across = round(HEIGHT * em), round((line.width + 1) * em)
            if em * self._cell < _LEAST_EM * _SMALLER or down >= len(busy):
                continue
            ink = (
                busy[down:, across:] - busy[:-down, across:] - busy[down:, :-across] + busy[:-down, :-across]
            )
            rows, edge = np.arange(len(ink), dtype=np.float32), _FROM_EDGE * _CELLS
            cost = np.minimum(abs(rows[::-1] - edge), abs(rows - edge) + len(ink))  # the foot comes first
            cost[np.minimum(rows, rows[::-1]) + down > margin * len(busy) + _CELLS * HEIGHT] = np.inf
            off_centre = abs(np.arange(ink.shape[1], dtype=np.float32) - ink.shape[1] / 2) / 10
            costs = np.where(ink == 0, cost[:, None] + off_centre, np.inf)
            row, column = divmod(int(costs.argmin()), ink.shape[1])
            if np.isfinite(costs[row, column]):
                ground = (self._small.T if turned else self._small)[
                    row : row + down, column : column + across
                ]
                left, top = (row, column + em / 2) if turned else (column + em / 2, row)
                return Strip(left * self._cell, top * self._cell, em * self._cell, turned, int(ground.mean()))
        return None

    @staticmethod
    def _choices(anywhere: bool) -> Iterator[tuple[bool, float, float]]:
        for turned, margin in [(False, _MARGIN), (True, _MARGIN)] + [(False, 1.0)] * anywhere:
            yield from ((turned, share, margin) for share in (1.0, _SMALLER))


class NoticePrinter:
    """Prints notices on a picture, in colours that it already has, so that they suit any kind of pixels."""

    def __init__(self, page: Grey, pixel_aspect: float) -> None:
        self._page, self._aspect, self._room = page, pixel_aspect, Room(page, pixel_aspect)
        self._darkest, self._lightest = cv2.minMaxLoc(page)[2:]

    def moves(self, text: str) -> Moves | None:
        """Return the moves that print a line, or None if the page has no room or no ink for it."""
        line = lettering(text)
        if (place := self._room.place(line, anywhere=True)) is None:
            return None
        ink_x, ink_y = self._darkest if place.ground > 127 else self._lightest
        ink = int(self._page[ink_y, ink_x])
        if abs(ink - place.ground) < _LEAST_CONTRAST:
            return None
        along, across = (self._aspect, 1.0) if place.turned else (1.0, self._aspect)
        cover = _covered(line, place.em / along, place.em / across)
        cover = np.rot90(cover) if place.turned else cover
        y, x = np.nonzero(cover)
        levels = place.ground + (ink - place.ground) * (cover[y, x] / 255)
        top, left = max(ink_y - _NEAR_INK, 0), max(ink_x - _NEAR_INK, 0)
        near = self._page[top : ink_y + _NEAR_INK, left : ink_x + _NEAR_INK]
        shades, first = np.unique(near, return_index=True)
        errors = np.abs(levels[:, None] - shades)
        from_y, from_x = np.divmod(first[errors.argmin(axis=1)], near.shape[1])
        y, x = y + round(place.top / self._aspect), x + round(place.left)
        kept = (
            (errors.min(axis=1) < np.abs(levels - place.ground))
            & (y < len(self._page))
            & (x < self._page.shape[1])
        )
        sources = (from_y + top).astype(np.float32), (from_x + left).astype(np.float32)
        return Moves(y.astype(np.int32), x.astype(np.int32), *sources).take(kept)


def _covered(line: Lettering, em_across: float, em_down: float) -> Grey:
    """Return how much of each pixel of its strip a line covers, from 0 to 255."""
    width, height = int(line.width * em_across) + 1, int(HEIGHT * em_down)
    scale = np.array([em_across, -em_down]) * _FINER / EM
    drawn = [each.outline.flattened() + np.array([each.x, each.y]) for each in line.letters]
    chains = np.concatenate(drawn) * scale + (0, (HEIGHT - BASELINE) * em_down * _FINER)
    chains = np.clip(chains, 0, (width * _FINER - 1, height * _FINER - 1))
    fine = filled(chains, (height * _FINER, width * _FINER)).astype(np.uint8) * 255
    return np.asarray(cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA))
