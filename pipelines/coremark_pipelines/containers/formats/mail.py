"""Mail messages in MIME form (.eml, Maildir, Apple's .emlx), and web pages that are saved so (.mht)."""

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

from coremark_pipelines.containers.formats.text import from_base64
from coremark_pipelines.containers.model import Access, Container, Format, Member, Names, Refused, encrypted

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


def _matches(head: bytes, name: str) -> bool:
    headers = _HEADERS.match(_without_lead(head))
    return bool(headers and _KNOWN.search(headers[0]))


def _without_lead(data: bytes) -> bytes:
    lead = _LEAD.match(data)
    return data[lead.end() :] if lead else data


def _members(container: Container) -> Iterator[Member]:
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


FORMAT = Format("mail message or saved web page", _matches, _members, Access.MEMORY)
