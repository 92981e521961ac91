"""Let Pillow decode into, and encode from, memory that NumPy owns.

`np.asarray(image)` and `Image.fromarray` each copy a page once or twice, which costs as much as
the codec does and triples the memory.
"""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import pyarrow as pa
from PIL import Image

from coremark_core.arrays import Grey
from coremark_pipelines.documents.colours import Colours, Samples, palette_colours, to_grey
from coremark_pipelines.documents.refusals import unsupported

_COLOURS = {
    "1": Colours("bilevel"),
    "L": Colours("grey"),
    "I;16": Colours("grey"),
    "LA": Colours("grey", alpha=3),  # Pillow keeps it as L, L, L, A
    "YCbCr": Colours("grey"),
    "LAB": Colours("grey"),
    "RGB": Colours("rgb"),
    "RGBA": Colours("rgb", alpha=3),
    "CMYK": Colours("cmyk"),
}


def shared_image(samples: Samples, mode: str) -> Image.Image:
    """Return an image on the memory of `samples`, which has one channel, or four for any colour mode."""
    pixels = samples.view(np.uint32) if samples.ndim == 3 else samples
    array = pa.Array.from_buffers(
        pa.from_numpy_dtype(pixels.dtype), pixels.size, [None, pa.py_buffer(pixels)]
    )
    return Image.fromarrow(array, mode, (samples.shape[1], samples.shape[0]))


def load_samples(image: Image.Image) -> Samples:
    """Decode an opened image. Modes of several channels are padded to four, as Pillow keeps them."""
    shape = (image.height, image.width, 4) if len(image.getbands()) > 1 else (image.height, image.width)
    samples = np.zeros(shape, np.uint16 if image.mode == "I;16" else np.uint8)
    target = shared_image(samples, image.mode).im
    if getattr(image, "tile", None):
        image.im = target
    image.load()
    if image.im is not target:  # the decoder brought its own memory
        target.paste(image.im, (0, 0, *image.size))
    return samples


def colours_of(image: Image.Image) -> Colours:
    """Return the meaning of `load_samples(image)`."""
    if image.mode != "P":
        return _COLOURS[image.mode]
    clear = image.info.get("transparency", b"")
    opacity = b"\xff" * clear + b"\0" if isinstance(clear, int) else clear
    return palette_colours(np.reshape(image.getpalette() or [0, 0, 0], (-1, 3)), opacity)


def save(image: Image.Image, kind: str, **settings: Any) -> bytes:
    """Return an image as a file of one of Pillow's formats."""
    file = io.BytesIO()
    image.save(file, kind, **settings)
    return file.getvalue()


def view_frame(image: Image.Image, index: int) -> Grey:
    """Return one frame as a viewer shows it."""
    image.seek(index)
    return to_grey(np.asarray(image.convert("RGBA")), Colours("rgb", alpha=3))


def refuse_animation(frames: int) -> None:
    """Raise DocumentError for an animation, whose frames are each stored as a change to the last."""
    if frames > 1:
        raise unsupported("a file of several frames", "save them as a multi-page TIFF or a PDF")
