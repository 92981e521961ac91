"""Blobs at the size of a letter or two, each described by the few words around it.

A page's text height is known, so the page is described at that one scale and a few others, and a
suspect at every scale. This is steadier on text than letting each blob choose its scale as SIFT does,
and several times faster. Descriptors are cosine coefficients of a patch that is turned to the lines of
text, so a half turn or a mirror only changes signs. A patch takes the sign of its blob, so a negative
changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from coremark_core.arrays import Columns, Floats, Grey, Ints, Mask, kernel
from coremark_core.matching.pictures import blur, shrink, unshrunk
from coremark_core.matching.serialization import pack, unpack

FEATURES_VERSION = 1  # the patch, the basis and the packing are part of the format
_KIND = b"CMFEATUR"

BLOB_SIGMA = 0.45  # text heights
PAGE_FEATURES = 700  # for an A4 page of body text; a page with more text gets more
MOST_PAGE_FEATURES = 2000
A4_SQUARES = 21_000  # the area of such a page, in text heights squared
COARSEST_PAGE_SIGMA = 1 / 230  # of the page's longer side; small print also needs a scale that a photo shows
SUSPECT_PIXELS = 1_600_000  # the most that are searched for blobs
SUSPECT_FEATURES = 130  # at each scale; searching takes time in proportion
MOST_SCROLLED = 12  # pages' worth of both, for a long and narrow suspect
FINEST_SIGMA = 1.3  # pixels of the picture that is searched
LEGIBLE_SIGMA = 2.0  # pixels of the suspect: text with smaller blobs is too small to read
SCALES_PER_OCTAVE = 3  # a page's scale is then within 12% of one of the suspect's
FAINTEST_BLOB = 1.0  # grey levels; the blobs of body text have 5 to 15
PATCH_SIGMAS = 16.0  # a patch's side: about three lines of text
PATCH = 16  # samples along that side
DIMENSIONS = 40
_STORED_SCALE = 200  # a unit vector's entries, as signed bytes


@dataclass(frozen=True)
class Features(Columns):
    """Blobs of a picture. `angle` is that of the lines of text, in radians, one way or the other."""

    x: Floats
    y: Floats
    sigma: Floats
    angle: Floats
    dark: Mask
    descriptor: Floats  # unit vectors


def _cosines() -> tuple[Floats, Ints, Ints]:
    """Return the windowed basis, and each column's frequency along and across the lines."""
    pairs = [(u, v) for u in range(PATCH) for v in range(PATCH) if u or v]
    along, across = np.array(sorted(pairs, key=lambda pair: math.hypot(*pair))[:DIMENSIONS]).T
    phase = (np.arange(PATCH) + 0.5) * np.pi / PATCH
    waves = np.cos(phase[:, None, None] * across) * np.cos(phase[None, :, None] * along)
    window = np.sqrt(np.outer(np.sin(phase), np.sin(phase)))[..., None]
    basis = window * (waves - (window * waves).sum((0, 1)) / window.sum())
    # What is constant along the lines is much the same on every page, and would drown the rest.
    weight = np.where(along == 0, 0.12, 1) * np.hypot(along, across) ** 0.5
    return (basis * weight).reshape(-1, DIMENSIONS).astype(np.float32), along, across


_BASIS, _ALONG, _ACROSS = _cosines()
MIRROR = ((-1.0) ** _ACROSS).astype(np.float32)  # multiplies a descriptor that is reflected in its line
_HALF_TURN = ((-1.0) ** (_ALONG + _ACROSS)).astype(np.float32)
_HEADING = int(np.flatnonzero((_ALONG == 3) & (_ACROSS == 0))[0])  # a half turn negates it; a mirror does not
_OFFSETS = (np.mgrid[:PATCH, :PATCH].reshape(2, -1) - (PATCH - 1) / 2).astype(np.float32)  # y, x
_CENTRED = np.exp(-(_OFFSETS**2).sum(0) / (2 * (PATCH / 4.5) ** 2)).reshape(PATCH, PATCH)[1:-1, 1:-1].ravel()


def page_features(picture: Grey, text_height: float) -> Features:
    """Describe a page with square pixels. `text_height` is in these pixels."""
    sigma = BLOB_SIGMA * text_height
    sigmas = [2 * sigma]
    while sigmas[-1] < COARSEST_PAGE_SIGMA * max(picture.shape):
        sigmas.append(2 * sigmas[-1])
    area = picture.size / (A4_SQUARES * text_height**2)
    most = int(np.clip(PAGE_FEATURES * area, PAGE_FEATURES, MOST_PAGE_FEATURES))
    found = [_at_scale(picture, each, most // 5) for each in sigmas]
    usual = _at_scale(picture, sigma, most)
    if len(usual) < PAGE_FEATURES:
        # Large or sparse text leaves room for smaller patches, which fit in smaller fragments.
        usual = usual.take(np.arange(min(len(usual), PAGE_FEATURES // 2)))
        found.append(_at_scale(picture, 0.6 * sigma, PAGE_FEATURES - len(usual)))
    return Features.join(usual, *found)


def suspect_features(grey: Grey) -> Features:
    """Describe a picture in which text may have any size."""
    # A scrolling screenshot holds many pages, and each needs its share.
    pages = min(max(grey.shape) / min(grey.shape) / math.sqrt(2), grey.size / SUSPECT_PIXELS, MOST_SCROLLED)
    pages = max(pages, 1)
    factor = min(math.ceil(math.sqrt(grey.size / (pages * SUSPECT_PIXELS))), min(grey.shape))
    levels = _scale_space(shrink(grey, factor, factor).astype(np.float32), factor)
    legible = (level for level in levels if level[1] * level[2] >= LEGIBLE_SIGMA)
    return Features.join(*(_describe(*level, round(pages * SUSPECT_FEATURES)) for level in legible))


def pack_features(features: Features) -> bytes:
    """Return a page's features as they are stored."""
    descriptor = np.clip(np.rint(features.descriptor * _STORED_SCALE), -127, 127).astype(np.int8)
    frames = pack_frames(features)
    return pack(_KIND, FEATURES_VERSION, {}, {"frames": frames, "descriptor": descriptor})


def unpack_features(blob: bytes) -> tuple[Ints, Floats]:
    """Return the packed frames of a page's features, and their descriptors."""
    _, arrays = unpack(blob, _KIND, FEATURES_VERSION)
    return arrays["frames"], arrays["descriptor"] / np.float32(_STORED_SCALE)


def pack_frames(features: Features) -> Ints:
    """Return three 16-bit words for each feature: x, y, and its scale, angle and sign."""
    scale = np.clip(np.rint(16 * np.log2(features.sigma)), 0, 127).astype(np.int64)
    angle = np.clip(np.rint(features.angle / np.pi * 127) + 127, 0, 254).astype(np.int64)
    places = np.clip(np.rint([features.x, features.y]), 0, 0xFFFF)
    return np.column_stack([*places, angle << 8 | scale << 1 | features.dark]).astype(np.uint16)


def unpack_frames(frames: Ints) -> Features:
    """Return features without descriptors."""
    x, y, rest = frames.astype(np.int64).T
    sigma, angle = 2 ** ((rest >> 1 & 127) / 16), ((rest >> 8) - 127) * np.pi / 127
    return Features(x.astype(float), y.astype(float), sigma, angle, rest & 1 > 0, np.zeros((len(x), 0)))


def _at_scale(picture: Grey, sigma: float, most: int) -> Features:
    factor = max(min(int(sigma / 1.6), *picture.shape), 1)
    level = shrink(picture, factor, factor).astype(np.float32)
    sigma = max(sigma / factor, 1.0)
    return _describe(blur(level, math.sqrt(sigma**2 - 0.1)), sigma, factor, most)


def _scale_space(level: Floats, factor: int) -> Iterator[tuple[Floats, float, int]]:
    """Yield blurred pictures, each with its sigma in its own pixels and the size of those pixels."""
    level = blur(level, math.sqrt(FINEST_SIGMA**2 - 0.1))
    sigmas = FINEST_SIGMA * 2 ** (np.arange(SCALES_PER_OCTAVE + 1) / SCALES_PER_OCTAVE)
    while True:
        for sigma, following in pairwise(sigmas):
            yield level, sigma, factor
            level = blur(level, math.sqrt(following**2 - sigma**2))
        if min(level.shape) < PATCH_SIGMAS * FINEST_SIGMA:
            return
        height, width = level.shape[0] // 2, level.shape[1] // 2
        level = cv2.resize(level[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
        factor *= 2


def _describe(level: Floats, sigma: float, factor: int, most: int) -> Features:
    x, y, strength, dark = _blobs(level, (FAINTEST_BLOB / sigma**2) ** 2).T
    kept = _spread(x, y, strength, level.shape, most)
    x, y, dark = x[kept], y[kept], dark[kept] > 0
    spacing = PATCH_SIGMAS * sigma / PATCH
    angle = _line_angle(_patches(level, x, y, np.zeros_like(x), spacing))
    descriptor = _patches(level, x, y, angle, spacing) @ _BASIS
    length = np.linalg.norm(descriptor, axis=1) + 1e-6
    descriptor *= (np.where(dark, 1, -1) / length).astype(np.float32)[:, None]
    backward = descriptor[:, _HEADING] < 0
    descriptor[backward] *= _HALF_TURN
    angle[backward] -= np.copysign(np.pi, angle[backward])
    sigmas = np.full_like(x, sigma * factor)
    return Features(unshrunk(x, factor), unshrunk(y, factor), sigmas, angle, dark, descriptor)


def _spread(x: Floats, y: Floats, strength: Floats, shape: tuple[int, ...], most: int) -> Ints:
    """Choose the strongest blobs of each part of the picture, so that bold clutter cannot take them all."""
    rows = np.argpartition(-strength, 8 * most)[: 8 * most] if len(x) > 8 * most else np.arange(len(x))
    rows = rows[np.argsort(-strength[rows], kind="stable")]
    side = math.sqrt(shape[0] * shape[1] * 6 / most)
    tile = ((y[rows] / side).astype(np.int32) * 251 + (x[rows] / side).astype(np.int32)).astype(np.uint16)
    order = np.argsort(tile, kind="stable")
    rank = np.empty(len(rows), np.uint16)
    rank[order] = np.arange(len(rows)) - np.searchsorted(tile[order], tile[order])
    return rows[np.argsort(rank, kind="stable")[:most]]


def _line_angle(patches: Floats) -> Floats:
    """Return the direction in which each patch changes least."""
    square = patches.reshape(-1, PATCH, PATCH)
    dx = (square[:, 1:-1, 2:] - square[:, 1:-1, :-2]).reshape(-1, len(_CENTRED))
    dy = (square[:, 2:, 1:-1] - square[:, :-2, 1:-1]).reshape(-1, len(_CENTRED))
    weight = _CENTRED.astype(np.float32)
    return np.asarray(np.arctan2(-2 * (dx * dy) @ weight, (dy * dy - dx * dx) @ weight) / 2)


def _patches(level: Floats, x: Floats, y: Floats, angle: Floats, spacing: float) -> Floats:
    cos, sin = (spacing * np.stack([np.cos(angle), np.sin(angle)])).astype(np.float32)
    return _sample(level, np.column_stack([x, y, cos, sin]))


@kernel
def _sample(level: Floats, frames: Floats) -> Floats:
    """Interpolate each patch. Beyond the picture's edge it takes its mean, which suggests no detail."""
    values = np.empty((len(frames), PATCH**2), np.float32)
    right, bottom, one = np.float32(level.shape[1] - 1), np.float32(level.shape[0] - 1), np.uint32(1)
    for row in range(len(frames)):
        x0, y0, cos, sin, out = frames[row, 0], frames[row, 1], frames[row, 2], frames[row, 3], values[row]
        total, count = np.float32(0), 0
        for index in range(PATCH**2):
            down, along = _OFFSETS[0, index], _OFFSETS[1, index]
            x, y = x0 + cos * along - sin * down, y0 + sin * along + cos * down
            out[index] = -1
            if 0 <= x < right and 0 <= y < bottom:
                i, j = np.uint32(x), np.uint32(y)
                u, v = x - np.float32(i), y - np.float32(j)
                upper = level[j, i] + u * (level[j, i + one] - level[j, i])
                lower = level[j + one, i] + u * (level[j + one, i + one] - level[j + one, i])
                out[index] = upper + v * (lower - upper)
                total, count = total + out[index], count + 1
        for index in range(PATCH**2 if count < PATCH**2 else 0):
            if out[index] < 0:
                out[index] = total / max(count, 1)
    return values


@kernel
def _blobs(level: Floats, least: float) -> Floats:
    """Return x, y, strength and sign of each peak of the Hessian's determinant, which ignores ridges."""
    height, width = level.shape
    det = np.zeros((height, width), np.float32)
    two, quarter = np.float32(2), np.float32(0.25)
    for y in range(1, height - 1):
        above, here, below, out = level[y - 1], level[y], level[y + 1], det[y, 1:]
        for x in range(width - 2):
            xx, yy = (
                here[x] + here[x + 2] - two * here[x + 1],
                above[x + 1] + below[x + 1] - two * here[x + 1],
            )
            xy = quarter * (above[x] + below[x + 2] - above[x + 2] - below[x])
            out[x] = xx * yy - xy * xy
    found, count = np.empty((height * width // 4 + 1, 4), np.float32), 0
    peak, floor = np.zeros(width, np.bool_), np.float32(least)
    for y in range(2, height - 2):
        above, here, below = det[y - 1], det[y], det[y + 1]
        for x in range(width - 2):
            value = here[x + 1]
            before = (value > above[x]) & (value > above[x + 1]) & (value > above[x + 2]) & (value > here[x])
            after = (value >= below[x]) & (value >= below[x + 1]) & (value >= below[x + 2])
            peak[x] = before & after & (value >= here[x + 2]) & (value > floor)
        for x in range(2, width - 2):
            if peak[x - 1]:
                left, right, up, down, value = here[x - 1], here[x + 1], above[x], below[x], here[x]
                found[count, 0] = x + (right - left) / (2 * ((value - left) + (value - right)))
                found[count, 1] = y + (down - up) / (2 * ((value - up) + (value - down)))
                found[count, 2] = value
                found[count, 3] = level[y, x - 1] + level[y, x + 1] - 2 * level[y, x]
                count += 1
    return found[:count]
