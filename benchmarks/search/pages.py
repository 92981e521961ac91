"""Pages for the search benchmark: a few that are marked and leaked, and a sample of others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from coremark_core.cores.carriers import Carriers
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.matching import PageRecord, describe_page
from coremark_core.simulation import A4_INCHES, Screen, capture, typeset
from coremark_core.simulation.wording import paragraphs

KEY, LEAKER = Key(bytes(32)), Recipient("recipient 0", 0)
DPI = 600
FULL_PAGES = {"screenshot": "A screenshot of a page", "messenger": "A chat app's photo of a curled print"}
FRAGMENTS = {3: "Three lines", 2: "Two lines", 1: "One line"}
FAX = "A standard fax, shown squashed"
NOT_OURS, NO_TEXT = "A page that is not ours", "A picture without text"
STRANGERS = 500_000  # seeds from here make pages that are in no catalog
POINTS = (10, 11, 12, 14)
DISTRACTOR_EM = 20  # pixels: about what is left of body text in a reference
X_HEIGHT = 0.54  # ems, in Pillow's built-in font
LEADING = 1.3  # ems, as `typeset` has it
FIRST_DISTRACTOR = 1_000_000  # seeds below it are left to the leaked pages
_NO_CARRIERS = Carriers(np.zeros(0, bool), *np.zeros((2, 0), int), *np.zeros((5, 0)))


@dataclass(frozen=True)
class Leak:
    """A catalogued page, and captures as PNG files, each with its kind."""

    page_id: str
    record: PageRecord
    captures: list[tuple[str, np.ndarray]]


def recipients(count: int) -> list[Recipient]:
    """Return the leaker, and others who were given the same pages."""
    return [Recipient(f"recipient {number}", number) for number in range(count)]


def leak(number: int) -> Leak:
    """Typeset, catalog, mark and capture an A4 page. A page that is not ours is captured beside it."""
    page, stranger = (
        typeset(seed, dpi=DPI, points=POINTS[number % len(POINTS)], bilevel=True)
        for seed in (number, STRANGERS + number)
    )
    analysis = analyze_page(page, bilevel=True)
    fields = {"page_id": analysis.page_id, "text_height": analysis.text_height}
    record = describe_page(page, analysis.carriers, bilevel=True, **fields)
    copy, rng = apply_moves(page, mark_moves(analysis, KEY, LEAKER)), np.random.default_rng(number)
    captures = [(kind, capture(copy, DPI, channel, number)) for channel, kind in FULL_PAGES.items()]
    captures += [
        (kind, Screen.random(rng).show(_lines(copy, count, rng), DPI)) for count, kind in FRAGMENTS.items()
    ]
    fax = cv2.resize(copy, None, fx=204 / DPI, fy=98 / DPI, interpolation=cv2.INTER_AREA)
    captures.append((FAX, np.where(fax > 160, 255, 0).astype(np.uint8)))
    captures += [(NOT_OURS, capture(stranger, DPI, "screenshot", number)), (NO_TEXT, _clouds(rng))]
    return Leak(analysis.page_id, record, [(kind, cv2.imencode(".png", grey)[1]) for kind, grey in captures])


def _lines(page: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Cut out so many full lines of one paragraph, with nothing of their neighbours."""
    ink = page < 128
    edges = np.flatnonzero(np.diff(ink.any(1), prepend=False, append=False)).reshape(-1, 2)
    widths = np.array([np.ptp(np.flatnonzero(ink[top:bottom].any(0))) for top, bottom in edges])
    full = (widths > 0.85 * widths.max()) & (np.ptp(edges, axis=1) > DPI / 15)
    first = rng.choice([row for row in range(len(edges) - count) if full[row : row + count].all()])
    return np.pad(page[edges[first, 0] : edges[first + count - 1, 1]], DPI // 20, constant_values=255)


def _clouds(rng: np.random.Generator) -> np.ndarray:
    """Return three megapixels with equal contrast at every scale, as photographs tend to have."""
    layers = (rng.standard_normal((3 << octave, 4 << octave), np.float32) for octave in range(9))
    total = sum(cv2.resize(each, (2000, 1500), interpolation=cv2.INTER_CUBIC) for each in layers)
    return np.clip(128 + 16 * total, 0, 255).astype(np.uint8)


def distractor(number: int) -> PageRecord:
    """Describe a page in the font, sizes, layout and vocabulary of the leaked ones, which is the hard case.

    It is pasted together from pictures of words, at the size of a reference, and is not segmented.
    """
    dpi = DISTRACTOR_EM * 72 / POINTS[number % len(POINTS)]
    width, height = (round(side * dpi) for side in A4_INCHES)
    margin, pitch = width // 8, round(LEADING * DISTRACTOR_EM)
    page = np.full((height, width), 255, np.uint8)
    y = margin
    for paragraph in paragraphs(FIRST_DISTRACTOR + number):
        x = margin
        for word in map(_word, paragraph.split()):
            if x + word.shape[1] > width - margin:
                x, y = margin, y + pitch
            if y + pitch > height - margin:
                fields = {"page_id": f"f{number:031x}", "text_height": X_HEIGHT * DISTRACTOR_EM}
                return describe_page(page, _NO_CARRIERS, bilevel=True, **fields)
            page[y : y + pitch, x : x + word.shape[1]] = word
            x += word.shape[1]
        y += pitch * 3 // 2
    raise AssertionError("the wording never ends")


@cache
def _word(text: str) -> np.ndarray:
    """Draw a word and its space large, and shrink it, so that hinting does not change its shape."""
    font = ImageFont.load_default(4 * DISTRACTOR_EM)
    picture = Image.new(
        "L", (round(font.getlength(text + " ") / 4) * 4, 4 * round(LEADING * DISTRACTOR_EM)), 255
    )
    ImageDraw.Draw(picture).text((0, 4 * DISTRACTOR_EM), text, font=font, fill=0, anchor="ls")
    return np.array(picture.reduce(4))
