"""Cut the last references to fonts and forms that a copy has replaced or never draws, so none is written.

They hold the clean outlines and the unmarked text. Many writers give every page, form and field one
dictionary of resources, which would keep them all in the file although nothing draws them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from coremark_pipelines.documents.pdf.drawing import dictionary_of, identity_of, resources_of

_NAME = re.compile(rb"/[^\s\0/\[\]()<>{}%]*")
_CATEGORIES = ("/Font", "/XObject")


class Leftovers:
    """The objects that the patches of one copy have replaced."""

    def __init__(self, pdf: pikepdf.Pdf) -> None:
        self._pdf, self._replaced = pdf, set[str]()
        self._tagged: dict[tuple[int, int], dict[tuple[int, int], Object]] = {}  # by old form, then by page

    def font_replaced(self, font: Object) -> None:
        """Note that a page no longer uses a font."""
        self._replaced.add(identity_of(font))

    def never_drawn(self, identities: Iterable[str]) -> None:
        """Note forms and images that some resources name, though their owner does not draw them."""
        self._replaced.update(identities)

    def form_replaced(self, page: Object, old: Object, new: Object) -> None:
        """Note that a page draws a changed copy of a form."""
        self._replaced.add(identity_of(old))
        self._tagged.setdefault(old.objgen, {}).setdefault(page.objgen, new)

    def remove(self, holders: Iterable[Object]) -> None:
        """Cut the references. `holders` are the objects for which `may_hold_resources` is true."""
        if not self._replaced:
            return
        fields = []
        for each in holders:
            if (resources := resources_of(each)) is not None and self._are_in(resources):
                each.Resources = self._pruned(resources, _drawn(each, resources))
            fields += _fields(each)
            if self._tagged:
                self._move_tags(each, None)
        # A default appearance names the font in which a viewer writes a field's new value.
        appearances = [bytes(each.DA) for each in fields if isinstance(each.get("/DA"), pikepdf.String)]
        for each in fields:
            if isinstance(resources := each.get("/DR"), Dictionary) and self._are_in(resources):
                each.DR = self._pruned(resources, appearances)

    def _are_in(self, resources: Object) -> bool:
        return any(
            self._is_replaced(value) for key in _CATEGORIES for value in _entries(resources, key).values()
        )

    def _is_replaced(self, value: object) -> bool:
        return isinstance(value, Object) and identity_of(value) in self._replaced

    def _pruned(self, resources: Object, contents: list[bytes] | None) -> Object:
        if contents is None:
            return resources
        names = _names(contents)
        pruned = Dictionary(dict(resources.items()))
        for category in filter(resources.__contains__, _CATEGORIES):
            entries = _entries(resources, category).items()
            pruned[category] = dictionary_of(
                {
                    key: value
                    for key, value in entries
                    if not self._is_replaced(value) or key.encode(errors="surrogateescape") in names
                }
            )
        return pruned

    def _move_tags(self, element: Object, page: Object | None) -> None:
        """Point a structure element's references to marked content at the forms that now hold it."""
        page = element.get("/Pg", page)
        for key in ("/Stm", "/Obj"):
            old = element.get(key)
            if isinstance(old, Stream) and (copies := self._tagged.get(old.objgen)):
                element[key] = (
                    copies.get(page.objgen, old) if isinstance(page, Object) else next(iter(copies.values()))
                )
        kids = element.get("/K")
        for kid in kids.as_list() if isinstance(kids, Array) else [kids]:
            if isinstance(kid, Dictionary) and not kid.is_indirect:
                self._move_tags(kid, page)


def undrawn(holder: Object) -> set[str]:
    """Return the identities of the forms and images that an object's resources name, and it does not draw."""
    resources = resources_of(holder)
    if resources is None or not (entries := _entries(resources, "/XObject")):
        return set()
    names = _names(_drawn(holder, resources) or [])
    unnamed = (each for key, each in entries.items() if key.encode(errors="surrogateescape") not in names)
    return {identity_of(each) for each in unnamed if isinstance(each, Stream)}


def _names(contents: list[bytes]) -> set[bytes]:
    return set(map(_unescaped, _NAME.findall(b" ".join(contents))))


def may_hold_resources(value: Object) -> bool:
    """Whether an object may refer to a font or a form, other than by drawing it."""
    if not isinstance(value, Dictionary | Stream):
        return False
    if any(
        key in value
        for key in ("/Resources", "/DA", "/DR", "/Stm", "/Obj", "/AcroForm", "/Fields", "/Annots")
    ):
        return True
    return "/K" in value and re.search(rb"/(Stm|Obj) ", value.unparse(resolved=True)) is not None


def _unescaped(name: bytes) -> bytes:
    return re.sub(rb"#([0-9A-Fa-f]{2})", lambda escape: bytes([int(escape[1], 16)]), name)


def _entries(resources: Object, category: str) -> dict[str, Object]:
    entries = resources.get(category)
    return dict(entries.items()) if isinstance(entries, Dictionary) else {}


def _drawn(owner: Object, resources: Object) -> list[bytes] | None:
    """Return the streams that draw from an owner's resources, or None if one of them cannot be read."""
    own: Any = owner if isinstance(owner, Stream) else owner.get("/Contents", owner.get("/CharProcs"))
    if isinstance(own, Dictionary):  # the glyphs of a Type 3 font
        streams = list(own.values())
    else:
        streams = list(own.as_list()) if isinstance(own, Array) else [own]
    forms = (each for each in _entries(resources, "/XObject").values() if isinstance(each, Stream))
    borrowers = [each for each in forms if each.get("/Subtype") == Name.Form and "/Resources" not in each]
    try:
        contents = [each.read_bytes() for each in streams if isinstance(each, Stream)]
        return (
            contents + [each.read_bytes() for each in borrowers] if b"Do" in b"".join(contents) else contents
        )
    except pikepdf.PdfError:
        return None


def _fields(owner: Object) -> list[Object]:
    """Return an object and the form, fields and annotations written inside it, if they deal with fonts."""
    inside = [owner.get("/AcroForm")]
    for key in ("/Annots", "/Fields", "/Kids"):
        inside += part.as_list() if isinstance(part := owner.get(key), Array) else []
    nested = [
        found
        for each in inside
        if isinstance(each, Dictionary) and not each.is_indirect
        for found in _fields(each)
    ]
    return [owner, *nested] if "/DA" in owner or "/DR" in owner else nested
