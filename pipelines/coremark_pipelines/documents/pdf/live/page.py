"""A page whose live text, and any scans beside it, bear the mark."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import cv2
import numpy as np
from pikepdf import Matrix

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.cores.carriers import Carriers
from coremark_core.mark.marking import Edits, edit_moves
from coremark_core.outlines.outline import EM
from coremark_core.outlines.placing import place_glyphs, placed, showing
from coremark_pipelines.documents.model import Method, OutlinePage
from coremark_pipelines.documents.pdf.drawing import Glyphs, ShownText
from coremark_pipelines.documents.pdf.glyph_selection import letters
from coremark_pipelines.documents.pdf.grid import POINTS_PER_INCH, Grid
from coremark_pipelines.documents.pdf.live.shared_fonts import OCCURRENCE, FontPart, TextPart
from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts
from coremark_pipelines.documents.pdf.live.typesetting import (
    Setting,
    UsedFont,
    read_fonts,
    text_edits,
    typeset,
)
from coremark_pipelines.documents.pdf.patch import Patch, to_part
from coremark_pipelines.documents.pdf.resolution import DPI, exact_scale, text_grid, text_size
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage, Unfit

_LEAST_DPI = 200  # however large the text: the catalog must still show the page's pictures and small print
_TOLERANCE = 96  # grey levels by which a spot of two pixels by two may differ from the source
_NEARBY = np.ones((3, 3), np.uint8)
_ATTEMPTS = 3  # each leaves more fonts as they are
_REACH = 0.5 * EM  # beyond a glyph's own box, in which the source may have drawn it otherwise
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

    def page(self, scans: Sequence[ScannedPage]) -> LivePage:
        """Rebuild the page with as many fonts replaced as leave it looking the same. Raises Unfit."""
        source = self.source
        dpi = max([_LEAST_DPI, *(min(*scan.mosaic.grid.dpi, DPI) for scan in scans)])
        scale = max(exact_scale(self.glyphs), dpi / POINTS_PER_INCH)
        grid = text_grid(source, text_size(self.glyphs), scale)
        original = source.render(grid)
        for _ in range(_ATTEMPTS):
            setting = typeset(source.drawing, self.used, grid)
            if not len(setting.which):
                break
            page = LivePage(source, grid, self.used, setting)
            blamed = _blamed(source, setting, original, page.grey)
            if blamed is None:
                shows = np.array([each.glyphs in self._visible for each in source.drawing.shown])
                page.find_carriers(shows[setting.operation], self.glyphs, scans)
                source.annotate(page, grid, original)
                return page
            if not blamed:
                raise Unfit("its text cannot be rewritten without changing how the page looks")
            for key, each in list(self.used.items()):
                if not blamed.isdisjoint(each.shown):
                    self._obstacles |= dict.fromkeys(
                        self.used.pop(key).shown, _ALTERED.format(each.font.name)
                    )
        raise Unfit(f"its text is {self.obstacle}")


class LivePage(OutlinePage):
    """A page that is rebuilt with new fonts. `grey` shows it with no edge moved."""

    bilevel = False
    method = Method.LIVE

    def __init__(
        self, source: SourcePage, grid: Grid, used: Mapping[str, UsedFont], setting: Setting
    ) -> None:
        self._content, self._grid, self._setting = source.drawing.content, grid, setting
        self._edits = text_edits(source.drawing, used, setting)
        self._patch = self._edits.patch(self._content)
        self._fonts = [
            FontPart(key, each.font.name, each.font.metrics, [glyph.packed for glyph in each.glyphs.values()])
            for key, each in used.items()
        ]
        self.dpi, self.stand_in_fonts = grid.dpi, _stand_ins(used)
        with source.proof(self._with_text(self._patch, np.zeros(1, np.int8))) as proof:
            self.grey = self.appearance = proof.grey(0, grid)

    def find_carriers(self, painted: Mask, text: list[Glyphs], scans: Sequence[ScannedPage]) -> None:
        """Put together the carriers that show: first those of the painted occurrences, then each scan's."""
        setting, glyphs = self._setting, [each.glyph for each in self._setting.glyphs]
        painted = painted & np.isfinite(setting.maps).all(axis=(1, 2))
        self._text = place_glyphs(glyphs, setting.which, setting.maps, setting.origins, painted, self.grey)
        self.scans = list(scans)
        self.scan_analyses = [scan.analysis for scan in scans]
        self._placed_scans = []
        tables = [self._text.carriers]
        for scan in scans:
            between = (
                Matrix().translated(0.5, 0.5) @ scan.mosaic.grid.to_pixels.inverse() @ self._grid.to_pixels
            )
            to_page = np.reshape((between @ Matrix().translated(-0.5, -0.5)).shorthand, (3, 2)).T
            carriers, sense = placed(scan.analysis.carriers, to_page)
            kept = showing(carriers, self.grey)
            tables.append(carriers.take(kept))
            self._placed_scans.append((np.flatnonzero(kept), sense))
            self.method = Method.LIVE_AND_PIXELS
        self.carriers = Carriers.join(*tables)
        self.origins = np.r_[self._text.origins, np.full(len(self.carriers) - len(tables[0]), np.nan)]
        self.em = max(text_size(text) * self._grid.dpi[1] / POINTS_PER_INCH, 1.0)
        self.text_letters = letters(text)

    def encode_edits(self, edits: Edits, strength: float) -> bytes:
        first, patch = len(self._text.carriers), self._patch
        displacements = self._text.displacements(edits.take(np.arange(first)), strength)
        if self.scans:
            self._edits.recoded.clear()
            for scan, (kept, sense) in zip(self.scans, self._placed_scans, strict=True):
                own, (shift, weight) = edits.take(first + np.arange(len(kept))), np.zeros((2, len(sense)))
                shift[kept], weight[kept], first = own.shift, own.weight, first + len(kept)
                moves = edit_moves(scan.analysis, Edits(shift * sense, weight), strength * scan.gain)
                scan.add_images(self._edits, moves)
            patch = self._edits.patch(self._content)
        return to_part(self._with_text(patch, displacements))

    def _with_text(self, patch: Patch, displacements: Ints) -> Patch:
        occurrences = np.zeros(len(self._setting.which), OCCURRENCE)
        occurrences["glyph"], occurrences["displacements"] = self._setting.which, displacements
        return replace(patch, text=TextPart(self._fonts, occurrences.tobytes()))


def _stand_ins(used: Mapping[str, UsedFont]) -> str | None:
    notes = set()
    for each in used.values():
        if families := {name for glyph in each.glyphs.values() for name in glyph.stand_ins or ()}:
            notes.add(f"{each.font.name}: {', '.join(sorted(families))}")
    return "; ".join(sorted(notes)) or None


def _blamed(source: SourcePage, setting: Setting, original: Grey, rebuilt: Grey) -> set[ShownText] | None:
    """Return the text that lies where two renderings differ, or None if only stand-ins do."""
    difference = cv2.absdiff(original, rebuilt)
    cv2.threshold(difference, _TOLERANCE, 1, cv2.THRESH_BINARY, difference)
    cv2.erode(difference, np.ones((2, 2), np.uint8), difference)
    if not cv2.countNonZero(difference):
        return None
    stood_in = np.array([each.stand_ins is not None for each in setting.glyphs])[setting.which]
    for left, top, right, bottom in _boxes(setting, _REACH, difference.shape)[stood_in].tolist():
        difference[top:bottom, left:right] = 0
    if cv2.countNonZero(difference):  # the source's hints may have moved an edge by a pixel
        difference[~(_unlike_nearby(original, rebuilt) | _unlike_nearby(rebuilt, original))] = 0
    if not cv2.countNonZero(difference):
        return None
    boxes = enumerate(_boxes(setting, 0, difference.shape).tolist())
    hit = [index for index, (left, top, right, bottom) in boxes if difference[top:bottom, left:right].any()]
    return {source.drawing.shown[operation] for operation in setting.operation[hit].tolist()}


def _unlike_nearby(one: Grey, other: Grey) -> Mask:
    lighter, darker = (
        cv2.subtract(one, cv2.dilate(other, _NEARBY)),
        cv2.subtract(cv2.erode(other, _NEARBY), one),
    )
    return np.asarray(cv2.max(lighter, darker) > _TOLERANCE)


def _boxes(setting: Setting, margin: float, shape: tuple[int, ...]) -> Ints:
    """Return left, top, right and bottom around each occurrence. One without a place gets zeros."""
    inked = np.array([each.record.outline.box for each in setting.glyphs], float)
    cells = np.array([(0, -0.2 * EM, each.record.width, 0.8 * EM) for each in setting.glyphs])
    low, high = np.minimum(inked, cells)[:, :2] - margin, np.maximum(inked, cells)[:, 2:] + margin
    centres, halves = ((high + low) / 2)[setting.which, :, None], ((high - low) / 2)[setting.which, :, None]
    linear = setting.maps[..., :2]
    middle, reach = (linear @ centres)[..., 0] + setting.maps[..., 2], (np.abs(linear) @ halves)[..., 0] + 1
    corners = np.nan_to_num(np.hstack([middle - reach, middle + reach + 1]))
    return np.asarray(np.clip(corners, 0, shape[::-1] * 2).astype(np.intp))
