"""TIFF files. A part is a whole TIFF of one page, so that assembling only moves coded strips."""

from __future__ import annotations

import io
from collections.abc import Iterable

from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.limits import check_pages, check_pixels
from coremark_pipelines.documents.metadata import clean_directory, tagged_geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster
from coremark_pipelines.documents.tiff.directory import Directory, TiffReader, piece_places, write_tiff
from coremark_pipelines.documents.tiff.fax import FaxPage
from coremark_pipelines.documents.tiff.jpeg import JpegPage
from coremark_pipelines.documents.tiff.layout import CONVERT, Layout
from coremark_pipelines.documents.tiff.lossless import CODECS, LosslessPage
from coremark_pipelines.documents.tiff.tags import Compression, Tag

_DECODERS: dict[int, type[FaxPage | JpegPage | LosslessPage]] = {
    **dict.fromkeys(CODECS, LosslessPage),
    **dict.fromkeys((Compression.FAX_RUNS, Compression.GROUP3, Compression.GROUP4), FaxPage),
    **dict.fromkeys((Compression.JPEG, Compression.OLD_JPEG), JpegPage),
}
_HEADER_TAGS = (Tag.SUBFILE_TYPE, Tag.OLD_SUBFILE_TYPE, Tag.WIDTH, Tag.HEIGHT)


class TiffDocument(ImageDocument):
    """The pages of a TIFF or BigTIFF. Reduced copies of a page are not pages, and are left out."""

    kind = "TIFF"

    def assemble(self, parts: Iterable[bytes]) -> bytes:
        if self.page_count == 1:
            return super().assemble(parts)
        readers = (TiffReader(io.BytesIO(part)) for part in parts)
        return write_tiff(
            (_coded_page(reader, reader.first_offset) for reader in readers), big=self._reader.big
        )

    def _open(self) -> None:
        self._reader, self._offsets = TiffReader(self._file), []
        images = []
        for offset in self._reader.chain():
            tags = self._reader.directory(offset, only=_HEADER_TAGS)
            width, height = tags.number(Tag.WIDTH), tags.number(Tag.HEIGHT)
            check_pixels(width, height, self._limits)
            reduced = bool(tags.number(Tag.SUBFILE_TYPE) & 1) or tags.number(Tag.OLD_SUBFILE_TYPE) == 2
            images.append((offset, reduced, width * height))
            check_pages(len(images) // 2, self._limits)  # each page may have a thumbnail
        if not images:
            raise ValueError("no pages")
        # Some scanners flag every page as reduced, so the flag alone must not drop one.
        full = max((pixels for _, reduced, pixels in images if not reduced), default=0)
        self._offsets = [offset for offset, reduced, pixels in images if not reduced or 2 * pixels > full]
        self.page_count = len(self._offsets)
        check_pages(self.page_count, self._limits)
        if self.page_count < len(images):
            self.warnings = ("the reduced previews in this TIFF are left out of its copies",)

    def _decode(self, index: int) -> Raster:
        layout = Layout(self._reader.directory(self._offsets[index]))
        if layout.compression not in _DECODERS:
            raise unsupported(f"a TIFF with compression {layout.compression}", CONVERT)
        layout.colours()  # refuses before the work of decoding
        page = _DECODERS[layout.compression](layout, self._reader)
        geometry = tagged_geometry(layout.directory)
        return Raster(
            page.samples, layout.colours(), geometry, lambda: self._part(*page.encode()), page.round_trip
        )

    def _unchanged(self, index: int) -> bytes:
        tags, pieces = _coded_page(self._reader, self._offsets[index])
        if tags.number(Tag.COMPRESSION) == Compression.OLD_JPEG:  # its strips cannot be moved
            return self._decode(index).write()
        return self._part(tags, pieces)

    def _part(self, tags: Directory, pieces: list[bytes]) -> bytes:
        return write_tiff([(clean_directory(tags), pieces)], big=self._reader.big)


def _coded_page(reader: TiffReader, offset: int) -> tuple[Directory, list[bytes]]:
    tags = reader.directory(offset)
    return tags, [reader.read_piece(*place) for place in piece_places(tags)]
