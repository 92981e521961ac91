"""Tell whether a catalogued page may show text that is too small to be seen in the catalog's picture."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.matching.reference import Reference

INK, PAPER = 100, 245  # grey levels; strokes under a third of a pixel wide stay between them
TEXTURE_SHARE = 0.12  # of a patch's pixels; lines of such text fill about half
SMALLEST_PATCH = (3.0, 1.0)  # text heights, across and down; a name takes a few lines of such text


def has_illegible_patch(page: Reference) -> bool:
    """Tell whether a page has a patch of grey texture away from any stroke, as a thumbnail of text is."""
    reach = np.ones((round(page.text_height) | 1,) * 2, np.uint8)
    patch = (round(SMALLEST_PATCH[0] * page.text_height), round(SMALLEST_PATCH[1] * page.text_height))
    faint = (page.picture < PAPER) & (cv2.erode(page.picture, reach) > INK)
    texture = faint | (cv2.dilate(page.picture, reach) < PAPER)  # the second is a picture with a dark ground
    dense = (cv2.blur(texture.astype(np.float32), reach.shape) > TEXTURE_SHARE).astype(np.uint8)
    return any(cv2.erode(dense, np.ones(box, np.uint8), borderValue=0).any() for box in (patch, patch[::-1]))
