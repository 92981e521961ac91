"""A patch says how one page of a copy differs from its source.

It names the source's objects by their place on the page, so any process that has the source can apply it.
"""

from __future__ import annotations

import base64
import hashlib
import json
import math
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Rectangle

from coremark_core.outlines.glyph import STILL
from coremark_pipelines.documents.model import DocumentError
from coremark_pipelines.documents.pdf.drawing import (
    content_streams,
    dictionary_of,
    named,
    resources_of,
    unfold_inline_images,
)
from coremark_pipelines.documents.pdf.leftovers import Leftovers
from coremark_pipelines.documents.pdf.live.font_writing import variant_of, write_font
from coremark_pipelines.documents.pdf.live.shared_fonts import FontPart, SharedFonts, TextPart
from coremark_pipelines.documents.pdf.page_grids import written

_VERSION = 3
_GROUP = b"<< /Type /XObject /Subtype /Form /BBox [0 0 1 1] /Group << /S /Transparency >> >>"
# PDF/A allows the device's own grey only in a file that names a device.
_GREY = b"[/CalGray << /WhitePoint [0.9505 1 1.089] /Gamma 2.2 >>]"
_ARTIFACT = b"/Artifact << /Type /Pagination /Subtype /Footer >> BDC %s EMC"
_CODING_KEYS = ("/Filter", "/DecodeParms", "/DL")


@dataclass
class Added:
    """A new resource: a dictionary in PDF's syntax, and its data if it is a stream."""

    category: str
    name: str
    entries: str
    data: bytes | None = None
    grouped: bool = False  # an image that is drawn through a transparency group of its own


@dataclass
class Borrowed:
    """A new name for a resource of the page or of one of its forms. See `state.Resource`."""

    category: str
    name: str
    path: list[str]
    old_category: str
    old_name: str


@dataclass
class Recoded:
    """New data for an image, or for its mask if `role` is /Mask or /SMask."""

    name: str
    role: str
    coding: str  # the entries for the filter and its parameters, in PDF's syntax
    data: bytes


@dataclass
class Notice:
    """A line of text that is drawn after all else."""

    glyphs: list[bytes]  # packed records
    shown: bytes  # the operations that show them, in ems, with a %04X for each one's code
    width: float  # ems
    matrix: list[float]  # from ems to the page
    grey: float
    strip: list[list[float]] | None  # the box of a strip that is added for it, and the page's new box
    closing: bytes | None  # what the page's own content leaves open, if the patch keeps that content


@dataclass
class Patch:
    """The changes to a page or a form. A form is copied to be changed, since others may draw it too."""

    content: bytes | None = None  # compressed
    kept: list[str] = field(default_factory=list)  # the XObjects that it still draws; others are dropped
    forms: dict[str, Patch] = field(default_factory=dict)  # by their new names
    old_name: str = ""  # of a form
    unfolded: bool = False  # the names are those that the page has once its inline images are objects
    added: list[Added] = field(default_factory=list)
    borrowed: list[Borrowed] = field(default_factory=list)
    recoded: list[Recoded] = field(default_factory=list)
    # Live text. `fonts` has every font that is still selected: the `FontPart` that replaces it, or "".
    fonts: dict[str, str] | None = None
    occurrences: list[int] = field(
        default_factory=list
    )  # start, stop, start, ...: each has a %04X in `content`
    text: TextPart | None = None  # of the page and all its forms
    notice: Notice | None = None


_KINDS = {kind.__name__: kind for kind in (Added, Borrowed, Recoded, Notice, Patch, FontPart, TextPart)}


def to_part(patch: Patch) -> bytes:
    """Return a patch as bytes. No bytes at all stand for a page that is passed through."""

    def plain(value: Any) -> dict[str, Any]:
        if is_dataclass(value):
            return {"": type(value).__name__, **vars(value)}
        return {"": "bytes", "base64": base64.b64encode(value).decode()}

    return json.dumps([_VERSION, patch], default=plain).encode()


def from_part(part: bytes) -> Patch:
    """Undo `to_part`."""

    def typed(value: dict[str, Any]) -> Any:
        kind = value.pop("", None)
        if kind == "bytes":
            return base64.b64decode(value["base64"])
        return _KINDS[kind](**value) if kind else value

    version, patch = json.loads(part, object_hook=typed)
    if version != _VERSION or not isinstance(patch, Patch):
        raise DocumentError("its pages were encoded by another release: run the job again")
    return patch


class PdfPatcher:
    """Applies patches to the pages of one open PDF. The PDF is whole only after `finish`."""

    def __init__(self, pdf: pikepdf.Pdf) -> None:
        self._pdf = pdf
        self._streams: dict[object, Object] = {}  # pages that are alike share their images
        self._overwritten: set[tuple[int, int]] = set()
        self._fonts, self.leftovers = SharedFonts(pdf), Leftovers(pdf)
        self.has_fonts = False

    def apply(self, page: Object, patch: Patch) -> None:
        """Change a page."""
        if patch.unfolded:
            unfold_inline_images(pikepdf.Page(page), note=False)
        if patch.text:
            self._fonts.begin_page(patch.text)
            self.has_fonts = True
        self._page, resources = page, resources_of(page) or Dictionary()
        page.Resources = self._resources(page, resources, patch)
        if patch.content is not None:
            page.Contents = self._pdf.make_stream(patch.content, Filter=Name.FlateDecode)
            self._fonts.fill_later(page.Contents, patch.occurrences)
        if patch.notice:
            self._print(page, patch.notice)

    def finish(self) -> None:
        """Write the fonts that the pages share, and the text that uses them."""
        self._fonts.write()

    def _print(self, page: Object, notice: Notice) -> None:
        """Draw a notice over a page that has been patched, in the page's initial state."""
        if (key := (notice.shown, *notice.glyphs)) not in self._streams:
            font = self._pdf.make_indirect(Dictionary())
            variants = [variant_of(glyph, bytes(STILL)) for glyph in notice.glyphs]
            distinct = list(dict.fromkeys(variants))
            cids = dict(
                zip(distinct, write_font(self._pdf, font, "Notice", {}, distinct).tolist(), strict=True)
            )
            shown = b"BT /F 1 Tf %s ET" % (notice.shown % tuple(cids[each] for each in variants))
            form = self._pdf.make_stream(shown, Type=Name.XObject, Subtype=Name.Form)
            form.BBox, form.Resources = (
                [-1, -1, math.ceil(notice.width) + 1, 2],
                Dictionary(Font={"/F": font}),
            )
            self._streams[key], self.has_fonts = form, True
        resources, name = page.Resources, "/Notice"
        while name in resources.XObject or named(resources, "/ColorSpace", name) is not None:
            name += "_"
        spaces = (
            dict(spaces.items()) if isinstance(spaces := resources.get("/ColorSpace"), Dictionary) else {}
        )
        resources.XObject[name] = self._streams[key]
        resources.ColorSpace = dictionary_of(spaces | {name: Object.parse(_GREY)})
        operations = b"q %s cs " % name.encode()
        if notice.strip:  # it is painted, since the page may hide something beyond its edge
            (left, bottom, right, top), shown_box = notice.strip
            operations += b"1 sc %s re f " % written([left, bottom, right - left, top - bottom], 4)
            media = Rectangle(pikepdf.Page(page).mediabox)
            corners = zip(
                (min, min, max, max), (media.llx, media.lly, media.urx, media.ury), shown_box, strict=True
            )
            page.MediaBox, page.CropBox = [outer(own, new) for outer, own, new in corners], shown_box
        operations += b"%s sc %s cm %s Do Q" % (
            written([notice.grey]),
            written(notice.matrix, 4),
            name.encode(),
        )
        own, operations = content_streams(page), _ARTIFACT % operations
        if notice.closing is not None:
            own, operations = [self._pdf.make_stream(b"q\n"), *own], notice.closing + b"Q " + operations
        page.Contents = Array([*own, self._pdf.make_stream(b"\n" + operations)])

    def _resources(self, owner: Object, old: Object, patch: Patch) -> Object:
        """Return resources of the owner's own: the old ones may be every page's."""
        xobjects = {name: named(old, "/XObject", name) for name in patch.kept}
        for name, inner in patch.forms.items():
            xobjects[name] = self._form(old.XObject[inner.old_name], old, inner)
        for image in patch.recoded:
            xobjects[image.name] = self._image(xobjects[image.name] or old.XObject[image.name], image)
        changed: dict[str, dict[str, Any]] = {"/XObject": xobjects}
        if patch.fonts is not None:
            changed["/Font"] = {
                name: self._font(named(old, "/Font", name), key) for name, key in patch.fonts.items()
            }
        additions: list[tuple[Added | Borrowed, Object]] = [(each, self._new(each)) for each in patch.added]
        for each, value in additions + [(each, _lent(owner, old, each)) for each in patch.borrowed]:
            if each.category not in changed:
                before = old.get(each.category)
                changed[each.category] = dict(before.items()) if isinstance(before, Dictionary) else {}
            changed[each.category][each.name] = value
        entries = {
            category: self._shared(value) for category, value in old.items() if category not in changed
        }
        return Dictionary(entries | {category: dictionary_of(values) for category, values in changed.items()})

    def _font(self, old: Object | None, key: str) -> Object | None:
        if old is None or not key:
            return old
        self.leftovers.font_replaced(old)
        return self._fonts.font(key)

    def _shared(self, value: Any) -> Any:
        """A dictionary of a thousand fonts must not be written out again for every page."""
        return (
            self._pdf.make_indirect(value)
            if isinstance(value, Dictionary) and not value.is_indirect
            else value
        )

    def _form(self, form: Object, outer: Object, patch: Patch) -> Object:
        if patch.content is None:
            copy = self._copy(form)
        else:
            copy = self._copy(form, patch.content, Dictionary(Filter=Name.FlateDecode))
        self._fonts.fill_later(copy, patch.occurrences)
        self.leftovers.form_replaced(self._page, form, copy)
        own = resources_of(form)
        copy.Resources = self._resources(form, outer if own is None else own, patch)
        return copy

    def _new(self, added: Added) -> Object:
        entries = Object.parse(added.entries.encode())
        if added.data is None:
            return entries
        key = added.entries, hashlib.sha256(added.data).digest()
        if key not in self._streams:
            self._streams[key] = self._pdf.make_stream(added.data, entries)
        if not added.grouped:
            return self._streams[key]
        group = self._pdf.make_stream(b"/Im Do", Object.parse(_GROUP))
        group.Resources = Dictionary(XObject={"/Im": self._streams[key]})
        return group

    def _image(self, image: Object, recoded: Recoded) -> Object:
        if not recoded.role:
            return self._recode(image, recoded)
        mask = self._recode(image[recoded.role], recoded)
        if mask.objgen != image[recoded.role].objgen:
            image = self._copy(image)
            image[recoded.role] = mask
        return image

    def _recode(self, image: Object, recoded: Recoded) -> Object:
        """The first page to mark an image overwrites it, so that whatever else refers to it is marked too."""
        key = image.objgen, hashlib.sha256(recoded.data).digest()
        if key not in self._streams:
            coding = Object.parse(f"<< {recoded.coding} >>".encode())
            if image.objgen in self._overwritten:
                self._streams[key] = self._copy(image, recoded.data, coding)
            else:
                self._overwritten.add(image.objgen)
                self._streams[key] = _write(image, recoded.data, coding)
        return self._streams[key]

    def _copy(self, stream: Object, data: bytes | None = None, coding: Object | None = None) -> Object:
        entries = Dictionary({key: value for key, value in stream.items() if key != "/Length"})
        if data is None or coding is None:
            return self._pdf.make_stream(stream.read_raw_bytes(), entries)
        return _write(self._pdf.make_stream(b"", entries), data, coding)


def _write(stream: Object, data: bytes, coding: Object) -> Object:
    for key in _CODING_KEYS:
        if key in stream:
            del stream[key]
    entries: dict[str, Any] = dict(coding.items())
    stream.write(
        data, filter=entries.get("/Filter"), decode_parms=entries.get("/DecodeParms"), type_check=False
    )
    return stream


def _lent(owner: Object, resources: Object, borrowed: Borrowed) -> Object:
    for name in borrowed.path:
        owner = resources.XObject[name]
        resources = resources if (own := resources_of(owner)) is None else own
    return (resources[borrowed.old_category] if borrowed.old_category else owner)[borrowed.old_name]
