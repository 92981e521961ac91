"""A page's strips or tiles: where they lie in the file and in the page, and what a compression does for them.

In YCbCr, chroma may have fewer samples than luma, by factors across and down (TIFF 6.0, section 21). It is
repeated on reading and averaged on writing, so that what was not edited comes back exactly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from coremark_core.arrays import Ints
from coremark_pipelines.documents.colours import Colours, Samples
from coremark_pipelines.documents.gain import RoundTrip
from coremark_pipelines.documents.tiff.directory import Compression, Directory, TiffReader, stated_places
from coremark_pipelines.documents.tiff.page_tags import PageTags

_MOST_BYTES_A_SAMPLE = 8  # no codec comes near this, so more means that pieces are read over and over

Factors = tuple[int, int]


@dataclass(frozen=True)
class Piece:
    """The place of a strip or a tile. A tile may reach past the page."""

    top: int
    left: int
    height: int  # of what is stored, which in a plane of subsampled chroma is less than it covers
    width: int
    plane: int | None  # the channel, if each is stored apart


def pieces_of(layout: PageTags) -> Iterator[Piece]:
    """Yield the pieces in the order of their offsets' tag. Together they cover every sample once."""
    planes: Sequence[int | None] = range(layout.channels) if layout.planar else [None]
    for plane, top in product(planes, range(0, layout.height, layout.piece_height)):
        across, down = layout.plane_subsampling(plane)
        rows = layout.piece_height if layout.tiled else min(layout.piece_height, layout.height - top)
        for left in range(0, layout.width, layout.piece_width):
            yield Piece(top, left, -(-rows // down), -(-layout.piece_width // across), plane)


def read_pieces(layout: PageTags, reader: TiffReader, starts: Ints) -> Iterator[bytes]:
    """Check where a page's pieces lie, and return their coded bytes one at a time.

    `starts` are the sorted offsets of every directory and piece in the file, and then its size. Writers
    omit or overstate sizes, so a piece ends at the next of those at the latest. Otherwise it could show
    another page's pixels, or carry that page into a copy unmarked.
    """
    count = layout.planes * layout.grid[0] * layout.grid[1]
    places = stated_places(layout.directory)[:count]
    if len(places) < count:
        raise ValueError("strips are missing")
    if any(not offset for offset, _ in places):
        raise ValueError("a strip is empty")
    if max(places)[0] >= reader.size:
        raise EOFError
    if count == 1 and layout.compression == Compression.NONE and layout.subsampling == (1, 1):
        # Writers get this size wrong, and libtiff does not trust it either.
        places = [
            (places[0][0], max(places[0][1], layout.piece_height * layout.row_bytes(layout.piece_width)))
        ]
    ends = starts[np.searchsorted(starts, [offset for offset, _ in places], "right")].tolist()
    sizes = [min(size or reader.size, end - offset) for (offset, size), end in zip(places, ends, strict=True)]
    if sum(sizes) > reader.size + _MOST_BYTES_A_SAMPLE * layout.width * layout.height * layout.channels:
        raise ValueError("strips that overlap")
    return (reader.read(offset, size) for (offset, _), size in zip(places, sizes, strict=True))


def join_pieces(
    layout: PageTags, coded: Iterable[bytes], decode: Callable[[bytes, Piece], Samples]
) -> Samples:
    """Return a page's writable samples. Raises ValueError unless every piece fills its place."""
    samples = None
    for piece, data in zip(pieces_of(layout), coded, strict=True):
        decoded = enlarged(decode(data, piece), layout.plane_subsampling(piece.plane))
        rows = min(layout.piece_height, layout.height - piece.top)
        columns = min(layout.piece_width, layout.width - piece.left)
        if decoded.shape[0] < rows or decoded.shape[1] < columns:
            raise ValueError(f"a strip of {decoded.shape[1]} x {decoded.shape[0]} pixels, which is too small")
        if samples is None:
            shape = (
                layout.height,
                layout.width,
                *([layout.channels] if layout.planar else decoded.shape[2:]),
            )
            whole = decoded.shape == shape and decoded.flags.writeable and layout.grid == (1, 1)
            samples = decoded if whole else np.zeros(shape, decoded.dtype)
        if samples is not decoded:
            plane = samples if piece.plane is None else samples[..., piece.plane]
            plane[piece.top :, piece.left :][:rows, :columns] = decoded[:rows, :columns]
    assert samples is not None
    return samples


def strips_of(layout: PageTags, samples: Samples, rows: int) -> Iterator[tuple[int | None, Samples]]:
    """Yield the plane and the samples of each strip of a copy."""
    for plane in range(layout.channels) if layout.planar else [None]:
        for top in range(0, layout.height, rows):
            band = samples[top : top + rows] if plane is None else samples[top : top + rows, :, plane]
            yield plane, reduced(band, layout.plane_subsampling(plane))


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


def enlarged(plane: Samples, factors: Factors) -> Samples:
    """Return a plane of chroma with one sample a pixel."""
    return plane if factors == (1, 1) else plane.repeat(factors[0], axis=1).repeat(factors[1], axis=0)


def reduced(plane: Samples, factors: Factors) -> Samples:
    """Return a plane of chroma with one sample a block."""
    if factors == (1, 1):
        return plane
    return np.asarray(np.rint(_blocks(plane, factors).mean(axis=2, dtype=np.float32)).astype(plane.dtype))


def units_shape(height: int, width: int, factors: Factors) -> tuple[int, int, int]:
    """Return the shape of a piece's data units. Each is a block of luma, row by row, and then Cb and Cr."""
    return -(-height // factors[1]), -(-width // factors[0]), factors[0] * factors[1] + 2


def from_units(units: Samples, factors: Factors) -> Samples:
    """Return (height, width, 3) samples, in whole blocks."""
    (across, down), (rows, columns, _) = factors, units.shape
    luma = units[..., :-2].reshape(rows, columns, down, across).swapaxes(1, 2).reshape(rows * down, -1)
    return np.dstack([luma, enlarged(units[..., -2:], factors)])


def to_units(samples: Samples, factors: Factors) -> Samples:
    """Return the data units of (height, width, 3) samples."""
    luma, blue, red = np.moveaxis(samples, 2, 0)
    return np.dstack([_blocks(luma, factors), reduced(blue, factors), reduced(red, factors)])


def _blocks(plane: Samples, factors: Factors) -> Samples:
    """Return (rows, columns, samples of a block). The last row and column fill what is left of theirs."""
    (across, down), (height, width) = factors, plane.shape
    padded = np.pad(plane, ((0, -height % down), (0, -width % across)), "edge")
    rows, columns = padded.shape[0] // down, padded.shape[1] // across
    return padded.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows, columns, -1)
