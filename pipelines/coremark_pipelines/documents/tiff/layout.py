"""Where a TIFF page's samples are, and what they mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours
from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.tiff.directory import Directory, Entry, TiffReader, piece_places
from coremark_pipelines.documents.tiff.tags import Compression, Photometric, Tag

_SPACES = {
    Photometric.MIN_IS_WHITE: (Colours("grey", inverted=True), 1),
    Photometric.MIN_IS_BLACK: (Colours("grey"), 1),
    Photometric.RGB: (Colours("rgb"), 3),
    Photometric.CMYK: (Colours("cmyk"), 4),
    Photometric.YCBCR: (Colours("grey"), 1),
}
_PREMULTIPLIED, _ALPHA = 1, 2  # kinds of extra channel
_MOST_CHANNELS = 8  # CMYK with alpha and spot colours; each costs as much memory as a page
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_PIECE_TAGS = (
    *(Tag.STRIP_OFFSETS, Tag.STRIP_BYTES, Tag.TILE_WIDTH, Tag.TILE_HEIGHT, Tag.TILE_OFFSETS, Tag.TILE_BYTES),
    *(288, 289),  # offsets of free space
)
CONVERT = "convert it to 8 or 16-bit grey, RGB or CMYK with LZW compression"


@dataclass(frozen=True)
class Piece:
    """A strip or a tile, still coded. A tile may reach past the page."""

    data: bytes
    top: int
    left: int
    height: int
    width: int
    plane: int | None  # the channel, if each is stored apart

    def paste(self, decoded: Samples, samples: Samples) -> None:
        """Write the decoded piece to its place in the page."""
        place = samples[self.top : self.top + self.height, self.left : self.left + self.width]
        place = place if self.plane is None else place[..., self.plane]
        place[...] = decoded[: place.shape[0], : place.shape[1]]


class Layout:
    """The tags of one page that its decoder needs."""

    def __init__(self, directory: Directory) -> None:
        self.directory, number = directory, directory.number
        self.width, self.height = number(Tag.WIDTH), number(Tag.HEIGHT)
        self.bits, self.channels = number(Tag.BITS, 1), number(Tag.CHANNELS, 1)
        self.compression = number(Tag.COMPRESSION, Compression.NONE)
        likely = Photometric.RGB if self.channels >= 3 else int(self.bits > 1)
        self.photometric = number(Tag.PHOTOMETRIC, likely)
        self.planar = number(Tag.PLANAR) == 2 and self.channels > 1
        if number(Tag.SAMPLE_FORMAT, 1) not in (1, 4):
            raise unsupported("a TIFF of signed or floating-point samples", CONVERT)
        depths = (1, 2, 4, 8, 16) if self.channels == 1 else (8, 16)
        mixed = len(set(directory.numbers(Tag.BITS)[: self.channels])) > 1
        if self.bits not in depths or mixed or not 0 < self.channels <= _MOST_CHANNELS:
            raise unsupported(f"a TIFF with {self.channels} channels of {self.bits} bits", CONVERT)

    @property
    def zero_is_white(self) -> bool:
        """Whether a bilevel page's 0 bits are its lighter colour."""
        if self.photometric == Photometric.PALETTE:
            first, second = self._palette()[:2].sum(axis=1, dtype=int)
            return bool(first > second)
        return self.photometric == Photometric.MIN_IS_WHITE

    def colours(self) -> Colours:
        """Return the meaning of the decoded samples. Those of one bit are decoded to 0 and 255."""
        if self.bits == 1:
            return Colours("bilevel")
        if self.photometric == Photometric.PALETTE and self.bits <= 8 and self.channels == 1:
            return palette_colours(self._palette())
        if self.photometric not in _SPACES:
            raise unsupported(f"a TIFF in colour space {self.photometric}", CONVERT)
        colours, own = _SPACES[Photometric(self.photometric)]
        if self.channels < own:
            raise ValueError(f"{self.channels} channels in colour space {self.photometric}")
        if self.bits < 8:
            return grey_ramp(self.bits, inverted=colours.inverted)
        extra = self.directory.numbers(Tag.EXTRA_CHANNELS)[: self.channels - own]
        for place, kind in enumerate(extra, self.channels - len(extra)):
            if kind in (_PREMULTIPLIED, _ALPHA):
                return replace(colours, alpha=place, premultiplied=kind == _PREMULTIPLIED)
        return colours

    def pieces(self, reader: TiffReader) -> Iterator[Piece]:
        """Read the strips or tiles, one at a time."""
        number = self.directory.number
        width, tiled = number(Tag.TILE_WIDTH) or self.width, Tag.TILE_HEIGHT in self.directory.entries
        height = number(Tag.TILE_HEIGHT) or min(number(Tag.STRIP_ROWS) or self.height, self.height)
        if not 0 < width * height <= max(4 * self.width * self.height, 1 << 24):
            raise ValueError(f"tiles of {width} x {height} pixels")
        places = iter(piece_places(self.directory))
        for plane in range(self.channels) if self.planar else [None]:
            for top in range(0, self.height, height):
                for left in range(0, self.width, width):
                    if (place := next(places, None)) is None:
                        raise ValueError("strips are missing")
                    rows = height if tiled else min(height, self.height - top)
                    yield Piece(self.in_fill_order(reader.read_piece(*place)), top, left, rows, width, plane)

    def in_fill_order(self, data: bytes) -> bytes:
        """Convert between a codec's bit order and the file's, either way."""
        backwards = self.directory.number(Tag.FILL_ORDER) == 2
        is_jpeg = self.compression in (Compression.JPEG, Compression.OLD_JPEG)
        return data.translate(_REVERSED_BITS) if backwards and not is_jpeg else data

    def in_strips(self, rows: int) -> Directory:
        """Return the page's tags for a copy in strips of so many rows."""
        return self.directory.without(*_PIECE_TAGS).with_numbers(Tag.STRIP_ROWS, [rows], Entry.LONG)

    def _palette(self) -> Samples:
        levels = np.reshape(self.directory.numbers(Tag.PALETTE), (3, -1)).T[:256]
        return np.asarray(levels >> 8 if levels.max() > 255 else levels)  # some writers store 8 bits
