"""A crop of a source and of its copy side by side, with their difference, where the mark is densest."""

from __future__ import annotations

import io

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from coremark_core.arrays import Grey

PANEL = (480, 240)  # pixels
ZOOMS = {"reading size": 10, "enlarged": 48}  # pixels of text height
GAP = 12
CAPTION = 26
ADDED, REMOVED = (0, 90, 220), (220, 40, 30)
_COARSE = 16  # pixels to a cell of the map on which the densest place is found
_ENOUGH = 3  # grey levels of change in a cell: more counts no more, or a bold heading would always win


def side_by_side(original: Grey, marked: Grey, text_height: float, title: str) -> bytes:
    """Return a PNG with a row of three panels at reading size, and one enlarged."""
    step_x, step_y = PANEL[0] + GAP, PANEL[1] + CAPTION + GAP
    sheet = Image.new("RGB", (GAP + 3 * step_x, CAPTION + GAP + len(ZOOMS) * step_y), (235, 235, 235))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    draw.text((GAP, GAP), title, "black", font)
    centre = _densest(cv2.absdiff(original, marked), text_height)
    for row, (zoom, pixels) in enumerate(ZOOMS.items()):
        before, after = (_crop(page, centre, pixels / text_height) for page in (original, marked))
        panels = {
            f"source, {zoom}": before,
            f"copy, {zoom}": after,
            "difference: ink added in blue, removed in red": _difference(before, after),
        }
        for column, (caption, panel) in enumerate(panels.items()):
            x, y = GAP + column * step_x, CAPTION + GAP + row * step_y
            draw.text((x, y + 4), caption, "black", font)
            sheet.paste(Image.fromarray(panel), (x, y + CAPTION))
    file = io.BytesIO()
    sheet.save(file, "PNG")
    return file.getvalue()


def _densest(change: Grey, text_height: float) -> tuple[int, int]:
    size = [max(side // _COARSE, 1) for side in change.shape[::-1]]
    coarse = cv2.resize(change, size, interpolation=cv2.INTER_AREA)
    coarse = np.minimum(coarse, _ENOUGH).astype(np.float32)
    smooth = cv2.GaussianBlur(coarse, (0, 0), 3 * text_height / _COARSE, borderType=cv2.BORDER_CONSTANT)
    x, y = cv2.minMaxLoc(smooth)[3]
    return x * _COARSE, y * _COARSE


def _crop(page: Grey, centre: tuple[int, int], factor: float) -> Grey:
    spans = []
    for middle, wanted, whole in zip(centre, PANEL, page.shape[::-1], strict=True):
        size = int(np.clip(wanted / factor, 1, whole))
        start = int(np.clip(middle - size // 2, 0, whole - size))
        spans.append(slice(start, start + size))
    part = page[spans[1], spans[0]]
    shown = [max(round(side * factor), 1) for side in part.shape[::-1]]
    part = cv2.resize(part, shown, interpolation=cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC)
    return part[: PANEL[1], : PANEL[0]]


def _difference(before: Grey, after: Grey) -> Grey:
    change = (before.astype(np.float32) - after)[..., None] / 255
    share = np.minimum(3 * np.abs(change), 1)  # a blended edge changes by a part of a pixel
    faded = 205 + before[..., None] * (50 / 255)
    return np.asarray(faded * (1 - share) + np.where(change > 0, ADDED, REMOVED) * share).astype(np.uint8)
