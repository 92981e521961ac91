"""Compare a page in its new fonts with its source, and find the text that is to blame for a difference."""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.outlines.outline import EM
from coremark_pipelines.documents.pdf.drawing import ShownText
from coremark_pipelines.documents.pdf.live.typesetting import Setting
from coremark_pipelines.documents.pdf.source import SourcePage

_TOLERANCE = 96  # grey levels by which a spot of two pixels by two may differ from the source
_NEARBY = np.ones((3, 3), np.uint8)
_REACH = 0.5 * EM  # beyond a glyph's own box, in which the source may have drawn it otherwise


def text_that_differs(
    source: SourcePage, setting: Setting, original: Grey, rebuilt: Grey
) -> set[ShownText] | None:
    """Return the text that lies where two renderings differ, or None if only stand-ins do."""
    difference = cv2.absdiff(original, rebuilt)
    cv2.threshold(difference, _TOLERANCE, 1, cv2.THRESH_BINARY, difference)
    cv2.erode(difference, np.ones((2, 2), np.uint8), difference)
    if not cv2.countNonZero(difference):
        return None
    stood_in = np.array([each.stand_ins is not None for each in setting.glyphs])[setting.which]
    for left, top, right, bottom in _boxes(setting, _REACH, difference.shape)[stood_in].tolist():
        difference[top:bottom, left:right] = 0
    if cv2.countNonZero(difference):  # the source's hints may have moved an edge by a pixel
        difference[~(_unlike_nearby(original, rebuilt) | _unlike_nearby(rebuilt, original))] = 0
    if not cv2.countNonZero(difference):
        return None
    boxes = enumerate(_boxes(setting, 0, difference.shape).tolist())
    hit = [index for index, (left, top, right, bottom) in boxes if difference[top:bottom, left:right].any()]
    return {source.drawing.shown[operation] for operation in setting.operation[hit].tolist()}


def _unlike_nearby(one: Grey, other: Grey) -> Mask:
    lighter, darker = (
        cv2.subtract(one, cv2.dilate(other, _NEARBY)),
        cv2.subtract(cv2.erode(other, _NEARBY), one),
    )
    return np.asarray(cv2.max(lighter, darker) > _TOLERANCE)


def _boxes(setting: Setting, margin: float, shape: tuple[int, ...]) -> Ints:
    """Return left, top, right and bottom around each occurrence. One without a place gets zeros."""
    inked = np.array([each.record.outline.box for each in setting.glyphs], float)
    cells = np.array([(0, -0.2 * EM, each.record.width, 0.8 * EM) for each in setting.glyphs])
    low, high = np.minimum(inked, cells)[:, :2] - margin, np.maximum(inked, cells)[:, 2:] + margin
    centres, halves = ((high + low) / 2)[setting.which, :, None], ((high - low) / 2)[setting.which, :, None]
    linear = setting.maps[..., :2]
    middle, reach = (linear @ centres)[..., 0] + setting.maps[..., 2], (np.abs(linear) @ halves)[..., 0] + 1
    corners = np.nan_to_num(np.hstack([middle - reach, middle + reach + 1]))
    return np.asarray(np.clip(corners, 0, shape[::-1] * 2).astype(np.intp))
