"""The numbers of TIFF 6.0 that the reader and the writer use."""

from __future__ import annotations

from enum import IntEnum

FIRST_PRIVATE_TAG = 32768  # from here on, tags are registered by makers and are not TIFF's own


class Tag(IntEnum):
    """A field of a directory."""

    SUBFILE_TYPE = 254
    OLD_SUBFILE_TYPE = 255
    WIDTH = 256
    HEIGHT = 257
    BITS = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    FILL_ORDER = 266
    STRIP_OFFSETS = 273
    ORIENTATION = 274
    CHANNELS = 277
    STRIP_ROWS = 278
    STRIP_BYTES = 279
    X_RESOLUTION = 282
    Y_RESOLUTION = 283
    PLANAR = 284
    GROUP3_OPTIONS = 292
    RESOLUTION_UNIT = 296
    SOFTWARE = 305
    PREDICTOR = 317
    PALETTE = 320
    TILE_WIDTH = 322
    TILE_HEIGHT = 323
    TILE_OFFSETS = 324
    TILE_BYTES = 325
    SUB_IFDS = 330
    EXTRA_CHANNELS = 338
    SAMPLE_FORMAT = 339
    JPEG_TABLES = 347
    GLOBAL_PARAMETERS = 400
    OLD_JPEG_OFFSET = 513
    OLD_JPEG_BYTES = 514
    SUBSAMPLING = 530
    IMAGE_DEPTH = 32997
    EXIF = 34665
    ICC_PROFILE = 34675
    GPS = 34853
    INTEROPERABILITY = 40965


# What a page needs in order to be shown rightly.
PIXEL_TAGS = frozenset(Tag) - {Tag.SOFTWARE, Tag.GLOBAL_PARAMETERS, Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY}


class Compression(IntEnum):
    """How strips and tiles are coded."""

    NONE = 1
    FAX_RUNS = 2
    GROUP3 = 3
    GROUP4 = 4
    LZW = 5
    OLD_JPEG = 6
    JPEG = 7
    DEFLATE = 8
    PACKBITS = 32773
    OLD_DEFLATE = 32946
    LZMA = 34925
    ZSTD = 50000


class Photometric(IntEnum):
    """What the samples mean."""

    MIN_IS_WHITE = 0
    MIN_IS_BLACK = 1
    RGB = 2
    PALETTE = 3
    MASK = 4
    CMYK = 5
    YCBCR = 6
    CIE_LAB = 8
    ICC_LAB = 9
    ITU_LAB = 10
