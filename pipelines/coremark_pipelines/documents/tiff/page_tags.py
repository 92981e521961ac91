"""How a TIFF page's samples are arranged, and what they mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours
from coremark_pipelines.documents.refusals import unsupported
from coremark_pipelines.documents.tiff.directory import Compression, Directory, IfdEntry, Photometric, Tag

CONVERT = "convert it to 8 or 16-bit grey, RGB or CMYK with LZW compression"

_SPACES: dict[int, tuple[Colours, int]] = {  # with the least number of channels
    Photometric.MIN_IS_WHITE: (Colours("grey", inverted=True), 1),
    Photometric.MIN_IS_BLACK: (Colours("grey"), 1),
    Photometric.RGB: (Colours("rgb"), 3),
    Photometric.PALETTE: (Colours("palette"), 1),
    Photometric.CMYK: (Colours("cmyk"), 4),
    **dict.fromkeys(  # the first channel is the lightness
        (Photometric.YCBCR, Photometric.CIE_LAB, Photometric.ICC_LAB, Photometric.ITU_LAB),
        (Colours("grey"), 1),
    ),
}
_PREMULTIPLIED, _ALPHA = 1, 2  # kinds of extra channel
_UNSIGNED, _UNTYPED = 1, 4  # sample formats
_MOST_CHANNELS = 8  # CMYK with alpha and spot colours; each costs as much memory as a page
_SPARE_TILE_PIXELS = 1 << 24  # a small page may lie in one large tile
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TILE_TAGS = (Tag.TILE_WIDTH, Tag.TILE_HEIGHT)
_STALE_TAGS = (288, 289)  # offsets of free space in the source
_STRIP_ROW_COUNTS = 559


class PageTags:
    """The tags of one page that its decoder needs, each checked. A piece is a strip or a tile."""

    def __init__(self, directory: Directory) -> None:
        number, size = directory.number, directory.size
        self.width, self.height = size(Tag.WIDTH), size(Tag.HEIGHT)
        self.bits, self.channels = size(Tag.BITS, 1), size(Tag.CHANNELS, 1)
        self.compression = number(Tag.COMPRESSION, Compression.NONE)
        likely = Photometric.RGB if self.channels >= 3 else int(self.bits > 1)
        self.photometric = number(Tag.PHOTOMETRIC, likely)
        self.planar = number(Tag.PLANAR) == 2 and self.channels > 1
        self.tiled = any(map(size, _TILE_TAGS))
        self.piece_width, self.piece_height = map(size, _TILE_TAGS)
        if not self.tiled:
            # Writers that mean "one strip" put -1 here.
            rows = number(Tag.STRIP_ROWS)
            self.piece_width, self.piece_height = self.width, rows if 0 < rows < self.height else self.height
        self.directory = directory.without(*_STALE_TAGS, *(() if self.tiled else _TILE_TAGS))
        self._check_samples()
        self._check_pieces()

    @property
    def bilevel(self) -> bool:
        """Whether a pixel is one bit. Such pages are decoded to 0 and 255."""
        return self.bits == self.channels == 1

    @property
    def planes(self) -> int:
        """How many sets of pieces there are."""
        return self.channels if self.planar else 1

    @property
    def grid(self) -> tuple[int, int]:
        """How many pieces a plane has, down and across."""
        return -(-self.height // self.piece_height), -(-self.width // self.piece_width)

    @property
    def subsampling(self) -> tuple[int, int]:
        """How many pixels share a sample of chroma, across and down."""
        if self.photometric != Photometric.YCBCR or self.channels < 3:
            return 1, 1
        factors = self.directory.sizes(Tag.SUBSAMPLING) or (2, 2)
        if len(factors) != 2 or not set(factors) <= {1, 2, 4}:
            raise ValueError(f"YCbCr subsampling of {factors}")
        return factors[0], factors[1]

    def row_bytes(self, width: int) -> int:
        """Return the size of a piece's row before compression, where chroma is not subsampled."""
        return -(-width * (self.channels // self.planes) * self.bits // 8)

    def plane_subsampling(self, plane: int | None) -> tuple[int, int]:
        """Return the subsampling of one plane, or of a piece that holds every channel."""
        return self.subsampling if plane in (1, 2) else (1, 1)

    @property
    def zero_is_white(self) -> bool:
        """Whether a bilevel page's 0 bits are its lighter colour."""
        if self.photometric == Photometric.PALETTE:
            first, second = self._palette()[:2].sum(axis=1, dtype=int)
            return bool(first > second)
        return self.photometric == Photometric.MIN_IS_WHITE

    def colours(self) -> Colours:
        """Return the meaning of the decoded samples."""
        if self.bilevel:
            return Colours("bilevel")
        colours, own = _SPACES.get(self.photometric, (None, 0))
        if colours is None or self.channels < own or (colours.space == "palette" and self.bits > 8):
            what = f"a TIFF in colour space {self.photometric} with {self._depth}"
            raise unsupported(what, CONVERT)
        if colours.space == "palette":
            colours = palette_colours(self._palette())
        elif self.bits < 8 and self.channels == 1:
            return grey_ramp(self.bits, inverted=colours.inverted)
        colours = replace(colours, maximum=(1 << self.bits) - 1 if self.bits % 8 else None)
        extra = self.directory.numbers(Tag.EXTRA_CHANNELS)[: self.channels - own]
        for place, kind in enumerate(extra, self.channels - len(extra)):
            if kind in (_PREMULTIPLIED, _ALPHA):
                return replace(colours, alpha=place, premultiplied=kind == _PREMULTIPLIED)
        return colours

    def with_signs_swapped(self, samples: Samples) -> Samples:
        """Convert between CIELab's signed colours and unsigned ones, which can be blended. Either way."""
        if self.photometric != Photometric.CIE_LAB or self.channels < 3:
            return samples
        swapped = samples.copy()
        swapped[..., 1:3] ^= 1 << (self.bits - 1)
        return swapped

    def in_fill_order(self, data: bytes) -> bytes:
        """Convert between a codec's bit order and the file's, either way. JPEG has only its own."""
        return data.translate(_REVERSED_BITS) if self.directory.number(Tag.FILL_ORDER) == 2 else data

    def in_strips(self, rows: int) -> Directory:
        """Return the page's tags for a copy in strips of so many rows."""
        tags = self.directory.without(*_TILE_TAGS, _STRIP_ROW_COUNTS)
        return tags.with_numbers(Tag.STRIP_ROWS, [rows], IfdEntry.LONG)

    @property
    def _depth(self) -> str:
        return f"{self.channels} channels of {self.bits} bits"

    def _check_samples(self) -> None:
        if not set(self.directory.numbers(Tag.SAMPLE_FORMAT)) <= {_UNSIGNED, _UNTYPED}:
            raise unsupported("a TIFF of signed or floating-point samples", CONVERT)
        mixed = len(set(self.directory.numbers(Tag.BITS)[: self.channels])) > 1
        if mixed or not (0 < self.bits <= 16 and 0 < self.channels <= _MOST_CHANNELS):
            raise unsupported(f"a TIFF with {self._depth}", CONVERT)
        if self.directory.number(Tag.IMAGE_DEPTH) > 1:
            raise unsupported("a TIFF that holds a volume", "save its slices as pages")

    def _check_pieces(self) -> None:
        area, most = self.piece_width * self.piece_height, 4 * self.width * self.height + _SPARE_TILE_PIXELS
        if not area or not 0 < area * self.grid[0] * self.grid[1] <= most:
            raise ValueError(f"tiles of {self.piece_width} x {self.piece_height} pixels")

    def _palette(self) -> Samples:
        values = self.directory.sizes(Tag.PALETTE)
        if len(values) < 6 or len(values) % 3:
            raise ValueError("a palette page without its palette")
        levels = np.reshape(values, (3, -1)).T[:256]
        return np.asarray(levels >> 8 if levels.max() > 255 else levels)  # some writers store 8 bits
