"""Open a file that is to be marked."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import BinaryIO, Self

from coremark_pipelines.documents import Document, open_document
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.marker import Marker, Origin
from coremark_pipelines.marking.settings import Handling
from coremark_pipelines.sources import file_hash


class Source:
    """A file that is to be marked. One that is no usable document is a source too, with a `problem`."""

    def __init__(
        self, marker: Marker, origin: Origin, file: BinaryIO, handling: Handling, sha256: str | None = None
    ) -> None:
        """Take over an open file. Its hash is worked out when it is needed, unless it is given."""
        self.origin, self._sha256, self._opened = origin, sha256, ExitStack()
        self.file = self._opened.enter_context(file)  # as it lies in the archive
        self.content = self.file  # what `document` reads
        self.problem: Exception | None = None
        self.is_pdf, self.converted = False, handling.convert
        self.left_out: str | None = None
        opening = replace(marker.opening, rasterize=handling.rasterize)
        try:
            self.is_pdf = sniff(self.content.read(HEAD_BYTES), origin.name) == "PDF"
            self._document = self._opened.enter_context(open_document(self.content, origin.name, opening))
        except CoreMarkError:
            self.close()
            raise
        except Exception as error:
            self.problem = error

    @property
    def document(self) -> Document:
        """The open document. Raises the `problem`, if there is one."""
        if self.problem:
            raise self.problem
        return self._document

    @cached_property
    def sha256(self) -> str:
        return self._sha256 or file_hash(self.file)

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
