"""Redraw a suspect in the frame of the page that it shows, also beyond the part that matched."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.matches import Match
from coremark_core.matching.pictures import blur, shrink, shrunk, unshrunk

GRID = 16  # pixels of the result between the points at which the map is computed
THINNEST = 0.15  # height over width of a matched part; a thinner strip says nothing about perspective


def rectify(grey: Grey, match: Match, size: tuple[int, int]) -> tuple[Grey, Mask]:
    """Return the suspect as a picture of the whole page, `size` pixels wide and high, with dark ink.

    The mask is true where the suspect has pixels.
    """
    on_page, on_suspect = matched_points(match)
    on_page = shrunk(on_page.astype(float), np.array(match.page_shape[::-1]) / size)
    flat = flat_map(on_page, on_suspect.astype(float), match.mirrored)
    rows, columns = size[1] // GRID + 1, size[0] // GRID + 1
    grid = unshrunk(np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))).astype(float), GRID)
    departures = on_suspect - cv2.perspectiveTransform(on_page[None], flat)[0]
    places = cv2.perspectiveTransform(grid, flat) + _spread(on_page, departures, (rows, columns))

    scale = float(np.median(np.linalg.norm(np.diff(places, axis=1), axis=-1))) / GRID if columns > 1 else 1
    factor = max(min(int(scale), *grey.shape), 1)
    small = shrink(grey, factor, factor)
    places = shrunk(places, factor).astype(np.float32)
    # OpenCV refuses a side over 32,767 pixels, which a scrolling screenshot may have.
    low = np.clip(np.median(shrunk(on_suspect, factor), axis=0) - 16_000, 0, None).astype(int)
    small = small[low[1] : low[1] + 32_000, low[0] : low[0] + 32_000]
    padded = np.pad(places - low.astype(np.float32), [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    whole = cv2.resize(padded, None, fx=GRID, fy=GRID)[GRID : GRID + size[1], GRID : GRID + size[0]]
    x, y = np.ascontiguousarray(whole[..., 0]), np.ascontiguousarray(whole[..., 1])
    picture = cv2.remap(small, x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    inside = (x >= 0) & (y >= 0) & (x <= small.shape[1] - 1) & (y <= small.shape[0] - 1)
    return (255 - picture if match.inverted else picture), inside


def matched_points(match: Match) -> tuple[Floats, Floats]:
    """Return x and y of a match's carriers and outline: in the page's own pixels, and on the suspect."""
    seen = match.measurements
    on_page = np.vstack([np.column_stack([seen.x, seen.y]), match.page_outline])
    return on_page, np.vstack([np.column_stack([seen.suspect_x, seen.suspect_y]), match.suspect_outline])


def flat_map(points: Floats, images: Floats, mirrored: bool) -> Floats:
    """Return the homography of a flat sheet that takes the points closest to their images."""
    centred = points - points.mean(0)
    thin, wide = np.sqrt(np.maximum(np.linalg.eigvalsh(centred.T @ centred), 0))
    if thin > THINNEST * wide and len(points) >= 8:
        homography, _ = cv2.findHomography(points, images)
        if homography is not None:
            return np.asarray(homography)
    flip = -1 if mirrored else 1
    source, target = points @ [1, flip * 1j], images @ [1, 1j]
    turn, offset = np.linalg.lstsq(np.column_stack([source, np.ones_like(source)]), target)[0]
    return np.array(
        [[turn.real, -flip * turn.imag, offset.real], [turn.imag, flip * turn.real, offset.imag], [0, 0, 1]]
    )


def _spread(points: Floats, values: Floats, shape: tuple[int, int]) -> Floats:
    """Give each point of the grid a smooth mean of the values nearest to it."""
    column, row = np.clip(points // GRID, 0, np.array(shape[::-1]) - 1).astype(int).T
    sums = np.zeros((*shape, 3))
    np.add.at(sums, (row, column), np.column_stack([values, np.ones(len(values))]))
    total = blur(sums, 1.0) + 1e-2 * blur(sums, 4.0)
    return np.asarray(total[..., :2] / (total[..., 2:] + 1e-6))
