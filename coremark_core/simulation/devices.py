"""Models of a screen, a laser printer, a flatbed scanner and a phone camera.

A device's fields are its settings, and `random` draws those of an everyday one. A *sheet* is what
the printer makes and the scanner and camera see: the paper's reflectance at `SHEET_DPI`. `project`
tells where a device puts (n, 2) points (x, y), for experiments in which positions are given.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Floats, Grey
from coremark_core.simulation import imaging
from coremark_core.simulation.imaging import LEVELS

SHEET_DPI = 600
PAPER, TONER = 0.93, 0.08  # reflectances
_OVERSAMPLING = 1.25  # a sheet is warped from this much above the photo's resolution, against aliasing
_DESK_MARGIN = 0.06  # desk seen around a photographed sheet, as a share of its longer side


@dataclass(frozen=True)
class Screen:
    """A viewer that shows the page at `dpi`, inside a window."""

    dpi: float = 185
    gamma: float = 1.0
    border: tuple[int, int, int, int] = (0, 0, 0, 0)  # pixels of window at the top, bottom, left, right
    border_grey: int = 128

    @classmethod
    def random(cls, rng: Generator, dpi: tuple[float, float] = (150, 220)) -> Screen:
        top, bottom, left, right = (int(side) for side in rng.integers(10, 120, 4))
        border = top, bottom, left, right
        return cls(rng.uniform(*dpi), rng.uniform(0.8, 1.25), border, int(rng.integers(50, 220)))

    def show(self, page: Grey, dpi: float) -> Grey:
        shot = imaging.toned(imaging.resize(page, self.dpi / dpi), LEVELS**self.gamma)
        return cv2.copyMakeBorder(shot, *self.border, cv2.BORDER_CONSTANT, value=(self.border_grey,))

    def project(self, points: Floats, shape: tuple[int, ...], dpi: float) -> Floats:
        corner = np.array([self.border[2], self.border[0]])
        return np.asarray(imaging.scaled_points(points, shape, self.dpi / dpi) + corner)


@dataclass(frozen=True)
class Printer:
    """A 600 dpi laser printer: ragged toner edges, uneven dot gain, and a feed that wobbles."""

    spot: float = 1.0  # the laser spot's sigma, in dots
    threshold: float = 0.42  # the exposure at which toner sticks: the lower, the fatter the strokes
    raggedness: float = 0.07  # noise in the exposure from dot to dot
    unevenness: float = 0.03  # drift in the exposure over a few centimetres
    wobble: float = 1.5  # in dots

    @classmethod
    def random(cls, rng: Generator) -> Printer:
        return cls(spot=rng.uniform(0.8, 1.2), threshold=rng.uniform(0.33, 0.52))

    def print(self, page: Grey, dpi: float, rng: Generator) -> Grey:
        exposure = imaging.blur(255 - imaging.resize(page, SHEET_DPI / dpi), self.spot)
        shape = exposure.shape
        exposure = imaging.with_noise(exposure, 2, self.raggedness, rng)
        drift = imaging.smooth_noise(shape, 700, self.unevenness * 255, rng)
        exposure = cv2.add(exposure, drift, dtype=cv2.CV_8U)
        del drift
        toner = np.clip((LEVELS - self.threshold) * 8 + 0.5, 0, 1)
        sheet = imaging.toned(exposure, PAPER - (PAPER - TONER) * toner)
        right, down = (imaging.smooth_noise(shape, grain, self.wobble, rng) for grain in (900, 500))
        return imaging.displaced(sheet, right, down)


@dataclass(frozen=True)
class Scanner:
    """A flatbed scanner that saves grey JPEG, or black and white if it has a `threshold`."""

    dpi: float = 600
    skew: float = 0.0  # degrees
    scale: float = 1.0  # printers shrink a page to fit their margins
    stretch: float = 1.0  # the carriage's speed error, down the page
    blur: float = 1.3  # sigma, in dots of the sheet
    noise: float = 0.015
    gamma: float = 0.8
    quality: int = 85
    threshold: float | None = None  # grey level, 0 to 255

    @classmethod
    def random(cls, rng: Generator) -> Scanner:
        return cls(
            skew=rng.uniform(-2, 2),
            scale=rng.uniform(0.95, 1.0),
            stretch=rng.uniform(0.995, 1.005),
            blur=rng.uniform(1.0, 1.6),
        )

    def scan(self, sheet: Grey, rng: Generator) -> Grey:
        placed = cv2.warpAffine(sheet, self._placement(sheet.shape), sheet.shape[::-1], borderValue=(245,))
        seen = imaging.resize(imaging.blur(placed, self.blur), self.dpi / SHEET_DPI)
        seen = imaging.toned(imaging.with_noise(seen, 1, self.noise, rng), LEVELS**self.gamma)
        seen = imaging.recompress(seen, self.quality)
        return seen if self.threshold is None else imaging.toned(seen, self.threshold < LEVELS * 255)

    def project(self, points: Floats, shape: tuple[int, ...]) -> Floats:
        placed = cv2.transform(points[None], self._placement(shape))[0]
        return imaging.scaled_points(placed, shape, self.dpi / SHEET_DPI)

    def _placement(self, shape: tuple[int, ...]) -> Floats:
        placement = cv2.getRotationMatrix2D((shape[1] / 2, shape[0] / 2), self.skew, self.scale)
        return np.asarray(placement * np.array([[1], [self.stretch]]))


@dataclass(frozen=True)
class Camera:
    """A phone above a sheet on a desk. The photo is cropped to the sheet and some desk around it.

    The defaults give an A4 sheet about 12 megapixels, and a small sheet the same detail for less work.
    """

    distance: float = 26.0  # centimetres
    tilt: float = 0.0  # degrees between the lens's axis and the sheet's normal
    tilt_axis: float = 0.0  # degrees; at 0 the sheet tilts about its lines of text
    roll: float = 0.0  # degrees
    curl: float = 0.0  # how far the lines bend, as a share of the sheet's width
    curl_waves: float = 0.75  # across the sheet
    curl_phase: float = 0.0  # radians
    blur: tuple[float, float] = (0.8, 1.5)  # sigma in pixels, at the top and the bottom of the photo
    noise: float = 0.015
    desk: float = 0.3  # reflectance
    quality: int = 88
    focal_length: float = 3000.0  # pixels: a 26 mm equivalent lens on 12 megapixels

    @classmethod
    def random(cls, rng: Generator) -> Camera:
        return cls(
            distance=rng.uniform(24, 28),
            tilt=rng.uniform(0, 25),
            tilt_axis=rng.uniform(0, 360),
            roll=rng.uniform(-5, 5),
            curl=0.003,
            curl_waves=rng.uniform(0.5, 1),
            curl_phase=rng.uniform(0, 2 * np.pi),
            blur=(0.8, rng.uniform(1.2, 1.8)),
            desk=rng.uniform(0.1, 0.5),
        )

    def photograph(self, sheet: Grey, rng: Generator, dpi: float = SHEET_DPI) -> Grey:
        sheet = imaging.resize(sheet, self._working_dpi / dpi)
        if self.curl:
            sag = self._sag(np.arange(sheet.shape[1]), sheet.shape[1]).astype(np.float32)
            down = np.tile(sag, (sheet.shape[0], 1))
            sheet = imaging.displaced(sheet, np.zeros_like(down), down)
        view, (width, height) = self._view(sheet.shape)
        scene = cv2.warpPerspective(sheet, view, (width, height), borderValue=(self.desk * 255,))
        near, far = (imaging.blur(scene, sigma).astype(np.float32) for sigma in self.blur)
        near += (far - near) * np.linspace(0, 1, height, dtype=np.float32)[:, None]
        near *= np.clip(0.75 + imaging.smooth_noise(scene.shape, 1500, 0.1, rng), 0.35, 1)
        photo = imaging.toned(imaging.with_noise(cv2.convertScaleAbs(near), 1, self.noise, rng), LEVELS**0.7)
        sharpened = cv2.addWeighted(photo, 1.6, imaging.blur(photo, 2), -0.6, 0)
        return imaging.recompress(sharpened, self.quality)

    def project(self, points: Floats, shape: tuple[int, ...]) -> Floats:
        factor = self._working_dpi / SHEET_DPI
        points, shape = imaging.scaled_points(points, shape, factor), imaging.scaled_shape(shape, factor)
        points[:, 1] -= self._sag(points[:, 0], shape[1])
        return np.asarray(cv2.perspectiveTransform(points[None], self._view(shape)[0])[0])

    @property
    def _working_dpi(self) -> float:
        return _OVERSAMPLING * self.focal_length / self.distance * 2.54

    def _sag(self, x: Floats, width: int) -> Floats:
        return self.curl * width * np.sin(2 * np.pi * self.curl_waves * x / width + self.curl_phase)

    def _view(self, shape: tuple[int, ...]) -> tuple[Floats, tuple[int, int]]:
        """Return the homography from a sheet at the working resolution, and the photo's (width, height)."""
        corners = np.array([[0, 0], [shape[1], 0], [shape[1], shape[0]], [0, shape[0]]], np.float32)
        tilt, axis, roll = np.radians([self.tilt, self.tilt_axis, self.roll])
        rotation, _ = cv2.Rodrigues(np.array([tilt * np.cos(axis), tilt * np.sin(axis), roll]))
        points = np.c_[(corners - corners.mean(0)) / _OVERSAMPLING, np.zeros(4)] @ rotation.T
        # A sheet too large for this distance would pass behind the lens: step back, and zoom in.
        depth = max(self.focal_length, 3 * np.abs(points[:, 2]).max())
        seen = points[:, :2] * depth / (depth + points[:, 2:])
        margin = _DESK_MARGIN * max(shape) / _OVERSAMPLING
        seen += margin - seen.min(0)
        width, height = np.ceil(seen.max(0) + margin).astype(int)
        return cv2.getPerspectiveTransform(corners, seen.astype(np.float32)), (int(width), int(height))
