"""Follow a page's content streams, to learn what is drawn where, with what, and in what order."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from decimal import Decimal
from functools import partial
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, Matrix, Name, Object, Stream, String

from coremark_pipelines.documents.model import DocumentError
from coremark_pipelines.documents.pdf.drawing import (
    Content,
    Drawing,
    Glyphs,
    Picture,
    ShownText,
    is_inline_scan,
    key_of,
    named,
    resources_of,
    unfold_inline_images,
    was_unfolded,
)
from coremark_pipelines.documents.pdf.page_grids import area_of, written
from coremark_pipelines.documents.pdf.state import (
    CLIP_ONLY,
    FILL,
    INVISIBLE,
    TEXT_OPERATORS,
    Colour,
    Resource,
    State,
)

MAX_OPERATIONS = 3_000_000  # a page, with each form counted as often as it is drawn: about a gigabyte
MAX_DEPTH = 30  # forms within forms; viewers stop near here too
_DEVICE_SPACES = {"/DeviceGray": (b"g", 1), "/DeviceRGB": (b"rg", 3), "/DeviceCMYK": (b"k", 4)}
_NUMBERS = (int, Decimal, float)
_BAD_OPERANDS = (TypeError, ValueError, LookupError, AttributeError)


def read_drawing(page: pikepdf.Page) -> Drawing:
    """Return what a page draws. Raises DocumentError if it is more than can be followed."""
    operations = pikepdf.parse_content_stream(page)
    if is_inline_scan(operations):
        unfold_inline_images(page)
        operations = pikepdf.parse_content_stream(page)
    content = Content(operations, resources_of(page.obj) or Dictionary(), unfolded=was_unfolded(page))
    drawing = Drawing(content)
    _Reader(content, State(), _Walk(drawing), []).run()
    return drawing


class _Walk:
    """What the readers of a page and of its forms share."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
        self.step = self.operations = 0
        self.parsed: dict[tuple[int, int], list[Any]] = {}
        self.open_forms: list[tuple[int, int]] = []


class _Reader:
    """Reads one stream. A method for an operator takes its operands."""

    def __init__(self, content: Content, state: State, walk: _Walk, optional: list[Resource]) -> None:
        self._content, self._state, self._walk, self._outer = content, state, walk, optional
        self._saved: list[State] = []
        self._marked: list[Resource | None] = []
        self._index, self._in_text = 0, False
        self._path_start: int | None = None
        self._curves, self._curved, self._plain_path = 0, False, True

    def run(self) -> None:
        content, walk = self._content, self._walk
        walk.operations += len(content.operations)
        if walk.operations > MAX_OPERATIONS:
            raise DocumentError(
                f"a page has over {MAX_OPERATIONS:,} drawing operations: export it as an image"
            )
        for self._index, operation in enumerate(content.operations):
            if handler := _HANDLERS.get(operation.operator.unparse()):
                if not content.path:
                    walk.step = self._index
                with suppress(*_BAD_OPERANDS):  # as viewers do; the rebuilt page is compared in the end
                    handler(self, operation.operands)
        content.ending = b"ET " * self._in_text + b"EMC " * len(self._marked) + b"Q " * len(self._saved)

    def save(self, _: Any) -> None:
        self._saved.append(copy(self._state))

    def restore(self, _: Any) -> None:
        if self._saved:
            self._state = self._saved.pop()
            self._note_gap()
        else:
            self._content.strays.append(self._index)

    def transform(self, operands: Any) -> None:
        self._state.matrix = Matrix(*map(float, operands)) @ self._state.matrix

    def settings(self, operands: Any) -> None:
        if (settings := named(self._content.resources, "/ExtGState", operands[0])) is not None:
            self._state.apply(settings)

    def device_colour(self, operands: Any, side: str, operator: bytes) -> None:
        setattr(self._state, side, _device_colour([float(value) for value in operands], operator))

    def colour_space(self, operands: Any, side: str) -> None:
        name, colour = str(operands[0]), None
        if name in _DEVICE_SPACES:
            operator, components = _DEVICE_SPACES[name]
            colour = _device_colour([0.0, 0.0, 0.0, 1.0][:components], operator)
        elif (space := named(self._content.resources, "/ColorSpace", name)) is not None:
            family = space[0] if isinstance(space, Array) else space
            colour = (
                None if family == Name.Pattern else Colour(b"", self._resource(space, "/ColorSpace", name))
            )
        setattr(self._state, side, colour)

    def colour(self, operands: Any, side: str) -> None:
        if (before := getattr(self._state, side)) is not None:
            values = [float(value) for value in operands]
            if before.space:
                setattr(self._state, side, Colour(written(values, 5) + b" scn", before.space))
            else:
                operator = next(name for name, size in _DEVICE_SPACES.values() if size == len(values))
                setattr(self._state, side, _device_colour(values, operator))

    def begin_marked(self, operands: Any) -> None:
        self._marked.append(None)
        if operands[0] == Name.OC and (group := named(self._content.resources, "/Properties", operands[1])):
            self._marked[-1] = self._resource(group, "/Properties", str(operands[1]))

    def end_marked(self, _: Any) -> None:
        if self._marked:
            self._marked.pop()
            self._note_gap()
        else:
            self._content.strays.append(self._index)

    def begin_text(self, _: Any) -> None:
        self._in_text, self._state.text = True, self._state.text.after(b"BT", [])

    def end_text(self, _: Any) -> None:
        self._in_text = False
        self._note_gap()

    def font(self, operands: Any) -> None:
        self._state.font = named(self._content.resources, "/Font", operands[0])
        self._content.fonts[self._index] = key_of(operands[0])
        self._state.font_size, self._state.font_is_named = float(operands[1]), True

    def text_state(self, operands: Any, operator: bytes) -> None:
        self._state.text = self._state.text.after(operator, operands)

    def text_mode(self, operands: Any) -> None:
        if FILL <= int(operands[0]) <= CLIP_ONLY:
            self._state.mode = int(operands[0])

    def show(self, operands: Any, operator: bytes | None = None) -> None:
        state, shown, drawing = self._state, operands[-1], self._walk.drawing
        if operator:
            self.text_state(operands, operator)
        self._content.modes[self._index] = state.mode
        state.clipped |= state.mode > INVISIBLE
        # Numbers come first, since asking whether something is a pikepdf String is slow.
        items: list[bytes | float] = [
            float(each) if isinstance(each, _NUMBERS) else bytes(each)
            for each in (shown.as_list() if isinstance(shown, Array) else [shown])
            if isinstance(each, _NUMBERS) or isinstance(each, String)  # noqa: SIM101
        ]
        glyphs = None if state.mode == INVISIBLE else self._text(items)
        drawing.text += [glyphs] if glyphs else []
        drawing.shown.append(ShownText(self._content, self._index, copy(state), items, glyphs))
        state.text = state.text._replace(at_line_start=False)

    def _text(self, items: list[bytes | float]) -> Glyphs:
        state = self._state
        letters = len(b"".join([each for each in items if isinstance(each, bytes)]).replace(b" ", b""))
        kind = state.font.get("/Subtype") if isinstance(state.font, Dictionary) else None
        size = abs(state.font_size) * math.sqrt(area_of(state.text.line @ state.matrix))
        if kind == Name.Type0:
            letters = (letters + 1) // 2
        size = 0.0 if kind == Name.Type3 else size  # such a font's unit need not be an em
        return self._glyphs(state.mode, letters, size, font=state.font if kind else None)

    def move(self, _: Any) -> None:
        self._path_start = self._index if self._path_start is None else self._path_start
        self._curved = False

    def curve(self, _: Any) -> None:
        self._curves += not self._curved
        self._curved = True

    def rectangle(self, _: Any) -> None:
        self._plain_path = False

    def clip(self, _: Any) -> None:
        self._state.clipped, self._plain_path = True, False

    def fill(self, operands: Any) -> None:
        if self._plain_path and self._path_start is not None:
            outline = self._glyphs(
                FILL, self._curves, 0, path_start=self._path_start, matrix=self._state.matrix
            )
            self._walk.drawing.outlines.append(outline)
        self.paint_path(operands)

    def paint_path(self, operands: Any) -> None:
        self._walk.drawing.paintings += 1
        self.end_path(operands)

    def end_path(self, _: Any) -> None:
        self._content.artwork[self._index] = b"n"
        self._path_start, self._curves, self._plain_path = None, 0, True

    def artwork(self, _: Any) -> None:
        self._walk.drawing.paintings += 1
        self._content.artwork[self._index] = b""

    def draw(self, operands: Any) -> None:
        content, name = self._content, str(operands[0])
        content.artwork[self._index] = b""
        drawn = named(content.resources, "/XObject", name)
        if not isinstance(drawn, Stream):
            return
        content.drawn[self._index] = name
        if drawn.get("/Subtype") == Name.Form:
            self._draw_form(drawn, name)
        elif drawn.get("/Subtype") == Name.Image:
            masked = drawn.get("/ImageMask") or any(key in drawn for key in ("/Mask", "/SMask", "/OC"))
            opaque = self._state.opaque and not masked and not self._optional()
            picture = Picture(content, self._index, drawn, self._state.matrix, opaque)
            self._walk.drawing.pictures.append(picture)
            self._walk.drawing.paintings += 1
        self._note_gap()

    def _draw_form(self, form: Object, name: str) -> None:
        walk, path = self._walk, (*self._content.path, name)
        if form.objgen in walk.open_forms or len(path) > MAX_DEPTH:
            walk.drawing.too_deep |= form.objgen not in walk.open_forms
            return
        if form.objgen not in walk.parsed:
            walk.parsed[form.objgen] = pikepdf.parse_content_stream(form)
        own = resources_of(form)
        inner = Content(
            walk.parsed[form.objgen], self._content.resources if own is None else own, path, own is None
        )
        state, optional = copy(self._state), list(self._optional())
        if "/Matrix" in form:
            state.matrix = Matrix(*map(float, form.Matrix.as_list())) @ state.matrix
        if "/Group" in form:
            state.enter_group()
        if "/OC" in form:
            optional.append(Resource(form.OC.unparse(), path, "", "/OC"))
        self._content.forms[self._index] = inner
        walk.open_forms.append(form.objgen)
        _Reader(inner, state, walk, optional).run()
        walk.open_forms.pop()

    def _glyphs(self, mode: int, letters: int, size: float, **more: Any) -> Glyphs:
        paint, walk = self._state.paint(mode, self._optional()), self._walk
        return Glyphs(self._content, self._index, walk.step, paint, letters, size, **more)

    def _optional(self) -> tuple[Resource, ...]:
        return (*self._outer, *filter(None, self._marked))

    def _resource(self, value: Object, category: str, name: str) -> Resource:
        return Resource(value.unparse(), self._content.path, category, name)

    def _note_gap(self) -> None:
        busy = self._content.path or self._in_text or self._marked or self._state.clipped
        if not busy and area_of(self._state.matrix) > 0:
            self._walk.drawing.gaps.append((self._index, self._state.matrix))


def _device_colour(values: list[float], operator: bytes) -> Colour:
    """Spell the greys of RGB as greys, so that two spellings of black share one stencil mask."""
    if operator == b"rg" and len(set(values)) == 1:
        values, operator = values[:1], b"g"
    return Colour(written(values, 5) + b" " + operator)


def _handlers() -> dict[bytes, Callable[[_Reader, Any], None]]:
    methods: dict[bytes, Callable[[_Reader, Any], None]] = {
        b"q": _Reader.save,
        b"Q": _Reader.restore,
        b"cm": _Reader.transform,
        b"gs": _Reader.settings,
        b"BMC BDC": _Reader.begin_marked,
        b"EMC": _Reader.end_marked,
        b"BT": _Reader.begin_text,
        b"ET": _Reader.end_text,
        b"Tf": _Reader.font,
        b"Tr": _Reader.text_mode,
        b"Tj TJ": _Reader.show,
        b"m": _Reader.move,
        b"c v y": _Reader.curve,
        b"re": _Reader.rectangle,
        b"W W*": _Reader.clip,
        b"f F f*": _Reader.fill,
        b"S s B B* b b*": _Reader.paint_path,
        b"n": _Reader.end_path,
        b"sh": _Reader.artwork,
        b"Do": _Reader.draw,
    }
    methods |= {operator: partial(_Reader.text_state, operator=operator) for operator in TEXT_OPERATORS}
    methods |= {operator: partial(_Reader.show, operator=operator) for operator in (b"'", b'"')}
    for side, case in (("fill", bytes.lower), ("stroke", bytes.upper)):
        methods[case(b"cs")] = partial(_Reader.colour_space, side=side)
        methods[case(b"sc scn")] = partial(_Reader.colour, side=side)
        for operator, _ in _DEVICE_SPACES.values():
            methods[case(operator)] = partial(_Reader.device_colour, side=side, operator=operator)
    handlers = {operator: method for operators, method in methods.items() for operator in operators.split()}
    return handlers | {b"INLINE IMAGE": _Reader.artwork}


_HANDLERS = _handlers()
