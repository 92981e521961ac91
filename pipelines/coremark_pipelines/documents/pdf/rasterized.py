"""Rasterized pages: born-digital glyphs become stencil masks, which bear the mark, over invisible text."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from coremark_core.cores.moves import Moves, moved_values
from coremark_pipelines.documents.codecs.group4 import encode_group4
from coremark_pipelines.documents.model import Method, Unfit
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.glyph_selection import letters
from coremark_pipelines.documents.pdf.margin import PdfPage
from coremark_pipelines.documents.pdf.page_grids import POINTS_PER_INCH, Grid, moves_within, overlay
from coremark_pipelines.documents.pdf.patch import Patch, to_part
from coremark_pipelines.documents.pdf.proofing import differences, glyphs_at, shows
from coremark_pipelines.documents.pdf.resolution import DPI, text_grid, text_size
from coremark_pipelines.documents.pdf.source import SourcePage
from coremark_pipelines.documents.pdf.state import Paint
from coremark_pipelines.documents.pdf.stencils import Stencil, cut_stencil, mask_image, stencil_patch

_MASK_BYTES = 260_000  # a page; with the mark's own cost, a copy then grows by under 300 kB
_DENSE_EM, _LEAST_SHRINK = 33, 0.5  # pixels, and share: a dense page gives up no more than this to fit
MAX_PAINTS = 12  # text in any further colour stays as it is
_ATTEMPTS = 3  # each leaves more glyphs as they are; glyphs that overlap are found one at a time


class RasterizedPage(PdfPage):
    """A page whose text is replaced by stencil masks, which are known to look like it."""

    bilevel = True
    method = Method.RASTERIZED

    def __init__(self, source: SourcePage, grid: Grid, stencils: list[Stencil], unseen: int) -> None:
        self._source, self._stencils = source, stencils
        self.unseen = unseen  # letters that nobody can see, and that were left as they are
        self._patch, self._names = stencil_patch(source.drawing, grid, stencils)
        self.letters = sum(letters(stencil.glyphs) for stencil in stencils)
        self.dpi = grid.dpi
        self.grey = overlay(grid, [(stencil.window, stencil.pixels) for stencil in stencils])
        with source.proof(self._with_masks(None)) as proof:
            self.appearance = proof.grey(0, grid)

    def encode(self, moves: Moves | None) -> bytes:
        return b"" if moves is None else to_part(self._with_masks(moves))

    def _with_masks(self, moves: Moves | None) -> Patch:
        added = list(self._patch.added)
        for name, stencil in zip(self._names, self._stencils, strict=True):
            pixels = stencil.pixels
            if moves is None:
                added.append(mask_image(name, stencil))
                continue
            own = moves_within(moves, stencil.window)
            before = pixels[own.y, own.x]
            try:
                pixels[own.y, own.x] = moved_values(pixels, own)
                added.append(mask_image(name, stencil))
            finally:
                pixels[own.y, own.x] = before
        return replace(self._patch, added=added)


def rasterize_page(source: SourcePage, glyphs: list[Glyphs]) -> RasterizedPage:
    """Rebuild a page with as many of these glyphs in stencils as leave it looking the same. Raises Unfit."""
    groups, em = _by_paint(glyphs), text_size(glyphs)
    grid = text_grid(source, em, DPI / POINTS_PER_INCH)
    cut = [cut_stencil(source, grid, alike, rank) for rank, alike in enumerate(groups)]
    if (shrink := _affordable(cut, em * grid.dpi[0] / POINTS_PER_INCH)) < 1:
        grid = grid.resized(round(grid.width * shrink), round(grid.height * shrink))
        cut = [cut_stencil(source, grid, alike, rank) for rank, alike in enumerate(groups)]
    original = source.render(grid)
    stencils = [stencil for stencil in cut if stencil and shows(stencil, original)]
    if not stencils:
        raise Unfit("its text cannot be seen")
    unseen = sum(map(letters, groups)) - sum(letters(stencil.glyphs) for stencil in stencils)
    for _ in range(_ATTEMPTS):
        page = RasterizedPage(source, grid, stencils, unseen)
        places = differences(original, page.appearance)
        if places is None:
            source.annotate(page, grid, original)
            return page
        del page
        blamed = glyphs_at(source, grid, [each for stencil in stencils for each in stencil.glyphs], places)
        stencils = _without(source, grid, stencils, blamed)
        if not blamed or not stencils:
            break
    raise Unfit("its text cannot be redrawn without changing how the page looks")


def _affordable(stencils: list[Stencil | None], em: float) -> float:
    """Return the share of the resolution at which the masks fit their budget. Their size follows it."""
    size = sum(len(encode_group4(stencil.pixels)) for stencil in stencils if stencil)
    return max(_MASK_BYTES / max(size, 1), _DENSE_EM / em if em else 0, _LEAST_SHRINK)


def _by_paint(glyphs: list[Glyphs]) -> list[list[Glyphs]]:
    """Group glyphs by their paint, the most used first."""
    groups: defaultdict[Paint | None, list[Glyphs]] = defaultdict(list)
    for each in glyphs:
        groups[each.paint].append(each)
    return sorted(groups.values(), key=letters, reverse=True)[:MAX_PAINTS]


def _without(source: SourcePage, grid: Grid, stencils: list[Stencil], blamed: set[Glyphs]) -> list[Stencil]:
    kept: list[Stencil] = []
    for stencil in stencils:
        rest = [each for each in stencil.glyphs if each not in blamed]
        if len(rest) == len(stencil.glyphs):
            kept.append(stencil)
        elif rest and (smaller := cut_stencil(source, grid, rest, len(kept))):
            kept.append(smaller)
    return kept
