"""Choose which of a page's images are scans of text, and can bear the mark."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

from coremark_pipelines.documents.model import DocumentError, Unfit
from coremark_pipelines.documents.pdf.mosaics import Mosaic, find_mosaics
from coremark_pipelines.documents.pdf.scanned import ScannedPage
from coremark_pipelines.documents.pdf.source import SourcePage, reading

LINE_LETTERS = 40  # fewer, beside more characters of the other kind, could name nobody by themselves
_SHRUNK_LETTERS = 150  # fewer, in an image that is small on the page, are a letterhead or a stamp
_FEW_LETTERS = 20  # fewer in an image are specks in a photograph
_FINER_SHARE = 0.5  # a finer image wins with this share of a coarser one's characters, which may be its ghost
_PAGE_SHARE = 0.5  # an image that covers this much is the page's scan, or a layer of it

Repeated = Callable[[], set[tuple[int, int]]]  # returns the images that neighbouring pages draw


class ScanSelection:
    """The images of a page that may be scans, and why any of them cannot be marked.

    One that cannot be decoded raises DocumentError, unless the page `has_text` of its own.
    """

    def __init__(self, source: SourcePage, *, has_text: bool) -> None:
        self.faults: list[str] = []
        self.lost = False  # an image that fills the page cannot be marked
        self._source = source
        self._scans: list[ScannedPage] = []  # the finest first
        self._hidden: list[ScannedPage] = []  # under other content
        for mosaic in find_mosaics(source.drawing, source.sheet):
            if mosaic.share > _PAGE_SHARE and any(map(_is_text_layer, self._scans)):
                continue
            try:
                with reading("image"):
                    self._scans.append(ScannedPage(source, mosaic))
            except Unfit as unfit:
                self._lose(mosaic, unfit)
            except DocumentError as error:
                if not has_text:
                    raise DocumentError(f"on page {source.index + 1} of the PDF, {error}") from error
                # Beside real text it is an illustration. Viewers are lenient, and the copy holds it as it is.
                self.faults.append("one of its pictures cannot be decoded")

    @property
    def hidden(self) -> bool:
        """Whether a scan was found to lie under other content."""
        return bool(self._hidden)

    def best(self, rival: int) -> ScannedPage | None:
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

    def beside_text(self, count: int, repeated: Repeated) -> list[ScannedPage]:
        """Return the scans to mark together with `count` letters of live text."""
        chosen: list[ScannedPage] = []
        for scan in [each for each in self._scans if each.letters >= LINE_LETTERS]:
            # A letterhead would be stored again for each page, since each has a mark of its own.
            letterhead = scan.letters < count and scan.mosaic.tiles[0][1].picture.image.objgen in repeated()
            finer = (each.letters for each in chosen if each.mosaic.overlaps(scan.mosaic))
            ghost = max(finer, default=0) >= _FINER_SHARE * scan.letters
            if not letterhead and not ghost and self._is_sound(scan) and len(scan.analysis.carriers):
                chosen.append(scan)
        return chosen

    def unseen(self, shown: Sequence[ScannedPage], repeated: Repeated) -> list[ScannedPage]:
        """Return the scans of text that a recipient could uncover or enlarge, beside the `shown` ones."""
        found: list[ScannedPage] = []
        for scan in (*self._hidden, *self._small):
            taken = any(each.mosaic.overlaps(scan.mosaic) for each in (*shown, *found))  # it is their ghost
            if not taken and scan.mosaic.tiles[0][1].picture.image.objgen not in repeated():
                found += [scan] * (len(scan.analysis.carriers) >= LINE_LETTERS)
        return found

    def hidden_letters(self, marked: Sequence[object]) -> int:
        """Return how many characters the scans hold that are covered or shrunk, and not among the marked."""
        return sum(scan.letters for scan in (*self._hidden, *self._small) if scan not in marked)

    @cached_property
    def _small(self) -> list[ScannedPage]:
        """The scans of text that are shrunk, or that lie beyond the page."""
        scans = []
        for mosaic in find_mosaics(self._source.drawing, self._source.sheet, small=True):
            with suppress(Unfit, DocumentError), reading("image"):  # like any figure that cannot be decoded
                scans.append(ScannedPage(self._source, mosaic))
        return [scan for scan in scans if scan.letters >= _SHRUNK_LETTERS]

    def letters_beyond(self, marked: Sequence[object]) -> int:
        """Return how many characters the other scans show."""
        others = (scan.letters for scan in self._scans if scan not in marked)
        return sum(count for count in others if count > _FEW_LETTERS)

    def _is_sound(self, scan: ScannedPage) -> bool:
        """Whether a scan shows and can be encoded again. If not, it is dropped."""
        try:
            if scan.shows():
                return True
            self._hidden.append(scan)
        except Unfit as unfit:
            self._lose(scan.mosaic, unfit)
        self._scans.remove(scan)
        return False

    def _lose(self, mosaic: Mosaic, unfit: Unfit) -> None:
        self.faults.append(str(unfit))
        self.lost |= mosaic.share > _PAGE_SHARE


def _is_text_layer(scan: ScannedPage) -> bool:
    """In a layered scan the text is a sharp mask, and the coarser layers only colour it and its paper."""
    masks = all(tile.role or tile.image.get("/ImageMask") for _, tile in scan.mosaic.tiles)
    return masks and scan.mosaic.share > _PAGE_SHARE and scan.letters > _FEW_LETTERS
