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
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Denied, Location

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


def open_file(folder: Location, entry: Entry, *, whole: bool = True) -> BinaryIO:
    """Open a listed file, from memory if the worker has fetched it ahead. Raises DocumentError.

    Unless `whole`, even a small file is fetched only as far as it is read.
    """
    location = folder / entry.name
    try:
        content = downloaded(location)
        return location.open(entry.size if whole else None) if content is None else io.BytesIO(content)
    except FileNotFoundError:
        raise DocumentError("it was deleted while the job ran") from None
    except StorageError as error:
        if folder.url and not isinstance(error, Denied):  # the server is at fault, not this file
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
