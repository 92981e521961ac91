"""Keep a picture that a source can show, at a scale at which its smallest text can still be measured."""

from __future__ import annotations

import hashlib

import cv2
import numpy as np

from coremark_core.arrays import Grey, Mask
from coremark_core.matching.features import ROOMY
from coremark_core.matching.reference import PageRecord, Reference, describe_view
from coremark_core.matching.scale_space import SIGMAS, TILE, finer_lines, scale_space
from coremark_core.matching.versions import VIEW_PREFIX
from coremark_core.matching.windows import LONG, SHORT, find_windows

SMALL_PRINT = "the small print"  # begins the label of a view that is cut out of a page as it opens
SIGMA_HEIGHTS = 0.4  # the scale at which a line of text is found, in heights of its small letters
SHORTEST_TEXT = 2 * LONG * SIGMAS[0]  # pixels: half a line of the finest text, which could name nobody
FEWEST_WINDOWS = 3  # a picture with fewer has no line of text
SMALLEST_SHARE = 0.05  # of the windows may be of smaller text than a view is kept for, as a rule by chance
FINEST_TEXT = 4.0  # pixels; it stands for any text that is too small to have windows of the usual scales

INK, PAPER = 100, 245  # grey levels; strokes under a third of a pixel wide stay between them
TEXTURE_SHARE = 0.12  # of a patch's pixels; lines of such text fill about half
SMALLEST_PATCH = (3.0, 1.0)  # text heights, across and down; a name takes a few lines of such text


def view_id(picture: Grey) -> str:
    """Return the id under which a picture is catalogued as a view."""
    digest = hashlib.sha256(repr(picture.shape).encode())
    digest.update(np.ascontiguousarray(picture).data)
    return VIEW_PREFIX + digest.hexdigest()[: 32 - len(VIEW_PREFIX)]


def view_record(picture: Grey, view_id: str) -> PageRecord | None:
    """Return what the catalog keeps of a view, or None if it shows no line of text."""
    if max(picture.shape) < SHORTEST_TEXT or not (levels := scale_space(picture, 2)):
        return None
    _, _, boxes, _ = cv2.connectedComponentsWithStats(finer_lines(levels[0]).astype(np.uint8))
    if (boxes[1:, 2:4].max(1) * TILE > SHORTEST_TEXT).any():
        return describe_view(picture, view_id, FINEST_TEXT)
    windows = find_windows(levels, ROOMY, (LONG, SHORT))
    if len(windows) < FEWEST_WINDOWS:
        return None
    return describe_view(picture, view_id, float(np.quantile(windows.sigma, SMALLEST_SHARE)) / SIGMA_HEIGHTS)


def illegible_part_of(page: Grey, reference: Reference) -> Grey | None:
    """Return, with all their pixels, the parts of a page that are only grey texture in its reference."""
    patches = illegible_patches(reference)
    if not patches.any():
        return None
    reach = 2 * round(SMALLEST_PATCH[0] * reference.text_height) + 1
    around = cv2.dilate(patches.astype(np.uint8), np.ones((reach, reach), np.uint8))
    (across, down), (left, top, width, height) = reference.factors, cv2.boundingRect(around)
    part = page[top * down : (top + height) * down, left * across : (left + width) * across]
    kept = cv2.resize(around[top : top + height, left : left + width], part.shape[::-1], interpolation=0)
    return np.where(kept > 0, part, np.uint8(np.median(page[::8, ::8])))


def illegible_patches(page: Reference) -> Mask:
    """Return the middles of a page's patches of grey texture away from any stroke, as a thumbnail is one.

    A picture that has all of its page's pixels hides nothing, and has none.
    """
    if page.factors == (1, 1):
        return np.zeros(page.picture.shape, bool)
    reach = np.ones((round(page.text_height) | 1,) * 2, np.uint8)
    patch = (round(SMALLEST_PATCH[0] * page.text_height), round(SMALLEST_PATCH[1] * page.text_height))
    faint = (page.picture < PAPER) & (cv2.erode(page.picture, reach) > INK)
    texture = faint | (cv2.dilate(page.picture, reach) < PAPER)  # the second is a picture with a dark ground
    dense = (cv2.blur(texture.view(np.uint8) * np.uint8(255), reach.shape) > 255 * TEXTURE_SHARE).view(
        np.uint8
    )
    upright, lying = (cv2.erode(dense, np.ones(box, np.uint8), borderValue=0) for box in (patch, patch[::-1]))
    return np.asarray(cv2.max(upright, lying) > 0)
