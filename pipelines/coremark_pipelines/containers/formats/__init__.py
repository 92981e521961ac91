"""The container formats, and how a file's format is told from its content."""

from __future__ import annotations

from typing import BinaryIO

from coremark_pipelines.containers.films.video import is_video
from coremark_pipelines.containers.formats import (
    compressed,
    envelope,
    mail,
    mbox,
    metafile,
    ole,
    pdf,
    rtf,
    sevenzip,
    tar,
    text,
    tnef,
    warc,
    webarchive,
    zip_archive,
)
from coremark_pipelines.containers.formats.unsupported import refuse_unsupported
from coremark_pipelines.containers.model import Format
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.sniff import sniff

FILM = "film"
# The first that matches is taken. A tar archive begins with a member's name, which could be any signature.
FORMATS: list[Format] = [
    *(module.FORMAT for module in (tar, zip_archive, sevenzip, compressed, envelope, ole)),
    *(module.FORMAT for module in (tnef, warc, mbox, mail, webarchive, rtf, metafile)),
]


def identify(head: bytes, name: str) -> Format | str:
    """Return a container's format, or the kind of a document as `sniff` names it, or FILM.

    Raises NotADocument for a file to skip, and DocumentError for one that should be read but cannot be.
    """
    for each in FORMATS:
        if each.matches(head, name):
            return each
    try:
        return sniff(head, name)
    except (NotADocument, DocumentError) as refusal:
        if is_video(head):
            return FILM
        refuse_unsupported(head, name)
        if not text.FORMAT.matches(head, name):
            raise
        # Text under a picture's name is mostly a server's error page, which is worth an error row.
        return text.FORMAT if isinstance(refusal, NotADocument) else text.or_else(refusal)


def appendix_of(kind: str | None, file: BinaryIO) -> Format | None:
    """Return the format of what a file holds beside its own content, if it may hold anything."""
    if kind == "PDF":
        return pdf.FORMAT
    return zip_archive.FORMAT if zip_archive.ends_like_one(file) else None
