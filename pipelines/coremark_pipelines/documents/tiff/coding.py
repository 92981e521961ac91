"""What a TIFF document needs from each kind of compression."""

from __future__ import annotations

from abc import ABC, abstractmethod

from coremark_pipelines.documents.colours import Colours, Samples
from coremark_pipelines.documents.gain import RoundTrip
from coremark_pipelines.documents.tiff.directory import Directory
from coremark_pipelines.documents.tiff.layout import PageTags
from coremark_pipelines.documents.tiff.pieces import Piece


class PageCoding(ABC):
    """The compression of one page. It decodes every piece first, and may then encode any number of copies."""

    def __init__(self, layout: PageTags) -> None:
        self.layout = layout
        self.colours: Colours = layout.colours()
        self.round_trip: RoundTrip | None = None  # if it is lossy
        self.change: str | None = None  # how a copy is coded differently, in words for `raster.stored_as`

    @abstractmethod
    def decode(self, data: bytes, piece: Piece) -> Samples:
        """Return the samples of a strip or a tile, or raise if the data does not hold them all."""

    @abstractmethod
    def encode(self, samples: Samples) -> tuple[Directory, list[bytes]]:
        """Return the tags and the strips of a copy."""
