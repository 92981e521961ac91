"""Turn whatever a decoder raises into a reason that a person can act on."""

from __future__ import annotations

import errno
import lzma
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import cv2
from PIL import Image

from coremark_pipelines.documents.model import Damaged, DocumentError

# Pillow reports a bad header as SyntaxError, and libheif a bad picture as RuntimeError.
_BAD_CONTENT = (
    *(OSError, EOFError, SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, RuntimeError),
    *(struct.error, zlib.error, lzma.LZMAError, cv2.error, Image.DecompressionBombError),
)
_SPEAKS_OF_CODE = (TypeError, LookupError, ArithmeticError, struct.error, cv2.error)  # and not of the file
_ENDS_EARLY = re.compile("truncated|not enough|end of file", re.IGNORECASE)


def unsupported(what: str, fix: str) -> DocumentError:
    """Return the error for a sound file of a kind that cannot be written back faithfully."""
    return DocumentError(f"{what} cannot be marked: {fix}")


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Raise DocumentError for bad content. Faults of the storage and lack of memory pass through."""
    try:
        yield
    except _BAD_CONTENT as error:
        if _is_storage_fault(error):
            raise
        if isinstance(error, EOFError) or _ENDS_EARLY.search(str(error)):
            raise Damaged(f"the {kind} file is truncated: copy it again from its origin") from error
        cause = " ".join(str(error).split())[:120]
        if not cause or isinstance(error, _SPEAKS_OF_CODE):
            cause = "its structure is not valid"
        raise Damaged(f"the {kind} file is corrupt ({cause}): replace it") from error


def _is_storage_fault(error: Exception) -> bool:
    """Decoders raise a bare OSError. EINVAL comes from seeking to a corrupt offset."""
    if not isinstance(error, OSError):
        return False
    return type(error) is not OSError or error.errno not in (None, errno.EINVAL)
