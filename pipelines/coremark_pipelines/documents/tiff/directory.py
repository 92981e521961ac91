"""Read and write TIFF directories with their values as stored, so that unknown tags survive.

EXIF has the same structure, and is read and written here too.
"""

from __future__ import annotations

import io
import math
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import BinaryIO, ClassVar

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


# For each type of value: its struct code, and how many of those make one value.
_TYPES = {
    **{number: (code, 1) for number, code in zip((1, 2, 3, 4, 6, 7, 8, 9), "BBHIbBhi", strict=True)},
    **{number: (code, 1) for number, code in zip((11, 12, 13, 16, 17, 18), "fdIQqQ", strict=True)},
    5: ("I", 2),
    10: ("i", 2),
}
_VALUE_BYTES = {number: struct.calcsize("<" + code) * share for number, (code, share) in _TYPES.items()}
_POINTER_TYPES = (13, 18)
_INTEGER_TYPES = (1, 3, 4, 6, 7, 8, 9, 13, 16, 17, 18)
_CHILDREN = (Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY, Tag.GLOBAL_PARAMETERS)
_STRIP_TAGS, _TILE_TAGS = (Tag.STRIP_OFFSETS, Tag.STRIP_BYTES), (Tag.TILE_OFFSETS, Tag.TILE_BYTES)
PLACE_TAGS = (*_STRIP_TAGS, *_TILE_TAGS)
_DEEPEST_CHILD = 2  # a page, its EXIF, and that one's interoperability tags
_MOST_ENTRIES = 4096  # libtiff's own test for an offset that points at no directory


@dataclass(frozen=True)
class IfdEntry:
    """A tag's values, in the byte order of its directory."""

    BYTE: ClassVar[int] = 1
    SHORT: ClassVar[int] = 3
    LONG: ClassVar[int] = 4
    UNDEFINED: ClassVar[int] = 7
    LONG8: ClassVar[int] = 16

    type: int
    data: bytes
    child: Directory | None = None  # the directory that the value points at

    @property
    def is_empty(self) -> bool:
        """Whether it holds no value, or points at no tags. libtiff takes either for an error."""
        return all(entry.is_empty for entry in self.child.entries.values()) if self.child else not self.data

    @property
    def is_opaque(self) -> bool:
        """Whether the values are bytes of no stated meaning."""
        return self.type in (self.BYTE, self.UNDEFINED)


@dataclass(frozen=True)
class Directory:
    """The tags of one page, or of an EXIF block."""

    order: str  # "<" or ">", as struct names them
    entries: dict[int, IfdEntry]

    def numbers(self, tag: int) -> tuple[int, ...]:
        """Return a tag's values, and none if it is absent. A fraction gives two."""
        if (entry := self.entries.get(tag)) is None:
            return ()
        code = _TYPES[entry.type][0]
        return struct.unpack(
            f"{self.order}{len(entry.data) // struct.calcsize('<' + code)}{code}", entry.data
        )

    def number(self, tag: int, default: int = 0) -> int:
        """Return a tag's first value, if it is a finite number."""
        first = next(iter(self.numbers(tag)), default)
        return int(first) if math.isfinite(first) else default

    def sizes(self, tag: int) -> tuple[int, ...]:
        """Return a tag's values, which are sizes or offsets. Raises ValueError if they cannot be."""
        values = self.numbers(tag)
        if values and (self.entries[tag].type not in _INTEGER_TYPES or min(values) < 0):
            raise ValueError(f"tag {tag} gives a negative or fractional size")
        return values

    def size(self, tag: int, default: int = 0) -> int:
        """Return the first of `sizes`."""
        return next(iter(self.sizes(tag)), default)

    def fraction(self, tag: int) -> float:
        """Return a tag's first value, which may be a fraction, or 0 if it has none."""
        top, bottom, *_ = *self.numbers(tag), 0, 0
        if tag in self.entries and _TYPES[self.entries[tag].type][1] == 2:
            return top / bottom if bottom else 0.0
        return float(top)

    def with_numbers(self, tag: int, values: Sequence[int], kind: int = IfdEntry.SHORT) -> Directory:
        """Return the directory with one tag set."""
        data = struct.pack(f"{self.order}{len(values)}{_TYPES[kind][0]}", *values)
        return Directory(self.order, self.entries | {tag: IfdEntry(kind, data)})

    def without(self, *tags: int) -> Directory:
        """Return the directory less some tags."""
        return Directory(self.order, {tag: entry for tag, entry in self.entries.items() if tag not in tags})


class _Fields:
    """The sizes of the fields of a classic TIFF, or of a BigTIFF."""

    def __init__(self, order: str, big: bool) -> None:
        self.count = struct.Struct(order + ("Q" if big else "H"))
        self.offset = struct.Struct(order + ("Q" if big else "I"))
        self.entry = struct.Struct(order + ("HHQ8s" if big else "HHI4s"))


class TiffReader:
    """An open TIFF, read only where asked. Anything that lies outside the file raises EOFError."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        head = self.read(0, 4)
        if head[:2] not in (b"II", b"MM"):
            raise ValueError("no byte order")
        self.order, self.big = "<" if head[:2] == b"II" else ">", b"+" in head[2:]
        self._fields = _Fields(self.order, self.big)
        self.first_offset = self._number(self._fields.offset, self._fields.offset.size)

    def read(self, offset: int, size: int) -> bytes:
        """Return exactly `size` bytes."""
        if not 0 <= offset <= offset + size <= self.size:
            raise EOFError
        self._file.seek(offset)
        return self._file.read(size)

    def chain(self) -> Iterator[int]:
        """Yield the offset of each directory in turn. A chain that loops ends there, as in viewers."""
        offset, seen, fields = self.first_offset, {0}, self._fields
        while offset not in seen:
            seen.add(offset)
            yield offset
            end = offset + fields.count.size + self._number(fields.count, offset) * fields.entry.size
            offset = self._number(fields.offset, end) if end != self.size else 0

    def directory(
        self, offset: int, *, only: Sequence[int] = (), lenient: bool = False, depth: int = 0
    ) -> Directory:
        """Read a directory, or `only` some tags. If `lenient`, a value past the end is left out."""
        fields, entries, budget = self._fields, {}, self.size
        count = self._number(fields.count, offset)
        if count > _MOST_ENTRIES:
            raise ValueError(f"a directory of {count} tags")
        table = self.read(offset + fields.count.size, count * fields.entry.size)
        for tag, kind, values, field in fields.entry.iter_unpack(table):
            if kind not in _TYPES or not values or (only and tag not in only) or tag in entries:
                continue
            size, (place,) = values * _VALUE_BYTES[kind], fields.offset.unpack(field)
            try:
                if size > budget:  # values that overlap could otherwise fill the memory
                    raise EOFError
                data = field[:size] if size <= len(field) else self.read(place, size)
            except EOFError:
                if lenient or tag not in PIXEL_TAGS:
                    continue  # a description or a maker's own tag may be broken without harm to the page
                raise
            budget -= size
            if tag in _CHILDREN:
                pointer = Directory(self.order, {tag: IfdEntry(kind, data)}).number(tag)
                if depth < _DEEPEST_CHILD and (child := self._child(pointer, depth + 1)):
                    entries[tag] = IfdEntry(IfdEntry.LONG, b"", child)
            elif kind not in _POINTER_TYPES or tag == Tag.SUB_IFDS:  # `clean_directory` drops that one
                entries[tag] = IfdEntry(kind, data)
        return Directory(self.order, entries)

    def _child(self, offset: int, depth: int) -> Directory | None:
        """Editors often leave a stale pointer behind, which does not make the page unreadable."""
        try:
            return self.directory(offset, lenient=True, depth=depth) if offset > 0 else None
        except (EOFError, ValueError):
            return None

    def _number(self, field: struct.Struct, offset: int) -> int:
        return int(field.unpack(self.read(offset, field.size))[0])


def write_tiff(pages: Iterable[tuple[Directory, Sequence[bytes]]], *, big: bool = False) -> bytes:
    """Return a file of directories of one byte order, each with its strips or tiles."""
    file, link = io.BytesIO(), 8 if big else 4
    for directory, pieces in pages:
        order, fields = directory.order, _Fields(directory.order, big)
        if not file.tell():
            version = struct.pack(order + "HHHQ", 43, 8, 0, 0) if big else struct.pack(order + "HI", 42, 0)
            file.write((b"II" if order == "<" else b"MM") + version)
        if pieces:
            tiled = Tag.TILE_WIDTH in directory.entries
            offsets_tag, sizes_tag = _TILE_TAGS if tiled else _STRIP_TAGS
            directory = directory.without(*PLACE_TAGS)
            kind = IfdEntry.LONG8 if big else IfdEntry.LONG
            directory = directory.with_numbers(offsets_tag, [_append(file, piece) for piece in pieces], kind)
            directory = directory.with_numbers(sizes_tag, [len(piece) for piece in pieces], kind)
        offset = _append_directory(file, directory, fields)
        end = file.tell()
        file.seek(link)
        file.write(fields.offset.pack(offset))
        file.seek(end)
        link = end - fields.offset.size
    return file.getvalue()


def stated_places(directory: Directory) -> list[tuple[int, int]]:
    """Return the offset and the size of each strip or tile, as the tags have them. A missing size is 0."""
    offsets, sizes = (
        directory.sizes(tile) or directory.sizes(strip)
        for tile, strip in zip(_TILE_TAGS, _STRIP_TAGS, strict=True)
    )
    return list(zip(offsets, sizes + (0,) * len(offsets), strict=False))


def _append(file: BinaryIO, data: bytes) -> int:
    file.write(bytes(file.tell() % 2))  # offsets are even
    offset = file.tell()
    file.write(data)
    return offset


def _append_directory(file: BinaryIO, directory: Directory, fields: _Fields) -> int:
    entries = [(tag, entry) for tag, entry in sorted(directory.entries.items()) if not entry.is_empty]
    table = [fields.count.pack(len(entries))]
    for tag, entry in entries:
        kind, data = entry.type, entry.data
        if entry.child:
            data = fields.offset.pack(_append_directory(file, entry.child, fields))
            kind = IfdEntry.LONG8 if len(data) == 8 else IfdEntry.LONG
        field = data if len(data) <= fields.offset.size else fields.offset.pack(_append(file, data))
        table.append(fields.entry.pack(tag, kind, len(data) // _VALUE_BYTES[kind], field))
    return _append(file, b"".join([*table, fields.offset.pack(0)]))
