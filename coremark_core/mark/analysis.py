"""Everything about a page that is the same for all recipients and keys, worked out once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.bitmap import Bitmap, as_grey
from coremark_core.blind.picture import ink_thickness
from coremark_core.blind.votes import FEWEST_STROKES, QUICK, Comparison, stroke_shapes
from coremark_core.cores.carriers import Carriers, StrokePieces
from coremark_core.cores.find import Cores, find_cores
from coremark_core.cores.strokes import Contours, Strokes, keep_strokes, trace_strokes
from coremark_core.layout.binarize import Light, find_panels, inverted, measure_light, threshold
from coremark_core.layout.components import Boxes
from coremark_core.layout.segment import Characters, Layout, segment
from coremark_core.layout.text_lines import span
from coremark_core.mark import grid
from coremark_core.mark.selection import faint_step, select_carriers

Readable = Literal["blind", "catalog", "pooled"]

CLUSTER_TOLERANCE = 0.22  # text heights: the paper's T_c of 10 pixels, for 12 pt Latin text at 600 dpi
MIN_CARRIERS = 8  # fewer are more likely specks than text, and would prove nothing even when pooled
CATALOG_CARRIERS = 100  # a score cannot pass the square root of their number, and naming takes about 6.5
BLIND_CARRIERS = 500
BLIND_THICKNESS = 1.75  # pixels: a thinner stroke that is thinned is no longer found without the original
BLIND_TEXT_HEIGHT = 9  # pixels: in smaller text, a reader cannot tell which strokes were long enough to carry
BLIND_EVENNESS = 0.75  # mean over root mean square of the carriers in a slot; decoding fails near 0.65

BLANK = "the page is blank"
NO_TEXT = "the page has no text, only pictures, rules or specks"


@dataclass(frozen=True)
class DarkText:
    """A grey page with its dark panels inverted, and the light on it."""

    grey: Grey
    light: Light


@dataclass(frozen=True)
class PageAnalysis:
    """A page's characters and carriers, and what is needed to move the carriers' edges."""

    page_id: str
    shape: tuple[int, ...]
    text_height: float
    skew: float  # radians
    pieces: Boxes  # of all the ink, whether it is text or not
    characters: Characters
    cores: Cores  # the paper's core of each character
    sub_line: Ints  # each character's grid cell, counted along its line
    selected: Mask  # whether each character has a carrier
    length_threshold: float  # pixels; shorter strokes are not carriers
    thickness_threshold: float  # the mean thickness of the cores, the paper's T_Δ
    carriers: Carriers
    readable: Readable | None  # the least that a copy needs in order to be traced; None without carriers
    reason: str | None  # why the page cannot be read blind, or cannot be marked
    slots: Ints  # of each carrier
    strokes: Strokes  # the carriers again, as they were traced
    contours: Contours
    pixels: Grey | Ints  # the page, packed if it is bilevel
    comparison: Callable[[], Comparison | None]  # of `strokes` with each other, made once and on demand
    bilevel: bool
    pixel_aspect: float
    dpi: float | None = None  # across, if the file states it
    in_outlines: bool = False  # whether the carriers were chosen in the outlines of glyphs
    weight: float | None = (
        None  # of its copies' mark id, as `weight.with_weight` sets it; None is the full one
    )


def analyze_page(
    page: Grey | Bitmap, *, bilevel: bool, pixel_aspect: float = 1.0, max_components: int | None = None
) -> PageAnalysis:
    """Segment a page and choose its carriers. A bilevel page is a bitmap, or holds 0 and 255 alone."""
    panels, dark_text = find_panels(page), None
    if bilevel and panels is None:
        layout = segment(page, max_components)
        hashed = layout.ink
    else:
        hashed = grey = as_grey(page)
        binary = dark = grey if panels is None else inverted(grey, panels)
        if not bilevel:
            dark_text = DarkText(dark, measure_light(dark))
            binary = threshold(dark, dark_text.light)
        flipped = None if panels is None else dark != grey
        layout = segment(binary, max_components, grey=None if bilevel else dark, panels=flipped)
    strokes, contours = trace_strokes(layout)
    chosen, step, least = select_carriers(layout, strokes, bilevel)
    if chosen.sum() < MIN_CARRIERS:
        chosen[:] = False
    elif dark_text:
        depth = dark_text.light.depth(dark_text.grey, *strokes.middles())
        step = np.maximum(step, faint_step(strokes, depth))
    strokes, contours = keep_strokes(strokes, contours, chosen)
    shared = {field.name: getattr(strokes, field.name) for field in fields(StrokePieces)}
    carriers = Carriers(**shared, step=step[chosen])
    cores = find_cores(layout, max(round(CLUSTER_TOLERANCE * layout.text_height), 1))
    slots, cell = _slots(carriers, layout.skew, pixel_aspect)
    readable, reason = _readability(carriers, slots, layout.text_height)
    if not len(layout.characters):
        reason = NO_TEXT if len(layout.rows.start) else BLANK
    upright = grid.upright(*strokes.middles(), layout.skew, pixel_aspect)
    return PageAnalysis(
        page_id=_page_id(hashed, page.shape, carriers),
        shape=page.shape,
        text_height=layout.text_height,
        skew=layout.skew,
        pieces=layout.pieces,
        characters=layout.characters,
        cores=cores,
        sub_line=_sub_lines(layout, cell, pixel_aspect),
        selected=np.bincount(strokes.character, minlength=len(cores)) > 0,
        length_threshold=least,
        thickness_threshold=float(cores.thickness.sum() / max(np.count_nonzero(cores.thickness), 1)),
        carriers=carriers,
        readable=readable,
        reason=reason,
        slots=slots,
        strokes=strokes,
        contours=contours,
        pixels=layout.ink if bilevel else hashed,
        comparison=cache(
            partial(_compare, strokes, contours, layout.characters, layout.text_height, upright, dark_text)
        ),
        bilevel=bilevel,
        pixel_aspect=pixel_aspect,
    )


def with_carriers(analysis: PageAnalysis, carriers: Carriers) -> PageAnalysis:
    """Return the analysis of a page whose carriers were chosen in the outlines of its glyphs.

    Its `strokes` stay those of its pixels, so it can be checked for an earlier mark, but not given to
    `mark_moves`.
    """
    carriers = carriers.take(np.full(len(carriers), len(carriers) >= MIN_CARRIERS))
    slots, _ = _slots(carriers, analysis.skew, analysis.pixel_aspect)
    readable, reason = _readability(carriers, slots, analysis.text_height)
    if not len(carriers) and not len(analysis.characters):
        reason = analysis.reason
    page_id = _page_id(
        np.frombuffer(f"outlines {analysis.page_id}".encode(), np.uint8), analysis.shape, carriers
    )
    return replace(
        analysis,
        page_id=page_id,
        carriers=carriers,
        slots=slots,
        readable=readable,
        reason=reason,
        in_outlines=True,
    )


def _compare(
    strokes: Strokes,
    contours: Contours,
    characters: Characters,
    text_height: float,
    upright: tuple[Floats, Floats],
    dark_text: DarkText | None,
) -> Comparison | None:
    """Compare a source's carriers as the blind reader would. A bilevel page's runs say all that it can."""
    if len(strokes) < FEWEST_STROKES:
        return None
    thickness = strokes.thickness
    if dark_text:
        paper = dark_text.light.paper_at(*strokes.middles())
        thickness = ink_thickness(dark_text.grey, strokes, contours, paper)
    shapes = stroke_shapes(strokes, thickness, characters, text_height)
    return Comparison(*upright, strokes.vertical, thickness, shapes, np.ones(len(strokes)), QUICK)


def _slots(carriers: Carriers, skew: float, pixel_aspect: float) -> tuple[Ints, float]:
    """Return each carrier's slot, and the side of the grid's cells, which is 0 without carriers."""
    if not len(carriers):
        return np.zeros(0, np.int64), 0.0
    x, y = grid.upright(*carriers.middles(), skew, pixel_aspect)
    cell = grid.cell_size(x, y)
    return grid.slot_at(x / cell, y / cell), cell


def _sub_lines(layout: Layout, cell: float, pixel_aspect: float) -> Ints:
    characters = layout.characters
    if not cell:
        return np.zeros(len(characters), np.int64)
    centres = grid.upright(characters.centre_x, characters.centre_y, layout.skew, pixel_aspect)
    along: Floats = np.floor(centres[layout.vertical_text] / cell)
    first, _ = span(along, along, characters.line)
    return np.asarray(along - first[characters.line], np.int64)


def _readability(carriers: Carriers, slots: Ints, text_height: float) -> tuple[Readable | None, str | None]:
    count = len(slots)
    if not count:
        return None, "the page has too few strokes that are long and clear enough to mark"
    if count < CATALOG_CARRIERS:
        return "pooled", f"only {count} carriers: traced only together with other pages of the same copy"
    if count < BLIND_CARRIERS:
        return "catalog", f"{count} carriers leave no room for the mark id: tracing needs the catalog"
    filling = np.bincount(slots, minlength=grid.SLOTS)
    if filling.mean() < BLIND_EVENNESS * np.sqrt(np.mean(filling**2)):
        return "catalog", "the text is too scattered for the mark id: tracing needs the catalog"
    if np.median(carriers.thickness) < BLIND_THICKNESS:
        return "catalog", "the strokes are too thin for the mark id: tracing needs the catalog"
    if text_height < BLIND_TEXT_HEIGHT:
        return "catalog", "the text has too few pixels for the mark id: tracing needs the catalog"
    return "blind", None


def _page_id(pixels: Grey | Ints, shape: tuple[int, ...], carriers: Carriers) -> str:
    """Hash the pixels and the carriers.

    A fingerprint bit belongs to a carrier by its index. If another release or machine finds other
    carriers on the same pixels, the page gets another id and its own entry in the catalog.
    """
    digest = hashlib.sha256(f"{shape}{pixels.itemsize}".encode())
    digest.update(np.ascontiguousarray(pixels).data)
    for column in (carriers.vertical, carriers.start, carriers.length, np.rint(carriers.centre_middle)):
        digest.update(column.astype("<i4").data)
    return digest.hexdigest()[:32]
