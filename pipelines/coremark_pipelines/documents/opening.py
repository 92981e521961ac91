"""Open a file as the document that its content says it is."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import BinaryIO

from coremark_pipelines.documents.formats.bmp import BmpDocument
from coremark_pipelines.documents.formats.gif import GifDocument
from coremark_pipelines.documents.formats.jpeg import JpegDocument
from coremark_pipelines.documents.formats.jpeg2000 import Jpeg2000Document
from coremark_pipelines.documents.formats.lossy import AvifDocument, HeicDocument, WebpDocument
from coremark_pipelines.documents.formats.png import PngDocument
from coremark_pipelines.documents.formats.pnm import PnmDocument
from coremark_pipelines.documents.limits import check_file_bytes
from coremark_pipelines.documents.model import Document
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.documents.tiff.document import TiffDocument
from coremark_pipelines.options import Limits, Opening

_IMAGES: dict[str, Callable[[BinaryIO, Limits], Document]] = {
    "TIFF": TiffDocument,
    "PNG": PngDocument,
    "JPEG": JpegDocument,
    "JPEG 2000": Jpeg2000Document,
    "WebP": WebpDocument,
    "GIF": GifDocument,
    "BMP": BmpDocument,
    "PNM": PnmDocument,
    "AVIF": AvifDocument,
    "HEIC": HeicDocument,
}


def open_document(file: BinaryIO, name: str, opening: Opening) -> Document:
    """Read a file's header. The caller keeps `file`, which must be seekable, open until it is done.

    Raises NotADocument for a file to skip, and DocumentError for one that is broken or past a limit.
    """
    file.seek(0)
    kind = sniff(file.read(HEAD_BYTES), name)
    check_file_bytes(file.seek(0, os.SEEK_END), opening.limits)
    file.seek(0)
    if kind == "PDF":
        # Imported late, so that an archive of images never loads the two PDF engines.
        from coremark_pipelines.documents.pdf import open_pdf

        return open_pdf(file, opening)
    return _IMAGES[kind](file, opening.limits)
