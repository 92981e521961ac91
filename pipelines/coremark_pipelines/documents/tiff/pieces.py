"""A page's strips or tiles: where they lie in the file, and where in the page."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from coremark_core.arrays import Ints
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.tiff.directory import TiffReader, stated_places
from coremark_pipelines.documents.tiff.layout import PageTags
from coremark_pipelines.documents.tiff.subsampling import enlarged, reduced
from coremark_pipelines.documents.tiff.tags import Compression

_MOST_BYTES_A_SAMPLE = 8  # no codec comes near this, so more means that pieces are read over and over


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
