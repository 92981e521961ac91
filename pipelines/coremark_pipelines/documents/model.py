"""What the jobs need from a document, whatever its format."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Self

from coremark_core.arrays import Floats, Grey
from coremark_core.cores.carriers import Carriers
from coremark_core.cores.moves import Moves

if TYPE_CHECKING:
    from coremark_core.bitmap import Bitmap
    from coremark_core.mark.analysis import PageAnalysis
    from coremark_core.mark.marking import CopyForms, Edits


class NotADocument(Exception):
    """The file is of a kind that is never marked or scanned. The message is its `skipped` reason."""


class DocumentError(Exception):
    """The file should be a document but cannot be used. The message gives the cause and the fix."""


class Damaged(DocumentError):
    """The file is corrupt or cut short, and not merely encrypted, past a limit, or of an unknown kind."""


class Unfit(Exception):
    """A PDF page's text or scan cannot bear a mark. The message says why."""


class Method(StrEnum):
    """The way in which a page bears its mark."""

    PIXELS = "pixels"  # in the pixels of an image file, or of a scan in a PDF
    LIVE = "live"  # in the outlines of the glyphs of live text
    LIVE_AND_PIXELS = "live+pixels"  # in both, on a page that mixes live text with scans
    RASTERIZED = "rasterized"  # in a picture of born-digital text, laid over the hidden text


class ViewKind(StrEnum):
    """What the holder of a file has to do to get a view of it."""

    OPENED = "opened"  # nothing: it is a page as it opens
    UNCOVERED = "uncovered"  # take away a crop, a clip or a cover, switch on a layer, or zoom in
    PICTURE = "picture"  # take out an image, a thumbnail, or the colours under transparent pixels
    UNUSED = "unused"  # draw what no page's content does: an annotation, a pattern, a deleted page
    REVISION = "revision"  # cut the file back to an earlier state
    ATTACHMENT = "attachment"  # open a file that lies inside it


@dataclass(frozen=True, eq=False)
class View:
    """Something that a file can be made to show.

    It has a picture, or else it is `unreadable`: somebody else may see what CoreMark cannot.
    """

    kind: ViewKind
    page: int | None  # counted from 1, if it belongs to one of the file's own pages
    label: str  # where it lies, for a message
    picture: Grey | None = None  # with square pixels
    unreadable: str | None = None  # why there is no picture


def unreadable(kind: ViewKind, page: int | None, label: str, error: DocumentError) -> list[View]:
    """Return the view for something that could not be drawn, or none if it is so broken that nobody can."""
    return [] if isinstance(error, Damaged) else [View(kind, page, label, None, str(error))]


class Page(ABC):
    """One decoded page of a source, from which any number of copies can be encoded."""

    grey: Grey  # the pixels to analyse; moves are in these coordinates
    cache_bytes = 0  # about what it will come to hold besides, to make further copies quickly
    appearance: Grey  # the whole page as a reader sees it, same shape; usually `grey` itself
    bitmap: Bitmap | None = None  # both of those again, if the format has them packed, which is quicker
    bilevel: bool  # only whole pixels can move, and `grey` holds 0 and 255 alone
    dpi: tuple[float, float] | None  # x and y, if the file states it
    pixel_aspect: float = 1.0  # a pixel's height over its width: about 2 on a standard fax
    gain: float = 1.0  # multiplies the strength, so that the mark survives the copy's own encoding
    unmarkable: str | None = None  # why the format can only pass this page through
    caveat: str | None = None  # what on a marked page bears no mark
    note: str | None = None  # how this page is stored differently in a copy, such as in a plainer layout
    method: Method = Method.PIXELS
    method_reason: str | None = None  # why born-digital text is not marked as live text
    stand_in_fonts: str | None = None  # which fonts a copy embeds in place of those that the source lacks
    lacks_notice: bool = False
    unannotated: Grey | None = None  # `appearance` without annotations; None if none of them shows

    @abstractmethod
    def encode(self, moves: Moves | None) -> bytes:
        """Return this page of one copy as a part for `Document.assemble`. None passes it through."""

    def encode_forms(self, copy: CopyForms, notice: str | None) -> bytes | None:
        """Return a copy from what earlier copies have worked out, or None if the format cannot do that."""
        return None

    def encode_with_notice(self, moves: Moves | None, notice: str) -> bytes:
        """Do the same, and print a line where the page is empty. Without room, `lacks_notice` is set."""
        self.lacks_notice = True
        return self.encode(moves)

    def without_pictures(self) -> Self | None:
        """Return a small page that can only be encoded, or None if encoding needs the pixels.

        It can be pickled. `Document.adopt` makes it a page of an open document again.
        """
        return None

    def _without(self, *attributes: str) -> Self:
        page = copy.copy(self)
        for name in ("grey", "appearance", "unannotated", *attributes):
            vars(page).pop(name, None)
        return page


class OutlinePage(Page):
    """A page of live text. It has found its own carriers, in its glyphs' outlines and not in `grey`."""

    carriers: Carriers  # in the coordinates of `grey`
    origins: Floats  # see `TextCarriers.origins`; NaN for a carrier in a scan
    em: float  # the usual size of its text, in pixels
    # Of the other pictures in which an earlier mark would show: the scans on it, whose carriers are among its
    # own, and its text as the source has it, if that was in CoreMark's own fonts.
    scan_analyses: Sequence[PageAnalysis] = ()
    layers: Sequence[Layer] = ()

    @abstractmethod
    def encode_edits(
        self, edits: Edits, strength: float, layers: Sequence[Edits] = (), notice: str | None = None
    ) -> bytes:
        """Return this page of one copy as a part, given an edit for each carrier of it and of its layers."""


class Layer(OutlinePage):
    """Text that a page holds unseen, drawn by itself. It is catalogued as a page, with an id of its own."""

    bilevel, dpi, method = False, None, Method.LIVE

    def __init__(self, grey: Grey, carriers: Carriers, origins: Floats, em: float) -> None:
        self.grey = self.appearance = grey
        self.carriers, self.origins, self.em = carriers, origins, em

    def encode_edits(
        self, edits: Edits, strength: float, layers: Sequence[Edits] = (), notice: str | None = None
    ) -> bytes:
        return self.encode(None)

    def encode(self, moves: Moves | None) -> bytes:
        raise TypeError("a layer is encoded as a part of its page")

    def without_pictures(self) -> Self:
        return self._without()


@dataclass(frozen=True)
class Glance:
    """A page of a suspect, just large enough to be searched for. It shows the same area as its view."""

    grey: Grey
    spotless: bool  # it is drawn from text and shapes alone, so no fax or copier has spoiled it


class Document(ABC):
    """An open file. Pages are decoded one at a time, and are indexed from 0."""

    page_count: int
    warnings: tuple[str, ...] = ()  # what the owner should know, such as a voided signature

    @abstractmethod
    def page(self, index: int) -> Page:
        """Decode one page for marking."""

    @abstractmethod
    def view(self, index: int) -> Grey:
        """Decode one page of a suspect as a viewer shows it: upright, with square pixels."""

    def glance(self, index: int) -> Glance | None:
        """Return a page of a suspect small, if that costs much less than its `view`."""
        return None

    @abstractmethod
    def assemble(self, parts: Iterable[bytes]) -> bytes:
        """Return a whole copy from one part a page. Other processes may have encoded the parts."""

    def adopt(self, index: int, page: Page) -> None:
        """Take a page that `without_pictures` has made from this same file, perhaps in another process."""
        raise NotImplementedError

    def excerpt(self, index: int, part: bytes) -> bytes | None:
        """Return a file of one encoded page alone, if the format can make it without the other pages."""
        return None

    @abstractmethod
    def close(self) -> None:
        """Release what the decoder holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
