"""Typeset pages of text, for tests, benchmarks and the demo."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from coremark_core.arrays import Grey
from coremark_core.simulation.wording import paragraphs

A4_INCHES = (8.27, 11.69)
_GUTTER_EMS = 2.0  # between columns
_RIGHT_TO_LEFT = range(0x0590, 0x0900)  # Hebrew, Arabic and their neighbours
_UNSPACED = range(0x3000, 0xA000)  # Chinese and Japanese, whose lines may break after any character


def typeset(
    seed: int = 0,
    *,
    inches: tuple[float, float] = A4_INCHES,
    dpi: float = 300,
    points: float = 12,
    margin: float | None = None,
    columns: int = 1,
    leading: float = 1.3,
    bilevel: bool = False,
    font: ImageFont.FreeTypeFont | None = None,
    text: Iterable[str] | None = None,
) -> Grey:
    """Return a page of black text on white, filled until the page or the text ends.

    `inches` is (width, height), and `margin` is in inches (by default an eighth of the shorter side).
    `leading` is the line pitch in ems. `font`, of any size, replaces Pillow's built-in one, and the
    paragraphs of `text` replace the wording that `seed` chooses. A bilevel page holds only 0 and 255.
    """
    em = points / 72 * dpi
    face = font.font_variant(size=em) if font else _built_in_font(em)
    width, height = (round(side * dpi) for side in inches)
    inset = (min(inches) / 8 if margin is None else margin) * dpi
    measure = (width - 2 * inset - (columns - 1) * _GUTTER_EMS * em) / columns
    page = Image.new("L", (width, height), 255)
    draw = ImageDraw.Draw(page)
    column, y = 0, inset
    for line in _lines(paragraphs(seed) if text is None else text, face, measure):
        if y + leading * em > height - inset:
            column, y = column + 1, inset
            if column == columns:
                break
        if not line:
            y += leading * em / 2
            continue
        x = inset + column * (measure + _GUTTER_EMS * em)
        if ord(line[0]) in _RIGHT_TO_LEFT:
            x += measure - face.getlength(line)
        draw.text((round(x), round(y + em)), line, font=face, fill=0, anchor="ls")
        y += leading * em
    return np.array(page.point(lambda level: 255 * (level >= 128)) if bilevel else page)


def _built_in_font(pixels: float) -> ImageFont.FreeTypeFont:
    font = ImageFont.load_default(pixels)
    if not isinstance(font, ImageFont.FreeTypeFont):
        raise RuntimeError("this Pillow was built without FreeType: install its wheel from PyPI")
    return font


def _lines(text: Iterable[str], face: ImageFont.FreeTypeFont, measure: float) -> Iterator[str]:
    """Yield the wrapped lines of each paragraph, and an empty one after it."""
    width_of = cache(face.getlength)
    for paragraph in text:
        line, used = "", 0.0
        for word in _words(paragraph):
            if line and used + width_of(word.rstrip()) > measure:
                yield line.rstrip()
                line, used = "", 0.0
            line, used = line + word, used + width_of(word)
        yield line.rstrip()
        yield ""


def _words(paragraph: str) -> Iterator[str]:
    """Yield the pieces between which a line may break, each with the space that follows it."""
    for word in paragraph.split():
        if ord(word[0]) in _UNSPACED:
            yield from word
        else:
            yield word + " "
