"""The paper's attacks, simulated. Unlike the product's channels, each also tells where it put the page."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from benchmarks.paper.pages import DPI
from benchmarks.paper.tampering import tampered
from coremark_core.arrays import Floats, Grey
from coremark_core.layout.binarize import binarize
from coremark_core.simulation import Camera, Printer, Scanner, Screen, imaging

DISTANCE = 20  # centimetres: the paper's
HAND_HELD = 3.0  # degrees of tilt, at most, in a photo that is meant to be square on
MESH = 32  # pixels between the points at which a known geometry is computed exactly

PRINTERS = {
    "light": Printer(spot=0.8, threshold=0.52),
    "usual": Printer(),
    "heavy": Printer(spot=1.2, threshold=0.33, raggedness=0.09),
}
SCANNERS = {
    "sharp": {"blur": 1.0},
    "soft": {"blur": 1.8, "noise": 0.025, "quality": 75},
    "300 dpi": {"dpi": 300},
}


@dataclass(frozen=True)
class Attack:
    """A channel, and its one setting if it has any: a quality, a factor, an angle, a device."""

    name: str
    setting: float | tuple[str, str] | None = None
    binarised: bool = False


@dataclass(frozen=True)
class Capture:
    """What a reader is shown, and where (n, 2) points of the page lie in it."""

    grey: Grey
    project: Callable[[Floats], Floats]


class Leak:
    """One page on its way through the channels. The seed draws the devices, and one print serves all."""

    def __init__(self, page: Grey, seed: int) -> None:
        self.page, self.seed = page, seed

    def capture(self, attack: Attack) -> Capture:
        rng, shape, setting = np.random.default_rng([self.seed, 1]), self.page.shape, attack.setting
        match attack.name:
            case "none":
                seen = Capture(self.page, lambda points: points)
            case "tampering":
                seen = Capture(tampered(self.page, setting, rng), lambda points: points)
            case "jpeg":
                seen = Capture(imaging.recompress(self.page, setting), lambda points: points)
            case "scale":
                scaled = imaging.resize(self.page, setting)
                seen = Capture(scaled, lambda points: imaging.scaled_points(points, shape, setting))
            case "screenshot":
                screen = Screen.random(rng)
                seen = Capture(screen.show(self.page, DPI), lambda points: screen.project(points, shape, DPI))
            case "print-scan":
                scanner = replace(Scanner.random(rng), **(SCANNERS[setting[1]] if setting else {}))
                sheet = PRINTERS[setting[0]].print(self.page, DPI, rng) if setting else self._sheet
                seen = Capture(scanner.scan(sheet, rng), lambda points: scanner.project(points, shape))
            case "print-camera" | "angle" | "distance":
                camera = replace(
                    Camera.random(rng),
                    tilt=setting if attack.name == "angle" else rng.uniform(0, HAND_HELD),
                    distance=setting if attack.name == "distance" else DISTANCE,
                )
                seen = Capture(camera.photograph(self._sheet, rng), lambda at: camera.project(at, shape))
            case _:
                raise ValueError(f"no such attack: {attack.name}")
        return replace(seen, grey=binarize(seen.grey)) if attack.binarised else seen

    @cached_property
    def _sheet(self) -> Grey:
        rng = np.random.default_rng([self.seed, 0])
        return Printer.random(rng).print(self.page, DPI, rng)


def registered(capture: Capture, shape: tuple[int, ...]) -> Grey:
    """Return the capture in the page's own frame. The printer's wobble, a pixel or two, stays in."""
    y, x = ((np.arange(-1, side // MESH + 2) + 0.5) * MESH - 0.5 for side in shape)
    mesh = capture.project(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)).reshape(len(y), len(x), 2)
    field = cv2.resize(mesh.astype(np.float32), None, fx=MESH, fy=MESH)[MESH:, MESH:][: shape[0], : shape[1]]
    return cv2.remap(capture.grey, field, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
