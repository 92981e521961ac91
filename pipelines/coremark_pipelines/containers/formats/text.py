"""Text that holds files in base64: HTML, SVG and CSS with `data:` URLs, and flat XML office files.

The text is only searched. It is not parsed, and no URL in it is ever fetched.
"""

from __future__ import annotations

import binascii
import html
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from urllib.parse import unquote

from coremark_pipelines.containers.budget import check_memory
from coremark_pipelines.containers.model import Access, Container, Format, Member, held
from coremark_pipelines.containers.streams import chunks_of
from coremark_pipelines.documents import DocumentError

# How a file begins in base64: PNG, JPEG, GIF, RIFF (WebP), TIFF in both byte orders, PDF, ZIP and gzip.
_SIGNATURES = rb"iVBORw0KGg|\\?/9j\\?/|R0lGOD|UklGR|SUkqA|TU0AK|JVBERi0|UEsDB|H4sI"
_START = re.compile(rb";base64,|[>\"'\s,(](?=" + _SIGNATURES + rb")")
_HINTS = (
    b";base64,",
    b"iVBORw0KGg",
    b"/9j",
    b"R0lGOD",
    b"UklGR",
    b"SUkqA",
    b"TU0AK",
    b"JVBERi0",
    b"UEsDB",
    b"H4sI",
)
# Base64 with line breaks, and with the escapes of URLs, JSON and HTML. It ends with its padding.
_BODY = re.compile(rb"(?:[A-Za-z0-9+/\s]++|%(?!3[Dd])[0-9A-Fa-f]{2}|\\[/nr]|&#\w{1,5};)*+")
_OVERLAP = 32  # bytes; a signature or an escape may lie across two chunks
_NOT_BASE64 = bytes(each for each in range(256) if not re.match(rb"[A-Za-z0-9+/]", bytes([each])))
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_LEAST_BYTES = 64  # a word may begin like a signature


def from_base64(text: bytes) -> bytes:
    """Decode base64 whose padding or end may be missing."""
    text = text.translate(None, _NOT_BASE64)
    return binascii.a2b_base64(text[: len(text) - (len(text) % 4 == 1)] + b"==")


def or_else(refusal: DocumentError) -> Format:
    """Return this format for a file that is an error unless it holds something."""

    def members(container: Container) -> Iterator[Member]:
        found = False
        for member in _members(container):
            found = True
            yield member
        if not found:
            raise refusal

    return replace(FORMAT, members=members)


def _members(container: Container) -> Iterator[Member]:
    numbers = count(1)
    for text in _encoded_files(container):
        if re.search(rb"[%\\&]", text):
            text = html.unescape(unquote(re.sub(r"\\[nr]", "", text.decode()))).encode()
        if len(data := from_base64(text)) >= _LEAST_BYTES:
            yield held(f"inline {next(numbers)}", data, internal=True)


def _encoded_files(container: Container) -> Iterator[bytes]:
    rest, body = b"", None
    for chunk in _ascii_chunks(container):
        text, at = rest + chunk, 0
        while True:
            if body is None:
                start = _START.search(text, at) if at or any(hint in text for hint in _HINTS) else None
                if start is None:
                    at = max(at, len(text) - _OVERLAP)
                    break
                at, body = start.end(), bytearray()
            run = _BODY.match(text, at)
            assert run is not None
            body += run[0]
            at = run.end()
            check_memory(len(body) * 3 // 4, container.opening.limits)
            if len(text) - at < _OVERLAP:  # it may go on in the next chunk
                break
            yield bytes(body)
            body = None
        rest = text[at:]


def _ascii_chunks(container: Container) -> Iterator[bytes]:
    """Yield the text, with UTF-16 narrowed to bytes, and then an ending that closes any base64."""
    for chunk in chunks_of(container.file):
        yield chunk.replace(b"\0", b"")
    yield b"<" * _OVERLAP


FORMAT = Format(
    "text file or web page",
    lambda head, _: head and (b"\0" not in head or head.startswith(_UTF16_MARKS)),
    _members,
    Access.STREAM,
)
