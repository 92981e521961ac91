"""List all that a file can be made to show.

Whoever holds a file can uncover what its pages hide, take out its pictures, cut it back to an earlier
revision and open its attachments. Each of these is a *view*, and may hold strokes that were made for someone.
"""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from coremark_core.arrays import Grey
from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.formats import FILM, identify
from coremark_pipelines.containers.icons import is_icon, is_icon_file
from coremark_pipelines.containers.members import Budget, Container, Format, Unopened, too_deep
from coremark_pipelines.containers.photoshop import IN_TIFF, PHOTOSHOP, SIGNATURE, photoshop_pictures
from coremark_pipelines.containers.shots import film_frames, pick_frames
from coremark_pipelines.containers.vector_art import DRAWINGS, POSTSCRIPT, drawing_kind, outlines_of
from coremark_pipelines.containers.video import Frame
from coremark_pipelines.containers.walk import Found, Leaf, Walker
from coremark_pipelines.documents.formats.boxes import boxes
from coremark_pipelines.documents.model import DocumentError, View, ViewKind, unreadable
from coremark_pipelines.documents.refusals import check_file_bytes, check_pages, decoding
from coremark_pipelines.documents.salvage import SuspectDocument
from coremark_pipelines.documents.tiff.tiff_file import TiffDocument
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.worker import heartbeat

__all__ = ["View", "ViewKind", "views"]

_SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG\r\n")
_IN_BASE64 = (b"/9j/", b"iVBORw0KGg")  # the same two, as XMP and XFA hold them
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/]++|\s++|&#x?[0-9A-Fa-f]+;)++")
_WITH_ALPHA = ("PNG", "TIFF", "WebP", "AVIF", "GIF", "BMP", "JPEG 2000")
_CLEAR, _EDGE = 32, 48  # the opacity under which nobody sees a pixel, and the grey levels across a stroke
_FEWEST_EDGES = 1_000  # pixels along the strokes of a dozen letters


def views(file: BinaryIO, name: str, opening: OpenOptions, *, as_opened: bool = True) -> Iterator[View]:
    """Yield the views of a file, one at a time. What cannot be listed or drawn is a view without a picture.

    Args:
        file: Any file that can seek. One that is no document, and holds none, has no views.
        name: Its name, which says what it was expected to be.
        opening: The limits and the password.
        as_opened: False leaves out the file's own pages as they open, and most files then have no view at
            all. A page still comes if the catalog's picture of it would lack something: its annotations, or
            the strokes of fonts that CoreMark made.
    """
    budget = Budget(opening.limits, file.seek(0, io.SEEK_END))
    return _Lister(opening, budget).file(file, name, 0, as_opened=as_opened)


def _identify(head: bytes, name: str) -> Format | str:
    """Tell a file's format. What a scan does not draw is a document here too, since others can draw it."""
    if head.startswith(SIGNATURE):
        return PHOTOSHOP
    return drawing_kind(head, name) or identify(head, name)


class _Lister:
    """Goes through one file and the files in it, within one budget."""

    def __init__(self, opening: OpenOptions, budget: Budget) -> None:
        self._opening, self._budget = opening, budget
        self._walker = Walker(opening, budget, identify=_identify)

    def file(self, file: BinaryIO, name: str, depth: int, *, as_opened: bool = True) -> Iterator[View]:
        for found in self._walker.file(file, name):
            if found.position.member is None and isinstance(found, Leaf) and found.sha256 is None:
                yield from self._document(found, depth, as_opened=as_opened)
            else:
                yield from self._member(found, depth)

    def _member(self, found: Found, depth: int) -> Iterator[View]:
        label = found.position.member or "the file"
        if isinstance(found, Leaf):
            yield from _within(ViewKind.ATTACHMENT, None, label, self._document(found, depth + 1))
        elif isinstance(found.cause, Unopened):
            yield from unreadable(ViewKind.ATTACHMENT, None, label, found.cause)

    def _document(self, leaf: Leaf, depth: int, *, as_opened: bool = True) -> Iterator[View]:
        try:
            if depth > self._opening.limits.max_depth:
                raise too_deep(self._opening.limits)
            if leaf.kind == FILM:
                yield from self._stills(leaf)
                return
            if leaf.kind in (*DRAWINGS, PHOTOSHOP):
                yield from self._artwork(leaf, depth)
                return
            if depth and is_icon_file(leaf.file):
                return
            if as_opened:
                yield from self._pages(leaf)
            if leaf.kind == "PDF":
                yield from self._pdf(leaf, depth, as_opened=as_opened)
            else:
                yield from self._picture(leaf, depth)
        except DocumentError as error:
            yield from unreadable(ViewKind.UNUSED, None, "the file", error)
        for found in self._walker.appendix(replace(leaf, kind="")):  # an archive may follow any file's end
            yield from self._member(found, depth)

    def _pages(self, leaf: Leaf) -> Iterator[View]:
        try:
            document = SuspectDocument(leaf.file, leaf.name, leaf.kind, self._opening)
        except DocumentError as error:
            yield from unreadable(ViewKind.OPENED, None, "the file", error)
            return
        with document:
            for page in range(1, document.page_count + 1):
                heartbeat()
                try:
                    yield View(ViewKind.OPENED, page, f"page {page}", document.view(page - 1)[0])
                except DocumentError as error:
                    yield from unreadable(ViewKind.OPENED, page, f"page {page}", error)

    def _stills(self, leaf: Leaf) -> Iterator[View]:
        """Yield the frames of a film that a scan would look at."""
        limits = self._opening.limits
        with decoding(FILM):
            for count, frame in enumerate(pick_frames(_beating(film_frames(leaf.file, FILM, limits))), 1):
                check_pages(count, limits)
                yield View(ViewKind.PICTURE, None, f"the frame at {frame.seconds:.1f} s", frame.grey)

    def _artwork(self, leaf: Leaf, depth: int) -> Iterator[View]:
        """Yield the pictures in a drawing or a Photoshop file, and then its outlines or its layers."""
        check_file_bytes(leaf.file.seek(0, io.SEEK_END), self._opening.limits)
        if leaf.kind not in (POSTSCRIPT, PHOTOSHOP):  # as a scan finds them
            for found in Walker(self._opening, self._budget).file(leaf.file, leaf.name):
                yield from self._member(found, depth)
        leaf.file.seek(0)
        data = leaf.file.read()
        if leaf.kind in (POSTSCRIPT, PHOTOSHOP):
            yield from self._embedded([], data, leaf.kind, depth)
        if leaf.kind == PHOTOSHOP:
            yield from self._layers(data)
        elif content := outlines_of(leaf.kind, data):
            from coremark_pipelines.documents.pdf.uncovering import drawn_alone  # it loads the PDF libraries

            yield from (View(ViewKind.UNCOVERED, None, "its outlines", each) for each in drawn_alone(content))

    def _layers(self, data: bytes) -> Iterator[View]:
        with decoding(PHOTOSHOP):
            for label, picture in photoshop_pictures(data, self._opening.limits):
                heartbeat()
                yield View(ViewKind.PICTURE, None, label, picture)

    def _pdf(self, leaf: Leaf, depth: int, *, as_opened: bool) -> Iterator[View]:
        from coremark_pipelines.documents.pdf.holdings import holdings  # it loads the PDF libraries

        for held in holdings(leaf.file, self._opening, heartbeat, altered_pages=not as_opened):
            if isinstance(held, View):
                yield held
                continue
            is_markup = held.content.lstrip()[:2] == b"<?" or held.content.lstrip().startswith(b"<x")
            for content in _in_base64(held.content) if is_markup else [held.content]:
                yield from _within(held.kind, held.page, held.label, self._held(content, depth))

    def _picture(self, leaf: Leaf, depth: int) -> Iterator[View]:
        """Yield an image file's previews, the pictures after its end, and what its transparency hides."""
        leaf.file.seek(0)
        with decoding(leaf.kind):
            if leaf.kind == "TIFF":
                previews, data = TiffDocument(leaf.file, self._opening.limits).beside_pages()
            else:
                data = leaf.file.read()
                for changed in _thumbnails(data) if leaf.kind in ("HEIC", "AVIF") else ():
                    pages = self._pages(replace(leaf, file=io.BytesIO(changed)))
                    yield from _within(ViewKind.PICTURE, None, "a thumbnail", pages)
                previews, data = [], data[1:]  # without the first byte, the file is not found again
        yield from self._embedded(previews, data, leaf.kind, depth)
        if leaf.kind in _WITH_ALPHA:
            for page, picture in _under_alpha(leaf.file, self._opening.limits.max_pixels):
                yield View(ViewKind.PICTURE, page, f"page {page} without its transparency", picture)
        if IN_TIFF in data:
            yield from self._layers(data)

    def _embedded(self, previews: list[bytes], data: bytes, kind: str, depth: int) -> Iterator[View]:
        """Yield the views of some previews, and of the whole pictures and the PDF that lie in `data`."""
        for number, content in enumerate([*previews, *self._pictures_in(data, kind)], 1):
            yield from _within(ViewKind.PICTURE, None, f"preview {number}", self._held(content, depth))
        if (start := data.find(b"%PDF-")) >= 0 and b"%%EOF" in data[start:]:
            yield from _within(ViewKind.ATTACHMENT, None, "a PDF", self._held(data[start:], depth))

    def _pictures_in(self, data: bytes, kind: str) -> Iterator[bytes]:
        yield from _in_base64(data)
        # Looking for a signature is many times quicker than carving, and most files have none.
        if starts := [start for each in _SIGNATURES if (start := data.find(each)) >= 0]:
            container = Container(io.BytesIO(), kind, self._opening)
            yield from (b"".join(member.content(container)) for member in carved(data[min(starts) :]))

    def _held(self, content: bytes, depth: int) -> Iterator[View]:
        self._budget.unpacked += len(content)
        if self._budget.spent:
            return iter([View(ViewKind.ATTACHMENT, None, "the file", None, str(self._budget.too_much()))])
        return self.file(io.BytesIO(content), "", depth + 1)


def _beating(frames: Iterator[Frame]) -> Iterator[Frame]:
    for frame in frames:
        heartbeat()
        yield frame


def _within(kind: ViewKind, page: int | None, label: str, inner: Iterator[View]) -> Iterator[View]:
    """Return the views of a file as views of the file that holds it."""
    return (replace(view, kind=kind, page=page, label=f"{label}, {view.label}") for view in inner)


def _in_base64(data: bytes) -> Iterator[bytes]:
    for signature in _IN_BASE64:
        end = 0
        while (start := data.find(signature, end)) >= 0 and (run := _BASE64.match(data, start)):
            digits, end = re.sub(rb"\s|&#\w+;", b"", run[0]), run.end()
            if (content := base64.b64decode(digits[: len(digits) // 4 * 4])).startswith(_SIGNATURES):
                yield content


def _thumbnails(data: bytes) -> Iterator[bytes]:
    """Yield a HEIC or AVIF file once for each of its thumbnails, changed so that this is its main picture."""
    description = bytes(dict(boxes(data)).get(b"meta", b""))
    parts = {name: bytes(body) for name, body in boxes(description[4:])}
    references, main = parts.get(b"iref", b"\0"), parts.get(b"pitm", b"")
    for kind, items in boxes(references[4:]):
        if kind == b"thmb" and main:
            size = (
                4 if references[0] else 2
            )  # of an id. A count stands between the thumbnail's and its picture's.
            own, picture = bytes(items[:size]), bytes(items[size + 2 : 2 * size + 2])
            turned = b"thmb" + picture + items[size : size + 2] + own
            links = references.replace(b"thmb", b"free").replace(b"free" + items[: 2 * size + 2], turned)
            item = int.from_bytes(own).to_bytes(len(main) - 4)
            changed = description.replace(b"pitm" + main, b"pitm" + main[:4] + item).replace(
                references, links
            )
            yield data.replace(description, changed, 1)


def _under_alpha(file: BinaryIO, most_pixels: int) -> Iterator[tuple[int, Grey]]:
    """Yield the colours of each frame whose transparent pixels draw something, as an eraser leaves them."""
    file.seek(0)
    # A file that Pillow cannot read is a matter for its own decoder, which has already reported on it.
    with suppress(DocumentError, UnidentifiedImageError), decoding("image"), Image.open(file) as image:
        for frame in range(getattr(image, "n_frames", 1)):
            image.seek(frame)
            if not image.has_transparency_data or is_icon(*image.size) or np.prod(image.size) > most_pixels:
                continue
            whole = image.convert("RGBA")
            clear = np.asarray(whole.getchannel("A")) < _CLEAR
            if np.count_nonzero(clear) < _FEWEST_EDGES:
                continue
            grey = np.asarray(whole.convert("L"))
            inside = cv2.erode(clear.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
            edges = cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > _EDGE
            if np.count_nonzero(edges & inside) >= _FEWEST_EDGES:
                yield frame + 1, grey
