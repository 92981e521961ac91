"""Text that holds files: in base64, as HTML, SVG and flat XML office files do, or uuencoded, as in mail.

The text is only searched. It is not parsed, and no URL in it is ever fetched.
"""

from __future__ import annotations

import binascii
import html
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from string import ascii_lowercase, ascii_uppercase, digits
from urllib.parse import unquote

from coremark_pipelines.containers.members import (
    Access,
    Container,
    Format,
    Member,
    Refused,
    check_memory,
    encrypted,
    held,
)
from coremark_pipelines.containers.streams import chunks_of
from coremark_pipelines.documents import DocumentError

PGP_ARMOUR = b"-----BEGIN PGP MESSAGE-----"
ENCRYPTED_TEXT = encrypted("text", "decrypt it, and scan the result")
# How a file begins in base64: PNG, JPEG, GIF, RIFF (WebP), TIFF in both byte orders, PDF, ZIP and gzip.
_SIGNATURES = (b"iVBORw0KGg", b"/9j", b"R0lGOD", b"UklGR", b"SUkqA", b"TU0AK", b"JVBERi0", b"UEsDB", b"H4sI")
_UNREAD = {
    PGP_ARMOUR: ENCRYPTED_TEXT,
    b"-----BEGIN AGE ENCRYPTED FILE-----": ENCRYPTED_TEXT,
    b"=ybegin ": "it is written in yEnc, which is not read: save it with a news program, and scan that",
    b"(This file must be converted with BinHex": "it is written in BinHex, which is not read: unpack it",
}
_HINTS = (b";base64,", b"begin ", *_SIGNATURES, *_UNREAD)  # found much faster than `_START`
_START = re.compile(
    rb";base64,|[>\"'\s,(](?=%s)" % b"|".join(_SIGNATURES).replace(b"/9j", rb"\\?/9j\\?/")
    + rb"|\nbegin [0-7]{3,6} (?P<uuencoded>[^\r\n]{1,255})\r*\n"
    + rb"|(?P<unread>%s)" % b"|".join(map(re.escape, _UNREAD))
)
# Base64 with line breaks, and with the escapes of URLs, JSON and HTML. It ends with its padding.
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/\s]++|%(?!3[Dd])[0-9A-Fa-f]{2}|\\[/nr]|&#\w{1,5};)*+")
_UUENCODED = re.compile(rb"[ -`\r\n]*+")  # it has no small letters, so it ends at the word "end"
_OVERLAP = 300  # bytes; a start or an escape may lie across two chunks
_NOT_BASE64 = bytes(each for each in range(256) if not re.match(rb"[A-Za-z0-9+/]", bytes([each])))
_UUENCODING_AS_BASE64 = bytes.maketrans(
    bytes(range(32, 97)), (ascii_uppercase + ascii_lowercase + digits + "+/A").encode()
)
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_LEAST_BYTES = 64  # a word may begin like a signature


def from_base64(text: bytes) -> bytes:
    """Decode base64 whose padding or end may be missing."""
    text = text.translate(None, _NOT_BASE64)
    return binascii.a2b_base64(text[: len(text) - (len(text) % 4 == 1)] + b"==")


def text_or_else(refusal: DocumentError) -> Format:
    """Return this format for a file that is an error unless it holds something."""

    def members(container: Container) -> Iterator[Member]:
        found = False
        for member in _members(container):
            found = True
            yield member
        if not found:
            raise refusal

    return replace(TEXT, members=members)


def _members(container: Container) -> Iterator[Member]:
    numbers = count(1)
    for start, text in _encoded_files(container):
        if start["unread"]:
            yield Member(f"inline {next(numbers)}", Refused(_UNREAD[start["unread"]]))
        elif start["uuencoded"]:
            yield held(start["uuencoded"].decode("utf-8", "replace").strip(), _from_uuencoding(text))
        else:
            if re.search(rb"[%\\&]", text):
                text = html.unescape(unquote(re.sub(r"\\[nr]", "", text.decode()))).encode()
            if len(data := from_base64(text)) >= _LEAST_BYTES:
                yield held(f"inline {next(numbers)}", data, internal=True)


def _from_uuencoding(text: bytes) -> bytes:
    """Each line begins with its number of bytes. Mail may strip its last spaces, and encoders add to it."""
    data = bytearray()
    for line in filter(None, text.splitlines()):
        size = (line[0] - ord(" ")) % 64
        letters = (
            line[1:].ljust(88)[:88].translate(_UUENCODING_AS_BASE64)
        )  # for the 63 bytes that a line can hold
        data += binascii.a2b_base64(letters)[:size]
    return bytes(data)


def _encoded_files(container: Container) -> Iterator[tuple[re.Match[bytes], bytes]]:
    """Yield what each file begins with, and the text of the file."""
    rest, start, body = b"\n", None, bytearray()
    for chunk in _ascii_chunks(container):
        text, at = rest + chunk, 0
        while True:
            if start is None:
                start = _START.search(text, at) if at or any(hint in text for hint in _HINTS) else None
                if start is None:
                    at = max(at, len(text) - _OVERLAP)
                    break
                at, body = start.end(), bytearray()
            if not start["unread"]:
                run = (_UUENCODED if start["uuencoded"] else _BASE64).match(text, at)
                assert run is not None
                body += run[0]
                at = run.end()
                check_memory(len(body) * 3 // 4, container.opening.limits)
                if len(text) - at < _OVERLAP:  # it may go on in the next chunk
                    break
            yield start, bytes(body)
            start = None
        rest = text[at:]


def _ascii_chunks(container: Container) -> Iterator[bytes]:
    """Yield the text, with UTF-16 narrowed to bytes, and then an ending that closes any file in it."""
    for chunk in chunks_of(container.file):
        yield chunk.replace(b"\0", b"")
    yield b"~" * _OVERLAP


TEXT = Format(
    "text file or web page",
    lambda head, _: head and (b"\0" not in head or head.startswith(_UTF16_MARKS)),
    _members,
    Access.STREAM,
)
