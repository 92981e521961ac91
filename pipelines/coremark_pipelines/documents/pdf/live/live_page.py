"""A page whose live text, and any scans beside it, bear the mark."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from pikepdf import Array, Dictionary, Matrix, Name, Object, PdfError, Stream

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.cores.carriers import Carriers
from coremark_core.cores.moves import Moves
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import Edits, edit_moves
from coremark_core.outlines.placing import place_glyphs, placed, showing
from coremark_pipelines.documents.model import Layer, Method, OutlinePage, Unfit
from coremark_pipelines.documents.pdf.drawing import Glyphs
from coremark_pipelines.documents.pdf.glyph_selection import letters
from coremark_pipelines.documents.pdf.live.checking import text_that_differs
from coremark_pipelines.documents.pdf.live.shared_fonts import OCCURRENCE, FontPart, TextPart
from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts
from coremark_pipelines.documents.pdf.live.typesetting import (
    Setting,
    UsedFont,
    read_fonts,
    text_edits,
    typeset,
)
from coremark_pipelines.documents.pdf.live.unseen import FEWEST_CARRIERS, text_layers, tiny_glyphs
from coremark_pipelines.documents.pdf.margin import PdfPage
from coremark_pipelines.documents.pdf.page_grids import POINTS_PER_INCH, Grid
from coremark_pipelines.documents.pdf.patch import Patch
from coremark_pipelines.documents.pdf.resolution import DPI, exact_scale, legible, text_grid, text_size
from coremark_pipelines.documents.pdf.scan_selection import LINE_LETTERS
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage
from coremark_pipelines.documents.pdf.state import STROKE, STROKE_AND_CLIP

_LEAST_DPI = 200  # however large the text: the catalog must still show the page's pictures and small print
_LEAST_CARRIERS = 0.1  # for each letter: ordinary type has ten times as many
_HIDDEN_SHARE = 0.2  # of a scan's carriers
_ATTEMPTS = 3  # each leaves more fonts as they are
_ALTERED = "in a font that cannot be rewritten without changing how the page looks ({})"


class LiveText:
    """The text of a page that shows, sorted into what can be rewritten and what cannot."""

    def __init__(self, source: SourcePage, fonts: SourceFonts, visible: list[Glyphs]) -> None:
        self.source, self._visible = source, set(visible)
        self.used, self._obstacles = read_fonts(source.drawing, fonts)

    @property
    def glyphs(self) -> list[Glyphs]:
        """The text that can be rewritten."""
        shown = (each.glyphs for font in self.used.values() for each in font.shown)
        return [each for each in shown if each is not None and each in self._visible]

    @property
    def obstacle(self) -> str | None:
        """What is wrong with most of the other text, in words that follow "its text is"."""
        counts: dict[str, int] = {}
        for shown, why in self._obstacles.items():
            if shown.glyphs is not None and shown.glyphs in self._visible and shown.glyphs.count:
                counts[why] = counts.get(why, 0) + shown.glyphs.count
        return max(counts, key=counts.__getitem__, default=None)

    def page(self, scans: Sequence[ScannedPage], unseen_scans: Sequence[ScannedPage] = ()) -> LivePage:
        """Rebuild the page with as many fonts replaced as leave it looking the same. Raises Unfit."""
        source = self.source
        if _annotations_borrow_fonts(source.page):
            raise Unfit("its annotations are written in the page's own fonts")
        dpi = max([_LEAST_DPI, *(min(*scan.mosaic.grid.dpi, DPI) for scan in scans)])
        readable = legible(self.glyphs, source.sheet)
        grid = text_grid(source, text_size(readable), max(exact_scale(readable), dpi / POINTS_PER_INCH))
        original = source.render(grid)
        for _ in range(_ATTEMPTS):
            setting = typeset(source.drawing, self.used, grid)
            if (letters(self._visible) and not letters(self.glyphs)) or not len(setting.which):
                break
            page = LivePage(source, grid, self.used, setting)
            blamed = text_that_differs(source, grid, setting, original, page.grey, page.characters)
            if blamed is None:
                return self._finished(page, grid, original, scans, unseen_scans)
            if not blamed:
                raise Unfit("its text cannot be rewritten without changing how the page looks")
            for key, each in list(self.used.items()):
                if not blamed.isdisjoint(each.shown):
                    self._obstacles |= dict.fromkeys(
                        self.used.pop(key).shown, _ALTERED.format(each.font.name)
                    )
        raise Unfit(f"its text is {self.obstacle or 'blank'}")

    def _finished(
        self,
        page: LivePage,
        grid: Grid,
        original: Grey,
        scans: Sequence[ScannedPage],
        unseen_scans: Sequence[ScannedPage],
    ) -> LivePage:
        """Give a page that looks like its source its carriers, once nobody else's are left in its fonts."""
        source, earlier = self.source, []
        if any(each.font.is_own for each in self.used.values()):
            used = {key: each.restored() for key, each in self.used.items()}
            page = LivePage(source, grid, used, typeset(source.drawing, used, grid))
            earlier = [analyze_page(original, bilevel=False)]
        painted = np.array([each.glyphs in self._visible for each in source.drawing.shown])
        filled = np.array([each.state.mode not in (STROKE, STROKE_AND_CLIP) for each in source.drawing.shown])
        page.find_carriers(painted, filled, legible(self.glyphs, source.sheet), scans, unseen_scans)
        page.text_letters, page.scan_analyses = letters(self.glyphs), [*page.scan_analyses, *earlier]
        carriers = sum(len(each.carriers) for each in (page, *page.layers))
        if carriers < _LEAST_CARRIERS * (page.text_letters - LINE_LETTERS) or not (
            page.text_letters or carriers
        ):
            raise Unfit("its glyphs have too few strokes that can be moved in their outlines")
        source.annotate(page, grid, original)
        page.method_reason = self.obstacle and f"some of its text is {self.obstacle}"
        return page


class LivePage(PdfPage, OutlinePage):
    """A page that is rebuilt with new fonts. `grey` shows it with no edge moved."""

    bilevel = False
    method = Method.LIVE
    text_letters: int

    def __init__(
        self, source: SourcePage, grid: Grid, used: Mapping[str, UsedFont], setting: Setting
    ) -> None:
        self._content, self._grid, self._setting = source.drawing.content, grid, setting
        self._source, self._edits = source, text_edits(source.drawing, used, setting)
        self._patch = self._edits.patch(self._content)
        self._fonts = [
            FontPart(key, each.font.name, each.font.metrics, [glyph.packed for glyph in each.glyphs.values()])
            for key, each in used.items()
        ]
        self.dpi, self.stand_in_fonts = grid.dpi, _stand_ins(used)
        with source.proof(self._with_text(self._patch, np.zeros(1, np.int8))) as proof:
            self.grey = self.appearance = proof.grey(0, grid)
            # Stand-ins do not look like what the source shows, so their text is compared instead.
            self.characters = proof.text(0) if self.stand_in_fonts else ""

    def find_carriers(
        self,
        painted: Mask,
        filled: Mask,
        text: list[Glyphs],
        scans: Sequence[ScannedPage],
        unseen_scans: Sequence[ScannedPage],
    ) -> None:
        """Put together the carriers that show: the text's, and then each scan's. The others go to layers.

        `painted` and `filled` have an entry for each operation that shows text.
        """
        setting, glyphs = self._setting, [each.glyph for each in self._setting.glyphs]
        placed_well = np.isfinite(setting.maps).all(axis=(1, 2)) & ~tiny_glyphs(setting)
        painted = painted[setting.operation] & placed_well
        self._text = place_glyphs(glyphs, setting.which, setting.maps, setting.origins, painted, self.grey)
        self._text_layers = list(text_layers(setting, self._text, filled[setting.operation]))
        self.scans, self.scan_analyses = [*scans, *unseen_scans], [scan.analysis for scan in scans]
        self._placed_scans: list[_PlacedScan] = []
        tables, layers = [self._text.carriers], [each.layer for each in self._text_layers]
        for scan in self.scans:
            between = (
                Matrix().translated(0.5, 0.5) @ scan.mosaic.grid.to_pixels.inverse() @ self._grid.to_pixels
            )
            to_page = np.reshape((between @ Matrix().translated(-0.5, -0.5)).shorthand, (3, 2)).T
            carriers, sense = placed(scan.analysis.carriers, to_page)
            kept = showing(carriers, self.grey) & (scan in scans)
            tables.append(carriers.take(kept))
            hidden = np.flatnonzero(~kept)
            # Some carriers of any scan are too faint to show. Many are under a cover.
            if len(hidden) >= max(FEWEST_CARRIERS, _HIDDEN_SHARE * len(kept)):
                layers.append(_scan_layer(scan, hidden))
            else:
                hidden = hidden[:0]
            self._placed_scans.append(_PlacedScan(scan, np.flatnonzero(kept), hidden, sense))
        self.method = Method.LIVE_AND_PIXELS if scans else Method.LIVE
        self.carriers, self.layers = Carriers.join(*tables), layers
        self.origins = np.r_[self._text.origins, np.full(len(self.carriers) - len(tables[0]), np.nan)]
        self.em = max(text_size(text) * self._grid.dpi[1] / POINTS_PER_INCH, 1.0)

    def encode(self, moves: Moves | None) -> bytes:
        if moves is not None:
            raise TypeError("live text takes edits of its carriers, not moves of its pixels")
        return b""

    def encode_edits(
        self, edits: Edits, strength: float, layers: Sequence[Edits] = (), notice: str | None = None
    ) -> bytes:
        if not len(edits):  # the analysis found its few carriers not worth marking
            edits = Edits(*np.zeros((2, len(self.carriers))))
        first, patch, unseen = len(self._text.carriers), self._patch, iter(layers)
        displacements = self._text.displacements(edits.take(np.arange(first)), strength)
        for each, own in zip(self._text_layers, unseen, strict=False):
            displacements[each.occurrences[each.own]] = each.text.displacements(own, strength)[each.own]
        if self.scans:
            self._edits.recoded.clear()
            for scan, kept, hidden, sense in self._placed_scans:
                own, (shift, weight) = edits.take(first + np.arange(len(kept))), np.zeros((2, len(sense)))
                shift[kept], weight[kept], first = own.shift * sense[kept], own.weight, first + len(kept)
                if len(hidden) and (layer := next(unseen, None)) is not None:
                    shift[hidden], weight[hidden] = layer.shift, layer.weight
                scan.add_images(
                    self._edits, edit_moves(scan.analysis, Edits(shift, weight), strength * scan.gain)
                )
            patch = self._edits.patch(self._content)
        return self._part(self._with_text(patch, displacements[self._text.leader]), notice)

    def without_pictures(self) -> Self | None:
        if self.scans:
            return None
        page = self._without("_content", "_edits", "scan_analyses", "layers")
        page._setting = replace(self._setting, glyphs=[], lines={})
        page._text_layers = [replace(each, layer=each.layer.without_pictures()) for each in self._text_layers]
        return page

    def _with_text(self, patch: Patch, displacements: Ints) -> Patch:
        occurrences = np.zeros(len(self._setting.which), OCCURRENCE)
        occurrences["glyph"], occurrences["displacements"] = self._setting.which, displacements
        return replace(patch, text=TextPart(self._fonts, occurrences.tobytes()))


class _PlacedScan(NamedTuple):
    scan: ScannedPage
    kept: Ints  # its carriers that are the page's
    hidden: Ints  # and those that are its layer's, if it has one
    sense: Floats  # see `placed`


def _scan_layer(scan: ScannedPage, hidden: Ints) -> Layer:
    carriers, em = scan.analysis.carriers.take(hidden), 2 * scan.analysis.text_height
    layer = Layer(scan.grey, carriers, np.full(len(hidden), np.nan), em)
    layer.bilevel, layer.pixel_aspect, layer.method = scan.bilevel, scan.pixel_aspect, Method.PIXELS
    return layer


def _annotations_borrow_fonts(page: Object) -> bool:
    """Whether an appearance has no resources. Viewers give it the page's, whose codes would change."""
    annotations = page.get("/Annots")
    for annotation in annotations.as_list() if isinstance(annotations, Array) else ():
        appearances = annotation.get("/AP") if isinstance(annotation, Dictionary) else None
        normal = appearances.get("/N") if isinstance(appearances, Dictionary) else None
        if (
            isinstance(normal, Stream)
            and "/Resources" not in normal
            and annotation.get("/Subtype") != Name.Widget
        ):
            with suppress(PdfError):
                if b"Tf" in normal.read_bytes():
                    return True
    return False


def _stand_ins(used: Mapping[str, UsedFont]) -> str | None:
    notes = set()
    for each in used.values():
        if families := {name for glyph in each.glyphs.values() for name in glyph.stand_ins or ()}:
            notes.add(f"{each.font.name}: {', '.join(sorted(families))}")
    return "; ".join(sorted(notes)) or None
