"""The container formats, and how a file's format is told from its content."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

from coremark_pipelines.containers.formats.encoded_text import TEXT, text_or_else
from coremark_pipelines.containers.formats.mail import ENVELOPE, MAILBOX, MESSAGE
from coremark_pipelines.containers.formats.office_files import METAFILE, OLE, RTF
from coremark_pipelines.containers.formats.sevenzip import SEVEN_ZIP
from coremark_pipelines.containers.formats.tnef import TNEF
from coremark_pipelines.containers.formats.unix_archives import COMPRESSED, TAR
from coremark_pipelines.containers.formats.unsupported import refuse_unsupported
from coremark_pipelines.containers.formats.web_archives import SAFARI, WARC
from coremark_pipelines.containers.formats.zip_archive import ZIP, ends_like_zip
from coremark_pipelines.containers.members import Access, Container, Format, Member
from coremark_pipelines.containers.video import is_video
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.sniff import sniff

FILM = "film"
# The first that matches is taken. A tar archive begins with a member's name, which could be any signature.
FORMATS = [
    TAR,
    ZIP,
    SEVEN_ZIP,
    COMPRESSED,
    ENVELOPE,
    OLE,
    TNEF,
    WARC,
    MAILBOX,
    MESSAGE,
    SAFARI,
    RTF,
    METAFILE,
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
        if not TEXT.matches(head, name):
            raise
        # Text under a picture's name is mostly a server's error page, which is worth an error row.
        return TEXT if isinstance(refusal, NotADocument) else text_or_else(refusal)


def appendix_of(kind: str | None, file: BinaryIO) -> Format | None:
    """Return the format of what a file holds beside its own content, if it may hold anything."""
    if kind == "PDF":
        return Format("PDF file", lambda head, _: b"%PDF-" in head, _pdf_members, Access.RANDOM)
    return ZIP if ends_like_zip(file) else None


def _pdf_members(container: Container) -> Iterator[Member]:
    from coremark_pipelines.containers.formats.pdf_members import members  # it loads the PDF libraries

    return members(container)
