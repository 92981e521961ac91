"""The text that a drawing may hold: in SVG, XPS, office shapes, Windows metafiles and PostScript.

Converters turn a page's letters into outlines, which keep every stroke. So a drawing's outlines are written
into a PDF, without colours or clips, and are then drawn like any that a PDF hides. Text in a font that the
reader must supply holds nobody's strokes. Whatever else cannot be drawn here raises DocumentError, but only
if there is enough of it for a name, so that a logo or a chart costs nobody's.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from coremark_pipelines.containers.formats.office_files import METAFILE
from coremark_pipelines.containers.icons import is_icon
from coremark_pipelines.documents.model import DocumentError

if TYPE_CHECKING:
    from coremark_core.arrays import Floats

MARKUP, WINDOWS_METAFILE, POSTSCRIPT = "drawing", "metafile", "PostScript"
DRAWINGS = (MARKUP, WINDOWS_METAFILE, POSTSCRIPT)

FEWEST_LETTERS = 40  # that could name someone
_LETTER_SEGMENTS, _LETTER_CURVES = 10, 8  # of an average letter in the plainest fonts, and the curved ones
_MOST_SEGMENTS = 3_000_000  # some fifty pages of outlined text
_MOST_DEPTH = 200  # of elements, and of those that they use
_EMU = 12_700  # units of an office shape to the point
_POINTS = {"cm": 72 / 2.54, "mm": 72 / 25.4, "in": 72.0, "pc": 12.0}
_MARKUP = re.compile(
    rb"\W{0,3}\s*<.*?(svg|FixedPage|FixedDocument|office:document|html|drawingml)", re.S | re.I
)
_SHAPES = re.compile(rb"""[\s:](d|Data|Figures|points)\s*=\s*["']|custGeom|<Glyphs|font-face""")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DOS_EPS = b"\xc5\xd0\xd3\xc6"  # a header, the PostScript, and a preview

Path = tuple[str, int]  # operations of a PDF, and how many
Placed = tuple["Floats", Path]  # with the matrix that takes a column (x, y, 1) to the page


def drawing_kind(head: bytes, name: str) -> str | None:
    """Tell from a file's first bytes which of `DRAWINGS` it is."""
    if head.startswith((b"%!", _DOS_EPS)):
        return POSTSCRIPT
    if METAFILE.matches(head, name):
        return WINDOWS_METAFILE
    return MARKUP if _MARKUP.match(head.replace(b"\0", b"")) else None


def outlines_of(kind: str, data: bytes) -> bytes | None:
    """Return the content of a PDF page that fills a drawing's outlines, or None if there are too few."""
    if kind == POSTSCRIPT:
        _refuse_postscript_with_text(data)
        return None
    parts, segments = ["1 0 0 -1 0 0 cm"], 0
    with suppress(struct.error, ValueError):  # a viewer shows what comes before the damage
        for matrix, (path, count) in _markup(data) if kind == MARKUP else _metafile(data):
            if (segments := segments + max(count, 1)) > _MOST_SEGMENTS:
                raise _undrawn(f"over {_MOST_SEGMENTS:,} lines and curves")
            if count and np.isfinite(matrix).all():
                parts.append(f"q {' '.join(f'{each:.9f}' for each in matrix[:2].T.flat)} cm {path} f* Q")
    return "\n".join(parts).encode() if segments >= FEWEST_LETTERS * _LETTER_SEGMENTS else None


def _undrawn(what: str) -> DocumentError:
    return DocumentError(f"it has {what}, which cannot be drawn: file it as a PDF instead")


def _matrix(a: float = 1, b: float = 0, c: float = 0, d: float = 1, e: float = 0, f: float = 0) -> Floats:
    return np.array([[a, c, e], [b, d, f], [0, 0, 1]], float)


def _path(steps: list[tuple[str, Any]]) -> Path:
    """Spell out operators, each with its numbers."""
    return " ".join(" ".join([*(f"{n:.5f}" for n in numbers), step]) for step, numbers in steps), len(steps)


def _through(points: Any, first: str = "m") -> list[tuple[str, Any]]:
    return [
        ("l" if number else first, each) for number, each in enumerate(np.reshape(points, (-1, 2)).tolist())
    ]


# SVG, and the formats that borrow from it


def _markup(data: bytes) -> Iterator[Placed]:
    from lxml import etree  # type: ignore[import-untyped, unused-ignore]

    plain = data.replace(b"\0", b"")
    if not _SHAPES.search(plain):
        return
    is_html = re.search(rb"<(!doctype\s+)?html", plain[:4096], re.I)
    options = {"recover": True, "no_network": True, "huge_tree": True}
    parser = etree.HTMLParser(**options) if is_html else etree.XMLParser(resolve_entities=False, **options)
    with suppress(etree.XMLSyntaxError):
        if (root := etree.fromstring(data, parser)) is not None:
            elements = list(root.iter(etree.Element))
            own_fonts = b"<glyph " in plain or re.search(rb"@font-face[^}]*data:", plain)
            if sum(_letters(each, bool(own_fonts)) for each in elements) >= FEWEST_LETTERS:
                raise _undrawn("text in fonts of its own")
            yield from _Shapes(elements).of(root, _matrix(), ())


def _name(qualified: str) -> str:
    return re.split("[}:]", qualified)[-1].lower()


def _attributes(element: Any) -> dict[str, str]:
    return {_name(key): value for key, value in element.items()}


def _numbers(text: str) -> list[float]:
    return [float(each) for each in _NUMBER.findall(text)]


def _length(text: str) -> float:
    return next(iter(_numbers(text)), 0.0) * _POINTS.get(text.strip()[-2:], 1.0)


def _letters(element: Any, own_fonts: bool) -> int:
    """Count the letters that an element sets in a font which the file holds."""
    if (tag := _name(element.tag)) == "glyphs":
        return max(len(element.get("UnicodeString", "")), element.get("Indices", "").count(";"))
    return len((element.text or "").strip()) if own_fonts and tag in ("text", "tspan") else 0


class _Shapes:
    """The outlines of one document. What is only defined is drawn too, unless something uses it."""

    def __init__(self, elements: list[Any]) -> None:
        self._by_id = {each.get("id"): each for each in elements if each.get("id")}
        self._used = {self._target(each) for each in elements}
        self._paths: dict[Any, Path] = {}

    def of(self, element: Any, matrix: Floats, around: tuple[Any, ...]) -> Iterator[Placed]:
        if not isinstance(element.tag, str) or element in around or len(around) > _MOST_DEPTH:
            return
        attributes, tag, around = _attributes(element), _name(element.tag), (*around, element)
        matrix = matrix @ _transform(attributes, tag)
        if tag == "custgeom":
            yield from _office_shape(element)
            return
        if element not in self._paths:
            self._paths[element] = _outline(attributes)
        yield matrix, self._paths[element]
        if (target := self._target(element)) is not None:
            yield from self.of(target, matrix, around)
        defines = any(_name(each.tag) == "defs" for each in around)
        for child in element:
            if not (defines and child in self._used):
                yield from self.of(child, matrix, around)

    def _target(self, element: Any) -> Any:
        is_use = _name(element.tag) == "use"
        return self._by_id.get(_attributes(element).get("href", "")[1:]) if is_use else None


def _transform(attributes: dict[str, str], tag: str) -> Floats:
    matrix = _matrix(*_numbers(attributes.get("rendertransform", ""))[:6])
    for step, text in re.findall(r"(\w+)\s*\(([^)]*)\)", attributes.get("transform", "")):
        first, *rest = [_length(each) for each in re.findall(rf"{_NUMBER.pattern}[a-z]*", text)] or [0.0]
        cos, sin, tan = (each(math.radians(first)) for each in (math.cos, math.sin, math.tan))
        x, y = (*rest, 0.0, 0.0)[:2]
        matrix = matrix @ {
            "matrix": _matrix(first, *rest[:5]),
            "translate": _matrix(e=first, f=x),
            "scale": _matrix(a=first, d=x if rest else first),
            "rotate": _matrix(cos, sin, -sin, cos, x - cos * x + sin * y, y - sin * x - cos * y),
            "skewX": _matrix(c=tan),
            "skewY": _matrix(b=tan),
        }.get(step, _matrix())
    x, y, width, height = (_length(attributes.get(each, "")) for each in ("x", "y", "width", "height"))
    box = _numbers(attributes.get("viewbox", ""))
    if len(box) != 4 or min(*box[2:], width, height) <= 0:
        return matrix @ _matrix(e=x, f=y)
    across, down = width / box[2], height / box[3]
    if tag == "svg":
        across = down = min(across, down)
    return matrix @ _matrix(across, 0, 0, down, x - across * box[0], y - down * box[1])


def _outline(attributes: dict[str, str]) -> Path:
    from fontTools.pens.recordingPen import RecordingPen  # type: ignore[import-untyped, unused-ignore]
    from fontTools.svgLib.path import parse_path  # type: ignore[import-untyped, unused-ignore]

    text = next((attributes[each] for each in ("d", "data", "figures") if each in attributes), "")
    if points := attributes.get("points"):
        text = f"M{points}"
    pen, steps = RecordingPen(), list[tuple[str, Any]]()
    with suppress(ValueError, LookupError, ArithmeticError, TypeError):  # it is drawn up to its first error
        parse_path(re.sub(r"^\s*F\s*[01]", "", text), pen)
    for step, through in pen.value:
        numbers = [each for point in through for each in point]
        if step == "qCurveTo" and steps:
            start, control, end = np.reshape([*steps[-1][1][-2:], *numbers], (3, 2))
            numbers = [*(start + 2 * control) / 3, *(end + 2 * control) / 3, *end]
        steps += [({"moveTo": "m", "lineTo": "l"}.get(step, "c"), numbers)] if numbers else []
    return _path(steps)


def _office_shape(geometry: Any) -> Iterator[Placed]:
    """Yield a free-form shape of Word, Excel or PowerPoint, in the coordinates of its group."""
    place = {
        name: value for each in geometry.getparent().iterfind("{*}xfrm/*") for name, value in each.items()
    }
    x, y, width, height = (_length(place.get(each, "")) / _EMU for each in ("x", "y", "cx", "cy"))
    for path in geometry.iterfind("{*}pathLst/{*}path"):
        steps = list[tuple[str, Any]]()
        for step in path.iterfind("*"):
            numbers = [_length(point.get(axis, "")) for point in step.iterfind("{*}pt") for axis in "xy"]
            first = "m" if _name(step.tag) == "moveto" else "l"
            steps += [("c", numbers)] if len(numbers) == 6 else _through(numbers, first)
        across, down = (_length(path.get(each, "")) for each in "wh")
        scale = (width / across, height / down) if across and down else (1 / _EMU, 1 / _EMU)
        yield _matrix(scale[0], 0, 0, scale[1], x, y), _path(steps)


# Windows metafiles. The records are those of [MS-EMF], [MS-EMFPLUS] and [MS-WMF].

_BEZIER, _POLYGON, _BEZIER_TO, _LINES_TO, _POLYGONS, _SHORT = 2, 3, 5, 6, 8, 83  # add the last for 16 bits
_WINDOW_SIZE, _WINDOW_CORNER, _VIEWPORT_SIZE, _VIEWPORT_CORNER, _WORLD = 9, 10, 11, 12, 35
_MOVE, _SAVE, _RESTORE, _MODIFY_WORLD, _LINE, _BEGIN_PATH, _END_PATH, _COMMENT = (
    27,
    33,
    34,
    36,
    54,
    59,
    60,
    70,
)
_PLUS_HEADER, _PLUS_OBJECT, _PLUS_PATH, _PLUS_CURVE = 0x4001, 0x4008, 3, 3
_WMF_POLYGON, _WMF_POLYGONS = 0x324, 0x538


def _metafile(data: bytes) -> Iterator[Placed]:
    return _emf(data) if data[40:44] == b" EMF" else _wmf(data)


def _polygons(counts: Any, points: Any) -> list[tuple[str, Any]]:
    return [
        step for each in np.split(points.reshape(-1, 2), np.cumsum(counts))[:-1] for step in _through(each)
    ]


def _wmf(data: bytes) -> Iterator[Placed]:
    at = 18 + 22 * data.startswith(b"\xd7\xcd")
    while (record := struct.unpack_from("<IHH", data, at))[0] >= 3:
        words, kind, count = record
        if kind in (_WMF_POLYGON, _WMF_POLYGONS):
            numbers = np.frombuffer(data, "<i2", words - 4, at + 8)
            counts, points = (
                ([count], numbers) if kind == _WMF_POLYGON else (numbers[:count], numbers[count:])
            )
            yield _matrix(), _path(_polygons(counts, points[: 2 * np.sum(counts)]))
        at += 2 * words


def _emf(data: bytes) -> Iterator[Placed]:
    state: dict[int, Any] = {_WORLD: _matrix()}
    saved, steps, in_path, at, plus = [], list[tuple[str, Any]](), False, 0, bytearray()
    while at < len(data) and (record := struct.unpack_from("<II", data, at))[1] >= 8:
        (kind, size), body = record, data[at + 8 : at + record[1]]
        at += size
        if kind in (_WINDOW_SIZE, _WINDOW_CORNER, _VIEWPORT_SIZE, _VIEWPORT_CORNER):
            state[kind] = np.array(struct.unpack_from("<ii", body))
        elif kind in (_WORLD, _MODIFY_WORLD):
            given, old = _matrix(*struct.unpack_from("<6f", body)), state[_WORLD]
            mode = int.from_bytes(body[24:28], "little")
            state[_WORLD] = {1: _matrix(), 2: old @ given, 3: given @ old}.get(mode, given)
        elif kind == _SAVE:
            saved.append(dict(state))
        elif kind == _RESTORE and -len(saved) <= (back := struct.unpack_from("<i", body)[0]) < 0:
            state, saved = saved[back], saved[:back]
        elif kind == _COMMENT and body[4:8] == b"EMF+":
            plus += body[8:]
        steps += _emf_steps(kind, body)
        in_path = kind == _BEGIN_PATH or (in_path and kind != _END_PATH)
        if steps and not in_path:
            yield _to_device(state), _path(steps if steps[0][0] == "m" else [])
            steps = []
    if _plus_curves(bytes(plus)) >= FEWEST_LETTERS * _LETTER_CURVES:
        raise _undrawn("outlines in EMF+")


def _emf_steps(kind: int, body: bytes) -> list[tuple[str, Any]]:
    if kind in (_MOVE, _LINE):
        return [("m" if kind == _MOVE else "l", struct.unpack_from("<ii", body))]
    kind, width = (kind - _SHORT, "<i2") if kind > _SHORT else (kind, "<i4")
    if kind not in (_BEZIER, _POLYGON, _BEZIER_TO, _LINES_TO, _POLYGONS):
        return []
    (count,) = struct.unpack_from("<I", body, 16)
    if kind == _POLYGONS:
        counts = np.frombuffer(body, "<u4", count, 24)
        return _polygons(counts, np.frombuffer(body, width, 2 * int(counts.sum()), 24 + 4 * count))
    numbers = np.frombuffer(body, width, 2 * count, 20)
    if kind in (_POLYGON, _LINES_TO):
        return _through(numbers, "m" if kind == _POLYGON else "l")
    start = 2 * (kind == _BEZIER)
    return [*_through(numbers[:start]), *(("c", each) for each in numbers[start:].reshape(-1, 6).tolist())]


def _to_device(state: dict[int, Any]) -> Floats:
    sized = all(np.all(state.get(each, 0)) for each in (_WINDOW_SIZE, _VIEWPORT_SIZE))
    scale = state[_VIEWPORT_SIZE] / state[_WINDOW_SIZE] if sized else np.ones(2)
    x, y = state.get(_VIEWPORT_CORNER, 0) - scale * state.get(_WINDOW_CORNER, 0)
    return np.asarray(_matrix(scale[0], 0, 0, scale[1], x, y) @ state[_WORLD])


def _plus_curves(records: bytes) -> int:
    """Count the curves of EMF+, unless the file says that it repeats them in plain records."""
    at = points = 0
    while at + 12 <= len(records) and (record := struct.unpack_from("<HHII", records, at))[2] >= 12:
        kind, flags, size, _ = record
        if kind == _PLUS_HEADER and flags & 1:
            return 0
        if kind == _PLUS_OBJECT and flags >> 8 & 0x7F == _PLUS_PATH:  # it ends with a type for each point
            count = int.from_bytes(records[at + 16 : at + 20], "little")
            points += sum(each & 7 == _PLUS_CURVE for each in records[max(at + size - count, at) : at + size])
        at += size
    return points // 3


# PostScript is a program, which only an interpreter could draw.

_COMMENTS = re.compile(rb"(?:^|(?<=[\r\n]))%[^\r\n]*")
_CURVE = re.compile(rb"(?<!\S)(?:-?[\d.]++\s++){6}(?:c|C|cv|ct|r?curveto)(?!\S)")
_STRING = re.compile(rb"\(((?:[^()\\]++|\\.)*+)\)|<([0-9A-Fa-f\s]++)>", re.S)
_SETUP = re.compile(rb"%%Begin(Resource|Font|Setup)\b.*?%%End\1", re.S)
_FONT = re.compile(rb"eexec|/sfnts|/CharStrings|/FontType\s+3|StartData")
_IMAGE = re.compile(
    rb"/(?:Width|W)\s+(\d+)\s.{0,200}?/(?:Height|H)\s+(\d+)|(\d+)\s+(\d+)\s+(?:[1248]|true|false)\s*\[", re.S
)
_PACKED = re.compile(rb"filter\s+cvx\s+exec|/Filter\s*[/\[]")


def _refuse_postscript_with_text(data: bytes) -> None:
    if data.startswith(_DOS_EPS) and len(data) >= 12:
        start, size = struct.unpack_from("<II", data, 4)
        data = data[start : start + size]
    # The prolog defines procedures, and Illustrator follows the drawing with a packed copy of it.
    drawing = data.partition(b"%AI9_PrivateDataBegin")[0].split(b"%%EndProlog", 1)[-1]
    drawing = _COMMENTS.sub(b"", _SETUP.sub(b"", drawing))
    sizes = [[int(each[:9]) for each in size if each] for size in _IMAGE.findall(drawing)]
    # A picture may be cut into strips.
    if sizes and not is_icon(max(width for width, _ in sizes), sum(height for _, height in sizes)):
        raise _undrawn("a picture in PostScript")
    if len(_CURVE.findall(drawing)) >= FEWEST_LETTERS * _LETTER_CURVES:
        raise _undrawn("outlines in PostScript")
    letters = sum(len(text) + len(digits) // 2 for text, digits in _STRING.findall(drawing))
    if _FONT.search(data) and letters >= FEWEST_LETTERS:
        raise _undrawn("text in fonts of its own")
    if not sizes and _PACKED.search(drawing):
        raise _undrawn("packed PostScript")
