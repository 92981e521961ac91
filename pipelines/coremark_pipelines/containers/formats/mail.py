"""Mail: messages, mailboxes and signed envelopes.

A message is in MIME form, as in .eml files, Maildir, Apple's .emlx and saved web pages (.mht). A mailbox is
one file of many messages: mbox, as Thunderbird and Gmail export it, or MMDF. An envelope (CMS, RFC 5652) is
a .p7m file, or the body of mail that is signed with S/MIME.
"""

from __future__ import annotations

import binascii
import email
import mimetypes
import re
from collections.abc import Iterator
from email.errors import CloseBoundaryNotFoundDefect, HeaderParseError
from email.header import decode_header, make_header
from email.message import Message
from functools import partial
from typing import cast

from coremark_pipelines.containers.formats.encoded_text import from_base64
from coremark_pipelines.containers.members import (
    Access,
    Container,
    Format,
    Member,
    Names,
    Range,
    Refused,
    Unopened,
    encrypted,
    held,
)
from coremark_pipelines.containers.streams import chunks_of

_LEAD = re.compile(rb"(\xef\xbb\xbf)?(\d+ *\r?\n)?\s*")  # Apple Mail puts the message's length first
_HEADERS = re.compile(rb"(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*)+")
_KNOWN = re.compile(
    rb"^(?:from|received|return-path|delivered-to|message-id|mime-version|content-type|dkim-signature|"
    rb"arc-seal|x-gm-thrid):",
    re.IGNORECASE | re.MULTILINE,
)
_ENCRYPTED = encrypted("message", "open it in a mail program, and save its attachments")
_UNREAD = {
    "multipart/encrypted": _ENCRYPTED,
    "application/x-microsoft-rpmsg-message": _ENCRYPTED,
    "message/partial": "it is one part of a split message, which is not looked into: join the parts",
}
_CUT = "the end of its mail message is missing"

# A body may have a line that begins with "From" too, but that has no time in it and no header after it.
_SEPARATOR = re.compile(rb"\nFrom (?:[^\n]{0,300}\d:\d\d[^\n]{0,60}|-?[ \r]{0,2})\n(?=[!-9;-~]{1,100}:)")
_OVERLAP = 512  # bytes; a separator may lie across two chunks
_MAILBOX_LEAD = b"\xef\xbb\xbf\x01\r\n"  # a byte-order mark, MMDF's own separator, or blank lines

# A ContentInfo up to the last number of its type: 2 is signed, and 3 is encrypted.
_CONTENT_INFO = re.compile(rb"\x30.{1,5}?\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07([\x02\x03])", re.DOTALL)
_DATA_TYPE = bytes.fromhex("06092a864886f70d010701")  # stands just before the signed content
_OCTETS, _OPENING_TAGS = 0x04, (0xA0, 0x24)  # the content is one string of octets, or a list of them


def _is_message(head: bytes, name: str) -> bool:
    headers = _HEADERS.match(_without_lead(head))
    return bool(headers and _KNOWN.search(headers[0]))


def _without_lead(data: bytes) -> bytes:
    lead = _LEAD.match(data)
    return data[lead.end() :] if lead else data


def _message_members(container: Container) -> Iterator[Member]:
    return _parts(email.message_from_bytes(_without_lead(container.file.read())), "", Names(), None)


def _parts(part: Message, folder: str, names: Names, damage: str | None) -> Iterator[Member]:
    """Yield the files in a part. A forwarded message is a folder, as a nested container would be."""
    kind, name = part.get_content_type(), _name(part)
    if any(isinstance(defect, CloseBoundaryNotFoundDefect) for defect in part.defects):
        damage = _CUT
    if kind in _UNREAD:
        yield Member(folder + names.unique(name or "message"), Refused(_UNREAD[kind]))
    elif not part.is_multipart():
        body = kind.startswith(("text/", "multipart/")) and part.get_content_disposition() != "attachment"
        name = name or ("body" if body else "attachment") + (mimetypes.guess_extension(kind) or "")
        yield Member(folder + names.unique(name), partial(_content, part), internal=body, damage=damage)
    elif kind in ("message/rfc822", "message/global"):
        (inner,) = cast(list[Message], part.get_payload())
        name = folder + names.unique(name or "forwarded.eml")
        if _is_base64(part) and not inner.keys():  # against the standard, so the parser has not decoded it
            yield Member(name, lambda _: [from_base64(str(inner.get_payload()).encode("ascii", "ignore"))])
        else:
            yield from _parts(inner, f"{name}/", Names(), damage)
    else:
        for inner in cast(list[Message], part.get_payload()):
            yield from _parts(inner, folder, names, damage)


def _content(part: Message, container: Container) -> list[bytes]:
    if not _is_base64(part):
        return [cast(bytes, part.get_payload(decode=True))]
    text = str(part.get_payload()).encode("ascii", "ignore")
    try:
        return [binascii.a2b_base64(text)]
    except binascii.Error:  # it is cut short, and `email` would hand it back undecoded
        return [from_base64(text)]


def _is_base64(part: Message) -> bool:
    return str(part.get("Content-Transfer-Encoding", "")).strip().lower() == "base64"


def _name(part: Message) -> str:
    """Return an attachment's file name. The parts of a saved web page have only the URL they came from."""
    try:
        if name := part.get_filename():
            return str(make_header(decode_header(name)))
    except (HeaderParseError, LookupError, ValueError, TypeError):
        return ""
    return url_name(str(part.get("Content-Location", "")))


def url_name(url: str) -> str:
    """Return the last part of a URL's path, as the name of what was saved from it."""
    return "" if url.startswith("data:") else re.split("[?#]", url)[0].strip().rpartition("/")[2]


MESSAGE = Format("mail message or saved web page", _is_message, _message_members, Access.MEMORY)


def _mailbox_members(container: Container) -> Iterator[Member]:
    """Messages are numbered from 1. In a stream they must be held, since it cannot be read again."""
    most = 0 if container.file.seekable() else container.opening.limits.max_member_bytes
    for number, (start, size, chunks) in enumerate(_messages(container, most), 1):
        content = (lambda _, held=chunks: held) if most else Range(start, size)
        yield Member(f"{number}.eml", content, size, internal=True)


def _messages(container: Container, most: int) -> Iterator[tuple[int, int, list[bytes]]]:
    """Yield the start and size of each message, and about its first `most` bytes."""
    start, size = None, 0
    kept: list[bytes] = []
    for offset, text in _texts(container):
        if text is None:
            if start is not None:
                yield start, size, kept
            start, size, kept = offset, 0, []
        else:
            kept += [text] if size < most else []
            size += len(text)
    if start is not None:
        yield start, size, kept


def _texts(container: Container) -> Iterator[tuple[int, bytes | None]]:
    """Yield the text between separators in pieces, and None where a message begins, each with its offset."""
    rest, offset = b"", 0
    for chunk in chunks_of(container.file):
        position = container.file.tell()
        if not rest and not offset:
            rest = b"\n" + chunk.lstrip(_MAILBOX_LEAD)
            offset = len(chunk) - len(rest)
        else:
            rest += chunk
        used = 0
        for separator in _SEPARATOR.finditer(rest):
            yield offset + used, rest[used : separator.start() + 1]
            used = separator.end()
            yield offset + used, None
        end = max(used, len(rest) - _OVERLAP)
        yield offset + used, rest[used:end]
        rest, offset = rest[end:], offset + end
        container.file.seek(position)  # messages have been read from the file meanwhile
    yield offset, rest


MAILBOX = Format(
    "mailbox",
    lambda head, _: _SEPARATOR.match(b"\n" + head.lstrip(_MAILBOX_LEAD)),
    _mailbox_members,
    Access.STREAM,
    shared=True,
)


def _envelope_members(container: Container) -> Iterator[Member]:
    data = container.file.read()
    if (info := _CONTENT_INFO.match(data)) and info[1] != b"\2":
        raise Unopened(encrypted("envelope", "decrypt it with the key of the person it was sent to"))
    at, pieces = data.index(_DATA_TYPE) + len(_DATA_TYPE), []
    while data[at] in _OPENING_TAGS:
        at = _value(data, at)[0]
    while at + 1 < len(data) and data[at] == _OCTETS:
        start, at = _value(data, at)
        pieces.append(data[start:at])
    if pieces:  # a signature for another file has none
        yield held(container.name.removesuffix(".p7m"), b"".join(pieces))


def _value(data: bytes, at: int) -> tuple[int, int]:
    """Return the start and the end of the value whose tag is at `at`. An unstated length counts as 0."""
    if (first := data[at + 1]) < 0x80:
        return at + 2, at + 2 + first
    start = at + 2 + first - 0x80
    return start, start + int.from_bytes(data[at + 2 : start], "big")


ENVELOPE = Format(
    "signed envelope",
    lambda head, _: _CONTENT_INFO.match(head),
    _envelope_members,
    Access.MEMORY,
    wrapper=True,
)
