"""Why a file is refused: its header is past a limit, or a decoder has failed. Each reason gives the fix."""

from __future__ import annotations

import errno
import lzma
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from coremark_pipelines.documents.model import Damaged, DocumentError
from coremark_pipelines.options import Limits

# Pillow reports a bad header as SyntaxError, and libheif a bad picture as RuntimeError.
_BAD_CONTENT = (
    *(OSError, EOFError, SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, RuntimeError),
    *(struct.error, zlib.error, lzma.LZMAError),
)
_SPEAKS_OF_CODE = (TypeError, LookupError, ArithmeticError, struct.error)  # and not of the file
_ENDS_EARLY = re.compile("truncated|not enough|end of file", re.IGNORECASE)


def check_file_bytes(size: int, limits: Limits) -> None:
    """Refuse a file of more bytes than the limit."""
    if size > limits.max_file_bytes:
        raise DocumentError(
            f"the file has {size:,} bytes, over the limit of {limits.max_file_bytes:,}: "
            "split it, or raise --max-file-bytes"
        )


def check_pages(count: int, limits: Limits) -> None:
    """Refuse a file of more pages than the limit. `count` may be the pages found so far."""
    if count > limits.max_pages:
        raise DocumentError(
            f"the file has more than the limit of {limits.max_pages:,} pages: split it, or raise --max-pages"
        )


def check_pixels(width: int, height: int, limits: Limits) -> None:
    """Refuse a page of no pixels, or of more than the limit."""
    if width <= 0 or height <= 0:
        raise Damaged(f"the file is corrupt (a page of {width} x {height} pixels): replace it")
    if width * height > limits.max_pixels:
        raise DocumentError(
            f"a page has {width} x {height} pixels, over the limit of {limits.max_pixels:,}: "
            "scale it down, or raise --max-pixels"
        )


def unsupported(what: str, fix: str) -> DocumentError:
    """Return the error for a sound file of a kind that cannot be written back faithfully."""
    return DocumentError(f"{what} cannot be marked: {fix}")


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Raise DocumentError for bad content. Faults of the storage and lack of memory pass through."""
    import cv2  # here, because a job's driver checks limits but needs no codec
    from PIL.Image import DecompressionBombError

    try:
        yield
    except (*_BAD_CONTENT, cv2.error, DecompressionBombError) as error:
        if _is_storage_fault(error):
            raise
        if isinstance(error, EOFError) or _ENDS_EARLY.search(str(error)):
            raise Damaged(f"the {kind} file is truncated: copy it again from its origin") from error
        cause = " ".join(str(error).split())[:120]
        if not cause or isinstance(error, (*_SPEAKS_OF_CODE, cv2.error)):
            cause = "its structure is not valid"
        raise Damaged(f"the {kind} file is corrupt ({cause}): replace it") from error


def _is_storage_fault(error: Exception) -> bool:
    """Decoders raise a bare OSError. EINVAL comes from seeking to a corrupt offset."""
    if not isinstance(error, OSError):
        return False
    return type(error) is not OSError or error.errno not in (None, errno.EINVAL)
