"""Save a page of a TIFF file that is cut short, by writing a sound file of its whole strips.

libtiff is not used for this, as it may leave whatever was in memory in the rows that it cannot decode.
"""

from __future__ import annotations

import io
from contextlib import suppress
from itertools import islice, takewhile
from typing import BinaryIO

from coremark_core.arrays import Grey
from coremark_pipelines.documents.limits import check_pages, check_pixels
from coremark_pipelines.documents.salvage.damage import LATER_PAGES_LOST, Damage, rows_lost
from coremark_pipelines.documents.tiff.directory import (
    Compression,
    IfdEntry,
    Tag,
    TiffReader,
    stated_places,
    write_tiff,
)
from coremark_pipelines.documents.tiff.page_tags import PageTags
from coremark_pipelines.documents.tiff.tiff_file import TiffDocument
from coremark_pipelines.options import Limits


def count_images(file: BinaryIO, limits: Limits) -> int:
    """Return how many directories can be read before the damage."""
    count = 0
    with suppress(EOFError, ValueError):
        reader = TiffReader(file)
        for offset in reader.chain():
            reader.directory(offset, only=[Tag.WIDTH])
            check_pages(count := count + 1, limits)
    return count


def salvage(file: BinaryIO, image: int, limits: Limits) -> tuple[Grey, Damage]:
    """Return what is left of the picture of one directory, counted from 0."""
    reader = TiffReader(file)
    tags = reader.directory(next(islice(reader.chain(), image, None)), lenient=True)
    layout, stated = PageTags(tags), stated_places(tags)
    check_pixels(layout.width, layout.height, limits)
    places = list(takewhile(lambda place: sum(place) <= reader.size, stated))
    if sum(size for _, size in places) > reader.size:
        raise ValueError("strips that overlap")
    rows, damage = layout.height, LATER_PAGES_LOST
    if len(places) < len(stated):
        if layout.planar:
            raise EOFError
        rows = len(places) // layout.grid[1] * layout.piece_height
        start = stated[len(places)][0]
        if layout.compression == Compression.NONE and not layout.tiled and start < reader.size:
            places.append((start, reader.size - start))  # the strip that the cut lies in
            rows += places[-1][1] // layout.row_bytes(layout.width)
        damage = rows_lost(rows := min(rows, layout.height), layout.height)
    tags = tags.with_numbers(Tag.HEIGHT, [rows], IfdEntry.LONG)
    sound = write_tiff([(tags, [reader.read(*place) for place in places])], big=reader.big)
    return TiffDocument(io.BytesIO(sound), limits).view(0), damage
