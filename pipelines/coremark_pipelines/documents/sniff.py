"""Tell a file's format from its first bytes. The extension only says what was to be expected."""

from __future__ import annotations

import base64
import re

from coremark_pipelines.documents.model import DocumentError, NotADocument

HEAD_BYTES = 1032  # PDF readers accept a header anywhere in the first kilobyte

_SIGNATURES = {
    "PDF": rb"(\xef\xbb\xbf)?\s*%PDF-",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
    "WebP": rb"RIFF....WEBP",
    "GIF": rb"GIF8[79]a",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "PNM": rb"P[1-6]((\s|#[^\r\n]*[\r\n])+\d+){2}[\s#]",
    "AVIF": rb"....ftyp(avi[fs]|m[is]f1(....){1,4}avif)",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
}
_EXTENSIONS = {
    "PDF": "pdf",
    "TIFF": "tif tiff",
    "PNG": "png",
    "JPEG": "jpg jpeg jpe jfif",
    "JPEG 2000": "jp2 j2k j2c jpc jpf jpx",
    "WebP": "webp",
    "GIF": "gif",
    "BMP": "bmp",
    "PNM": "pnm pbm pgm ppm",
    "AVIF": "avif",
    "HEIC": "heic heif hif",
}
_OTHER_KINDS = {  # by extension: what to call it, and what to do if it should have been marked
    "doc docx dot dotx odt rtf pages": "a word processor file: export it as PDF",
    "xls xlsx xlsm ods numbers csv": "a spreadsheet: export it as PDF",
    "ppt pptx pps ppsx odp": "a presentation: export it as PDF",
    "zip 7z rar tar gz tgz bz2 xz": "an archive: unpack it",
    "asice asics sce scs bdoc edoc": "a signed envelope: unwrap it first, by unpacking it as a ZIP archive",
    "eml msg mbox pst": "mail: save its attachments, and print it to PDF",
    "txt md htm html xml json": "a text file: print it to PDF",
    "djvu djv xps epub ps eps svg psd jxl": "a format that is not read: convert it to PDF or TIFF",
}
# These begin like a TIFF, but its first picture is only a preview of the sensor data.
_CAMERA_RAW = frozenset({"dng", "cr2", "nef", "nrw", "arw", "sr2", "pef", "srw", "3fr", "erf"})
_SYSTEM_FILES = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", ".ds_store"})
_APPLE_DOUBLE = b"\0\x05\x16\x07"  # "._page.tif": attributes that macOS leaves beside a file

# A ContentInfo of CMS (RFC 5652), up to the last number of its type.
_CMS = re.compile(
    rb"\x30(?:[\0-\x80]|\x81.|\x82..|\x83...|\x84....)\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07(.)", re.DOTALL
)
_BASE64 = re.compile(rb"\s*(-----BEGIN [A-Z0-9 ]+-----\s+)?(M[A-Za-z0-9+/]{31})")
_SIGNED, _ENCRYPTED = b"\2", b"\3"
_UNWRAP = "openssl cms -verify -noverify -binary -inform {} -in FILE.p7m -out FILE"


def sniff(head: bytes, name: str) -> str:
    """Return the format of the file `name`, which begins with `head`.

    Unknown content is an error under a document's extension, and not a document under any other.
    """
    base = name.rpartition("/")[2].lower()
    extension = base.rpartition(".")[2] if "." in base else ""
    if base in _SYSTEM_FILES or head.startswith(_APPLE_DOUBLE):
        raise NotADocument("a file of the operating system")
    if extension in _CAMERA_RAW:
        raise NotADocument("a camera raw file: export it as TIFF or JPEG")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    expected = next((kind for kind, known in _EXTENSIONS.items() if extension in known.split()), None)
    if advice := _envelope_advice(head, extension):  # a PDF's header may show through it
        raise (DocumentError if expected else NotADocument)(advice)
    if expected is None:
        reasons = (reason for known, reason in _OTHER_KINDS.items() if extension in known.split())
        raise NotADocument(next(reasons, "not an image or a PDF"))
    if expected == "PDF" and b"%PDF-" in head:
        return expected
    if not head:
        raise DocumentError("the file is empty: copy it again from its origin")
    raise DocumentError(
        f"the file is named as {expected}, but holds no image or PDF: replace it, or correct its extension"
    )


def _envelope_advice(head: bytes, extension: str) -> str | None:
    """Return what the file is and how to unwrap it, if it is an envelope. A mark would void its signature."""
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
