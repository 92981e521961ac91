"""Ways in which a page leaks. Each takes a grey page and its dpi, and returns a grey capture.

A channel draws its devices from `rng`, so a new seed is a new printer, scanner or phone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np
from numpy.random import Generator

from coremark_core.arrays import Grey
from coremark_core.simulation.devices import Camera, Printer, Scanner, Screen
from coremark_core.simulation.imaging import recompress, resize

Channel = Callable[[Grey, float, Generator], Grey]

_CHAT_DPI = 125  # what is left of an A4 photo that a chat app has shrunk to 1600 pixels


def clean(page: Grey, dpi: float, rng: Generator) -> Grey:
    """The copy itself."""
    return page


def jpeg(page: Grey, dpi: float, rng: Generator) -> Grey:
    """Saved again at a JPEG quality of 10 to 50."""
    return recompress(page, int(rng.integers(10, 51)))


def rescale(page: Grey, dpi: float, rng: Generator) -> Grey:
    """Resized to between half and one and a half times its size."""
    return resize(page, rng.uniform(0.5, 1.5))


def screenshot(page: Grey, dpi: float, rng: Generator) -> Grey:
    """The page at fit-to-width in a viewer: 150 to 220 dpi."""
    return Screen.random(rng).show(page, dpi)


def screenshot_small(page: Grey, dpi: float, rng: Generator) -> Grey:
    """The page at 100% zoom on an ordinary monitor: 96 to 110 dpi."""
    return Screen.random(rng, dpi=(96, 110)).show(page, dpi)


def snippet(page: Grey, dpi: float, rng: Generator, share: float = 0.1) -> Grey:
    """A screenshot of `share` of the text area, cut through lines and letters."""
    shot = Screen(dpi=rng.uniform(150, 220)).show(page, dpi)
    left, top, width, height = cv2.boundingRect((shot < 128).astype(np.uint8))
    if not width:
        return shot
    across = max(share, rng.uniform(0.4, 0.9))
    kept_width, kept_height = max(1, int(width * across)), max(1, int(height * share / across))
    x, y = left + rng.integers(width - kept_width + 1), top + rng.integers(height - kept_height + 1)
    return shot[y : y + kept_height, x : x + kept_width].copy()


def print_scan(page: Grey, dpi: float, rng: Generator) -> Grey:
    """A laser print, then a 600 dpi grey flatbed scan."""
    return Scanner.random(rng).scan(Printer.random(rng).print(page, dpi, rng), rng)


def office_scan(page: Grey, dpi: float, rng: Generator) -> Grey:
    """A laser print, then a black-and-white scan at 200 or 300 dpi, one in four upside down."""
    scanner = replace(Scanner.random(rng), dpi=rng.choice([200, 300]), threshold=rng.uniform(125, 160))
    scan = scanner.scan(Printer.random(rng).print(page, dpi, rng), rng)
    return cv2.rotate(scan, cv2.ROTATE_180) if rng.random() < 0.25 else scan


def print_camera(page: Grey, dpi: float, rng: Generator) -> Grey:
    """A laser print, then a phone photo up to 25 degrees off axis, on a desk."""
    return Camera.random(rng).photograph(Printer.random(rng).print(page, dpi, rng), rng)


def messenger(page: Grey, dpi: float, rng: Generator) -> Grey:
    """A phone photo of a curled print, shrunk and recompressed by a chat app."""
    camera = replace(Camera.random(rng), curl=0.011)
    photo = camera.photograph(Printer.random(rng).print(page, dpi, rng), rng)
    return recompress(resize(photo, _CHAT_DPI / (camera.focal_length / camera.distance * 2.54)), 70)


def screen_camera(page: Grey, dpi: float, rng: Generator) -> Grey:
    """A phone photo of a monitor that shows the page, pixel grid included."""
    screen = Screen(dpi=rng.uniform(130, 170))
    shown = cv2.convertScaleAbs(screen.show(page, dpi), alpha=0.94, beta=15)
    lit = cv2.resize(shown, None, fx=4, fy=4, interpolation=cv2.INTER_NEAREST)
    lit[::4] = lit[::4] * 0.6
    lit[:, ::4] = lit[:, ::4] * 0.6
    return replace(Camera.random(rng), curl=0.0).photograph(lit, rng, dpi=4 * screen.dpi)


CHANNELS: dict[str, Channel] = {
    channel.__name__: channel
    for channel in (
        clean, jpeg, rescale, screenshot, screenshot_small, snippet,
        print_scan, office_scan, print_camera, messenger, screen_camera,
    )
}  # fmt: skip


def capture(page: Grey, dpi: float, channel: str, seed: int = 0) -> Grey:
    """Send a page through one of `CHANNELS`. The same seed gives the same capture."""
    return CHANNELS[channel](page, dpi, np.random.default_rng(seed))
