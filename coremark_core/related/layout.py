"""Where a catalogued page's carriers lie, in the square pixels of its reference picture."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.pictures import shrunk, unshrunk
from coremark_core.matching.reference import Reference, square_pixels

MOST_SKEW = 10  # degrees by which lines may depart from running across or down a catalogued page


class CarrierLayout:
    """The places of a page's carriers. A place is a complex number, x + iy."""

    def __init__(self, page: Reference) -> None:
        self.page = page
        self.text_height = page.text_height * page.aspect
        self._factors = page.factors[0], page.factors[1] / page.aspect
        carriers = page.carriers
        middle = carriers.start + (carriers.length - 1) / 2
        x, y = np.where(carriers.vertical, [carriers.centre_middle, middle], [middle, carriers.centre_middle])
        self.places = self.from_page(x, y)
        self.directions = np.where(carriers.vertical, 1, 1j)  # in which a set bit moves the carrier
        self.edits = carriers.step / 2 / np.where(carriers.vertical, *self._factors)  # and how far

    @property
    def has_every_pixel(self) -> bool:
        """Whether the picture is as fine as the page itself, so that no capture of the page shows more."""
        return self.page.factors == (1, 1) and self.page.origins is None

    @cached_property
    def picture(self) -> Grey:
        """The page's picture, with square pixels."""
        return square_pixels(self.page.picture, self.page.aspect)

    @cached_property
    def line_direction(self) -> complex:
        """The direction in which the lines of text run, as a step of one pixel."""
        places = self.places[:: len(self.places) // 500 + 1] / self.text_height

        def sharpness(direction: complex) -> int:
            """Seen along the lines, the carriers crowd into few rows."""
            rows = np.floor((places / direction).imag).astype(int)
            return int(np.sum(np.bincount(rows - rows.min(initial=0)) ** 2))

        degrees = np.arange(-MOST_SKEW, MOST_SKEW + 0.1, 0.5)
        directions = np.exp(1j * np.radians(degrees[np.argsort(abs(degrees), kind="stable")]))
        return complex(max([*directions, *(1j * directions)], key=sharpness))

    def from_page(self, x: Floats, y: Floats) -> Floats:
        """Return the places of points that are given in the page's own pixels."""
        return np.asarray(shrunk(x, self._factors[0]) + 1j * shrunk(y, self._factors[1]))

    def to_page(self, places: Floats) -> Floats:
        """Return x and y in the page's own pixels, with a row for each place."""
        return unshrunk(np.column_stack([places.real, places.imag]), np.array(self._factors))

    def near(self, places: Floats, reach: int, asked: Floats | None = None) -> Mask:
        """Return which carriers, or which `asked` places, lie within `reach` text heights of `places`."""
        height, width = self.page.picture.shape
        shape = int(height / self.page.text_height) + 1, int(width / self.text_height) + 1
        cells: Grey = np.zeros(shape, np.uint8)
        cells[_cells(places / self.text_height, shape)] = 1
        cells = cv2.dilate(cells, np.ones((2 * reach + 1,) * 2, np.uint8))
        asked = self.places if asked is None else asked
        return np.asarray(cells[_cells(asked / self.text_height, shape)] > 0)

    def nearest(self, places: Floats, vertical: Mask) -> Ints:
        """Return for each place the nearest carrier that is, or is not, vertical. The page must have one."""
        cells = _cells(places, self.picture.shape)
        return np.where(vertical, self._nearest[1][cells], self._nearest[0][cells])

    @cached_property
    def _nearest(self) -> list[Ints]:
        maps = []
        for vertical in (False, True):
            rows = np.flatnonzero(self.page.carriers.vertical == vertical)
            cells, empty = _cells(self.places[rows], self.picture.shape), np.ones_like(self.picture)
            empty[cells] = 0
            labels: Ints = cv2.distanceTransformWithLabels(
                empty, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
            )[1]
            carrier = np.zeros(labels.max() + 1, np.int32)
            carrier[labels[cells]] = rows
            maps.append(carrier[labels])
        return maps


def inside_outline(outline: Floats, places: Floats) -> Mask:
    """Return which places lie in the convex hull of an outline, whose corners are places too."""
    corners = cv2.convexHull(np.column_stack([outline.real, outline.imag]).astype(np.float32))[:, 0] @ [1, 1j]
    if len(corners) < 3:
        return np.zeros(len(places), bool)
    sides = ((places[:, None] - corners) * np.conj(np.roll(corners, -1) - corners)).imag
    return np.asarray((sides >= 0).all(1) | (sides <= 0).all(1))


def _cells(places: Floats, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    row, column = np.clip(np.rint([places.imag, places.real]).T, 0, np.array(shape) - 1).astype(np.intp).T
    return row, column
