"""Open a listed file as a document."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

from coremark_pipelines.documents import Document, DocumentError, NotADocument, open_document
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.errors import StorageError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.worker import downloaded, heartbeat
from coremark_pipelines.storage.file_objects import BlockReader
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import WHOLE_READ_BYTES, Changed, Denied, Location

CHANGED = "it changed while the job ran: run it again"
DELETED = "it was deleted while the job ran"
_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True)
class Source:
    """An open document, with its file and the hash of that."""

    document: Document
    sha256: str
    file: BinaryIO
    is_pdf: bool


@contextmanager
def opened(
    folder: Location, entry: Entry, opening: OpenOptions, sha256: str | None = None
) -> Iterator[Source]:
    """Open a file, and hash it unless its hash is known. Raises NotADocument or DocumentError."""
    if entry.refusal:
        status, reason = entry.refusal
        raise NotADocument(reason) if status == "skipped" else DocumentError(reason)
    too_large = entry.size > opening.limits.max_file_bytes  # then its header is enough to say what it is
    with open_file(folder, entry, whole=not too_large) as file:
        is_pdf = sniff(file.read(HEAD_BYTES), entry.label) == "PDF"
        with open_document(file, entry.label, opening) as document:
            yield Source(document, sha256 or file_hash(file), file, is_pdf)
        require_read_whole(file)


def open_file(folder: Location, entry: Entry, *, whole: bool = True) -> BinaryIO:
    """Open one version of a listed file, from memory if the worker has fetched it ahead.

    A large file is read as it is needed, and so is a small one unless `whole`. If the file is at fault, or
    changes meanwhile, this or a later read raises DocumentError.
    """
    location = folder / entry.name
    with _blaming_the_file(location):
        if (content := downloaded(location)) is not None:
            return io.BytesIO(content)
        if whole and entry.size <= WHOLE_READ_BYTES:
            return io.BytesIO(location.read_steadily() if entry.size or not folder.url else b"")
        return io.BufferedReader(_SteadyReader(location))


def require_read_whole(file: BinaryIO) -> None:
    """Raise what a read of this file has raised. A decoder may have gone on without the bytes."""
    reader = getattr(file, "raw", None)
    if isinstance(reader, _SteadyReader) and reader.failure:
        raise reader.failure


class _SteadyReader(BlockReader):
    """A file that gives no bytes but those that it had when it was opened."""

    def __init__(self, location: Location) -> None:
        self._location, self._version = location, location.version()
        self.failure: Exception | None = None
        super().__init__(self._read_unchanged, location.size())

    def _read_unchanged(self, start: int, end: int) -> bytes:
        try:
            with _blaming_the_file(self._location):
                content = self._location.read(start, end)
                if self._location.version() != self._version:
                    raise Changed
        except (DocumentError, StorageError) as error:
            self.failure = error
            raise
        return content


@contextmanager
def _blaming_the_file(location: Location) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise DocumentError(DELETED) from None
    except Changed:
        raise DocumentError(CHANGED) from None
    except StorageError as error:
        if location.url and not isinstance(error, Denied):  # the server is at fault, not this file
            raise
        raise DocumentError(str(error)) from None


def file_hash(file: BinaryIO) -> str:
    """Return a file's SHA-256, and leave its position as it was."""
    position, digest = file.tell(), hashlib.sha256()
    file.seek(0)
    while chunk := file.read(_CHUNK_BYTES):
        digest.update(chunk)
        heartbeat()
    file.seek(position)
    return digest.hexdigest()
