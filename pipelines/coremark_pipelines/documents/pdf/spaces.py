"""The colour spaces of a PDF's images."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pikepdf import Array, Object, Stream

from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours
from coremark_pipelines.documents.pdf.source import Unfit

_COMPONENTS = {
    "/DeviceGray": 1,
    "/CalGray": 1,
    "/DeviceRGB": 3,
    "/CalRGB": 3,
    "/DeviceCMYK": 4,
    "/Separation": 1,
}
_SPACES: dict[int, Any] = {1: "grey", 3: "rgb", 4: "cmyk"}


@dataclass(frozen=True)
class Space:
    """As much of a colour space as telling ink from paper needs."""

    components: int
    inverted: bool = False  # 0 is no ink
    palette: Samples | None = None


def read_space(space: Object) -> Space:
    """Read a colour space. Raises Unfit for one in which lightness is not known."""
    family = str(space[0] if isinstance(space, Array) else space)
    if family == "/Indexed":
        base, table = read_space(space[1]), space[3]
        entries = np.frombuffer(table.read_bytes() if isinstance(table, Stream) else bytes(table), np.uint8)
        count = min(len(entries) // base.components, int(space[2]) + 1, 256)
        entries = entries[: count * base.components].reshape(count, base.components)
        if base.components == 4:
            entries = ((255 - entries[:, :3]) * (1 - entries[:, 3:] / 255)).astype(np.uint8)
        rgb = np.broadcast_to(255 - entries if base.inverted else entries, (count, 3))
        return Space(1, palette=rgb)
    components = int(space[1].N) if family == "/ICCBased" else _COMPONENTS.get(family)
    if family == "/DeviceN" and len(space[1]) == 1:
        return Space(1, inverted=True)
    if components is None or components not in _SPACES:
        raise Unfit(f"its scan is in the colour space {family[1:]}: convert it to RGB or grey")
    return Space(components, inverted=family == "/Separation")


def colours_of(space: Space, bits: int, reverse: bool) -> Colours:
    """Return the meaning of samples, which /Decode may `reverse`."""
    inverted = reverse != space.inverted
    if space.palette is not None:
        palette = np.resize(space.palette, (1 << bits, 3)) if bits < 8 else space.palette
        palette = palette[::-1] if reverse else palette
        if bits > 1:
            return palette_colours(palette)
        inverted = bool(palette[0].sum() > palette[1].sum())
    if bits in (2, 4):
        return grey_ramp(bits, inverted=inverted)
    return Colours("bilevel" if bits == 1 else _SPACES[space.components], inverted=inverted)
