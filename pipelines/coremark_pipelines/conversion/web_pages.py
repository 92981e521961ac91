"""Rewrite HTML so that it refers to nothing outside itself, and fits on a sheet of paper."""

from __future__ import annotations

import base64
import codecs
import io
import re
from collections.abc import Mapping
from contextlib import suppress
from html import escape
from html.parser import HTMLParser
from urllib.parse import unquote

from PIL import Image

TEXT_WIDTH_PIXELS = 640  # 17 cm at 96 dpi: LibreOffice cuts off whatever is wider than the page
# These go with their content, and the next ones without it.
_UNSEEN = {
    "script",
    "iframe",
    "object",
    "applet",
    "svg",
    "template",
    "textarea",
    "select",
}
_DROPPED = {"link", "base", "meta", "embed", "frame", "frameset", "input", "form", "html", "param"}
_HARMLESS = re.compile(
    r"v?align|alt|bgcolor|border|cell(padding|spacing)|class|color|(col|row)span|dir|face|height|id|lang"
    r"|name|size|start|style|type|width"
)
_FETCHING = re.compile(
    r"url\s*\([^)]*\)?|@import[^;]*;?|\\", re.IGNORECASE
)  # an escape could hide the others
_CHARSET = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE)


def decoded(content: bytes, charset: str | None = None) -> tuple[str, bool]:
    """Return a text, and whether its encoding is certain. If not, it is read as Western European."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace"), True
    # Seven-bit encodings pass for UTF-8, and UTF-8 is often mislabelled.
    for encoding in (charset if content.isascii() else None, "utf-8-sig", charset):
        with suppress(LookupError, ValueError):
            if encoding:
                return content.decode(encoding), True
    return content.decode("cp1252", "replace"), False


def declared_charset(page: bytes) -> str | None:
    """Return the encoding that a web page says it has."""
    found = _CHARSET.search(page[:4096])
    return found[1].decode() if found else None


def whole_page(body: str) -> bytes:
    """Return a file for LibreOffice, given self-contained HTML."""
    return f'<!DOCTYPE html><html><meta charset="utf-8">{body}</html>'.encode("utf-8-sig", "replace")


class SelfContained(HTMLParser):
    """HTML without scripts or anything to fetch. `pictures` are a mail's, by their content ids."""

    def __init__(self, page: str, pictures: Mapping[str, bytes]) -> None:
        super().__init__()
        self._pictures, self._pieces = pictures, list[str]()
        self._unseen: list[str] = []  # the open elements whose content is dropped
        self._in_style = False
        self.shown: set[str] = set()  # the ids of the pictures that the page shows
        self.has_links = False  # to pictures or files that were not fetched
        self.feed(page)
        self.close()
        self.html = "".join(self._pieces)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        self.has_links |= tag in {"iframe", "object", "embed", "frame"} or given.get("rel") == "stylesheet"
        if tag in _UNSEEN:
            self._unseen.append(tag)
        if self._unseen or tag in _DROPPED or not tag.isalnum():
            return
        self._in_style = tag == "style"
        kept = {name: _FETCHING.sub("", value) for name, value in given.items() if _HARMLESS.fullmatch(name)}
        if tag == "a" and given.get("href", "").lower().startswith(("http:", "https:", "mailto:", "#")):
            kept["href"] = given["href"]
        if tag in {"img", "image"}:
            tag, kept = "img", self._picture(given)
        elif _pixels(kept.get("width")) > TEXT_WIDTH_PIXELS:
            kept["width"] = "100%"
        if kept or tag != "img":
            attributes = "".join(f' {name}="{escape(value)}"' for name, value in kept.items())
            self._pieces.append(f"<{tag}{attributes}>")

    def handle_endtag(self, tag: str) -> None:
        self._in_style = False
        if tag in self._unseen:
            del self._unseen[self._unseen.index(tag) :]
        elif not self._unseen and tag not in _DROPPED and tag.isalnum():
            self._pieces.append(f"</{tag}>")

    def handle_data(self, data: str) -> None:
        if not self._unseen:
            style = _FETCHING.sub("", data).replace("<!--", "").replace("-->", "").replace("<", "")
            self._pieces.append(style if self._in_style else escape(data, quote=False))

    def _picture(self, given: Mapping[str, str]) -> dict[str, str]:
        """Return the attributes of a picture that the page or its mail holds, and none for any other."""
        scheme, _, rest = given.get("src", "").strip().partition(":")
        try:
            content_id = unquote(rest) if scheme.lower() == "cid" else None
            content = self._pictures[content_id] if content_id else _data(scheme, rest)
            with Image.open(io.BytesIO(content), formats=("PNG", "JPEG", "GIF", "BMP", "WEBP")) as image:
                kind, (width, height) = image.get_format_mimetype(), image.size
        except (KeyError, ValueError, OSError, Image.DecompressionBombError):
            self.has_links = True
            return {}
        self.shown.update([content_id] if content_id else [])
        shown = min(_pixels(given.get("width")) or width, TEXT_WIDTH_PIXELS)
        source = f"data:{kind};base64,{base64.b64encode(content).decode()}"
        return {"src": source, "width": str(shown), "height": str(max(1, round(height * shown / width)))}


def _data(scheme: str, rest: str) -> bytes:
    if scheme.lower() != "data":
        raise ValueError("not a data URL")
    return base64.b64decode(rest.partition(",")[2])


def _pixels(width: str | None) -> int:
    found = re.fullmatch(r"(\d{1,6})(?:px)?", width or "")
    return int(found[1]) if found else 0
