"""The part of PDF's graphics state that decides how glyphs look, and what they are drawn with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pikepdf import Dictionary, Matrix, Name, Object

FILL, STROKE, FILL_AND_STROKE, INVISIBLE, STROKE_AND_CLIP, CLIP_ONLY = 0, 1, 2, 3, 5, 7  # rendering modes


@dataclass(frozen=True)
class Resource:
    """An object that a page or one of its forms names. Two names of one object are equal."""

    identity: bytes
    path: tuple[str, ...] = field(compare=False)  # the names of the forms that lead to the owner
    category: str = field(compare=False)  # with no category, `name` is a key of the owner itself
    name: str = field(compare=False)


class Colour(NamedTuple):
    """A colour as the operator that fills with it, after its colour space if that is a resource."""

    setting: bytes
    space: Resource | None = None


BLACK = Colour(b"0 g")


class Paint(NamedTuple):
    """All that a stencil mask needs in order to look like the glyphs that it replaces."""

    colour: Colour
    alpha: float
    blend: str
    overprint: bool
    overprint_mode: int
    optional: tuple[Resource, ...]  # the optional content that it belongs to


class TextState(NamedTuple):
    """What decides, beside the font and its size, where the next glyph goes."""

    line: Matrix = Matrix()
    at_line_start: bool = True  # if not, the next glyph follows the last one that was shown
    character_spacing: float = 0.0
    word_spacing: float = 0.0
    stretch: float = 1.0
    leading: float = 0.0
    rise: float = 0.0

    def after(self, operator: bytes, operands: Any) -> TextState:
        """Return the state after one of `TEXT_OPERATORS`. For ' and ", that is before their text is shown."""
        if operator in _TEXT_PARAMETERS:
            value: Any = float(operands[0]) / (100 if operator == b"Tz" else 1)
            return self._replace(**{_TEXT_PARAMETERS[operator]: value})
        if operator in (b"BT", b"Tm"):
            return self._replace(line=Matrix(*map(float, operands)), at_line_start=True)
        x, y = map(float, operands) if operator in (b"Td", b"TD") else (0, -self.leading)
        state = self._replace(line=Matrix(1, 0, 0, 1, x, y) @ self.line, at_line_start=True)
        if operator == b'"':
            return state._replace(word_spacing=float(operands[0]), character_spacing=float(operands[1]))
        return state._replace(leading=-y) if operator == b"TD" else state


_TEXT_PARAMETERS = {
    b"Tc": "character_spacing",
    b"Tw": "word_spacing",
    b"Tz": "stretch",
    b"TL": "leading",
    b"Ts": "rise",
}
TEXT_OPERATORS = (*_TEXT_PARAMETERS, b"Tm", b"Td", b"TD", b"T*")


@dataclass
class State:
    """What `q` saves. A colour of None is a pattern."""

    matrix: Matrix = field(default_factory=Matrix)
    clipped: bool = False
    fill: Colour | None = BLACK
    stroke: Colour | None = BLACK
    fill_alpha: float = 1.0
    stroke_alpha: float = 1.0
    blend: str = "/Normal"
    soft_mask: bool = False
    overprint: bool = False
    overprint_mode: int = 0
    group_alpha: float = 1.0  # these three are the enclosing transparency groups' own
    group_blend: str = "/Normal"
    group_mask: bool = False
    font: Object | None = None
    font_size: float = 0.0
    font_is_named: bool = True  # by Tf, and not by a graphics state dictionary
    mode: int = FILL
    text: TextState = field(default_factory=TextState)

    def paint(self, mode: int, optional: tuple[Resource, ...]) -> Paint | None:
        """Return the one flat paint of what is drawn in a text rendering mode, or None if it has none."""
        fill, stroke = (self.fill, self.fill_alpha), (self.stroke, self.stroke_alpha)
        colour, alpha = stroke if mode == STROKE else fill
        two_paints = mode == FILL_AND_STROKE and fill != stroke
        if colour is None or two_paints or mode >= INVISIBLE or self.soft_mask or self.group_mask:
            return None
        blend = self.group_blend if self.blend == "/Normal" else self.blend
        return Paint(colour, alpha * self.group_alpha, blend, self.overprint, self.overprint_mode, optional)

    def apply(self, settings: Object) -> None:
        """Take on a graphics state dictionary."""
        values: dict[str, Any] = dict(settings.items())
        self.fill_alpha = float(values.get("/ca", self.fill_alpha))
        self.stroke_alpha = float(values.get("/CA", self.stroke_alpha))
        self.overprint = bool(values.get("/op", values.get("/OP", self.overprint)))
        self.overprint_mode = int(values.get("/OPM", self.overprint_mode))
        if (blend := values.get("/BM")) is not None:
            name = (blend if isinstance(blend, Name) else blend[0]).unparse().decode()
            self.blend = "/Normal" if name == "/Compatible" else name
        if "/SMask" in values:
            self.soft_mask = isinstance(values["/SMask"], Dictionary)
        if "/Font" in values:
            font, self.font_size = values["/Font"][0], float(values["/Font"][1])
            self.font = font if isinstance(font, Dictionary) else None
            self.font_is_named = False

    def enter_group(self) -> None:
        """Begin a transparency group, which is blended as a whole."""
        self.group_alpha *= self.fill_alpha
        self.group_blend = self.group_blend if self.blend == "/Normal" else self.blend
        self.group_mask |= self.soft_mask
        self.fill_alpha, self.stroke_alpha, self.blend, self.soft_mask = 1.0, 1.0, "/Normal", False

    @property
    def opaque(self) -> bool:
        """Whether an image that is drawn now hides what is under it."""
        blended = (self.blend, self.group_blend) != ("/Normal", "/Normal")
        return self.fill_alpha * self.group_alpha == 1 and not (blended or self.soft_mask or self.group_mask)
