"""Decide what bears a page's mark: its text or its scan, whichever shows more characters."""

from __future__ import annotations

import math

from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.model import DocumentError, Page
from coremark_pipelines.documents.pdf.born_digital import LetteredPage, letter_page
from coremark_pipelines.documents.pdf.glyph_selection import choose_lettering, letters
from coremark_pipelines.documents.pdf.grid import POINTS_PER_INCH
from coremark_pipelines.documents.pdf.mosaics import Mosaic, find_mosaics
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage, Unfit, reading

_PASSED_DPI, _PASSED_PIXELS = 150, 4_000_000  # of a page that is only catalogued, so that it is recognised
_NOTABLE = 0.1  # share of a page's characters from which the owner is told that they bear no mark
_FEW_LETTERS = 20  # fewer in an image are specks in a photograph
_FINER_SHARE = 0.5  # a finer image wins with this share of a coarser one's characters, which may be its ghost
_PAGE_SHARE = 0.5  # an image that covers this much is the page's scan, or a layer of it
_TOKEN_LETTERS, _TOKEN_SHARE = 200, 0.2  # under both, the marked characters are a stamp or a heading
_NOTHING = "it has no text and no scan, only drawings, small pictures or annotations"
_OVERLAPS = "too little of its text can be redrawn without changing how the page looks"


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


def choose_page(source: SourcePage) -> Page:
    """Return the page, ready to be marked or passed through."""
    choice = _Choice(source)
    page = choice.best()
    if page is None:
        return PassedPage(source, choice.reason() or _NOTHING)
    text, pictured = choice.left_out(page)
    # A marked stamp or page number must not pass a whole unmarked page off as marked.
    if (text or pictured or choice.scan_lost) and page.letters < _TOKEN_LETTERS:
        unmarked = _TOKEN_SHARE * (page.letters + text + pictured) > page.letters
        if choice.scan_lost or unmarked:
            return PassedPage(source, choice.reason() or _OVERLAPS)
    why = f", {choice.lettering.obstacle}" if choice.lettering.obstacle else ""
    counts = ((text, f"of its text bear no mark{why}"), (pictured, "in its pictures bear no mark"))
    notes = [
        f"about {count:,} characters {where}"
        for count, where in counts
        if count and count > _NOTABLE * (page.letters + count)
    ]
    notes += [f"part of the page bears no mark: {fault}" for fault in choice.faults[:1]]
    page.caveat = "; ".join(notes) or None
    whole_scan = isinstance(page, ScannedPage) and page.mosaic.share > _PAGE_SHARE
    page.has_pictures = len(source.drawing.pictures) > (
        len(page.mosaic.tiles) if isinstance(page, ScannedPage) and whole_scan else 0
    )
    return page


class _Choice:
    """The things on a page that could bear its mark, and why any of them cannot."""

    def __init__(self, source: SourcePage) -> None:
        self._source, self.lettering = source, choose_lettering(source)
        self.faults: list[str] = []
        self.scan_lost = False  # an image that fills the page cannot be marked
        self._scans: list[ScannedPage] = []  # the finest first
        for mosaic in find_mosaics(source.drawing, source.sheet):
            if not (mosaic.share > _PAGE_SHARE and any(map(_is_text_layer, self._scans))):
                self._decode(mosaic)

    def best(self) -> LetteredPage | ScannedPage | None:
        """Return the one with the most characters that can be marked without changing the page's look."""
        count = letters(self.lettering.glyphs)
        if (scan := self._best_scan(count)) or not count:
            return scan
        try:
            text = letter_page(self._source, self.lettering.glyphs)
        except Unfit as unfit:
            self.faults.append(str(unfit))
            return self._best_scan(0)
        return self._best_scan(text.letters) or text

    def left_out(self, page: LetteredPage | ScannedPage) -> tuple[int, int]:
        """Return how many characters of text, and of pictures, show and bear no mark."""
        dealt_with = page.letters + page.unseen if isinstance(page, LetteredPage) else 0
        others = (scan.letters for scan in self._scans if scan is not page)
        return self.lettering.visible - dealt_with, sum(count for count in others if count > _FEW_LETTERS)

    def reason(self) -> str | None:
        """Return the first thing that stood in the way."""
        obstacle = self.lettering.obstacle and f"its text is {self.lettering.obstacle}"
        return self.faults[0] if self.faults else obstacle

    def _decode(self, mosaic: Mosaic) -> None:
        try:
            with reading("image"):
                self._scans.append(ScannedPage(self._source, mosaic))
        except Unfit as unfit:
            self._lose(mosaic, unfit)
        except DocumentError as error:
            if letters(self.lettering.glyphs) < _TOKEN_LETTERS:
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
            try:
                if best.shows():
                    return best
            except Unfit as unfit:
                self._lose(best.mosaic, unfit)
            else:
                self.faults.append("it holds a scan that is hidden under other content")
            scans.remove(best)
        return None

    def _lose(self, mosaic: Mosaic, unfit: Unfit) -> None:
        self.faults.append(str(unfit))
        self.scan_lost |= mosaic.share > _PAGE_SHARE


def _is_text_layer(scan: ScannedPage) -> bool:
    """In a layered scan the text is a sharp mask, and the coarser layers only colour it and its paper."""
    masks = all(tile.role or tile.image.get("/ImageMask") for _, tile in scan.mosaic.tiles)
    return masks and scan.mosaic.share > _PAGE_SHARE and scan.letters > _FEW_LETTERS
