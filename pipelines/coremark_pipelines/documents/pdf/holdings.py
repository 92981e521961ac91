"""All that a PDF holds beside its pages as they open: views, and files that have views of their own."""

from __future__ import annotations

import hashlib
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Matrix, Name, Object, Stream

from coremark_core.arrays import Grey
from coremark_pipelines.documents.model import Damaged, DocumentError, View, ViewKind, unreadable
from coremark_pipelines.documents.pdf.drawing import (
    content_of,
    content_streams,
    dictionary_of,
    named,
    resources_of,
)
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.images import size_of
from coremark_pipelines.documents.pdf.live.font_writing import is_own_font
from coremark_pipelines.documents.pdf.page_grids import POINTS_PER_INCH, Grid
from coremark_pipelines.documents.pdf.source import has_annotations, reading, saved, unlock
from coremark_pipelines.documents.pdf.uncovering import FORM_DEPTH, Screening, bare_page, uncovered
from coremark_pipelines.documents.refusals import check_pages, check_pixels
from coremark_pipelines.documents.salvage.damaged_pdfs import open_leniently
from coremark_pipelines.options import OpenOptions

_LEAST_SIDE = 32  # pixels: a thinner image is a strip, which is drawn together with its neighbours
_LEAST_PIXELS = 4_000  # a name takes some 40 legible characters, and each of those about 8 by 14 pixels
_OPENED_DPI, _OPENED_PIXELS = 400, 40_000_000  # at that resolution PDFium puts body type exactly in its place
_MOST_REVISIONS = 200
_BLOCK_BYTES, _OVERLAP_BYTES = 1 << 22, 64
_HEAD_BYTES = 1 << 14  # of a stream of no stated type, to tell what it is
_LARGEST_GLYPH = 8_000  # bytes: a longer procedure of a Type 3 font is a drawing
_END = re.compile(rb"startxref\s+(\d{1,15})\s+%%EOF")
_TABLE = re.compile(rb"\s*(xref|\d+\s+\d+\s+obj)")
_DRAWN = re.compile(rb"(/[^\s\0/\[\]()<>{}%]*)\s+Do\b")
_SHOWS = re.compile(rb"[)>\]]\s*(T[jJ]|['\"])|\sDo\b|\sID\s")
_CURVES = re.compile(rb"\d\s+[cvyl]\s")
_FEWEST_CURVES = 400  # operations, in a stream without text or images that could still draw a line of letters
_FILE = re.compile(rb"%PDF-|PK\x03\x04|\xff\xd8\xff|\x89PNG|II\*\0|MM\0\*|GIF8|\xd0\xcf\x11\xe0|\s*<")
_OF_NO_INTEREST = ("/Length1", "/Length2", "/N", "/FunctionType", "/ShadingType", "/CMapName", "/W")
_IMAGE_KEYS = ("/Width", "/Height", "/BitsPerComponent", "/ColorSpace", "/Decode", "/ImageMask", "/Subtype")

_Id = tuple[int, int]


@dataclass(frozen=True)
class HeldFile:
    """A file within a PDF: an attachment, an image in JPEG, metadata, or an editor's private data."""

    kind: ViewKind
    page: int | None
    label: str
    content: bytes


@dataclass(frozen=True)
class _Search:
    """What the revisions of one file share."""

    opening: OpenOptions
    beat: Callable[[], None]
    altered_pages: bool
    known: set[bytes] | None  # the digests of what has been dealt with; None if there is only one revision


def holdings(
    file: BinaryIO, opening: OpenOptions, beat: Callable[[], None], *, altered_pages: bool
) -> Iterator[View | HeldFile]:
    """Yield what a PDF and its earlier revisions hold. `beat` is called as the work goes on.

    With `altered_pages`, each page that has annotations or CoreMark's own fonts comes too, as it opens.
    """
    ends = _earlier_ends(file)
    search = _Search(opening, beat, altered_pages, set() if ends else None)
    yield from _guarded(ViewKind.UNUSED, None, "the file", _revision(file, search, latest=True))
    if len(ends) > _MOST_REVISIONS:
        yield View(ViewKind.REVISION, None, "the file", None, f"it has over {_MOST_REVISIONS} revisions")
    for number, end in reversed(list(enumerate(ends[:_MOST_REVISIONS], 1))):
        file.seek(0)
        held = _revision(io.BytesIO(file.read(end)), search, latest=False)
        for each in _guarded(ViewKind.REVISION, None, "the file", held):
            yield replace(each, kind=ViewKind.REVISION, page=None, label=f"revision {number}, {each.label}")


def _earlier_ends(file: BinaryIO) -> list[int]:
    """Return each place before the last at which the file was whole. Programs save changes by appending."""
    ends: dict[int, int] = {}
    headers = []
    for start in range(0, file.seek(0, io.SEEK_END), _BLOCK_BYTES):
        file.seek(start)
        block = file.read(_BLOCK_BYTES + _OVERLAP_BYTES)
        headers += [max(block.find(b"%PDF-", 0, 1024), 0)] * (not start)
        ends |= {start + end.end(): int(end[1]) for end in _END.finditer(block)}

    def has_table(end: int) -> bool:  # the marker may be that of an attachment, or of a linearized first page
        file.seek(min(ends[end] + headers[0], end))
        return ends[end] > 0 and bool(_TABLE.match(file.read(_OVERLAP_BYTES)))

    return list(filter(has_table, sorted(ends)[:-1]))


def _revision(file: BinaryIO, search: _Search, *, latest: bool) -> Iterator[View | HeldFile]:
    opening = search.opening
    if (opened := open_leniently(file, opening)) is None:
        file.seek(0)
        if b"/Encrypt" in file.read():
            raise DocumentError("the PDF is encrypted, and no password that was given opens it")
        raise Damaged
    pdf, damage = opened
    with pdf, ExitStack() as stack:
        check_pages(len(pdf.pages), opening.limits)
        objects = _Objects(pdf, search)
        renderer = _renderer(file, pdf, opening, stack) if latest and not damage else None
        for index, page in enumerate(pdf.pages):
            search.beat()
            label = f"page {index + 1}"
            if renderer and search.altered_pages and (objects.has_own_fonts or has_annotations(page.obj)):
                yield from _guarded(ViewKind.OPENED, index + 1, label, _as_it_opens(renderer, index))
            yield from _guarded(ViewKind.UNCOVERED, index + 1, label, objects.page(page.obj, index, renderer))
        for kind, label, held in objects.others():
            search.beat()
            yield from _guarded(kind, None, label, held)


def _as_it_opens(renderer: Renderer, index: int) -> Iterator[Grey]:
    sheet = renderer.sheet(index)
    scale = min(_OPENED_DPI / POINTS_PER_INCH, math.sqrt(_OPENED_PIXELS / sheet.area))
    yield renderer.grey(index, sheet.grid(scale), annotations=True)


def _renderer(file: BinaryIO, pdf: pikepdf.Pdf, opening: OpenOptions, stack: ExitStack) -> Renderer | None:
    """Return None if PDFium does not see the pages that qpdf sees. Nothing is then taken to show."""
    password = b""
    if pdf.is_encrypted and (unlocked := unlock(file, opening.password)):
        password = unlocked[1]
        unlocked[0].close()
    try:
        renderer = stack.enter_context(Renderer(file, password))
    except ValueError:
        return None
    return renderer if renderer.page_count == len(pdf.pages) else None


def _guarded(
    kind: ViewKind, page: int | None, label: str, held: Iterator[View | HeldFile] | Iterator[Grey]
) -> Iterator[View | HeldFile]:
    """Make views of pictures, and a view of whatever stops them."""
    try:
        with reading():
            for each in held:
                yield each if isinstance(each, View | HeldFile) else View(kind, page, label, each)
    except DocumentError as error:
        yield from unreadable(kind, page, label, error)
    except AttributeError:  # a number or a name, where a viewer needs a dictionary
        return


class _Objects:
    """The objects of one revision, sorted by how they could be shown, whether or not anything uses them."""

    def __init__(self, pdf: pikepdf.Pdf, search: _Search) -> None:
        self._pdf, self._limits, self._known = pdf, search.opening.limits, search.known
        self.has_own_fonts = False
        self._images: list[tuple[Object, tuple[int, int, int]]] = []
        self._drawings: list[Object] = []  # forms, patterns, appearances and pages
        self._streams: list[Object] = []  # attached files, and streams that do not say what they are
        self._layered = "/OCProperties" in pdf.Root
        self._shown: set[object] = (
            set()
        )  # the ids of what the pages draw, and the images that are their scans
        self._pages: dict[object, int] = {}  # the first page of each image
        self._recolouring: dict[_Id, bool] = {}  # by form
        self._digests: dict[_Id, bytes] = {}
        for each in pdf.objects:
            if isinstance(each, Stream):
                with suppress(pikepdf.PdfError):  # one broken stream must not hide the others
                    self._sort(each)
            elif isinstance(each, Dictionary) and "/Contents" in each and "/Rect" not in each:
                self._drawings += [each] * isinstance(each.Contents, Stream | Array)
            elif isinstance(each, Dictionary) and "/DescendantFonts" in each:
                self.has_own_fonts |= is_own_font(each)
        self._apart = {image for _, image in self._images if min(image[:2]) >= _LEAST_SIDE}

    def _sort(self, stream: Object) -> None:
        if (size := size_of(stream))[0] * size[1] >= _LEAST_PIXELS:
            self._images.append((stream, (*size, len(stream.read_raw_bytes()))))
        elif "/BBox" in stream or stream.get("/Subtype") == Name.Form:
            self._drawings.append(stream)
        elif stream.get("/Type") in (Name.EmbeddedFile, Name.Metadata) or not (
            "/Width" in stream or any(key in stream for key in _OF_NO_INTEREST)
        ):
            self._streams.append(stream)

    def page(self, page: Object, index: int, renderer: Renderer | None) -> Iterator[Grey]:
        """Yield what a page holds unseen. Without a renderer, that is all of it."""
        resources = resources_of(page) or Dictionary()
        self._note_drawn(page, resources, 0)
        if not self._is_new(page):
            return
        if renderer is None:
            yield from uncovered(bare_page(self._pdf, page, resources), self._apart)
            return
        objects, sheet = renderer.objects(index), renderer.sheet(index)
        self._pages = {each.image: index + 1 for each in objects if each.image} | self._pages
        screening = Screening(objects, sheet, self._apart, layered=self._layered)
        recoloured = self._recolours(resources)
        self._shown.add(None if recoloured else screening.scan())
        if screening.may_hide_letters(recoloured=recoloured):
            opened = partial(renderer.grey, index, annotations=True)
            yield from uncovered(bare_page(self._pdf, page, resources), self._apart, sheet, opened)

    def others(self) -> Iterator[tuple[ViewKind, str, Iterator[View | HeldFile] | Iterator[Grey]]]:
        """Yield what is left once every page has been seen. Nothing is decoded until it is asked for."""
        sizes = [image for _, image in self._images]
        for stream, image in self._images:
            alone = not any(key in stream for key in ("/SMask", "/Mask", "/OC"))
            # Two images of one size and length cannot be told apart, and only one of them may show.
            is_scan = image in self._shown and alone and sizes.count(image) == 1
            if self._is_new(stream) and not is_scan:
                yield (
                    ViewKind.PICTURE,
                    f"image {stream.objgen[0]}",
                    self._image(stream, self._pages.get(image)),
                )
        for each in self._drawings:
            if each.objgen not in self._shown:
                yield ViewKind.UNUSED, f"object {each.objgen[0]}", self._drawing(each)
        for each in self._streams:
            if each.objgen not in self._shown and self._is_new(each):
                yield ViewKind.ATTACHMENT, f"object {each.objgen[0]}", self._stream(each)

    def _image(self, image: Object, page: int | None) -> Iterator[View | HeldFile]:
        """Yield an image's own samples, without its mask. The mask is an image too."""
        (width, height), label = size_of(image), f"image {image.objgen[0]}"
        check_pixels(width, height, self._limits)
        if image.get("/Filter") in (Name.DCTDecode, [Name.DCTDecode]):  # it may have a thumbnail of its own
            yield HeldFile(ViewKind.PICTURE, page, label, image.read_raw_bytes())
            return
        entries = {key: image.get(key) for key in (*_IMAGE_KEYS, "/Filter", "/DecodeParms")}
        plain = self._pdf.make_stream(
            image.read_raw_bytes(), dictionary_of(entries | {"/Subtype": Name.Image})
        )
        with pikepdf.new() as scratch:
            sheet = scratch.add_blank_page()
            sheet.Resources = Dictionary(XObject={"/I": scratch.copy_foreign(plain)})
            sheet.Contents = scratch.make_stream(b"/I Do")
            with Renderer(saved(scratch)) as renderer:
                picture = renderer.grey(0, Grid(width, height, Matrix(width, 0, 0, -height, 0, height)))
        if np.ptp(picture):
            yield View(ViewKind.PICTURE, page, label, picture)

    def _drawing(self, owner: Object) -> Iterator[Grey]:
        if owner.objgen in self._shown or not self._is_new(owner):
            return
        content = content_of(owner)
        if _SHOWS.search(content) or len(_CURVES.findall(content)) >= _FEWEST_CURVES:
            resources = resources_of(owner) or self._all_resources()
            self._note_drawn(owner, resources, 0)
            yield from uncovered(bare_page(self._pdf, owner, resources), self._apart)

    def _stream(self, stream: Object) -> Iterator[View | HeldFile]:
        label, attached = f"object {stream.objgen[0]}", stream.get("/Type") == Name.EmbeddedFile
        head = _decoded(stream, _HEAD_BYTES)
        if attached or _FILE.match(head):
            most = self._limits.max_member_bytes
            if len(content := _decoded(stream, most + 1)) > most:
                raise DocumentError(
                    f"it is larger than the limit of {most:,} bytes: raise --max-member-bytes"
                )
            yield HeldFile(ViewKind.ATTACHMENT, None, label, content)
        elif "/Subtype" not in stream and _is_content(head):
            drawn = uncovered(bare_page(self._pdf, stream, self._all_resources()), self._apart)
            yield from (View(ViewKind.UNUSED, None, label, picture) for picture in drawn)

    def _recolours(self, resources: Object) -> bool:
        """Whether resources, or those of their forms, have a pattern or a transfer function."""
        patterns, states, forms = (
            list(each.values()) if isinstance(each := resources.get(category), Dictionary) else []
            for category in ("/Pattern", "/ExtGState", "/XObject")
        )
        transfers = (
            each.get(key) for each in states if isinstance(each, Dictionary) for key in ("/TR", "/TR2")
        )
        if patterns or any(each is not None and not isinstance(each, Name) for each in transfers):
            return True
        forms = [each for each in forms if isinstance(each, Stream) and "/Resources" in each]
        for form in (each for each in forms if each.objgen not in self._recolouring):
            self._recolouring[form.objgen] = False  # for a form that leads to itself
            self._recolouring[form.objgen] = self._recolours(resources_of(form) or Dictionary())
        return any(self._recolouring[each.objgen] for each in forms)

    def _all_resources(self) -> Object:
        """Return every font and form under its name, for content that does not say which it means."""
        owners = [*self._drawings, *(each for each in self._pdf.objects if _has_resources(each))]
        merged: dict[str, dict[str, Object]] = {"/Font": {}, "/XObject": {}}
        for resources in filter(None, map(resources_of, reversed(owners))):
            for category, entries in merged.items():
                if isinstance(own := resources.get(category), Dictionary):
                    entries.update(own.items())
        return Dictionary({category: dictionary_of(entries) for category, entries in merged.items()})

    def _note_drawn(self, owner: Object, resources: Object, depth: int) -> None:
        self._shown.update([owner.objgen, *(each.objgen for each in content_streams(owner))])
        if depth >= FORM_DEPTH or not resources.get("/XObject"):
            return
        for name in set(_DRAWN.findall(content_of(owner))):
            form = named(resources, "/XObject", Object.parse(name))
            if (
                isinstance(form, Stream)
                and form.get("/Subtype") == Name.Form
                and form.objgen not in self._shown
            ):
                self._note_drawn(form, resources_of(form) or resources, depth + 1)

    def _is_new(self, value: Object) -> bool:
        """Whether no later revision holds the same thing. A file of one revision is spared the digests."""
        if self._known is None:
            return True
        digest = self._digest(value)
        new = digest not in self._known
        self._known.add(digest)
        return new

    def _digest(self, value: object) -> bytes:
        if not isinstance(value, Dictionary | Stream | Array):
            return value.unparse() if isinstance(value, Object) else str(value).encode()
        if value.is_indirect and value.objgen in self._digests:
            return self._digests[value.objgen]
        self._digests[value.objgen] = b""  # for an object that leads to itself
        if isinstance(value, Array):
            parts = list(map(self._digest, value.as_list()))
        else:
            keys = {"/Contents", "/Resources"} if "/Contents" in value else value.keys() - {"/Parent", "/P"}
            parts = [ascii(key).encode() + self._digest(each) for key, each in value.items() if key in keys]
            parts += [value.read_raw_bytes()] if isinstance(value, Stream) else []
        digest = self._digests[value.objgen] = hashlib.sha256(b"\0".join(parts)).digest()
        return digest


def _has_resources(value: Object) -> bool:
    return isinstance(value, Dictionary) and "/Resources" in value


def _is_content(head: bytes) -> bool:
    """Whether the start of a stream draws text, forms or images, and is more than one glyph of a font."""
    if re.match(rb"[-+.\d\s]+d[01]\s", head):
        return len(head) > _LARGEST_GLYPH or bool(re.search(rb"\s(Do|Tf)\s", head))
    return bool(re.search(rb"/\S+\s+([-+.\d]+\s+Tf|Do)\s", head + b" "))


def _decoded(stream: Object, most: int) -> bytes:
    """Return the start of a stream's data. qpdf would unpack all of it, however large."""
    if stream.get("/Filter") in (Name.FlateDecode, [Name.FlateDecode]) and "/DecodeParms" not in stream:
        return zlib.decompressobj().decompress(stream.read_raw_bytes(), most)
    return bytes(stream.read_bytes(pikepdf.StreamDecodeLevel.specialized)[:most])
