"""Draw the letters that a page holds but does not show, or shows too small to be measured.

`Screening` tells from the boxes of a page's objects that all of them show, as on most pages. Any other page
is stripped of all that can hide something (`bare_page`), and its letters are dealt out to *layers*: sets of
one size in which nothing overlaps. A layer is a view unless the page as it opens shows the same ink.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

import cv2
import numpy as np
import pikepdf
from pikepdf import Dictionary, Matrix, Name, Object, Stream

from coremark_core.arrays import Floats, Grey, Ints
from coremark_pipelines.documents.model import DocumentError
from coremark_pipelines.documents.pdf.content import MAX_OPERATIONS
from coremark_pipelines.documents.pdf.drawing import content_of, dictionary_of, key_of, named, resources_of
from coremark_pipelines.documents.pdf.engine import Renderer
from coremark_pipelines.documents.pdf.page_grids import Grid, Sheet
from coremark_pipelines.documents.pdf.page_objects import IMAGE_EM, ObjectKind, PageObject, holds
from coremark_pipelines.documents.pdf.resolution import LEAST_EM, enlargement
from coremark_pipelines.documents.pdf.source import reading, saved

FEWEST_LETTERS = 12  # in a view. A name takes about 40, but a scan adds up the pages of a document.
_FEWEST_OUTLINES = 40  # letters' worth of filled paths; fewer are logos, bullets and arrowheads
FORM_DEPTH = 20  # forms within forms that every viewer draws; a deeper one counts as unused
VIEW_EM = 52  # pixels: PDFium puts smaller glyphs on whole pixels
_TINY_EM = (
    4.5  # points: smaller type is coarse in the picture of its page, unless most of the page is as small
)
_SIZE_RANGE = 2.5  # between the smallest and the largest letters of one layer
_SQUEEZED = 1.6  # from this ratio of an em's sides, a layer is drawn in its letters' own proportions
_MOST_LAYERS = 8  # of one size. What overlaps all of them is drawn over the last.
_GOOD_PIXELS, _MOST_PIXELS = 12_000_000, 40_000_000  # a layer is cut at a gap, and then anywhere
_GAP_EMS = 6
_CELLS = 500  # along the longer side of the coarse map on which overlaps are found
_CONTRAST = 64  # grey levels between letters and their ground, from which they are sure to show
_GLANCE_EM, _LETTER_INK = 14, 0.12  # pixels, when two drawings are compared; and square ems
# Ink shows if two drawings have this correlation in a window of so many pixels. The small window is for
# letters that stand beside a rule, and the large one for letters on a busy picture.
_WINDOWS = ((5, 0.8), (_GLANCE_EM, 0.6))
_FAINTEST = 3.0  # grey levels: the deviation of a window in which something shows
# What places and paints. Clips, colours, graphics states, layers and rendering modes are left out.
_BARE_OPERATORS = (
    "q Q cm BT ET Tf Tc Tw Tz TL Ts Tm Td TD T* Tj TJ ' \" m l c v y h re f F f* B B* b b* S s n Do"
)
_DO = pikepdf.Operator("Do")
_VEILED = 0.4  # of a place is inked by thin lines, which may then hide the letters there
_FAR = 1e6  # points

Images = Collection[tuple[int, int, int]]  # see `PageObject.image`


class Screening:
    """What the boxes of a page's objects say of it. `apart` are the images that are views by themselves."""

    def __init__(self, objects: Sequence[PageObject], sheet: Sheet, apart: Images, *, layered: bool) -> None:
        self._objects, self._sheet, self._layered = objects, sheet, layered
        self._bearers = set(_bearers(objects, apart))

    def may_hide_letters(self, *, recoloured: bool) -> bool:
        """Whether some letters may be cropped, clipped, covered, switched off, unpainted, faint or tiny.

        A page is `recoloured` if its objects may not have the colours that they state.
        """
        if self._layered or recoloured or not self._bearers:
            return bool(self._bearers)
        cells = _Cells(self._sheet.box)
        ground, letters = np.full(cells.shape, 255, np.int16), np.zeros(cells.shape, np.float32)
        doubtful, tiny = 0.0, _tiny_em(self._objects, self._sheet)
        veil = np.zeros(cells.shape, np.float32)
        for number, each in enumerate(self._objects):
            if each.kind is ObjectKind.NOTHING:
                if each.ink and (crossed := veil[cells.around(each.box)]).size:
                    crossed += each.ink / (crossed.size * cells.area)
                continue
            bears = number in self._bearers
            place = cells.within(each.box) if each.letters else cells.around(each.box)
            if each.paints and (covered := letters[place].sum()):
                doubtful += covered
                letters[place] = 0
            if bears:
                under = ground[place]
                inside = under.size and holds(self._sheet.box, each.box, min(each.em) / 4)
                if (
                    inside
                    and each.plain
                    and each.paints
                    and min(each.em) >= tiny
                    and _stands_out(each, under)
                ):
                    letters[place] = each.letters / under.size
                else:
                    doubtful += each.letters
            if each.kind is not ObjectKind.TEXT:
                ground[place] = -1 if each.letters else each.level
            if doubtful >= FEWEST_LETTERS:
                return True
        return bool(doubtful + letters[veil > _VEILED].sum() >= FEWEST_LETTERS)

    def scan(self) -> tuple[int, int, int] | None:
        """Return the image that fills the page and shows whole. The page opens at its resolution."""
        images = [(min(each.em), number) for number, each in enumerate(self._objects) if each.image]
        if self._layered or not images:
            return None
        number = min(images)[1]
        image = self._objects[number]
        area = _shared_area(image.box, self._sheet.box)
        later = (each for each in self._objects[number + 1 :] if each.paints)
        covered = sum(
            each.ink if each.kind is ObjectKind.NOTHING else _shared_area(image.box, each.box)
            for each in later
        )
        whole = holds(self._sheet.box, image.box, max(image.em)) and covered < FEWEST_LETTERS * math.prod(
            image.em
        )
        dark = image.level < 255 - _CONTRAST  # a stencil is painted in this grey
        even = max(image.em) < _SQUEEZED**2 * min(image.em)
        return (
            image.image if whole and dark and even and image.plain and 2 * area > self._sheet.area else None
        )


def bare_page(pdf: pikepdf.Pdf, content: Object, resources: Object) -> bytes:
    """Return a PDF that draws a page's or a form's content in black, with nothing to hide any of it."""
    forms: dict[tuple[int, int], tuple[Object, int]] = {}

    def stripped(owner: Object, resources: Object, depth: int) -> tuple[Object, int]:
        source = owner if isinstance(owner, Stream) else pdf.make_stream(content_of(owner))
        operations = pikepdf.parse_content_stream(source, _BARE_OPERATORS + " BI ID EI")
        drawn, work = {}, len(operations)
        for name in (each.operands[0] for each in operations if each.operator == _DO and each.operands):
            if not isinstance(name, Name) or not isinstance(
                inner := named(resources, "/XObject", name), Stream
            ):
                continue
            if inner.get("/Subtype") != Name.Form:
                drawn[key_of(name)] = _unmasked(pdf, inner)
            elif depth < FORM_DEPTH:
                if inner.objgen not in forms:
                    forms[inner.objgen] = pdf.make_stream(b""), 0  # for a form that draws itself
                    forms[inner.objgen] = stripped(inner, resources_of(inner) or resources, depth + 1)
                drawn[key_of(name)], more = forms[inner.objgen]
                if (work := work + more) > MAX_OPERATIONS:
                    raise DocumentError(f"it has over {MAX_OPERATIONS:,} drawing operations")
        form = pdf.make_stream(pikepdf.unparse_content_stream(operations), Subtype=Name.Form)
        form.BBox, form.Matrix = [-_FAR, -_FAR, _FAR, _FAR], owner.get("/Matrix", Matrix().as_array())
        kept = {category: resources.get(category) for category in ("/Font", "/ColorSpace")}
        form.Resources = dictionary_of(kept | {"/XObject": dictionary_of(drawn)})
        return form, work

    with pikepdf.new() as scratch:
        page, form = scratch.add_blank_page(), scratch.copy_foreign(stripped(content, resources, 0)[0])
        page.Resources, page.Contents = Dictionary(XObject={"/A": form}), scratch.make_stream(b"/A Do")
        return saved(scratch)


def drawn_alone(content: bytes) -> Iterator[Grey]:
    """Yield the layers of a drawing that needs no resources, wherever its parts lie."""
    with reading(), pikepdf.new() as scratch:
        scratch.add_blank_page().Contents = scratch.make_stream(content)
        yield from uncovered(saved(scratch), ())


def _unmasked(pdf: pikepdf.Pdf, image: Object) -> Object:
    if "/OC" not in image:
        return image
    entries = Dictionary({key: value for key, value in image.items() if key not in ("/OC", "/Length")})
    return pdf.make_stream(image.read_raw_bytes(), entries)


def uncovered(
    bare: bytes, apart: Images, sheet: Sheet | None = None, opened: Callable[[Grid], Grey] | None = None
) -> Iterator[Grey]:
    """Yield the layers of a `bare_page`. With the page as it opens, only those that it does not show."""
    with Renderer(bare) as renderer:
        objects = renderer.objects(0)
        for numbers, em in _sizes(objects, _bearers(objects, apart)):
            boxes = np.array([objects[number].box for number in numbers])
            letters = np.array([objects[number].letters for number in numbers])
            pixels = IMAGE_EM if objects[numbers[0]].kind is ObjectKind.IMAGE else VIEW_EM
            for rows in layers(boxes, letters, em, pixels):
                chosen = set(numbers[rows].tolist())
                if sheet and opened and min(em) >= _tiny_em(objects, sheet):
                    glance = grid_over(boxes[rows], em, _GLANCE_EM)
                    seen = _cropped(opened(glance), glance, sheet)
                    if _unseen_letters(renderer.grey_of(0, glance, chosen), seen) < FEWEST_LETTERS:
                        continue
                if objects[numbers[0]].kind is ObjectKind.OUTLINE:
                    chosen.update(_stems(objects, max(em)))
                picture = renderer.grey_of(0, grid_over(boxes[rows], em, pixels), chosen)
                if picture.min() < picture.max():
                    yield picture


def layers(boxes: Floats, letters: Floats, em: tuple[float, float], pixels: float) -> Iterator[Ints]:
    """Deal out boxes of letters of one size to sets in which none overlap, and that fit in one picture.

    Boxes that follow each other stay together for as long as they can, since they are parts of one text.
    """
    for part in _pieces(np.arange(len(boxes)), boxes, letters, pixels**2 / math.prod(em), max(em)):
        (left, bottom), (right, top) = boxes[part, :2].min(axis=0), boxes[part, 2:].max(axis=0)
        cells = _Cells((left, bottom, right, top), max(right - left, top - bottom) / min(em) * 4, max(em))
        taken, layer = np.zeros(cells.shape, np.uint8), np.zeros(len(part), np.intp)
        current = 0
        for row, box in enumerate(boxes[part].tolist()):
            under = taken[cells.within(box)]
            if 4 * np.count_nonzero(under & 1 << current) > under.size:
                used = int(np.bitwise_or.reduce(under, axis=None))
                current = next((n for n in range(_MOST_LAYERS) if not used >> n & 1), _MOST_LAYERS - 1)
            under |= 1 << current
            layer[row] = current
        for number in np.unique(layer):
            if letters[rows := part[layer == number]].sum() >= FEWEST_LETTERS:
                yield rows


def size_classes(ems: Floats) -> Iterator[tuple[Ints, tuple[float, float]]]:
    """Group ems, (count, 2), by size and proportions. Yield each group's rows, and the em to draw it by."""
    squeeze = np.trunc(np.log(ems[:, 0] / ems[:, 1]) / np.log(_SQUEEZED))
    sizes = np.sqrt(ems.prod(axis=1))
    for proportion in np.unique(squeeze):
        left = np.flatnonzero(squeeze == proportion)
        while len(left):
            near = np.abs(np.log(sizes[left] / np.quantile(sizes[left], 0.5, method="lower")))
            rows, left = left[near <= np.log(_SIZE_RANGE)], left[near > np.log(_SIZE_RANGE)]
            small = float(np.quantile(sizes[rows], 0.1))
            stretch = math.sqrt(np.median(ems[rows, 0] / ems[rows, 1])) if proportion else 1.0
            yield rows, (small * stretch, small / stretch)


def grid_over(boxes: Floats, em: tuple[float, float], pixels: float) -> Grid:
    """Return a grid over some boxes and a margin, on which an em has this many pixels if they fit."""
    (left, bottom), (right, top) = boxes[:, :2].min(axis=0) - em, boxes[:, 2:].max(axis=0) + em
    across, down = (right - left) / em[0], (top - bottom) / em[1]
    pixels = min(pixels, math.sqrt(2 * _MOST_PIXELS / (across * down)))
    x, y = pixels / em[0], pixels / em[1]
    return Grid(math.ceil(across * pixels), math.ceil(down * pixels), Matrix(x, 0, 0, -y, -left * x, top * y))


def _bearers(objects: Sequence[PageObject], apart: Images) -> list[int]:
    """Return the numbers of the objects that could hold the strokes of a mark."""
    kinds = defaultdict[ObjectKind, list[int]](list)
    for number, each in enumerate(objects):
        if each.letters and each.image not in apart:
            kinds[each.kind].append(number)
    fewest = dict.fromkeys(kinds, FEWEST_LETTERS) | {ObjectKind.OUTLINE: _FEWEST_OUTLINES}
    enough = (kind for kind in kinds if sum(objects[n].letters for n in kinds[kind]) >= fewest[kind])
    return [number for kind in enough for number in kinds[kind]]


def _stems(objects: Sequence[PageObject], em: float) -> Iterator[int]:
    """Yield the plain shapes that may be letters among outlined text, such as an I or an l."""
    for number, (kind, (left, bottom, right, top), *_) in enumerate(objects):
        if kind is ObjectKind.COVER and max(right - left, top - bottom) < 1.5 * em:
            yield number


def _sizes(objects: Sequence[PageObject], numbers: list[int]) -> Iterator[tuple[Ints, tuple[float, float]]]:
    for kind in ObjectKind:
        if alike := [number for number in numbers if objects[number].kind is kind]:
            for rows, em in size_classes(np.array([objects[number].em for number in alike])):
                yield np.array(alike)[rows], em


def _pieces(rows: Ints, boxes: Floats, letters: Floats, density: float, em: float) -> Iterator[Ints]:
    """Cut a set of boxes apart until each part fits in a picture of `density` pixels a square point."""
    waiting = [rows]
    while waiting:
        if letters[rows := waiting.pop()].sum() < FEWEST_LETTERS:
            continue
        size = boxes[rows, 2:].max(axis=0) - boxes[rows, :2].min(axis=0)
        pixels, cuts = size.prod() * density, []
        for axis in (0, 1) if pixels > _GOOD_PIXELS and len(rows) > 1 else ():
            order = rows[np.argsort(boxes[rows, axis], kind="stable")]
            gaps = boxes[order[1:], axis] - np.maximum.accumulate(boxes[order[:-1], axis + 2])
            if gaps.max() > max(_GAP_EMS * em, size[axis] / 4):
                cuts.append((gaps.max(), order, int(gaps.argmax()) + 1))
            elif pixels > _MOST_PIXELS and size[axis] == size.max():
                cuts.append((0, order, len(order) // 2))
        if cuts:
            _, order, at = max(cuts, key=lambda cut: cut[0])
            waiting += [np.sort(order[at:]), np.sort(order[:at])]
        else:
            yield rows


def _unseen_letters(bare: Grey, seen: Grey) -> float:
    """Return how many letters' worth of ink one drawing has, and the other does not show in any colours."""

    # Most of a page is black on white in both, so only the rows and columns near other ink are compared.
    differs = cv2.dilate(cv2.absdiff(bare, seen), np.ones((5, 5), np.uint8)) > _CONTRAST
    doubtful = differs & (bare < 255 - _CONTRAST)
    if np.count_nonzero(doubtful) < FEWEST_LETTERS * _LETTER_INK * _GLANCE_EM**2:
        return 0.0
    near = np.ix_(*(np.convolve(doubtful.any(axis=axis), np.ones(_GLANCE_EM), "same") > 0 for axis in (1, 0)))
    one, other, unseen = bare[near].astype(np.float32), seen[near].astype(np.float32), differs[near]
    for side, alike in _WINDOWS:
        x, y, xx, yy, xy = (
            cv2.blur(each, (side, side)) for each in (one, other, one**2, other**2, one * other)
        )
        own, spread, joint = xx - x * x, yy - y * y, xy - x * y
        unseen &= (joint**2 < alike**2 * own * spread) | (spread < _FAINTEST**2)
    ink = (255 - one)[unseen & (own > _CONTRAST**2 / 16)].sum() / 255  # an even area is no letter
    return float(ink / (_LETTER_INK * _GLANCE_EM**2))


def _cropped(picture: Grey, grid: Grid, sheet: Sheet) -> Grey:
    shown = grid.to_pixels.transform(pikepdf.Rectangle(*sheet.box))
    left, top, right, bottom = (max(round(each), 0) for each in (shown.llx, shown.lly, shown.urx, shown.ury))
    cropped = np.full_like(picture, 255)
    cropped[top:bottom, left:right] = picture[top:bottom, left:right]
    return cropped


def _tiny_em(objects: Sequence[PageObject], sheet: Sheet) -> float:
    """Return the size below which letters cannot be measured in the picture of their page."""
    text = sorted((min(each.em), each.letters) for each in objects if each.kind is ObjectKind.TEXT)
    ems, letters = np.array(text or [(math.inf, 1)]).T
    usual = ems[np.searchsorted(np.cumsum(letters), letters.sum() / 2)]
    return float(np.clip(usual / 1.5, LEAST_EM * enlargement(sheet), _TINY_EM * enlargement(sheet)))


def _stands_out(letters: PageObject, ground: Ints) -> bool:
    darkest, lightest = ground.min(), ground.max()
    known = darkest >= 0 and letters.level >= 0
    return bool(known and not darkest - _CONTRAST < letters.level < lightest + _CONTRAST)


def _shared_area(one: Sequence[float], other: Sequence[float]) -> float:
    return math.prod(max(min(one[n + 2], other[n + 2]) - max(one[n], other[n]), 0) for n in (0, 1))


class _Cells:
    """A coarse map of an area."""

    def __init__(self, box: Sequence[float], count: float = _CELLS, em: float = 20) -> None:
        self._most_inset = em
        self._left, self._bottom = box[:2]
        self._scale = min(count, 8 * _CELLS) / max(box[2] - box[0], box[3] - box[1], 1e-9)
        self.area = self._scale**-2  # of a cell, in square points
        self.shape = int((box[3] - box[1]) * self._scale) + 1, int((box[2] - box[0]) * self._scale) + 1

    def around(self, box: Sequence[float], inset: float = 0.0) -> tuple[slice, slice]:
        """Return the cells that a box touches."""
        x, y, scale = self._left, self._bottom, self._scale
        return (
            slice(max(int((box[1] + inset - y) * scale), 0), max(int((box[3] - inset - y) * scale + 1), 0)),
            slice(max(int((box[0] + inset - x) * scale), 0), max(int((box[2] - inset - x) * scale + 1), 0)),
        )

    def within(self, box: Sequence[float]) -> tuple[slice, slice]:
        """Return the cells in the middle of a box, which its neighbours in a text do not reach."""
        return self.around(box, 0.35 * min(box[2] - box[0], box[3] - box[1], self._most_inset))
