"""Draw glyphs as stencil masks: one for each paint, where the last of its glyphs was drawn."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass

import cv2
import numpy as np
from pikepdf import Matrix

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.group4 import encode_group4
from coremark_pipelines.documents.pdf.content_edits import ContentEdits, fresh_names, isolate
from coremark_pipelines.documents.pdf.drawing import Drawing, Glyphs
from coremark_pipelines.documents.pdf.images import group4_entries
from coremark_pipelines.documents.pdf.page_grids import Grid, Window, written
from coremark_pipelines.documents.pdf.patch import Added, Borrowed, Patch
from coremark_pipelines.documents.pdf.source import SourcePage
from coremark_pipelines.documents.pdf.state import Paint, Resource

# Viewers stretch each image to whole pixels of the screen. Masks of the whole page all stretch alike,
# but each costs a viewer about a tenth of a second, so those of the lesser paints are cropped.
_WHOLE_PAGE_MASKS = 3
_MARGIN = 0.06  # of the page's longer side, around a cropped mask: its stretch is then under 1%


@dataclass(frozen=True)
class Stencil:
    """The glyphs of one paint, as pixels of a window: 0 is ink and 255 is nothing."""

    paint: Paint
    glyphs: list[Glyphs]
    window: Window
    pixels: Grey


def cut_stencil(source: SourcePage, grid: Grid, glyphs: list[Glyphs], rank: int) -> Stencil | None:
    """Return the stencil of glyphs that share a paint, or None if they leave no ink on the page."""
    paint = glyphs[0].paint
    assert paint is not None
    with source.proof(isolate(source.drawing.content, dict.fromkeys(glyphs, b"0 0 0"))) as proof:
        pixels = proof.grey(0, grid)
    cv2.threshold(pixels, 127, 255, cv2.THRESH_BINARY, pixels)
    rows = np.flatnonzero(pixels.min(axis=1) == 0)
    if not len(rows):
        return None
    if rank < _WHOLE_PAGE_MASKS:
        return Stencil(paint, glyphs, grid.whole, pixels)
    columns = np.flatnonzero(pixels[rows[0] : rows[-1] + 1].min(axis=0) == 0)
    margin = round(_MARGIN * max(pixels.shape))
    left, top = max(int(columns[0]) - margin, 0), max(int(rows[0]) - margin, 0)
    cropped = pixels[top : rows[-1] + margin, left : columns[-1] + margin].copy()
    return Stencil(paint, glyphs, Window(left, top, *cropped.shape[::-1]), cropped)


def mask_image(name: str, stencil: Stencil) -> Added:
    """Return a stencil's pixels as an image."""
    height, width = stencil.pixels.shape
    shape = f"/Width {width} /Height {height} /ImageMask true /BitsPerComponent 1"
    entries = f"<< /Type /XObject /Subtype /Image {shape} {group4_entries(width, height)} >>"
    # PDFium applies the opacity to a bare mask twice, and to a group once.
    return Added("/XObject", name, entries, encode_group4(stencil.pixels), grouped=stencil.paint.alpha < 1)


def stencil_patch(drawing: Drawing, grid: Grid, stencils: list[Stencil]) -> tuple[Patch, list[str]]:
    """Return a patch that hides the glyphs and draws the masks, and the names of the masks to add."""
    edits, page = ContentEdits(), drawing.content
    images, states = fresh_names(page, "/XObject", "Im"), fresh_names(page, "/ExtGState", "Gs")
    spare = {category: fresh_names(page, category, "R") for category in ("/ColorSpace", "/Properties")}
    names, borrowed = [], []

    def borrow(resource: Resource, category: str) -> str:
        name = next(spare[category])
        borrowed.append(Borrowed(category, name, list(resource.path), resource.category, resource.name))
        return name

    for stencil in stencils:
        for glyphs in stencil.glyphs:
            edits.hide(glyphs)
        paint, image, state = stencil.paint, next(images), next(states)
        names.append(image)
        edits.added[page].append(Added("/ExtGState", state, _settings(paint)))
        gap = bisect_left(drawing.gaps, max(each.step for each in stencil.glyphs), key=lambda gap: gap[0])
        step, matrix = drawing.gaps[gap] if gap < len(drawing.gaps) else (None, Matrix())
        words = [
            "/Artifact BMC",  # a screen reader has the invisible text
            *(f"/OC {borrow(group, '/Properties')} BDC" for group in paint.optional),
            f"q {state} gs",
            f"{borrow(paint.colour.space, '/ColorSpace')} cs" if paint.colour.space else "",
            paint.colour.setting.decode(),
            written((_placement(stencil.window, grid) @ matrix.inverse()).shorthand).decode(),
            f"cm {image} Do Q",
            "EMC " * (1 + len(paint.optional)),
        ]
        if step is None:
            edits.ending += " ".join(words).encode()
        else:
            edits.after[step] += " ".join(words).encode()
    patch = edits.patch(page)
    patch.borrowed = borrowed
    return patch, names


def _placement(window: Window, grid: Grid) -> Matrix:
    in_pixels = Matrix(window.width, 0, 0, -window.height, window.left, window.top + window.height)
    return in_pixels @ grid.to_pixels.inverse()


def _settings(paint: Paint) -> str:
    overprint = f"/op {str(paint.overprint).lower()} /OPM {paint.overprint_mode}"
    return f"<< /ca {paint.alpha:.4f} /BM {paint.blend} /SMask /None {overprint} >>"
