"""Open a file as the document that its content says it is."""

from __future__ import annotations

import os
from importlib import import_module
from typing import BinaryIO

from coremark_pipelines.documents.model import Document
from coremark_pipelines.documents.refusals import check_file_bytes
from coremark_pipelines.documents.sniff import HEAD_BYTES, sniff
from coremark_pipelines.options import OpenOptions

# A format's module loads on first use: a job's driver needs no codec, and a worker only some.
_IMAGES = {
    "TIFF": ("tiff.tiff_file", "TiffDocument"),
    "PNG": ("formats.png", "PngDocument"),
    "JPEG": ("formats.jpeg_file", "JpegDocument"),
    "JPEG 2000": ("formats.jpeg2000_file", "Jpeg2000Document"),
    "WebP": ("formats.lossy", "WebpDocument"),
    "AVIF": ("formats.lossy", "AvifDocument"),
    "HEIC": ("formats.lossy", "HeicDocument"),
    "GIF": ("formats.gif", "GifDocument"),
    "BMP": ("formats.bmp", "BmpDocument"),
    "PNM": ("formats.pnm", "PnmDocument"),
}


def open_document(file: BinaryIO, name: str, opening: OpenOptions) -> Document:
    """Read a file's header. The caller keeps `file`, which must be seekable, open until it is done.

    Raises NotADocument for a file to skip, and DocumentError for one that is broken or past a limit.
    """
    file.seek(0)
    kind = sniff(file.read(HEAD_BYTES), name)
    check_file_bytes(file.seek(0, os.SEEK_END), opening.limits)
    file.seek(0)
    if kind == "PDF":
        from coremark_pipelines.documents.pdf import open_pdf

        return open_pdf(file, opening)
    module, opener = _IMAGES[kind]
    document: Document = getattr(import_module(f"{__package__}.{module}"), opener)(file, opening.limits)
    return document
