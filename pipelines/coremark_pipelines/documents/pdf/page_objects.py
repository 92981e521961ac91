"""Where PDFium puts each thing that a page draws. Only `engine` calls the functions here, under its lock."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Collection, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import pypdfium2.raw as pdfium
from pikepdf import Matrix

Box = tuple[float, float, float, float]  # left, bottom, right, top

IMAGE_EM = 25  # pixels: the smallest type in a picture from which strokes are measured well
_LETTER_WIDTH = 0.5  # ems
_FEWEST_SEGMENTS, _LETTER_SEGMENTS = 10, 30  # of a path that may be a letter, and of a usual letter
_THIN_LINE, _HAIRLINE = 2.0, 0.5  # points: one thinner line hides nothing, and viewers draw none thinner
_RECTANGLE_POINTS = 5
_NEVER_DRAWN = (pdfium.FPDF_ANNOT_LINK, pdfium.FPDF_ANNOT_POPUP)
_UNPAINTED = (pdfium.FPDF_TEXTRENDERMODE_INVISIBLE, pdfium.FPDF_TEXTRENDERMODE_CLIP)
_EVERYWHERE = (-math.inf, -math.inf, math.inf, math.inf)


class ObjectKind(Enum):
    """What an object is. Only the first three can hold the strokes of letters."""

    TEXT = auto()  # in a font that the file holds
    OUTLINE = auto()  # a filled path that has enough segments to be letters
    IMAGE = auto()
    COVER = auto()  # anything else that paints
    NOTHING = auto()  # thin lines, and invisible text whose glyphs are not in the file


class PageObject(NamedTuple):
    """One run of text, path, image or annotation, in the page's own coordinates."""

    kind: ObjectKind
    box: Box
    level: int = -1  # the grey that it is filled with, or -1 if that is not known
    plain: bool = True  # it is painted opaquely, and no clip cuts it
    letters: float = 0.0  # about how many it could hold
    em: tuple[float, float] = (0.0, 0.0)  # of those letters, along x and along y, in points
    image: tuple[int, int, int] | None = None  # width, height and coded bytes, by which it is recognised
    paints: bool = True
    ink: float = 0.0  # square points that a thin line covers at most


def read_objects(page: Any) -> list[PageObject]:
    """Return the objects of a loaded page, with its forms followed, and then its annotations."""
    reader = _Reader()
    objects = [reader.read(*leaf) for leaf in reader.leaves(_children(page), None, _EVERYWHERE, True)]
    area = pdfium.FS_RECTF()
    for index in range(pdfium.FPDFPage_GetAnnotCount(page)):
        annotation = pdfium.FPDFPage_GetAnnot(page, index)
        if pdfium.FPDFAnnot_GetSubtype(annotation) not in _NEVER_DRAWN:
            pdfium.FPDFAnnot_GetRect(annotation, area)
            xs, ys = sorted((area.left, area.right)), sorted((area.bottom, area.top))
            objects.append(PageObject(ObjectKind.COVER, (xs[0], ys[0], xs[1], ys[1])))
        pdfium.FPDFPage_CloseAnnot(annotation)
    return objects


def leave_only(page: Any, chosen: Collection[int]) -> None:
    """Switch off the other objects of a loaded page. They are numbered as `read_objects` lists them."""
    for number, (handle, *_) in enumerate(_Reader().leaves(_children(page), None, _EVERYWHERE, True)):
        if number not in chosen:
            pdfium.FPDFPageObj_SetIsActive(handle, False)


def _children(page: Any) -> Iterator[Any]:
    return (pdfium.FPDFPage_GetObject(page, n) for n in range(pdfium.FPDFPage_CountObjects(page)))


class _Reader:
    """Holds the variables into which PDFium writes its answers."""

    def __init__(self) -> None:
        self._floats = [ctypes.c_float() for _ in range(4)]
        self._numbers = [ctypes.c_uint() for _ in range(4)]
        self._modes = ctypes.c_int(), ctypes.c_int()
        self._size, self._matrix = ctypes.c_size_t(), pdfium.FS_MATRIX()

    def leaves(
        self, handles: Iterator[Any], outer: Matrix | None, clip: Box, opaque: bool
    ) -> Iterator[tuple[Any, int, Matrix | None, Box, bool]]:
        """Yield each object that is no form, with its type and what the forms around it do to it."""
        for handle in handles:
            if (kind := pdfium.FPDFPageObj_GetType(handle)) != pdfium.FPDF_PAGEOBJ_FORM:
                yield handle, kind, outer, clip, opaque
                continue
            count = pdfium.FPDFFormObj_CountObjects(handle)
            yield from self.leaves(
                (pdfium.FPDFFormObj_GetObject(handle, n) for n in range(count)),
                self._matrix_of(handle, outer),
                self._clip(handle, outer, clip),
                opaque and not pdfium.FPDFPageObj_HasTransparency(handle),
            )

    def read(self, handle: Any, kind: int, outer: Matrix | None, clip: Box, opaque: bool) -> PageObject:
        pdfium.FPDFPageObj_GetBounds(handle, *self._floats)
        left, bottom, right, top = (each.value for each in self._floats)
        box = _moved((left, bottom, right, top), outer)
        if not math.isfinite(sum(box)):
            return PageObject(ObjectKind.NOTHING, (0, 0, 0, 0))
        level = -1
        if kind != pdfium.FPDF_PAGEOBJ_SHADING and pdfium.FPDFPageObj_GetFillColor(handle, *self._numbers):
            red, green, blue, _ = (each.value for each in self._numbers)
            level = (3 * red + 6 * green + blue) // 10
        found = PageObject(ObjectKind.COVER, box, level)
        if kind == pdfium.FPDF_PAGEOBJ_TEXT:
            found = self._text(handle, outer, found)
        elif kind == pdfium.FPDF_PAGEOBJ_PATH:
            found = self._path(handle, outer, found)
        elif kind == pdfium.FPDF_PAGEOBJ_IMAGE:
            found = self._image(handle, outer, found)
        if not found.letters:
            return found
        whole = holds(self._clip(handle, outer, clip), box, min(found.em) / 4)
        return found._replace(plain=whole and opaque and not pdfium.FPDFPageObj_HasTransparency(handle))

    def _text(self, handle: Any, outer: Matrix | None, found: PageObject) -> PageObject:
        font = pdfium.FPDFTextObj_GetFont(handle)
        paints = (mode := pdfium.FPDFTextObj_GetTextRenderMode(handle)) not in _UNPAINTED
        if mode != pdfium.FPDF_TEXTRENDERMODE_FILL:  # it has the colour of its outline, or that too
            found = found._replace(level=-1)
        short, long = _sides(found.box)
        if pdfium.FPDFFont_GetIsEmbedded(font) == 1:
            pdfium.FPDFTextObj_GetFontSize(handle, self._floats[0])
            em = _extent(self._matrix_of(handle, outer), *[abs(self._floats[0].value)] * 2)
        elif pdfium.FPDFFont_GetFontData(font, None, 0, self._size) and self._size.value:  # a substitute
            return found._replace(kind=ObjectKind.COVER if paints else ObjectKind.NOTHING, level=-1)
        else:  # a Type 3 font, whose unit need not be an em
            em = short, short
        if not short or not min(em):
            return found._replace(kind=ObjectKind.NOTHING)
        letters = max(long / (_LETTER_WIDTH * em[found.box[2] - found.box[0] < long]), 1)
        return found._replace(kind=ObjectKind.TEXT, letters=letters, em=em, paints=paints)

    def _path(self, handle: Any, outer: Matrix | None, found: PageObject) -> PageObject:
        pdfium.FPDFPath_GetDrawMode(handle, *self._modes)
        if self._modes[0].value == pdfium.FPDF_FILLMODE_NONE:
            pdfium.FPDFPageObj_GetStrokeWidth(handle, self._floats[0])
            width = max(_extent(self._matrix_of(handle, outer), *[self._floats[0].value] * 2))
            length = math.hypot(*_sides(found.box)) * (pdfium.FPDFPath_CountSegments(handle) - 1)
            kind = ObjectKind.NOTHING if width < _THIN_LINE else ObjectKind.COVER
            return found._replace(kind=kind, level=-1, ink=length * max(width, _HAIRLINE))
        segments, (short, long) = pdfium.FPDFPath_CountSegments(handle), _sides(found.box)
        if segments < _FEWEST_SEGMENTS or not short:
            return found
        letters = segments / _LETTER_SEGMENTS
        # The path may be one letter, a line or a paragraph.
        em = 1.4 * (long if letters < 2 else min(short, math.sqrt(short * long / letters)))
        return found._replace(kind=ObjectKind.OUTLINE, letters=letters, em=(em, em))

    def _image(self, handle: Any, outer: Matrix | None, found: PageObject) -> PageObject:
        pdfium.FPDFImageObj_GetImagePixelSize(handle, *self._numbers[:2])
        width, height = (max(each.value, 1) for each in self._numbers[:2])
        em = _extent(self._matrix_of(handle, outer), IMAGE_EM / width, IMAGE_EM / height)
        if not min(em):
            return found._replace(kind=ObjectKind.NOTHING)
        image = width, height, pdfium.FPDFImageObj_GetImageDataRaw(handle, None, 0)
        return found._replace(kind=ObjectKind.IMAGE, letters=width * height / IMAGE_EM**2, em=em, image=image)

    def _matrix_of(self, handle: Any, outer: Matrix | None) -> Matrix:
        pdfium.FPDFPageObj_GetMatrix(handle, held := self._matrix)
        own = Matrix(held.a, held.b, held.c, held.d, held.e, held.f)
        return own if outer is None else own @ outer

    def _clip(self, handle: Any, outer: Matrix | None, clip: Box) -> Box:
        """Return a box within which nothing is clipped. It is empty unless every clip is a rectangle."""
        paths, (x, y) = pdfium.FPDFPageObj_GetClipPath(handle), self._floats[:2]
        for path in range(pdfium.FPDFClipPath_CountPaths(paths)):
            xs, ys = set(), set()
            for point in range(
                min(pdfium.FPDFClipPath_CountPathSegments(paths, path), 2 * _RECTANGLE_POINTS)
            ):
                pdfium.FPDFPathSegment_GetPoint(pdfium.FPDFClipPath_GetPathSegment(paths, path, point), x, y)
                xs.add(round(x.value, 2))
                ys.add(round(y.value, 2))
            if (len(xs), len(ys)) != (2, 2):
                return math.inf, math.inf, -math.inf, -math.inf
            left, bottom, right, top = _moved((min(xs), min(ys), max(xs), max(ys)), outer)
            clip = max(clip[0], left), max(clip[1], bottom), min(clip[2], right), min(clip[3], top)
        return clip


def holds(outer: Box, inner: Box, slack: float) -> bool:
    """Tell whether one box lies within another, but for some slack on each side."""
    return max(outer[0] - inner[0], outer[1] - inner[1], inner[2] - outer[2], inner[3] - outer[3]) <= slack


def _moved(box: Box, matrix: Matrix | None) -> Box:
    if matrix is None:
        return box
    a, b, c, d, e, f = matrix.shorthand
    xs = [a * x + c * y + e for x in box[::2] for y in box[1::2]]
    ys = [b * x + d * y + f for x in box[::2] for y in box[1::2]]
    return min(xs), min(ys), max(xs), max(ys)


def _sides(box: Box) -> tuple[float, float]:
    across, down = box[2] - box[0], box[3] - box[1]
    return min(across, down), max(across, down)


def _extent(matrix: Matrix, across: float, down: float) -> tuple[float, float]:
    """Return how far a cell of this size reaches along the page's x and y, whichever way it is turned."""
    return math.hypot(matrix.a * across, matrix.c * down), math.hypot(matrix.b * across, matrix.d * down)
