"""Decide what bears a page's mark: its live text, its scans, both, or else a picture of its text."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.model import DocumentError, Page
from coremark_pipelines.documents.pdf.born_digital import LetteredPage, letter_page
from coremark_pipelines.documents.pdf.glyph_selection import choose_lettering, letters
from coremark_pipelines.documents.pdf.grid import POINTS_PER_INCH
from coremark_pipelines.documents.pdf.live.page import LivePage, LiveText
from coremark_pipelines.documents.pdf.live.source_fonts import SourceFonts
from coremark_pipelines.documents.pdf.mosaics import Mosaic, find_mosaics
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage, Unfit, reading

_PASSED_DPI, _PASSED_PIXELS = 150, 4_000_000  # of a page that is only catalogued, so that it is recognised
_NOTABLE = 0.1  # share of a page's characters from which the owner is told that they bear no mark
_FEW_LETTERS = 20  # fewer in an image are specks in a photograph
_FINER_SHARE = 0.5  # a finer image wins with this share of a coarser one's characters, which may be its ghost
_PAGE_SHARE = 0.5  # an image that covers this much is the page's scan, or a layer of it
_TOKEN_LETTERS, _TOKEN_SHARE = 200, 0.2  # under both, the marked characters are a stamp or a heading
_LINE_LETTERS = 40  # fewer, beside more characters of the other kind, could name nobody by themselves
_LEAST_CARRIERS = 0.1  # for each letter: ordinary type has ten times as many
_OUTLINED = "its text was turned into outlines"
_NOTHING = "it has no text and no scan, only drawings, small pictures or annotations"
_OVERLAPS = "too little of its text can be redrawn without changing how the page looks"

_Marked = LivePage | LetteredPage | ScannedPage


class PassedPage(Page):
    """A page that every copy holds as it is."""

    bilevel = False

    def __init__(self, source: SourcePage, reason: str) -> None:
        sheet, pixels = source.sheet, min(_PASSED_PIXELS, source.limits.max_pixels)
        grid = sheet.grid(min(_PASSED_DPI / POINTS_PER_INCH, math.sqrt(pixels / sheet.area)))
        self.grey = self.appearance = source.render(grid, annotations=True)
        self.dpi = grid.dpi
        if self.grey.min() < self.grey.max():  # the analysis says that a blank page is blank
            self.unmarkable = f"the page cannot be marked: {reason}"

    def encode(self, moves: Moves | None) -> bytes:
        return b""


def choose_page(
    source: SourcePage, fonts: SourceFonts | None, repeated: Callable[[], set[tuple[int, int]]]
) -> Page:
    """Return the page, ready to be marked or passed through. Without `fonts`, text is rasterized.

    `repeated` returns the images that neighbouring pages draw.
    """
    choice = _Choice(source)
    page = choice.best(fonts, repeated)
    if page is None:
        return PassedPage(source, choice.reason() or _NOTHING)
    marked, text, pictured = choice.counts(page)
    # A marked stamp or page number must not pass a whole unmarked page off as marked.
    if (text or pictured or choice.scan_lost) and marked < _TOKEN_LETTERS:
        unmarked = _TOKEN_SHARE * (marked + text + pictured) > marked
        if choice.scan_lost or unmarked:
            return PassedPage(source, choice.reason() or _OVERLAPS)
    why = f", {choice.obstacle}" if choice.obstacle else ""
    counts = ((text, f"of its text bear no mark{why}"), (pictured, "in its pictures bear no mark"))
    notes = [
        f"about {count:,} characters {where}"
        for count, where in counts
        if count and count > _NOTABLE * (marked + count)
    ]
    notes += [f"part of the page bears no mark: {fault}" for fault in choice.faults[:1]]
    page.caveat = "; ".join(notes) or None
    return page


class _Choice:
    """The things on a page that could bear its mark, and why any of them cannot."""

    def __init__(self, source: SourcePage) -> None:
        self._source, self._lettering = source, choose_lettering(source)
        self.obstacle = self._lettering.obstacle  # what is wrong with the text that bears no mark
        self.faults: list[str] = []
        self.scan_lost = False  # an image that fills the page cannot be marked
        self._scans: list[ScannedPage] = []  # the finest first
        for mosaic in find_mosaics(source.drawing, source.sheet):
            if not (mosaic.share > _PAGE_SHARE and any(map(_is_text_layer, self._scans))):
                self._decode(mosaic)

    def best(self, fonts: SourceFonts | None, repeated: Callable[[], set[tuple[int, int]]]) -> _Marked | None:
        """Return the way that marks the most characters without changing the page's look."""
        count = letters(self._lettering.text)
        if fonts is None or not count:
            return self._in_pixels("--rasterize was given" if fonts is None else _OUTLINED)
        if count < _LINE_LETTERS and (scan := self._best_scan(count)):
            return scan
        text, page = LiveText(self._source, fonts, self._lettering.text), None
        try:
            if not self._suits_masks(text):
                page = text.page(self._text_scans(count, repeated))
            why = f"its text is {text.obstacle}" if text.obstacle else _OUTLINED
        except Unfit as unfit:
            why = str(unfit)
        self.obstacle = text.obstacle or self.obstacle
        if page and len(page.carriers) < _LEAST_CARRIERS * (page.text_letters - _LINE_LETTERS):
            why, page = "its glyphs have too few strokes that can be moved in their outlines", None
        if page is None or self._suits_masks(text):
            faults = len(self.faults)
            if (other := self._in_pixels(why)) or not (page := page or self._anyway(text)):
                return other
            del self.faults[faults:]
        self.obstacle = text.obstacle
        page.method_reason = text.obstacle and f"some of its text is {text.obstacle}"
        return page

    def counts(self, page: _Marked) -> tuple[int, int, int]:
        """Return how many characters bear the mark, and how many of text and of pictures show and do not."""
        text, scans = self._lettering.visible, [page]
        if isinstance(page, LivePage):
            outlined = letters(each for each in self._lettering.glyphs if each.path_start is not None)
            text, scans = letters(self._lettering.text) + outlined - page.text_letters, [*page.scans]
            marked = page.text_letters + sum(scan.letters for scan in page.scans)
        else:
            marked = page.letters
            text -= page.letters + page.unseen if isinstance(page, LetteredPage) else 0
        others = (scan.letters for scan in self._scans if scan not in scans)
        return marked, text, sum(count for count in others if count > _FEW_LETTERS)

    def reason(self) -> str | None:
        """Return the first thing that stood in the way."""
        return self.faults[0] if self.faults else self.obstacle and f"its text is {self.obstacle}"

    def _suits_masks(self, text: LiveText) -> bool:
        """Whether masks would mark notably more of the text than new fonts would."""
        live, masked = set(text.glyphs), set(self._lettering.glyphs)
        gained = letters(masked - live)
        return not letters(live) or gained > max(_NOTABLE * letters(live | masked), letters(live - masked))

    def _anyway(self, text: LiveText) -> LivePage | None:
        """Return what can be marked as live text on a page that masks cannot mark either."""
        with suppress(Unfit):
            page = text.page([]) if letters(text.glyphs) else None
            return page if page and len(page.carriers) else None
        return None

    def _in_pixels(self, why: str) -> LetteredPage | ScannedPage | None:
        """Return the rasterized text or the scan, whichever shows more characters."""
        count = letters(self._lettering.glyphs)
        if (scan := self._best_scan(count)) or not count:
            return scan
        try:
            text = letter_page(self._source, self._lettering.glyphs)
        except Unfit as unfit:
            self.faults.append(str(unfit))
            return self._best_scan(0)
        text.method_reason = why
        return self._best_scan(text.letters) or text

    def _text_scans(self, count: int, repeated: Callable[[], set[tuple[int, int]]]) -> list[ScannedPage]:
        """Return the pictures of text to mark beside `count` letters of live text."""
        chosen: list[ScannedPage] = []
        for scan in [each for each in self._scans if each.letters >= _LINE_LETTERS]:
            # A letterhead would be stored again for each page, since each has a mark of its own.
            is_letterhead = (
                scan.letters < count and scan.mosaic.tiles[0][1].picture.image.objgen in repeated()
            )
            ghost = any(
                each.mosaic.overlaps(scan.mosaic) and each.letters >= _FINER_SHARE * scan.letters
                for each in chosen
            )
            if not is_letterhead and not ghost and self._is_sound(scan) and len(scan.analysis.carriers):
                chosen.append(scan)
        return chosen

    def _decode(self, mosaic: Mosaic) -> None:
        try:
            with reading("image"):
                self._scans.append(ScannedPage(self._source, mosaic))
        except Unfit as unfit:
            self._lose(mosaic, unfit)
        except DocumentError as error:
            if max(letters(self._lettering.glyphs), letters(self._lettering.text)) < _TOKEN_LETTERS:
                raise DocumentError(f"on page {self._source.index + 1} of the PDF, {error}") from error
            # Beside real text it is an illustration. Viewers are lenient, and the copy holds it as it is.
            self.faults.append("one of its pictures cannot be decoded")

    def _best_scan(self, rival: int) -> ScannedPage | None:
        """Return the sound scan with the most characters, if it has more than `rival`. Drop unsound ones."""
        while scans := self._scans:
            best = scans[0]
            if len(scans) > 1 or rival:  # counting costs as much as the analysis, so a lone scan is spared it
                most = max(scan.letters for scan in scans)
                best = next(scan for scan in scans if scan.letters >= _FINER_SHARE * most)
                if rival and best.letters <= max(rival, _FEW_LETTERS):
                    return None
            if self._is_sound(best):
                return best
        return None

    def _is_sound(self, scan: ScannedPage) -> bool:
        """Whether a scan shows and can be encoded again. If not, it is dropped."""
        try:
            if scan.shows():
                return True
            self.faults.append("it holds a scan that is hidden under other content")
        except Unfit as unfit:
            self._lose(scan.mosaic, unfit)
        self._scans.remove(scan)
        return False

    def _lose(self, mosaic: Mosaic, unfit: Unfit) -> None:
        self.faults.append(str(unfit))
        self.scan_lost |= mosaic.share > _PAGE_SHARE


def _is_text_layer(scan: ScannedPage) -> bool:
    """In a layered scan the text is a sharp mask, and the coarser layers only colour it and its paper."""
    masks = all(tile.role or tile.image.get("/ImageMask") for _, tile in scan.mosaic.tiles)
    return masks and scan.mosaic.share > _PAGE_SHARE and scan.letters > _FEW_LETTERS
