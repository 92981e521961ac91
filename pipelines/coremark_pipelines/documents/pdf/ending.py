"""Find where a PDF file ends. Some programs pad it, and an interrupted transfer cuts it short."""

from __future__ import annotations

import io
import re
from typing import BinaryIO

from coremark_pipelines.documents.model import Damaged

_BLOCK_BYTES = 1 << 16
_OVERLAP_BYTES = 64  # between blocks, so that no marker is cut in two
_TOLERATED_BYTES = 512  # qpdf and PDFium look for the end in the last kilobyte
_END = re.compile(rb"%%EOF|startxref\s+\d+(?=[\s\0%])|startxref\s+\d+\Z")
_OBJECT = re.compile(rb"\d\s+\d{1,5}\s+obj\b")


def without_padding(file: BinaryIO) -> BinaryIO:
    """Return the file up to its last end marker. Raises Damaged if objects follow that marker.

    qpdf and PDFium both show what is left of a truncated file, as if it were whole.
    """
    size = file.seek(0, io.SEEK_END)
    for stop in range(size, 0, -_BLOCK_BYTES):
        start = file.seek(max(stop - _BLOCK_BYTES, 0))
        block = file.read(stop - start + _OVERLAP_BYTES)
        end = max((marker.end() for marker in _END.finditer(block)), default=0)
        if _OBJECT.search(block, end):
            break
        if end:
            file.seek(0)
            return file if size - start - end <= _TOLERATED_BYTES else io.BytesIO(file.read(start + end))
    raise Damaged("the PDF file is truncated: copy it again from its origin")
