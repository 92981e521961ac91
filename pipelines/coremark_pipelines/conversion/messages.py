"""Read a mail message, in the Internet's format (.eml) or in Outlook's (.msg)."""

from __future__ import annotations

import email
import email.policy
import io
import mimetypes
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.message import EmailMessage
from email.utils import format_datetime
from html import escape
from typing import Any, cast

from coremark_pipelines.conversion.web_pages import declared_charset, decoded
from coremark_pipelines.documents import DocumentError

HEADERS = ("From", "Date", "To", "Cc", "Subject")  # that are printed; Bcc would give away who else read it
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_SEALED = "the mail is encrypted, or signed in a way that hides its text: open it, and print it to PDF"
_SEALED_TYPES = ("multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime")
_SIGNATURE_TYPES = (
    "application/pkcs7-signature",
    "application/x-pkcs7-signature",
    "application/pgp-signature",
)

# Properties of an Outlook message, by their tags in [MS-OXPROPS].
_SUBJECT, _SENT, _CLASS, _TO, _CC, _BCC = 0x0037, 0x0039, 0x001A, 0x0E04, 0x0E03, 0x0E02
_SENDER, _SENDER_ADDRESS, _SENDER_SMTP = 0x0C1A, 0x0C1F, 0x5D01
_PLAIN, _RICH_TEXT, _HTML, _HTML_CODE_PAGE, _CODE_PAGE = 0x1000, 0x1009, 0x1013, 0x3FDE, 0x3FFD
_DATA, _CONTENT_ID, _FILE_NAMES = 0x3701, 0x3712, (0x3707, 0x3704, 0x3001)
_ATTACHMENT = "__attach_version1.0_"


@dataclass(frozen=True)
class Attachment:
    """A file or a forwarded message inside a mail."""

    name: str
    content: bytes | Mail
    content_id: str | None = None  # by which the body may show it


@dataclass(frozen=True)
class Mail:
    """What is printed of a message."""

    headers: dict[str, str]
    html: str
    attachments: list[Attachment]
    left_out: list[str]


def read_mail(content: bytes) -> Mail:
    """Return the message in a file of either format. Raises DocumentError."""
    if content.startswith(_COMPOUND_FILE):
        import olefile  # type: ignore[import-untyped, unused-ignore]

        with olefile.OleFileIO(io.BytesIO(content)) as file:
            return _Storage(file, []).mail()
    message = email.message_from_bytes(content.removeprefix(b"\xef\xbb\xbf"), policy=email.policy.default)
    if not any(name in message for name in HEADERS):
        raise DocumentError("the file is named as mail, but holds none: replace it, or correct its extension")
    if any(
        type(defect).__name__.startswith("CloseBoundary")
        for part in message.walk()
        for defect in part.defects
    ):
        raise DocumentError("the mail is cut short: copy it again from its origin")
    bodies, attachments = [], []
    for part in _leaves(message):
        kind, name = part.get_content_type(), part.get_filename()
        if kind in ("text/plain", "text/html") and not name and not part.is_attachment():
            text, _ = decoded(_payload(part), part.get_content_charset())
            bodies.append(text if kind == "text/html" else _as_html(text))
        else:
            extension = ".eml" if kind == "message/rfc822" else mimetypes.guess_extension(kind) or ""
            name = name or "attachment"
            name += extension if "." not in name or (kind == "message/rfc822" and name[-4:] != ".eml") else ""
            attachments.append(
                Attachment(name, _payload(part), str(part.get("Content-ID", "")).strip("<> ") or None)
            )
    headers = {name: str(message.get(name, "")) for name in HEADERS}
    return Mail(headers, "".join(bodies), attachments, ["its Bcc line"] if message.get("Bcc") else [])


def _leaves(part: EmailMessage) -> Iterator[EmailMessage]:
    """Yield the parts that a mail program shows or offers, and of alternatives only the richest."""
    kind = part.get_content_type()
    if kind in _SEALED_TYPES:
        raise DocumentError(_SEALED)
    if part.get_content_maintype() != "multipart" or not part.is_multipart():
        yield from () if kind in _SIGNATURE_TYPES else (part,)
        return
    inner = cast(list[EmailMessage], part.get_payload())
    if kind == "multipart/alternative":
        shown = [
            each for each in inner if each.is_multipart() or each.get_content_subtype() in ("plain", "html")
        ]
        inner = shown[-1:] or inner
    for each in inner:
        yield from _leaves(each)


def _payload(part: EmailMessage) -> bytes:
    if part.is_multipart():  # a forwarded message
        return cast(list[EmailMessage], part.get_payload())[0].as_bytes()
    return cast(bytes, part.get_payload(decode=True))


def _as_html(text: str) -> str:
    lines = (escape(line.expandtabs()).replace("  ", "&nbsp; ") for line in text.strip().splitlines())
    return f"<p>{'<br>'.join(lines)}</p>"


class _Storage:
    """A message or an attachment in an Outlook file, as [MS-OXMSG] lays it out."""

    def __init__(self, file: Any, path: list[str], header_bytes: int = 32, code_page: int = 1252) -> None:
        self._file, self._path = file, path
        fixed = (self._stream("__properties_version1.0") or b"")[header_bytes:]
        entries = struct.iter_unpack("<HHIQ", fixed[: len(fixed) // 16 * 16])
        self._numbers = {tag: value for _, tag, _, value in entries}
        self._code_page = self._numbers.get(_CODE_PAGE, code_page) & 0xFFFF

    def mail(self) -> Mail:
        if ".smime" in self._text(_CLASS).lower():
            attachments = self._attachments()
            if (
                len(attachments) != 1
                or not isinstance(signed := attachments[0].content, bytes)
                or b"multipart/signed" not in signed[:1024]
            ):
                raise DocumentError(_SEALED)
            inner = read_mail(b"Subject: signed\r\n" + signed)
            return Mail(self._headers(), inner.html, inner.attachments, inner.left_out)
        left_out, plain = ["its Bcc line"] if self._text(_BCC) else [], self._text(_PLAIN)
        if page := self._binary(_HTML):
            stated = self._numbers.get(_HTML_CODE_PAGE)
            body, _ = decoded(page, _encoding(stated & 0xFFFF) if stated else declared_charset(page))
        elif not (body := self._text(_HTML)):
            body = _as_html(plain)
            if self._binary(_RICH_TEXT) and not plain:
                raise DocumentError(
                    "the mail's text is only in Outlook's own format: save it as .eml, or as PDF"
                )
            left_out += ["the formatting of its text"] if self._binary(_RICH_TEXT) else []
        if not any(self._headers().values()) and not plain and not page:
            raise DocumentError(
                "the file is named as mail, but holds none: replace it, or correct its extension"
            )
        return Mail(self._headers(), body, self._attachments(), left_out)

    def _headers(self) -> dict[str, str]:
        address = self._text(_SENDER_SMTP) or self._text(_SENDER_ADDRESS)
        sender = f"{self._text(_SENDER)} <{address}>" if "@" in address else self._text(_SENDER)
        ticks = self._numbers.get(_SENT)  # of a ten-millionth of a second
        sent = (
            format_datetime(datetime(1601, 1, 1, tzinfo=UTC) + timedelta(seconds=ticks // 10**7))
            if ticks
            else ""
        )
        return dict(zip(HEADERS, (sender, sent, *map(self._text, (_TO, _CC, _SUBJECT))), strict=True))

    def _attachments(self) -> list[Attachment]:
        depth, attachments = len(self._path), []
        for path in sorted(self._file.listdir(streams=False, storages=True)):
            if path[:depth] == self._path and len(path) == depth + 1 and path[-1].startswith(_ATTACHMENT):
                storage = _Storage(self._file, path, 8, self._code_page)
                name = next(filter(None, map(storage._text, _FILE_NAMES)), "attachment")
                inner = [*path, f"__substg1.0_{_DATA:04X}000D"]
                content: bytes | Mail = storage._binary(_DATA) or b""
                if self._file.exists([*inner, "__properties_version1.0"]):
                    content = _Storage(self._file, inner, 24, self._code_page).mail()
                attachments.append(Attachment(name, content, storage._text(_CONTENT_ID) or None))
        return attachments

    def _text(self, tag: int) -> str:
        if (wide := self._stream(f"__substg1.0_{tag:04X}001F")) is not None:
            return wide.decode("utf-16-le", "replace").strip("\0")
        return decoded(self._stream(f"__substg1.0_{tag:04X}001E") or b"", _encoding(self._code_page))[
            0
        ].strip("\0")

    def _binary(self, tag: int) -> bytes | None:
        return self._stream(f"__substg1.0_{tag:04X}0102")

    def _stream(self, name: str) -> bytes | None:
        path = [*self._path, name]
        return bytes(self._file.openstream(path).read()) if self._file.exists(path) else None


def _encoding(code_page: int) -> str:
    if 28591 <= code_page <= 28605:
        return f"iso-8859-{code_page - 28590}"
    named = {20866: "koi8-r", 50220: "iso-2022-jp", 51932: "euc-jp", 51949: "euc-kr", 54936: "gb18030"}
    return named.get(code_page, f"cp{code_page}")
