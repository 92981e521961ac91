"""What a page's samples mean: how they look in grey, and how two of them blend."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import cv2
import numpy as np
from numpy.typing import NDArray

from coremark_core.arrays import Floats, Grey
from coremark_core.cores.moves import Moves

Samples = NDArray[Any]  # (height, width) or (height, width, channels), uint8 or uint16

_BAND_ROWS = 256  # conversions work on bands, so that their temporaries stay in the cache
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_CLOSE_ENOUGH = 2  # grey levels: a palette entry this near to a blend is taken without dithering
_MIN_CONTRAST = 32  # grey levels: below this, nothing shows on a white background


@dataclass(frozen=True)
class Colours:
    """A colour space. Channels after its own are padding, or alpha if `alpha` says so.

    In "grey" the first channel is the lightness, so it also stands for YCbCr and Lab. "bilevel" is
    grey that holds 0 and 255 alone.
    """

    space: Literal["bilevel", "grey", "rgb", "bgr", "cmyk", "ycck", "palette"]
    alpha: int | None = None  # the alpha channel
    premultiplied: bool = False
    inverted: bool = False  # samples count down from the maximum, as in min-is-white
    maximum: int | None = None  # of a sample, if less than its type holds
    palette: NDArray[Any] | None = None  # (entries, 4) uint8 RGBA; the first channel indexes it

    @property
    def blends_by_channel(self) -> bool:
        """Whether a blend of two pixels is the blend of each of their channels."""
        return self.palette is None and (self.alpha is None or self.premultiplied)


def grey_ramp(bits: int, *, inverted: bool = False) -> Colours:
    """Return the colours of grey samples of under eight bits, which blend like a palette."""
    levels = np.linspace(0, 255, 1 << bits).round()[:: -1 if inverted else 1]
    return palette_colours(np.repeat(levels[:, None], 3, axis=1))


def palette_colours(rgb: NDArray[Any], opacity: bytes = b"") -> Colours:
    """Return the colours of a palette, (entries, 3). Entries past the end of `opacity` are opaque."""
    palette = np.full((len(rgb), 4), 255, np.uint8)
    palette[:, :3] = rgb
    palette[: len(opacity), 3] = list(opacity[: len(rgb)])
    return Colours("palette", palette=palette)


def to_grey(samples: Samples, colours: Colours) -> Grey:
    """Return the lightness of the samples on white, or on black if only that shows them.

    Samples that are 8-bit grey already are returned themselves, not copied.
    """
    plain = samples.ndim == 2 and samples.dtype == np.uint8 and not (colours.inverted or colours.maximum)
    if plain and colours.space in ("bilevel", "grey"):
        return samples
    if samples.dtype.itemsize == 2 and not (colours.maximum or colours.inverted or colours.space == "cmyk"):
        # Scanners put 10, 12 or 14 bits into 16 without scaling them.
        colours = replace(colours, maximum=(1 << max(int(samples.max()).bit_length(), 8)) - 1)
    grey = _on_background(samples, colours, 255)
    clear = colours.alpha is not None or (colours.palette is not None and colours.palette[:, 3].min() < 255)
    if clear and 255 - int(grey.min()) < _MIN_CONTRAST:
        return _on_background(samples, colours, 0)
    return grey


def blend(samples: Samples, colours: Colours, moves: Moves) -> Samples:
    """Return the new samples of the moved pixels, (moves, channels), where they do not blend by channel."""
    y, x = moves.from_y.astype(np.intp), moves.from_x.astype(np.intp)
    down, right = moves.from_y - y, moves.from_x - x
    channels = np.atleast_3d(samples)
    near, far, share = channels[y, x], channels[y + (down > 0), x + (right > 0)], down + right
    opacity = None
    if (
        colours.alpha is not None
    ):  # a transparent pixel's colour is arbitrary, so it counts as much as it shows
        shown_far = far[:, colours.alpha] * share
        opacity = near[:, colours.alpha] * (1 - share) + shown_far
        share = np.divide(shown_far, opacity, out=share.copy(), where=opacity > 0)
    values = near * (1 - share[:, None]) + far * share[:, None]
    if opacity is not None:
        values[:, colours.alpha] = opacity
    if colours.palette is not None:
        # A sequence that is even along both rows and columns, and the same for every copy.
        coins = (moves.x * 0.7548776662 + moves.y * 0.5698402910) % 1
        values[:, 0] = _blend_indices(near[:, 0], far[:, 0], share, coins, colours.palette)
    return np.asarray(np.rint(values).astype(samples.dtype))


def _blend_indices(near: Samples, far: Samples, share: Floats, coins: Floats, palette: Samples) -> Samples:
    """Take the entry nearest to each blend, and dither what is left, so that the mean move is exact."""
    opacity = palette[:, 3:].astype(np.float32)
    shown = np.zeros((256, 4), np.float32)
    shown[: len(palette)] = np.c_[palette[:, :3] * opacity / 255, opacity]
    entries, span = shown[: len(palette)], shown[far] - shown[near]
    wanted = np.rint(shown[near] + span * share[:, None]).astype(np.uint8)
    distinct, where = np.unique(wanted.view(np.uint32).ravel(), return_inverse=True)
    distances = (entries**2).sum(1) - 2 * (distinct.view(np.uint8).reshape(-1, 4) @ entries.T)
    nearest = distances.argmin(1)[where]
    reached = ((shown[nearest] - shown[near]) * span).sum(1) / np.maximum((span**2).sum(1), 1)
    short = reached < share
    chance = abs(share - reached) / np.maximum(np.where(short, 1 - reached, reached), 1e-6)
    missed = abs(share - reached) * abs(span).max(axis=1) > _CLOSE_ENOUGH
    chosen = np.where(missed & (coins < chance), np.where(short, far, near), nearest)
    return np.where((share == 0) | (near == far), near, chosen).astype(np.uint8)


def _on_background(samples: Samples, colours: Colours, background: int) -> Grey:
    table = np.zeros(256, np.uint8)
    if colours.palette is not None:
        opacity = colours.palette[:, 3] / 255
        table[: len(opacity)] = np.rint(colours.palette[:, :3] @ _LUMA * opacity + background * (1 - opacity))
        if samples.ndim == 2:
            return cv2.LUT(samples, table)
    grey = np.empty(samples.shape[:2], np.uint8)
    for top in range(0, len(grey), _BAND_ROWS):
        band = _eight_bits(samples[top : top + _BAND_ROWS], colours)
        if colours.palette is not None:
            light = cv2.LUT(samples[top : top + _BAND_ROWS, :, 0], table)
        else:
            light = _lightness(cv2.bitwise_not(band) if colours.inverted else band, colours.space)
        if colours.alpha is not None:
            alpha = cv2.extractChannel(band, colours.alpha)
            light = light if colours.premultiplied else cv2.multiply(light, alpha, scale=1 / 255)
            light = cv2.add(light, 255 - alpha) if background else light
        grey[top : top + _BAND_ROWS] = light
    return grey


def _eight_bits(band: Samples, colours: Colours) -> Samples:
    maximum = colours.maximum or np.iinfo(band.dtype).max
    band = np.ascontiguousarray(band, band.dtype.newbyteorder("="))
    if maximum == 255 and band.dtype == np.uint8:
        return band
    return cv2.convertScaleAbs(band, alpha=255 / maximum)


def _lightness(band: Samples, space: str) -> Grey:
    if space in ("bilevel", "grey"):
        return band if band.ndim == 2 else cv2.extractChannel(band, 0)
    if space == "ycck":
        return cv2.multiply(cv2.extractChannel(band, 0), 255 - band[..., 3], scale=1 / 255)
    luma = cv2.cvtColor(band[..., :4], cv2.COLOR_BGR2GRAY if space == "bgr" else cv2.COLOR_RGB2GRAY)
    return cv2.multiply(255 - luma, 255 - band[..., 3], scale=1 / 255) if space == "cmyk" else luma
