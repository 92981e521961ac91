"""Find the images that may be a page's scan, and lay a grid over them.

A scan is often several images: strips, or a sharp mask for each colour of text over a coarse
background. Those whose pixels have the same size and direction share one grid.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from pikepdf import Matrix, Object, Stream

from coremark_pipelines.documents.pdf.drawing import Drawing, Picture
from coremark_pipelines.documents.pdf.images import is_bilevel, size_of
from coremark_pipelines.documents.pdf.page_grids import UNIT_SQUARE, Grid, Sheet, Window, area_of

_LEAST_SHARE = 0.05  # of the page; smaller images are logos and figures
_LEAST_PIXELS = 40_000  # fewer cannot hold strokes to mark
_LEAST_SHRUNK_PIXELS = 400_000  # a smaller image that is also small on the page is a logo or a figure
_DRIFT = 1.5  # pixels by which the far corner of an image may miss the grid
# The EXIF orientation that shows an image upright, by whether its rows run down the screen, and
# whether the screen's rows and its columns then count backwards.
_ORIENTATIONS = {
    (False, False, False): 1,
    (False, False, True): 2,
    (False, True, True): 3,
    (False, True, False): 4,
    (True, False, False): 5,
    (True, False, True): 6,
    (True, True, True): 7,
    (True, True, False): 8,
}


@dataclass(frozen=True)
class Tile:
    """An image, or the mask of one, turned by quarters to stand as the page shows it."""

    picture: Picture
    role: str  # "", /Mask or /SMask
    orientation: int
    grid: Grid

    @property
    def image(self) -> Object:
        """The stream that holds its samples."""
        return self.picture.image[self.role] if self.role else self.picture.image


@dataclass(frozen=True)
class Mosaic:
    """Tiles on one grid."""

    grid: Grid
    tiles: list[tuple[Window, Tile]]
    share: float  # of the page

    def overlaps(self, other: Mosaic) -> bool:
        """Whether the middle of the other one lies within this one."""
        between = other.grid.to_pixels.inverse() @ self.grid.to_pixels
        x, y = between.transform((other.grid.width / 2, other.grid.height / 2))
        return 0 < x < self.grid.width and 0 < y < self.grid.height


def find_mosaics(drawing: Drawing, sheet: Sheet, *, small: bool = False) -> list[Mosaic]:
    """Return the mosaics that are large enough to be a scan, the finest first.

    With `small`, return those instead that have as many pixels, but are shrunk or lie beyond the page.
    """
    kinds: defaultdict[object, list[list[Tile]]] = defaultdict(list)
    for tile in sorted(
        _tiles(drawing, sheet, beyond=small), key=lambda tile: -tile.grid.width * tile.grid.height
    ):
        groups = kinds[tile.role, is_bilevel(tile.image), tile.orientation]
        if group := next((group for group in groups if _fits(tile, group[0].grid)), None):
            group.append(tile)
        else:
            groups.append([tile])
    mosaics = [_mosaic(group, sheet) for groups in kinds.values() for group in groups]
    large = [each for each in mosaics if (each.share < _LEAST_SHARE) == small]
    fewest = _LEAST_SHRUNK_PIXELS if small else _LEAST_PIXELS
    large = [each for each in large if each.grid.width * each.grid.height >= fewest]
    return sorted(large, key=lambda each: -round(math.prod(each.grid.dpi)))


def _tiles(drawing: Drawing, sheet: Sheet, *, beyond: bool) -> list[Tile]:
    tiles: dict[tuple[int, int], Tile] = {}  # an image that is drawn twice is marked once
    for picture in drawing.pictures:
        if area_of(picture.matrix) < 1e-6 or not (beyond or sheet.share(picture.matrix)):
            continue
        for role in ("", "/Mask", "/SMask"):
            image = picture.image.get(role) if role else picture.image
            if isinstance(image, Stream) and min(size_of(image)) > 0 and image.objgen not in tiles:
                tiles[image.objgen] = _upright(picture, role, size_of(image), sheet)
    return list(tiles.values())


def _upright(picture: Picture, role: str, size: tuple[int, int], sheet: Sheet) -> Tile:
    width, height = size
    to_page = Matrix(1 / width, 0, 0, -1 / height, 0, 1) @ picture.matrix
    shown = to_page @ sheet.to_screen
    swap = abs(shown.b * shown.c) > abs(shown.a * shown.d)
    turn = Matrix(0, 1, 1, 0, 0, 0) if swap else Matrix()
    width, height = (height, width) if swap else size
    columns, rows = (shown.c < 0, shown.b < 0) if swap else (shown.a < 0, shown.d < 0)
    flip = Matrix(-1 if columns else 1, 0, 0, -1 if rows else 1, width * columns, height * rows)
    return Tile(
        picture,
        role,
        _ORIENTATIONS[swap, rows, columns],
        Grid(width, height, to_page.inverse() @ turn @ flip),
    )


def _fits(tile: Tile, grid: Grid) -> bool:
    between = tile.grid.to_pixels.inverse() @ grid.to_pixels
    across = (abs(between.a - 1) + abs(between.b)) * tile.grid.width
    down = (abs(between.d - 1) + abs(between.c)) * tile.grid.height
    return max(across, down) <= _DRIFT


def _mosaic(tiles: list[Tile], sheet: Sheet) -> Mosaic:
    first = tiles[0].grid.to_pixels
    boxes = [(tile.picture.matrix @ first).transform(UNIT_SQUARE) for tile in tiles]
    corners = [(round(box.llx), round(box.lly)) for box in boxes]
    left, top = (min(values) for values in zip(*corners, strict=True))
    windows = [
        Window(x - left, y - top, tile.grid.width, tile.grid.height)
        for (x, y), tile in zip(corners, tiles, strict=True)
    ]
    width, height = max(w.left + w.width for w in windows), max(w.top + w.height for w in windows)
    grid = Grid(width, height, first @ Matrix().translated(-left, -top))
    share = sum(sheet.share(tile.picture.matrix) for tile in tiles)
    return Mosaic(grid, list(zip(windows, tiles, strict=True)), share)
