"""GIF files."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator

from PIL.GifImagePlugin import GifImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.pillow import (
    colours_of,
    load_samples,
    refuse_animation,
    save,
    shared_image,
    view_frame,
)
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster
from coremark_pipelines.documents.refusals import check_pages, check_pixels

_FRAME, _EXTENSION, _TRAILER = b",!;"  # the bytes that begin each kind of block


class GifDocument(ImageDocument):
    """A GIF file. A copy keeps its palette."""

    kind = "GIF"

    def _open(self) -> None:
        width, height = struct.unpack("<6xHH", self._file.read(10))
        check_pixels(width, height, self._limits)
        self.page_count = 0
        for right, bottom in _frame_corners(self.content()):  # a frame may reach past the screen
            width, height = max(width, right), max(height, bottom)
            check_pixels(width, height, self._limits)
            self.page_count += 1
        if not self.page_count:
            raise ValueError("no picture")
        check_pages(self.page_count, self._limits)

    def _decode(self, index: int) -> Raster:
        refuse_animation(self.page_count)
        image = self._image()
        image.load()  # here, since loading paints a transparent background
        samples, palette = load_samples(image), image.getpalette()
        settings = {name: image.info[name] for name in ("transparency", "comment") if name in image.info}

        def write() -> bytes:
            copy = shared_image(samples, "L").copy()
            if palette:
                copy.putpalette(palette)
            return save(copy, "GIF", optimize=False, interlace=False, **settings)

        return Raster(samples, colours_of(image), Geometry(), write)

    def _view(self, index: int) -> Grey:
        return view_frame(self._image(), index)

    def _image(self) -> GifImageFile:
        return GifImageFile(io.BytesIO(self.content()))


def _frame_corners(content: bytes) -> Iterator[tuple[int, int]]:
    """Yield the right and the bottom of each frame. Raises EOFError if the file ends inside one."""

    def after_palette(at: int, flags: int) -> int:
        return at + (6 << (flags & 7) if flags & 128 else 0)

    try:
        at = after_palette(13, content[10])
        while at < len(content) and (kind := content[at]) != _TRAILER:
            if kind == _FRAME:
                left, top, width, height, flags = struct.unpack_from("<4HB", content, at + 1)
                yield left + width, top + height
                at = after_palette(at + 11, flags)
            elif kind == _EXTENSION:
                at += 2
            while kind in (_FRAME, _EXTENSION) and content[at]:  # its data, in counted parts
                at += 1 + content[at]
            at += 1
    except (IndexError, struct.error):
        raise EOFError from None
