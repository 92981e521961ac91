"""A4 pages at 600 dpi, in free stand-ins for the paper's fonts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from PIL import ImageFont, features

from benchmarks.paper.wording import paragraphs
from coremark_core.arrays import Grey
from coremark_core.simulation import A4_INCHES, typeset

DPI = 600
MARGIN = 1.0  # inches
STRIP_MARGIN = 0.3  # inches of paper that a strip keeps round its text
A4_PIXELS = round(A4_INCHES[0] * DPI) * round(A4_INCHES[1] * DPI)
PACKAGES = (
    "fonts-crosextra-carlito fonts-liberation2 fonts-open-sans fonts-dejavu-core fonts-noto-cjk "
    "fonts-noto-core fonts-arphic-gbsn00lp fonts-wqy-zenhei fonts-wqy-microhei libfribidi0"
)


@dataclass(frozen=True)
class Face:
    """A language, and the font file (with the face's index in it) in which it is set."""

    language: str
    file: str
    index: int = 0


# By the name of the paper's column.
FACES = {
    "Calibri": Face("en", "Carlito-Regular.ttf"),
    "Arial": Face("en", "LiberationSans-Regular.ttf"),
    "Times": Face("en", "LiberationSerif-Regular.ttf"),
    "Segoe UI": Face("en", "OpenSans-Regular.ttf"),
    "Verdana": Face("en", "DejaVuSans.ttf"),
    "SimSun": Face("zh", "gbsn00lp.ttf"),
    "SimHei": Face("zh", "wqy-zenhei.ttc"),
    "DengXian": Face("zh", "NotoSansCJK-Regular.ttc", 2),
    "YaHei": Face("zh", "wqy-microhei.ttc"),
    "Arabic": Face("ar", "NotoNaskhArabic-Regular.ttf"),
    "French": Face("fr", "LiberationSerif-Regular.ttf"),
    "Japanese": Face("ja", "NotoSansCJK-Regular.ttc", 0),
    "Korean": Face("ko", "NotoSansCJK-Regular.ttc", 1),
    "Russian": Face("ru", "LiberationSans-Regular.ttf"),
    "Spanish": Face("es", "Carlito-Regular.ttf"),
}


@cache
def load_font(name: str) -> ImageFont.FreeTypeFont:
    """Find a font by its file name among the system's fonts."""
    face = FACES[name]
    advice = f"On Debian or Ubuntu: apt-get install {PACKAGES}"
    if face.language == "ar" and not features.check("raqm"):
        raise SystemExit(f"Pillow cannot join Arabic letters without FriBiDi. {advice}")
    try:
        return ImageFont.truetype(face.file, index=face.index)
    except OSError:
        raise SystemExit(f"The font {face.file} is not installed. {advice}") from None


def full_page(name: str, points: float, seed: int) -> Grey:
    """Return a bilevel A4 page."""
    return _typeset(name, points, seed, A4_INCHES, MARGIN)


@lru_cache(maxsize=4)
def strip(name: str, points: float, seed: int, lines: int) -> Grey:
    """Return the first lines of that page, without most of its margins: simulating blank paper is costly."""
    height = (lines + 0.01) * leading_of(name) * points / 72
    inches = (A4_INCHES[0] - 2 * (MARGIN - STRIP_MARGIN), height + 2 * STRIP_MARGIN)
    page = _typeset(name, points, seed, inches, STRIP_MARGIN)
    page.flags.writeable = False
    return np.asarray(page)


def _typeset(name: str, points: float, seed: int, inches: tuple[float, float], margin: float) -> Grey:
    return typeset(
        inches=inches,
        dpi=DPI,
        points=points,
        margin=margin,
        leading=leading_of(name),
        bilevel=True,
        font=load_font(name),
        text=paragraphs(FACES[name].language, seed),
    )


def leading_of(name: str) -> float:
    return 1.5 if FACES[name].language in {"zh", "ja", "ko", "ar"} else 1.25
