"""Open a file that is to be marked, and convert it first if it is an office file or mail."""

from __future__ import annotations

import hashlib
import io
import json
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import BinaryIO, Self

from coremark_pipelines.catalog import Place
from coremark_pipelines.conversion import with_advice
from coremark_pipelines.documents import Document, DocumentError, open_document
from coremark_pipelines.documents.refusals import check_file_bytes
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.kept_pages import KeptPages
from coremark_pipelines.marking.marker import Marker, Origin, copy_name
from coremark_pipelines.marking.settings import Handling, Marking
from coremark_pipelines.sources import file_hash

# The catalog keeps a conversion as its PDF, and then this comment with a line of JSON about it.
CONVERSIONS, _TRAILER, _TRAILER_VERSION = "converted", b"%coremark-conversion ", 1


class Source:
    """A file that is to be marked. One that is no usable document is a source too, with a `problem`."""

    def __init__(
        self,
        marker: Marker,
        origin: Origin,
        file: BinaryIO,
        handling: Handling,
        sha256: str | None = None,
        conversion: str | None = None,
    ) -> None:
        """Take over an open file. A worker that opens a long one again is given its hash and `conversion`."""
        self.origin, self.handling, self._sha256, self._opened = origin, handling, sha256, ExitStack()
        self.file = self._opened.enter_context(file)  # as it lies in the archive
        self.content = self.file  # what `document` reads
        self.conversion = conversion  # where the catalog keeps that, if it was converted
        self.left_out: str | None = None  # what the conversion lacks
        self.problem: Exception | None = None
        self.marking: Marking | None = None  # of its latest copy, for the pages that nobody holds yet
        self.screened = False  # whether the catalog has all that screening would find in it
        self._marker = marker
        self._new_conversion: bytes | None = None
        try:
            if handling.convert:
                self._convert(marker)
            name = copy_name(origin.name, converted=handling.convert)
            opening = replace(marker.opening, rasterize=handling.rasterize)
            self._document = self._opened.enter_context(open_document(self.content, name, opening))
        except CoreMarkError:
            self.close()
            raise
        except Exception as error:
            self.problem = with_advice(error, origin.name)

    @property
    def document(self) -> Document:
        """The open document. Raises the `problem`, if there is one."""
        if self.problem:
            raise self.problem
        return self._document

    @cached_property
    def sha256(self) -> str:
        return self._sha256 or file_hash(self.file)

    @cached_property
    def kept(self) -> KeptPages:
        """Its analysed pages. Screening writes rows under its name, so a renamed file is a new one."""
        how = (
            self.origin.root,
            self.origin.name,
            self.handling,
            self.conversion,
            self._marker.policy.allow_marked,
        )
        return KeptPages(self._marker, self.document, self.sha256, how)

    def keep_conversion(self, journal: Journal) -> None:
        """Have the catalog keep a new conversion. Another one, on a host with other fonts, would differ."""
        if self.conversion and self._new_conversion:
            journal.add_kept(Place(self.sha256, self.conversion), self._new_conversion)
            self._new_conversion = None

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _convert(self, marker: Marker) -> None:
        catalog, limits = marker.catalog, marker.opening.limits
        check_file_bytes(self.file.seek(0, io.SEEK_END), limits)
        earlier = (each.path for each in catalog.kept_files(self.sha256))
        self.conversion = self.conversion or next((it for it in earlier if it.startswith(CONVERSIONS)), None)
        if self.conversion:
            kept = catalog.read_kept(Place(self.sha256, self.conversion))
        else:
            from coremark_pipelines.conversion.converting import convert  # few jobs need its libraries

            self.file.seek(0)
            made = convert(self.file.read(), self.origin.name, limits, marker.conversion_seconds)
            facts = {"version": _TRAILER_VERSION, "left_out": made.left_out}
            about = json.dumps(facts).replace("%", "\\u0025").encode()  # so that no name can hold the comment
            kept = self._new_conversion = b"%s%s%s\n" % (made.pdf, _TRAILER, about)
            self.conversion = self._path_of(kept)
        pdf, _, about = kept.rpartition(_TRAILER)
        if self.conversion != self._path_of(kept):  # this worker's view of the catalog may lack its digest
            raise DocumentError(f"its conversion {self.conversion} in the catalog is damaged")
        self.content, self.left_out = io.BytesIO(pdf), json.loads(about)["left_out"]

    def _path_of(self, kept: bytes) -> str:
        return f"{CONVERSIONS}/{self.sha256[:2]}/{self.sha256}-{hashlib.sha256(kept).hexdigest()[:16]}.pdf"
