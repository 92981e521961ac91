"""What a page draws: its streams of operations, and the glyphs and pictures among them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, Matrix, Object, Stream

from coremark_pipelines.documents.pdf.state import Paint, State

_SCAN_PIXELS = 100_000  # in all of a page's inline images; fewer are bullets, rules and logos
_UNFOLDED = "/Unfolded"  # a note on the page as it was read, for when it is read again


@dataclass(eq=False)
class Content:
    """One drawing of the page's stream or of a form's. Dictionaries are keyed by an operation's index."""

    operations: list[Any]
    resources: Object
    path: tuple[str, ...] = ()  # the names of the forms that lead here
    inherits: bool = False  # it has no resources of its own
    unfolded: bool = False  # its inline images were made objects when it was read
    forms: dict[int, Content] = field(default_factory=dict)
    drawn: dict[int, str] = field(default_factory=dict)  # the name of each XObject
    fonts: dict[int, str] = field(default_factory=dict)  # the name of each font that is selected
    artwork: dict[int, bytes] = field(default_factory=dict)  # what would paint nothing in its place
    modes: dict[int, int] = field(default_factory=dict)  # the rendering mode of each text operation
    strays: list[int] = field(default_factory=list)  # each Q or EMC that closes nothing
    ending: bytes = b""  # closes what the stream leaves open

    @cached_property
    def lines(self) -> list[bytes]:
        """Each operation in PDF's syntax."""
        try:
            lines = [pikepdf.unparse_content_stream([operation]) for operation in self.operations]
        except AttributeError:  # pikepdf parses an inline image without data, but cannot write it
            raise ValueError("an inline image has no data") from None
        for index in self.strays:
            lines[index] = b""
        return lines


@dataclass(frozen=True, eq=False)
class Glyphs:
    """One operation that shows text, or fills a path that may be text turned into outlines."""

    content: Content
    index: int
    step: int  # the operation of the page's own stream that draws it
    paint: Paint | None  # None: no stencil mask can stand in for it
    count: int  # about how many characters
    size: float  # of an em on the page, in points; 0 if unknown
    font: Object | None = None
    path_start: int | None = None  # the first operation of an outline
    matrix: Matrix | None = None  # of an outline


@dataclass(frozen=True, eq=False)
class ShownText:
    """One operation that shows text, seen or not, and the state in which it does so."""

    content: Content
    index: int
    state: State
    items: list[bytes | float]  # strings, and the adjustments between them
    glyphs: Glyphs | None  # None if its rendering mode is invisible


@dataclass(frozen=True, eq=False)
class Picture:
    """One drawing of an image."""

    content: Content
    index: int
    image: Object
    matrix: Matrix
    opaque: bool


@dataclass
class Drawing:
    """A page's content, with its forms followed."""

    content: Content
    text: list[Glyphs] = field(default_factory=list)  # without invisible text
    shown: list[ShownText] = field(default_factory=list)
    outlines: list[Glyphs] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    too_deep: bool = False  # it has forms within more forms than are followed
    paintings: int = 0  # paths, shadings and images
    # The operations of the page's own stream after which something can be added unclipped and
    # outside any text object or optional content, with the matrix that holds there.
    gaps: list[tuple[int, Matrix]] = field(default_factory=list)


def named(resources: Object, category: str, name: Object | str) -> Object | None:
    """Return a resource, or None if it is missing. Viewers pass over an operation that needs it."""
    entries, name = resources.get(category), _name(name) if isinstance(name, str) else name
    found = entries.get(name) if isinstance(entries, Dictionary) else None  # type: ignore[arg-type]
    return found if isinstance(found, Object) else None


def resources_of(owner: Object) -> Object | None:
    """Return the resources of a page or a form, if it has its own."""
    resources = owner.get("/Resources")
    return resources if isinstance(resources, Dictionary) else None


def content_streams(owner: Object) -> list[Object]:
    """Return the streams that a page or a form draws."""
    content = owner if isinstance(owner, Stream) else owner.get("/Contents")
    streams = content.as_list() if isinstance(content, Array) else [content]
    return [each for each in streams if isinstance(each, Stream)]


def content_of(owner: Object) -> bytes:
    """Return the operations of a page or a form, in PDF's syntax."""
    return b"\n".join(each.read_bytes() for each in content_streams(owner))


def identity_of(value: Object) -> str:
    """Return a name for an object that is the same in every process that opens the file."""
    return str(value.objgen) if value.is_indirect else hashlib.sha256(value.unparse()).hexdigest()


def key_of(name: Object) -> str:
    """Return a name as `Dictionary.keys` gives it. It may hold any bytes, which `str` would refuse."""
    return bytes(name).decode(errors="surrogateescape")


def dictionary_of(entries: Mapping[str, Any]) -> Object:
    """Return a dictionary with such keys. Entries that are None are left out."""
    dictionary = Dictionary()
    for key, value in entries.items():
        if value is not None:
            dictionary[_name(key)] = value
    return dictionary


def _name(key: str) -> Any:
    if key.isascii():
        return key
    return Object.parse(b"/" + b"".join(b"#%02X" % each for each in key.encode(errors="surrogateescape")[1:]))


def is_inline_scan(operations: list[Any]) -> bool:
    """Whether a page's inline images are large enough to hold text."""
    images = (each.iimage for each in operations if isinstance(each, pikepdf.ContentStreamInlineImage))
    return sum(image.width * image.height for image in images) >= _SCAN_PIXELS


def unfold_inline_images(page: pikepdf.Page, *, note: bool = True) -> None:
    """Give each inline image a name. The names depend on this page alone, so every process finds the same."""
    resources = dict((resources_of(page.obj) or Dictionary()).items())
    drawn = resources.get("/XObject")
    resources["/XObject"] = Dictionary(dict(drawn.items()) if isinstance(drawn, Dictionary) else {})
    page.obj.Resources = Dictionary(resources)
    page.externalize_inline_images(0, shallow=True)
    if note:
        page.obj[_UNFOLDED] = True


def was_unfolded(page: pikepdf.Page) -> bool:
    """Whether `unfold_inline_images` has changed the page."""
    return _UNFOLDED in page.obj
