"""Signed and encrypted envelopes around a document. They are never marked, since that voids the signature."""

from __future__ import annotations

import base64
import re

# A ContentInfo of CMS (RFC 5652), up to the last number of its type.
_CMS = re.compile(
    rb"\x30(?:[\0-\x80]|\x81.|\x82..|\x83...|\x84....)\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07(.)", re.DOTALL
)
_BASE64 = re.compile(rb"\s*(-----BEGIN [A-Z0-9 ]+-----\s+)?(M[A-Za-z0-9+/]{31})")
_SIGNED, _ENCRYPTED = b"\2", b"\3"
_UNWRAP = "openssl cms -verify -noverify -binary -inform {} -in FILE.p7m -out FILE"


def envelope_advice(head: bytes, extension: str) -> str | None:
    """Return what the file is and how to unwrap it, if it is an envelope. `head` is its first bytes."""
    text = _BASE64.match(head)
    cms = _CMS.match(base64.b64decode(text[2]) if text else head)
    if extension == "p7s":
        return "a signature for another file: it will not match that file's marked copies"
    if cms and cms[1] == _ENCRYPTED:
        return (
            "an encrypted envelope: unwrap it first, with the key of the person it was sent to, "
            "and mark the document inside"
        )
    if (cms and cms[1] == _SIGNED) or extension == "p7m":
        command = _UNWRAP.format("PEM" if text and text[1] else "DER")
        if text and not text[1]:
            command = "openssl base64 -d -in FILE.p7m | " + command.replace(" -in FILE.p7m", "")
        return (
            f"a signed envelope: unwrap it first, with your signing program or with `{command}`, "
            "and mark the document inside. Its copies will not be signed"
        )
    return None
