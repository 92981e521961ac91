"""A document that falls back on salvage where the strict decoders refuse it."""

from __future__ import annotations

from contextlib import suppress
from typing import BinaryIO, Self

from coremark_core.arrays import Grey
from coremark_pipelines.documents.model import Damaged, Document, DocumentError, Glance
from coremark_pipelines.documents.opening import open_document
from coremark_pipelines.documents.raster import ImageDocument
from coremark_pipelines.documents.refusals import decoding
from coremark_pipelines.documents.salvage.damaged_images import (
    ROW_FORMATS,
    Damage,
    count_tiff_images,
    inspect_jpeg,
    inspect_png,
    salvage_jpeg,
    salvage_png,
    salvage_rows,
    salvage_tiff,
)
from coremark_pipelines.options import OpenOptions

_INSPECT = {"PNG": inspect_png, "JPEG": inspect_jpeg}
_SALVAGE = {"PNG": salvage_png, "JPEG": salvage_jpeg}


class SuspectDocument:
    """The pages of a suspect. Raises DocumentError if nothing of it, or of a page, can be saved."""

    def __init__(self, file: BinaryIO, name: str, kind: str, opening: OpenOptions) -> None:
        """`kind` is the format as `sniff` names it. The caller keeps `file` open."""
        self._file, self._kind, self._opening = file, kind, opening
        self._document: Document | None = None
        self._damage: Damage | None = None
        try:
            self._document = open_document(file, name, opening)
            self.page_count = self._document.page_count
        except Damaged as refusal:
            self._refusal = refusal
            self.page_count = self._reopen(name)
            if not self.page_count:
                raise

    def view(self, index: int) -> tuple[Grey, Damage | None]:
        """Decode one page, counted from 0, and say what is wrong with it."""
        try:
            if self._document is None:
                raise self._refusal
            grey = self._document.view(index)
        except Damaged:
            with suppress(DocumentError), decoding(self._kind):
                return self._salvage(index)
            raise
        if self._kind in _INSPECT:
            with decoding(self._kind):
                return grey, _INSPECT[self._kind](self._content())
        return grey, self._damage

    def glance(self, index: int) -> tuple[Glance, Damage | None] | None:
        """Return one page small, and what is wrong with it, if its format can do that cheaply."""
        glance = self._document.glance(index) if self._document else None
        return (glance, self._damage) if glance else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._document is not None:
            self._document.close()

    def _reopen(self, name: str) -> int:
        """Return the number of pages that may be saved."""
        if self._kind == "TIFF":
            return count_tiff_images(self._file, self._opening.limits)
        if self._kind != "PDF":
            return int(self._kind in _SALVAGE or self._kind in ROW_FORMATS)
        from coremark_pipelines.documents.pdf.source import reading
        from coremark_pipelines.documents.salvage.damaged_pdfs import REBUILT, repaired

        with suppress(DocumentError), reading():
            if copy := repaired(self._file, self._opening):
                self._document = open_document(copy, name, self._opening)
                self._damage = Damage(REBUILT, lost=True)
                return self._document.page_count
        return 0

    def _salvage(self, index: int) -> tuple[Grey, Damage]:
        limits = self._opening.limits
        if self._kind in _SALVAGE and not index:
            return _SALVAGE[self._kind](self._content(), limits)
        if self._kind in ROW_FORMATS and not index:
            return salvage_rows(self._content(), self._kind, limits)
        if self._kind == "TIFF":
            image = self._document.image_index(index) if isinstance(self._document, ImageDocument) else index
            return salvage_tiff(self._file, image, limits)
        raise EOFError

    def _content(self) -> bytes:
        self._file.seek(0)
        return self._file.read()
