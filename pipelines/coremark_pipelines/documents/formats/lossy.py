"""WebP, AVIF and HEIC. None states its quality, so a copy gets the best that fits its source's size."""

from __future__ import annotations

import io
import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image
from PIL.AvifImagePlugin import AvifImageFile
from PIL.WebPImagePlugin import WebPImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.pillow import (
    colours_of,
    load_samples,
    refuse_animation,
    save,
    shared_image,
    view_frame,
)
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.formats.boxes import boxes
from coremark_pipelines.documents.metadata import EXIF_PREFIX, clean_exif, clean_xmp, exif_geometry
from coremark_pipelines.documents.model import DocumentError
from coremark_pipelines.documents.raster import ImageDocument, Raster, stored_as
from coremark_pipelines.documents.rate_control import RateControl
from coremark_pipelines.documents.refusals import check_pages, check_pixels

_QUALITIES = (100, *range(97, 15, -3))  # below these, text is too blurred to hold a mark
# By a WebP file's first chunk: where the width is, its bits, the bits to the height, and what to add.
_WEBP_SIZE_FIELDS = {b"VP8X": (24, 24, 24, 1), b"VP8L": (21, 14, 14, 1), b"VP8 ": (26, 14, 16, 0)}


class _QualityDocument(ImageDocument):
    """A format that Pillow, or a plugin of Pillow's, decodes and encodes."""

    _qualities: tuple[int, ...] = _QUALITIES
    _lossless = False

    @abstractmethod
    def _image(self, content: bytes) -> Image.Image:
        """Open a file without decoding it."""

    @abstractmethod
    def _save(self, image: Image.Image, quality: int, **metadata: Any) -> bytes: ...

    def _open(self) -> None:
        image = self._image(self.content())
        self.page_count = getattr(image, "n_frames", 1)
        check_pixels(*image.size, self._limits)
        check_pages(self.page_count, self._limits)

    def _decode(self, index: int) -> Raster:
        refuse_animation(self.page_count)
        content = self.content()
        image = self._image(content)
        image.load()
        samples, mode, metadata = load_samples(image), image.mode, _kept_metadata(image.info)
        pixel_bytes = len(content) - sum(len(value) for value in metadata.values())

        def encode(samples: Samples, quality: int) -> bytes:
            return self._save(shared_image(samples, mode), quality, **metadata)

        def round_trip(grey: Grey) -> Grey:
            coded = self._save(Image.fromarray(grey).convert("RGB"), rate_control.setting)
            return np.asarray(self._image(coded).convert("L"))

        rate_control = RateControl(samples, pixel_bytes, self._qualities, encode, len(content) - pixel_bytes)
        geometry = exif_geometry(metadata.get("exif", b""))
        note = stored_as("8 bits a sample instead of more" if _is_deep(content) else None)
        return Raster(
            samples,
            colours_of(image),
            geometry,
            rate_control.write,
            None if self._lossless else round_trip,
            note,
        )

    def _view(self, index: int) -> Grey:
        image = self._image(self.content())
        image.seek(index)
        check_pixels(*image.size, self._limits)
        return exif_geometry(image.info.get("exif") or b"").shown(view_frame(image, index))


class WebpDocument(_QualityDocument):
    """A WebP file. A lossless one stays lossless, and there "quality" is the encoder's effort."""

    kind = "WebP"

    def _open(self) -> None:
        content = self.content()
        if len(content) < 8 + int.from_bytes(content[4:8], "little"):
            raise EOFError
        check_pixels(*_webp_size(content), self._limits)  # its decoder takes the whole canvas at once
        if b"VP8L" in _riff_chunks(content):
            self._lossless, self._qualities = True, (30, 100)
        super()._open()

    def _image(self, content: bytes) -> Image.Image:
        return WebPImageFile(io.BytesIO(content))

    def _save(self, image: Image.Image, quality: int, **metadata: Any) -> bytes:
        return save(image, "WEBP", quality=quality, lossless=self._lossless, exact=self._lossless, **metadata)


class AvifDocument(_QualityDocument):
    """An AVIF file. A copy has 8 bits a sample."""

    kind = "AVIF"

    def _image(self, content: bytes) -> Image.Image:
        list(boxes(content))  # raises if the file is cut short
        return AvifImageFile(io.BytesIO(content))

    def _save(self, image: Image.Image, quality: int, **metadata: Any) -> bytes:
        # The bytes would otherwise depend on the number of cores.
        return save(image, "AVIF", quality=quality, speed=8, max_threads=1, **metadata)


class HeicDocument(_QualityDocument):
    """A HEIC file, which needs the `heic` extra. A copy has 8 bits a sample, and is stored upright."""

    kind = "HEIC"

    def _image(self, content: bytes) -> Image.Image:
        try:
            from pillow_heif import HeifImageFile
        except ImportError:
            raise DocumentError("HEIC needs the heic extra: pip install 'coremark[heic]'") from None
        list(boxes(content))  # raises if the file is cut short
        image: Image.Image = HeifImageFile(io.BytesIO(content))
        return image

    def _save(self, image: Image.Image, quality: int, **metadata: Any) -> bytes:
        from pillow_heif import from_pillow

        file = io.BytesIO()
        # The bytes would otherwise depend on the number of cores.
        settings = {"preset": "fast", "x265:pools": "none", "x265:frame-threads": "1", "x265:info": "0"}
        from_pillow(image).save(file, quality=quality, enc_params=settings, **metadata)
        return file.getvalue()


def _kept_metadata(info: dict[Any, Any]) -> dict[str, Any]:
    exif = clean_exif(info.get("exif") or b"")
    kept = {"exif": exif and EXIF_PREFIX + exif, "xmp": clean_xmp(info.get("xmp") or b"")}
    kept["icc_profile"] = info.get("icc_profile") or b""
    return {name: value for name, value in kept.items() if value}


def _is_deep(content: bytes) -> bool:
    """Whether an AVIF or HEIC file says that a picture in it has more than 8 bits a sample."""
    description = dict(boxes(content)).get(b"meta", b"") if content[4:8] == b"ftyp" else b""
    return bool(re.search(rb"pixi\0{4}[\1-\4][\x09-\x10]", description))


def _webp_size(content: bytes) -> tuple[int, int]:
    at, bits, stride, offset = _WEBP_SIZE_FIELDS[content[12:16]]
    fields, mask = int.from_bytes(content[at : at + 6], "little"), (1 << bits) - 1
    return (fields & mask) + offset, (fields >> stride & mask) + offset


def _riff_chunks(content: bytes) -> Iterator[bytes]:
    at = 12
    while at < len(content):
        yield content[at : at + 4]
        at += 8 + (int.from_bytes(content[at + 4 : at + 8], "little") + 1) // 2 * 2
