"""Tell filled copies of one form apart, by the field values, stamps and notes that a suspect shows.

Such copies share their page id and their fingerprint. If they did not, one person who holds five of them
could compare them as five colluders would. So the catalog keeps small patches of what each copy adds.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.matches import Match
from coremark_core.matching.pictures import blur
from coremark_core.matching.serialization import pack, unpack
from coremark_core.related.rectifying import rectify

ANNOTATIONS_VERSION = 1
_KIND = b"CMANNOTA"

LONGER_SIDE = 1600  # pixels of the whole page at the patches' scale, which is 137 dpi for A4
VISIBLE = 40  # grey levels by which two pictures must differ to count as different
MARGIN = 12  # pixels of the page around an annotation that its patch includes
SEARCH_PIXELS = 8  # by how much the map from the page to the suspect may be off at an annotation
BLURS = (0.6, 1.0, 1.6, 2.4)  # pixels; the one that fits the suspect best is used
FITS = 0.7  # correlation that the best copy must reach in a region before that region decides anything
DECISIVE = 0.7  # how far the suspect must lie from a rival towards the best copy, where the two differ

_Box = tuple[slice, slice]


@dataclass(frozen=True)
class _Patch:
    """A part of the page, with and without its annotations."""

    top: int
    left: int
    annotated: Grey
    plain: Grey


def pack_annotations(appearance: Grey, unannotated: Grey) -> bytes | None:
    """Return the patches in which a page's annotations show, or None if none does."""
    size = _size(appearance.shape)
    pair: Grey = np.array(
        [cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in (appearance, unannotated)]
    )
    changed = (cv2.absdiff(pair[0], pair[1]) > VISIBLE).astype(np.uint8)
    boxes = _boxes(cv2.dilate(changed, np.ones((2 * MARGIN + 1,) * 2, np.uint8)))
    if not boxes:
        return None
    pixels = zlib.compress(b"".join((pair[:, rows, columns] | 15).tobytes() for rows, columns in boxes))
    corners = [(rows.start, rows.stop, columns.start, columns.stop) for rows, columns in boxes]
    return pack(_KIND, ANNOTATIONS_VERSION, {"boxes": corners}, {"pixels": np.frombuffer(pixels, np.uint8)})


def fitting_copies(grey: Grey, match: Match, copies: Sequence[bytes | None]) -> Mask:
    """Return which filled copies of the matched page the suspect may show. None stands for a blank one."""
    size = _size(match.page_shape)
    patches = [_unpack(copy) if copy else [] for copy in copies]
    blank, covered = np.full(size[::-1], 255, np.uint8), np.zeros(size[::-1], np.uint8)
    for patch in (patch for each in patches for patch in each):
        blank[_box_of(patch)], covered[_box_of(patch)] = patch.plain, 1
    rectified, inside = rectify(grey, match, size)
    seen = np.pad(blur(rectified.astype(np.float32), BLURS[0]), SEARCH_PIXELS, "edge")
    against = np.zeros(len(copies), int)
    for rows, columns in _boxes(covered):
        if inside[rows, columns].mean() < 0.3:
            continue
        drawn = [_drawn(blank, each, (rows, columns)).tobytes() for each in patches]
        distinct = {pixels: index for index, pixels in enumerate(dict.fromkeys(drawn))}
        models = [np.frombuffer(pixels, np.uint8).reshape(blank[rows, columns].shape) for pixels in distinct]
        around = seen[
            rows.start : rows.stop + 2 * SEARCH_PIXELS, columns.start : columns.stop + 2 * SEARCH_PIXELS
        ]
        against += _contradicted(models, around, inside[rows, columns])[[distinct[each] for each in drawn]]
    return np.asarray(against == against.min())


def _contradicted(models: Sequence[Grey], around: Floats, inside: Mask) -> Mask:
    """Return which pictures of one region the suspect clearly does not show."""
    left, top, width, height = cv2.boundingRect(inside.astype(np.uint8))
    around = around[top : top + height + 2 * SEARCH_PIXELS, left : left + width + 2 * SEARCH_PIXELS]
    pictures = [each[top : top + height, left : left + width].astype(np.float32) for each in models]
    best = int(np.argmax([_fit(blur(each, BLURS[1]), around)[0] for each in pictures]))
    sigma = max(BLURS, key=lambda sigma: _fit(blur(pictures[best], sigma), around)[0])
    correlation, (x, y) = _fit(model := blur(pictures[best], sigma), around)
    if correlation < FITS:  # the suspect shows none of them, or shows it badly
        return np.zeros(len(models), bool)
    seen = around[y : y + height, x : x + width]
    gain, offset = np.polyfit(model.ravel(), seen.ravel(), 1)
    seen = (seen - offset) / gain
    noise = float(np.std(seen - model))
    contradicted = []
    for each in pictures:
        rival = blur(each, sigma)
        difference = model - rival
        energy = float(np.sum(difference**2))
        # Blur makes neighbouring pixels share their noise, which leaves fewer independent ones.
        telling = np.abs(difference).max() > VISIBLE / 2 and energy > 4 * np.pi * (6 * sigma * noise) ** 2
        contradicted.append(telling and np.sum((seen - rival) * difference) > DECISIVE * energy)
    return np.array(contradicted)


def _fit(model: Floats, around: Floats) -> tuple[float, Sequence[int]]:
    """Return how well a picture fits anywhere in a slightly larger one, and the corner where it does."""
    if model.std() < 1:  # blank paper has nothing to correlate
        return 0.0, (SEARCH_PIXELS, SEARCH_PIXELS)
    _, correlation, _, corner = cv2.minMaxLoc(cv2.matchTemplate(around, model, cv2.TM_CCOEFF_NORMED))
    return correlation, corner


def _size(shape: tuple[int, ...]) -> tuple[int, int]:
    factor = min(LONGER_SIDE / max(shape), 1)
    return max(round(shape[1] * factor), 1), max(round(shape[0] * factor), 1)


def _boxes(mask: Grey) -> list[_Box]:
    stats = cv2.connectedComponentsWithStats(mask)[2][1:].tolist()
    return [(slice(top, top + height), slice(left, left + width)) for left, top, width, height, _ in stats]


def _box_of(patch: _Patch) -> _Box:
    height, width = patch.plain.shape
    return slice(patch.top, patch.top + height), slice(patch.left, patch.left + width)


def _drawn(blank: Grey, patches: Sequence[_Patch], region: _Box) -> Grey:
    """Return one region of the page as one copy shows it."""
    rows, columns = region
    picture = blank[region].copy()
    for patch in patches:
        top, left = patch.top - rows.start, patch.left - columns.start
        height, width = patch.plain.shape
        if 0 <= top <= picture.shape[0] - height and 0 <= left <= picture.shape[1] - width:
            picture[top : top + height, left : left + width] = patch.annotated
    return picture


def _unpack(blob: bytes) -> list[_Patch]:
    fields, arrays = unpack(blob, _KIND, ANNOTATIONS_VERSION)
    pixels, patches = np.frombuffer(zlib.decompress(arrays["pixels"].data), np.uint8), []
    for top, bottom, left, right in fields["boxes"]:
        pair, pixels = np.split(pixels, [2 * (bottom - top) * (right - left)])
        patches.append(_Patch(top, left, *pair.reshape(2, bottom - top, right - left)))
    return patches
