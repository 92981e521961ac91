"""TIFF files. A part is a whole TIFF of one page, so that assembling only moves coded strips."""

from __future__ import annotations

import io
from collections.abc import Iterable
from functools import partial

import numpy as np

from coremark_pipelines.documents.metadata import clean_directory, tagged_geometry
from coremark_pipelines.documents.model import Page
from coremark_pipelines.documents.raster import BitmapPage, ImageDocument, Raster, stored_as
from coremark_pipelines.documents.refusals import check_pages, check_pixels, decoding, unsupported
from coremark_pipelines.documents.tiff.directory import (
    PIXEL_TAGS,
    PLACE_TAGS,
    Compression,
    Directory,
    Tag,
    TiffReader,
    stated_places,
    write_tiff,
)
from coremark_pipelines.documents.tiff.jpeg_pages import JpegPageCoding, in_current_style
from coremark_pipelines.documents.tiff.lossless_pages import CODECS, FaxCoding, LosslessCoding
from coremark_pipelines.documents.tiff.page_tags import CONVERT, PageTags
from coremark_pipelines.documents.tiff.pieces import PageCoding, join_pieces, read_pieces

_CODINGS: dict[int, type[PageCoding]] = {
    **dict.fromkeys(CODECS, LosslessCoding),
    **dict.fromkeys((Compression.FAX_RUNS, Compression.GROUP3, Compression.GROUP4), FaxCoding),
    Compression.JPEG: JpegPageCoding,
}
_HEADER_TAGS = (Tag.SUBFILE_TYPE, Tag.OLD_SUBFILE_TYPE, Tag.WIDTH, Tag.HEIGHT, Tag.COMPRESSION, *PLACE_TAGS)
_PREVIEWS = "the reduced previews in this TIFF are left out of its copies"
_OLD_JPEG = "the old-style JPEG in this TIFF is stored as ordinary JPEG in its copies"


class TiffDocument(ImageDocument):
    """The pages of a TIFF or BigTIFF. Reduced copies of a page are not pages, and are left out."""

    kind = "TIFF"

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        if self.page_count == 1:
            return super().assemble(parts)
        return write_tiff(map(_read_part, parts), big=self._reader.big)

    def page(self, index: int) -> Page:
        with decoding(self.kind):
            layout, coded = self._coded(index)
            geometry = tagged_geometry(layout.directory)
            if _CODINGS[layout.compression] is FaxCoding and geometry.is_upright and not layout.tiled:
                coding = FaxCoding(layout)
                return BitmapPage(
                    coding.decode_strips(coded),
                    geometry,
                    lambda bitmap: self._part(*coding.encode(bitmap)),
                    partial(self._passed_through, index),
                )
        return super().page(index)

    def image_index(self, index: int) -> int:
        return self._pages[index]

    def beside_pages(self) -> tuple[list[bytes], bytes]:
        """Return the previews as files, and the bytes of the tags and after the end, which may hold more."""
        reader, pages = self._reader, set(map(self._offset, range(self.page_count)))
        offsets, previews, data, end = list(self._offsets), [], [], 0
        for offset in offsets:  # it grows
            tags = reader.directory(offset, lenient=True)
            offsets += [each for each in tags.numbers(Tag.SUB_IFDS) if each and each not in offsets]
            check_pages(len(offsets) // 4, self._limits)
            places = stated_places(tags)
            end = max(end, offset, *map(sum, places))
            if offset not in pages:
                pieces = [reader.read(*place) for place in places]
                previews.append(write_tiff([(tags.without(Tag.SUB_IFDS), pieces)], big=reader.big))
            data += _tag_data(tags)
        return previews, b"".join([*data, reader.read(end := min(end, reader.size), reader.size - end)])

    def _open(self) -> None:
        self._reader, self._offsets = TiffReader(self._file), []
        self._old_style: set[int] = set()  # offsets of directories
        images, starts, pieces = [], [], 0
        for offset in self._reader.chain():
            tags = self._reader.directory(offset, only=_HEADER_TAGS, lenient=True)
            width, height = tags.size(Tag.WIDTH), tags.size(Tag.HEIGHT)
            check_pixels(width, height, self._limits)
            reduced = bool(tags.number(Tag.SUBFILE_TYPE) & 1) or tags.number(Tag.OLD_SUBFILE_TYPE) == 2
            images.append((reduced, width * height))
            check_pages(len(images) // 2, self._limits)  # each page may have a thumbnail
            self._offsets.append(offset)
            if tags.number(Tag.COMPRESSION) == Compression.OLD_JPEG:
                self._old_style.add(offset)
            starts.append(np.array([min(at, self._reader.size) for at, _ in stated_places(tags)], np.int64))
            if (pieces := pieces + len(starts[-1])) > self._reader.size:
                raise ValueError("more strips than bytes")
        if not images:
            raise ValueError("no pages")
        self._starts = np.sort(np.concatenate([*starts, self._offsets, [self._reader.size]]))
        # Some scanners flag every page as reduced, so the flag alone must not drop one.
        full = max((pixels for reduced, pixels in images if not reduced), default=0)
        self._pages = [
            index for index, (reduced, pixels) in enumerate(images) if not reduced or 2 * pixels > full
        ]
        self.page_count = len(self._pages)
        check_pages(self.page_count, self._limits)
        self.warnings = (_PREVIEWS,) * (self.page_count < len(images))
        if self._old_style and len(images) > 1:  # even on unmarked pages, whose rows have no note
            self.warnings += (_OLD_JPEG,)

    def _decode(self, index: int) -> Raster:
        layout, coded = self._coded(index)
        coding = _CODINGS[layout.compression](layout)
        samples = layout.with_signs_swapped(join_pieces(layout, coded, coding.decode))

        def write() -> bytes:
            return self._part(*coding.encode(layout.with_signs_swapped(samples)))

        note = stored_as(
            "strips instead of tiles" if layout.tiled else None,
            "ordinary instead of old-style JPEG" if self._offset(index) in self._old_style else None,
            coding.change,
        )
        geometry = tagged_geometry(layout.directory)
        return Raster(samples, coding.colours, geometry, write, coding.round_trip, note)

    def _unchanged(self, index: int) -> bytes:
        layout, coded = self._coded(index)
        if len(self._offsets) == 1 and clean_directory(layout.directory) == layout.directory:
            return self.content()  # it holds nothing that a copy must leave out
        return self._part(layout.directory, list(coded))

    def _offset(self, index: int) -> int:
        return self._offsets[self._pages[index]]

    def _coded(self, index: int) -> tuple[PageTags, Iterable[bytes]]:
        """Return a page's layout and its coded strips or tiles."""
        tags = self._reader.directory(self._offset(index))
        if self._offset(index) in self._old_style:
            return in_current_style(tags, self._reader, self._starts)
        layout = PageTags(tags)
        if layout.compression not in _CODINGS:
            raise unsupported(f"a TIFF with compression {layout.compression}", CONVERT)
        return layout, read_pieces(layout, self._reader, self._starts)

    def _part(self, tags: Directory, pieces: list[bytes]) -> bytes:
        return write_tiff([(clean_directory(tags), pieces)], big=self._reader.big)


def _read_part(part: bytes) -> tuple[Directory, list[bytes]]:
    reader = TiffReader(io.BytesIO(part))
    tags = reader.directory(reader.first_offset)
    return tags, [reader.read(*place) for place in stated_places(tags)]


def _tag_data(tags: Directory) -> list[bytes]:
    entries = (entry for tag, entry in tags.entries.items() if tag not in PIXEL_TAGS)
    return [data for entry in entries for data in (_tag_data(entry.child) if entry.child else [entry.data])]
