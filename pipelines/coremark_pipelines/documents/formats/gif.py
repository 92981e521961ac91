"""GIF files."""

from __future__ import annotations

import io
import struct

from PIL.GifImagePlugin import GifImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.pillow import colours_of, load_samples, save, shared_image
from coremark_pipelines.documents.formats.frames import refuse_animation, view_frame
from coremark_pipelines.documents.geometry import Geometry
from coremark_pipelines.documents.limits import check_pages, check_pixels
from coremark_pipelines.documents.raster import ImageDocument, Raster


class GifDocument(ImageDocument):
    """A GIF file. A copy keeps its palette."""

    kind = "GIF"

    def _open(self) -> None:
        width, height = struct.unpack("<6xHH", self._file.read(10))
        check_pixels(width, height, self._limits)
        image = self._image()
        check_pixels(*image.size, self._limits)  # a frame may be larger than the screen
        self.page_count = image.n_frames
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
        return GifImageFile(io.BytesIO(self._content()))
