"""Find what an office file holds that its PDF will not show, and which fonts its text is set in.

Office Open XML and OpenDocument are read as they are. LibreOffice turns any other format into flat
OpenDocument first.
"""

from __future__ import annotations

import html
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from lxml import etree  # type: ignore[import-untyped, unused-ignore]

from coremark_pipelines.documents import DocumentError

TRACKED_CHANGES = "tracked changes (the PDF has the text with all of them accepted)"
LINKS = "linked pictures or files (links are not followed)"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_CONFIG = "{urn:oasis:names:tc:opendocument:xmlns:config:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TRUE = r'="(?:1|true)"'
_WORD_TEXT = r"word/(?:document\d*|header\d*|footer\d*|footnotes|endnotes)\.xml"
_SLIDES = r"ppt/slides/[^/]+\.xml"
_OPEN_DOCUMENT = r"(?:content|styles)\.xml"

# What is left out, the parts in which it shows, and what it looks like there.
_SIGNS = (
    ("comments", r"(?:word|xl|ppt)/.*omment.*\.xml", r"<(?:\w+:)?(?:comment|cm|threadedComment) "),
    ("comments", _OPEN_DOCUMENT, r"<office(?:ooo)?:annotation[ >]"),
    (TRACKED_CHANGES, _WORD_TEXT, r"<w:(?:ins|del|moveFrom|moveTo|[rp]PrChange) "),
    (TRACKED_CHANGES, _OPEN_DOCUMENT, r"<text:changed-region[ >]|<table:cell-content-change[ >]"),
    ("hidden text", _WORD_TEXT, r"<w:vanish\s*/>"),
    ("hidden text", _OPEN_DOCUMENT, r'text:display="none"'),
    ("speaker's notes", r"ppt/notesSlides/[^/]+\.xml", r'<p:ph type="body"(?:(?!</p:sp>).)*?<a:t>\s*[^<\s]'),
    (
        "speaker's notes",
        _OPEN_DOCUMENT,
        r'presentation:class="notes"(?:(?!</draw:frame>).)*?<text:[ps][^>]*>[^<\s]',
    ),
    ("hidden slides", _SLIDES, r'<p:sld [^>]*show="(?:0|false)"'),
    ("hidden slides", _OPEN_DOCUMENT, r'presentation:visibility="hidden"'),
    ("hidden sheets", r"xl/workbook\.xml", r'<(?:\w+:)?sheet [^>]*state="(?:hidden|veryHidden)"'),
    ("hidden sheets", _OPEN_DOCUMENT, r'<style:table-properties [^>]*table:display="false"'),
    ("hidden rows or columns", r"xl/worksheets/[^/]+\.xml", rf"<(?:\w+:)?(?:row|col) [^>]*hidden{_TRUE}"),
    ("hidden rows or columns", _OPEN_DOCUMENT, r'table:visibility="(?:collapse|filter)"'),
    ("any cells outside the print area", r"xl/workbook\.xml", r"_xlnm\.Print_Area"),
    ("any cells outside the print area", _OPEN_DOCUMENT, r"table:print-ranges="),
    ("macros", r"\[Content_Types\]\.xml", r"vbaProject"),
    (
        "macros",
        r"content\.xml|META-INF/manifest\.xml",
        r'<ooo:module |full-path="Basic/[^"]+/(?!script-l)[^"]+\.xml',
    ),
    (
        LINKS,
        r".*\.rels",
        r'<Relationship (?![^>]*/(?:hyperlink|attachedTemplate)")[^>]*TargetMode="External"',
    ),
    (
        LINKS,
        _OPEN_DOCUMENT,
        r'<(?:draw:(?:image|floating-frame|object)|text:section-source) [^>]*href="(?:\w+:|\.\.|/)',
    ),
)


@dataclass(frozen=True)
class Inspection:
    """What an office file holds."""

    left_out: tuple[str, ...]
    fonts: frozenset[str]


def inspect(content: bytes, most_bytes: int) -> Inspection | None:
    """Return what a file holds, or None if it is in neither format. Raises DocumentError."""
    parts = _parts(content, most_bytes)
    if parts is None:
        return None
    found = (
        what
        for what, names, sign in _SIGNS
        if any(re.search(sign, text, re.DOTALL) for name, text in parts.items() if re.fullmatch(names, name))
    )
    fonts = _open_document_fonts(parts) if "content.xml" in parts else _office_fonts(parts)
    names = (html.unescape(name).split(",")[0].split(";")[0].strip("' ") for name in fonts)
    return Inspection(tuple(dict.fromkeys(found)), frozenset(filter(None, names)))


def with_changes_accepted(flat: bytes) -> bytes:
    """Return a flat OpenDocument file that prints as if its tracked changes had been accepted.

    LibreOffice would print deleted text, struck through. It is told to hide the changes, which also joins
    the paragraphs between which a break was deleted. The text itself is taken out, in case it does not obey.
    """
    root = etree.fromstring(flat, etree.XMLParser(resolve_entities=False, huge_tree=True))
    for setting in root.iterfind(f".//{_CONFIG}config-item[@{_CONFIG}name='ShowRedlineChanges']"):
        setting.text = "false"
    deletions = list(root.iter(f"{_TEXT}deletion"))
    ids, inside = {each.getparent().get(f"{_TEXT}id") for each in deletions}, set()
    for event, element in etree.iterwalk(root, ("start", "end")):
        if event == "start" and (change := element.get(f"{_TEXT}change-id")) in ids:
            if element.tag == f"{_TEXT}change-start":
                inside.add(change)
            else:
                inside.discard(change)
        if inside and event == "end":
            element.tail = None
        elif inside and element.tag.startswith(_TEXT):
            element.text = None
    for deletion in deletions:  # other writers keep the deleted text here
        for paragraph in deletion.findall(f"{_TEXT}*"):
            deletion.remove(paragraph)
    etree.strip_elements(root, f"{_TABLE}tracked-changes", with_tail=False)
    return bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))


def _parts(content: bytes, most_bytes: int) -> dict[str, str] | None:
    if b"<office:document" in content[:1024]:
        return {"content.xml": content.decode(errors="replace")}
    if not content.startswith(b"PK"):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith((".xml", ".rels"))]
            if sum(each.file_size for each in members) > most_bytes:
                raise DocumentError("it unpacks to more than --max-file-bytes")
            parts = {each.filename: archive.read(each).decode(errors="replace") for each in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        return None
    known = ("content.xml", "word/document.xml", "xl/workbook.xml", "ppt/presentation.xml")
    return parts if any(name in parts for name in known) else None


def _joined(parts: Mapping[str, str], names: str) -> str:
    return "".join(text for name, text in parts.items() if re.fullmatch(names, name))


def _office_fonts(parts: Mapping[str, str]) -> list[str]:
    theme = dict(
        re.findall(
            r'<a:(major|minor)Font>\s*<a:latin typeface="([^"]*)"', _joined(parts, r"\w+/theme/theme1.xml")
        )
    )
    if "xl/workbook.xml" in parts:
        return re.findall(r'<(?:\w+:)?name val="([^"]*)"', parts.get("xl/styles.xml", ""))
    if "ppt/presentation.xml" in parts:
        return [*theme.values(), *re.findall(r'<a:latin typeface="([^"+]*)"', _joined(parts, _SLIDES))]
    text, sheet = _joined(parts, _WORD_TEXT), parts.get("word/styles.xml", "")
    styles = {
        hit[1]: hit[0]
        for hit in re.finditer(r'<w:style [^>]*styleId="([^"]*)".*?</w:style>', sheet, re.DOTALL)
    }
    text += "".join(re.findall(r"<w:rPrDefault>.*?</w:rPrDefault>", sheet, re.DOTALL))
    text += "".join(style for style in styles.values() if re.match(rf"[^>]*w:default{_TRUE}", style))
    fonts = []
    for choice in re.findall(
        r"<w:rFonts [^>]*>", _with_styles(text, styles, r'<w:(?:\w+Style|basedOn) w:val="([^"]*)"')
    ):
        themed = [theme.get(kind, "") for kind in re.findall(r'asciiTheme="(major|minor)', choice)]
        fonts += themed or re.findall(r'w:ascii="([^"]*)"', choice)
    return fonts


def _open_document_fonts(parts: Mapping[str, str]) -> list[str]:
    whole = _joined(parts, _OPEN_DOCUMENT)
    style = r'<style:style [^>]*?style:name="([^"]*)"(?:[^>]*/>|.*?</style:style>)'
    styles = {hit[1]: hit[0] for hit in re.finditer(style, whole, re.DOTALL)}
    text = whole.partition("<office:body")[2].partition("</office:body")[0]
    used = _with_styles(text, styles, r'style-name="([^"]*)"')
    families = dict(re.findall(r'<style:font-face style:name="([^"]*)" svg:font-family="([^"]*)"', whole))
    return [
        families.get(name, name) for name in re.findall(r'(?:style:font-name|fo:font-family)="([^"]*)"', used)
    ]


def _with_styles(text: str, styles: Mapping[str, str], reference: str) -> str:
    """Return some markup together with the styles that it uses, and those that they are based on."""
    used: dict[str, str] = {}
    waiting: Iterable[str] = [text]
    while (
        names := {name for each in waiting for name in re.findall(reference, each)}
        & styles.keys() - used.keys()
    ):
        used |= {name: styles[name] for name in names}
        waiting = [styles[name] for name in names]
    return text + "".join(used.values())
