"""The image operations that the simulated devices are made of. They work on 8-bit pixels, for speed."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Floats, Grey

# Fine noise repeats after this many pixels: a prime, so that it keeps step with no line pitch.
_NOISE_PERIOD = 1009

LEVELS = np.linspace(0, 1, 256)  # the brightness that each 8-bit value stands for


def scaled_shape(shape: tuple[int, ...], factor: float) -> tuple[int, int]:
    """Return the (height, width) that `resize` gives."""
    return max(1, round(shape[0] * factor)), max(1, round(shape[1] * factor))


def resize(image: Grey, factor: float) -> Grey:
    """Scale an image, averaging pixels when it shrinks."""
    shape = scaled_shape(image.shape, factor)
    if shape == image.shape[:2]:
        return image
    return cv2.resize(image, shape[::-1], interpolation=cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC)


def scaled_points(points: Floats, shape: tuple[int, ...], factor: float) -> Floats:
    """Return where `resize` sends (n, 2) points (x, y) of an image of this shape."""
    ratio = np.divide(scaled_shape(shape, factor), shape[:2])[::-1]
    return np.asarray((points + 0.5) * ratio - 0.5)


def recompress(image: Grey, quality: int) -> Grey:
    """Return the image after one trip through JPEG."""
    _, encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE))


def blur(image: Grey, sigma: float) -> Grey:
    """Return the image under a Gaussian blur of `sigma` pixels."""
    return cv2.GaussianBlur(image, (0, 0), sigma)


def toned(image: Grey, curve: Floats) -> Grey:
    """Apply a tone curve: the new brightness, from 0 to 1, of each of `LEVELS`."""
    return cv2.LUT(image, np.rint(np.clip(curve, 0, 1) * 255).astype(np.uint8))


def smooth_noise(shape: tuple[int, ...], grain: int, sigma: float, rng: Generator) -> Floats:
    """Return float32 Gaussian noise that varies over about `grain` pixels."""
    down, across = (_interpolation(size, grain) for size in shape[:2])
    coarse = rng.standard_normal((down.shape[1], across.shape[1]), dtype=np.float32) * np.float32(sigma)
    return np.asarray(down @ coarse @ across.T)


def _interpolation(size: int, grain: int) -> Floats:
    """Return the (size, knots) weights of cubic interpolation between knots `grain` pixels apart."""
    knots = size // grain + 3
    weights = cv2.resize(
        np.eye(knots, dtype=np.float32), (knots, knots * grain), interpolation=cv2.INTER_CUBIC
    )
    return weights[grain : grain + size]


def with_noise(image: Grey, grain: int, sigma: float, rng: Generator) -> Grey:
    """Add fine noise, `grain` pixels across. `sigma` is a share of the range from black to white."""
    height, width = image.shape
    size = min(height, _NOISE_PERIOD), min(width, _NOISE_PERIOD)
    coarse = rng.standard_normal((-(-size[0] // grain), -(-size[1] // grain)), dtype=np.float32)
    tile = cv2.resize(coarse * (sigma * 255), size[::-1], interpolation=cv2.INTER_CUBIC)
    noise = np.tile(np.rint(tile).astype(np.int16), (-(-height // size[0]), -(-width // size[1])))
    return cv2.add(image, noise[:height, :width], dtype=cv2.CV_8U)


def displaced(image: Grey, right: Floats, down: Floats) -> Grey:
    """Give each pixel the value that lies `right` and `down` of it (float32 fields, in pixels)."""
    flags = cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP
    return cv2.remap(image, right, down, flags, borderMode=cv2.BORDER_REPLICATE)
