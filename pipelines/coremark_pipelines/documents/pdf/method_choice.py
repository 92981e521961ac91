"""Decide what bears a page's mark: its live text, its scans, both, or else a picture of its text."""

from __future__ import annotations

import math
from functools import cache
from typing import Self

from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.model import Page, Unfit
from coremark_pipelines.documents.pdf.content import MAX_DEPTH
from coremark_pipelines.documents.pdf.glyph_selection import letters, select_glyphs
from coremark_pipelines.documents.pdf.live.live_page import LivePage, LiveText
from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts
from coremark_pipelines.documents.pdf.margin import PdfPage
from coremark_pipelines.documents.pdf.page_grids import POINTS_PER_INCH
from coremark_pipelines.documents.pdf.rasterized import RasterizedPage, rasterize_page
from coremark_pipelines.documents.pdf.scan_selection import LINE_LETTERS, Repeated, ScanSelection
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage

_PASSED_DPI, _PASSED_PIXELS = 150, 4_000_000  # of a page that is only catalogued, so that it is recognised
_NOTABLE = 0.1  # share of a page's characters from which the owner is told that they bear no mark
_TOKEN_LETTERS, _TOKEN_SHARE = 200, 0.2  # under both, the marked characters are a stamp or a heading
_OUTLINED = "its text was turned into outlines"
_NOTHING = "it has no text and no scan, only drawings, small pictures or annotations"
_TOO_DEEP = f"its forms are nested more than {MAX_DEPTH} deep: export it again"
_HIDDEN = "it holds a scan that is hidden under other content"
_OVERLAPS = "too little of its text can be redrawn without changing how the page looks"

_Marked = LivePage | RasterizedPage | ScannedPage


class PassedPage(PdfPage):
    """A page that every copy holds as it is."""

    bilevel = False

    def __init__(self, source: SourcePage, reason: str) -> None:
        sheet, pixels = source.sheet, min(_PASSED_PIXELS, source.limits.max_pixels)
        grid = sheet.grid(min(_PASSED_DPI / POINTS_PER_INCH, math.sqrt(pixels / sheet.area)))
        self.grey = self.appearance = source.render(grid, annotations=True)
        self._source, self.dpi = source, grid.dpi
        # The analysis says that a blank page is blank. One that only looks so in this picture has a reason.
        if self.grey.min() < self.grey.max() or reason != _NOTHING:
            self.unmarkable = f"the page cannot be marked: {reason}"

    def encode(self, moves: Moves | None) -> bytes:
        return b""

    def without_pictures(self) -> Self:
        return self._without()


def choose_page(source: SourcePage, fonts: SourceFonts | None, repeated: Repeated) -> Page:
    """Return the page, ready to be marked or passed through. Without `fonts`, text is rasterized."""
    choice = _Choice(source)
    page = choice.best(fonts, cache(repeated))
    if page is None:
        return PassedPage(source, choice.reason() or _NOTHING)
    marked, text, pictured = choice.counts(page)
    # A marked stamp or page number must not pass a whole unmarked page off as marked.
    if (text or pictured or choice.scans.lost) and marked < _TOKEN_LETTERS:
        unmarked = _TOKEN_SHARE * (marked + text + pictured) > marked
        if choice.scans.lost or unmarked:
            return PassedPage(source, choice.reason() or _OVERLAPS)
    why = f", {choice.obstacle}" if choice.obstacle else ""
    counts = ((text, f"of its text bear no mark{why}"), (pictured, "in its pictures bear no mark"))
    notes = [
        f"about {count:,} characters {where}"
        for count, where in counts
        if count and count > _NOTABLE * (marked + count)
    ]
    if (unseen := choice.unseen_letters(page)) >= LINE_LETTERS:
        notes.append(f"about {unseen:,} characters that it holds unseen bear no mark")
    if isinstance(page, ScannedPage):
        page.uncover()
    notes += [f"part of the page bears no mark: {fault}"] if (fault := choice.fault(page)) else []
    page.caveat = "; ".join(notes) or None
    return page


class _Choice:
    """The things on a page that could bear its mark, and why any of them cannot."""

    def __init__(self, source: SourcePage) -> None:
        self._source, self._selection = source, select_glyphs(source)
        self.obstacle = self._selection.obstacle  # what is wrong with the text that bears no mark
        most = max(letters(self._selection.glyphs), letters(self._selection.text))
        self.scans = ScanSelection(source, has_text=most >= _TOKEN_LETTERS)
        self._mask_fault: str | None = None

    def best(self, fonts: SourceFonts | None, repeated: Repeated) -> _Marked | None:
        """Return the way that marks the most characters without changing the page's look."""
        count = letters(self._selection.text)
        if fonts is None:
            return self._in_pixels("--rasterize was given")
        if not count:
            found = self._in_pixels(_OUTLINED)
            hides_text = found is None or (isinstance(found, ScannedPage) and self._covers_text(found))
            return (self._unseen_text(fonts, repeated) if hides_text else None) or found
        if count < LINE_LETTERS and (scan := self.scans.best(count)) and not self._covers_text(scan):
            return scan
        text = LiveText(self._source, fonts, self._selection.text)
        try:
            scans = self.scans.beside_text(count, repeated)
            page = text.page(scans, self.scans.unseen(scans, repeated))
        except Unfit as unfit:
            self.obstacle = text.obstacle or self.obstacle
            return self._in_pixels(str(unfit))
        self.obstacle = text.obstacle
        live, masked = set(text.glyphs), set(self._selection.glyphs)
        if letters(masked - live) > max(_NOTABLE * letters(live | masked), letters(live - masked)):
            return self._in_pixels(f"its text is {text.obstacle}" if text.obstacle else _OUTLINED) or page
        return page

    def counts(self, page: _Marked) -> tuple[int, int, int]:
        """Return how many characters bear the mark, and how many of text and of pictures show and do not."""
        if isinstance(page, LivePage):
            outlined = [each for each in self._selection.glyphs if each.path_start is not None]
            marked = page.text_letters + sum(scan.letters for scan in page.scans)
            text = letters(self._selection.text + outlined) - page.text_letters
            return marked, text, self.scans.letters_beyond(page.scans)
        dealt_with = page.letters + page.unseen if isinstance(page, RasterizedPage) else 0
        text, pictured = self._selection.visible - dealt_with, self.scans.letters_beyond([page])
        # Counting costs as much as the analysis, so a scan that is all of its page is spared it.
        return page.letters if text or pictured or self.scans.lost else 0, text, pictured

    def fault(self, page: _Marked | None = None) -> str | None:
        """Return the first thing that could not be marked, if `page` does not make up for it."""
        if self._source.drawing.too_deep:
            return _TOO_DEEP
        hidden = [_HIDDEN] * (page is None and self.scans.hidden)
        return next(
            iter(self.scans.faults + hidden), None if isinstance(page, LivePage) else self._mask_fault
        )

    def unseen_letters(self, page: _Marked) -> int:
        """Return how many characters a recipient could uncover or enlarge that bear no mark."""
        if isinstance(page, LivePage):
            return self.scans.hidden_letters(page.scans)
        return self.scans.hidden_letters([page]) + (page.unseen if isinstance(page, RasterizedPage) else 0)

    def reason(self) -> str | None:
        """Return the first thing that stood in the way."""
        return self.fault() or (self.obstacle and f"its text is {self.obstacle}")

    def _covers_text(self, scan: ScannedPage) -> bool:
        """Whether a picture lies over more text than could have been recognised in it."""
        covered = letters(self._source.drawing.text) - letters(self._selection.text)
        return covered >= LINE_LETTERS and covered > 2 * scan.letters

    def _unseen_text(self, fonts: SourceFonts, repeated: Repeated) -> LivePage | None:
        """Return a page that shows no live text, if it holds some that can be uncovered."""
        if not self._source.drawing.shown or self.scans.lost:
            return None
        try:
            scans = self.scans.beside_text(0, repeated)
            return LiveText(self._source, fonts, []).page(scans, self.scans.unseen(scans, repeated))
        except Unfit:
            return None

    def _in_pixels(self, why: str) -> RasterizedPage | ScannedPage | None:
        """Return the rasterized text or the scan, whichever shows more characters."""
        count = letters(self._selection.glyphs)
        if (scan := self.scans.best(count)) or not count:
            return scan
        try:
            text = rasterize_page(self._source, self._selection.glyphs)
        except Unfit as unfit:
            self._mask_fault = str(unfit)
            return self.scans.best(0)
        text.method_reason = why
        return self.scans.best(text.letters) or text
