"""Decide what bears a page's mark: its text or its scan, whichever shows more characters."""

from __future__ import annotations

import math

from coremark_core.cores.moves import Moves
from coremark_pipelines.documents.model import Page
from coremark_pipelines.documents.pdf.grid import POINTS_PER_INCH
from coremark_pipelines.documents.pdf.lettered import LetteredPage, letter_page
from coremark_pipelines.documents.pdf.lettering import Lettering, Unfit, choose_lettering, letters
from coremark_pipelines.documents.pdf.mosaics import find_mosaics
from coremark_pipelines.documents.pdf.proof import SourcePage
from coremark_pipelines.documents.pdf.scanned import ScannedPage

_PASSED_DPI, _PASSED_PIXELS = 150, 4_000_000  # of a page that is only catalogued, so that it is recognised
_NOTABLE = 0.1  # share of a page's characters from which the owner is told that they bear no mark
_FEW_LETTERS = 20  # fewer in an image are specks in a photograph
_FINER_SHARE = 0.5  # a finer image wins with this share of a coarser one's characters, which may be its ghost
_SAME_PLACE = 0.5  # share of the page that two images both cover if one is the other's layer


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
    lettering, reasons = choose_lettering(source), list[str]()
    scans = _decode_scans(source, reasons)
    scan = _best_scan(scans, letters(lettering.glyphs), reasons)
    text = None
    if scan is None and letters(lettering.glyphs):
        try:
            text = letter_page(source, lettering.glyphs)
        except Unfit as unfit:
            reasons.append(str(unfit))
        if text is None or text.letters < letters(lettering.glyphs):
            scan = _best_scan(scans, text.letters if text else 0, reasons)
    if page := scan or text:
        page.caveat = _caveat(page, lettering, scans, reasons)
        return page
    if lettering.obstacle:
        reasons.append(f"its text is {lettering.obstacle}")
    reason = (
        reasons[0] if reasons else "it has no text and no scan, only drawings, small pictures or annotations"
    )
    return PassedPage(source, reason)


def _decode_scans(source: SourcePage, reasons: list[str]) -> list[ScannedPage]:
    """Return the images that may hold text, the finest first."""
    scans: list[ScannedPage] = []
    for mosaic in find_mosaics(source.drawing, source.sheet):
        if scans and mosaic.share > _SAME_PLACE and _is_text_layer(scans[0]):
            continue
        try:
            scans.append(ScannedPage(source, mosaic))
        except Unfit as unfit:
            reasons.append(str(unfit))
    return scans


def _is_text_layer(scan: ScannedPage) -> bool:
    """In a layered scan the text is a sharp mask, and the coarser layers only colour it and its paper."""
    masks = all(tile.role or tile.image.get("/ImageMask") for _, tile in scan.mosaic.tiles)
    return masks and scan.mosaic.share > _SAME_PLACE and scan.letters > _FEW_LETTERS


def _best_scan(scans: list[ScannedPage], rival: int, reasons: list[str]) -> ScannedPage | None:
    """Return the sound scan with the most characters, if it has more than `rival`. Drop unsound ones."""
    while scans:
        best = scans[0]
        if len(scans) > 1 or rival:  # counting costs as much as the analysis, so a lone scan is spared it
            most = max(scan.letters for scan in scans)
            best = next(scan for scan in scans if scan.letters >= _FINER_SHARE * most)
            if rival and best.letters <= max(rival, _FEW_LETTERS):
                return None
        try:
            best.check()
        except Unfit as unfit:
            reasons.append(str(unfit))
            scans.remove(best)
        else:
            return best
    return None


def _caveat(
    page: LetteredPage | ScannedPage, lettering: Lettering, scans: list[ScannedPage], reasons: list[str]
) -> str | None:
    """Say what a reader can see on the page that bears no mark."""
    text = lettering.visible - (page.letters if isinstance(page, LetteredPage) else 0)
    pictured = sum(scan.letters for scan in scans if scan is not page and scan.letters > _FEW_LETTERS)
    notes = []
    if text and text > _NOTABLE * (page.letters + text):
        why = f", {lettering.obstacle}" if lettering.obstacle else ""
        notes.append(f"about {text:,} characters of its text bear no mark{why}")
    if pictured and pictured > _NOTABLE * (page.letters + pictured):
        notes.append(f"about {pictured:,} characters in its pictures bear no mark")
    notes += [f"part of the page bears no mark: {reason}" for reason in reasons[:1]]
    return "; ".join(notes) or None
