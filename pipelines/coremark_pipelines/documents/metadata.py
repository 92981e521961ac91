"""Keep a file's metadata, less every embedded picture: a preview is an unmarked copy of the page."""

from __future__ import annotations

import io
import re
import struct

from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.tiff.directory import (
    FIRST_PRIVATE_TAG,
    PIXEL_TAGS,
    Directory,
    IfdEntry,
    Tag,
    TiffReader,
    write_tiff,
)

EXIF_PREFIX = b"Exif\0\0"
_XMP, _PHOTOSHOP = 700, 34377
_PICTURE_TAGS = frozenset(
    {
        Tag.SUB_IFDS,
        513,  # an embedded JPEG and its length
        514,
        20507,  # the thumbnail of Windows GDI+
        37500,  # a camera maker's notes, which hold previews
        37680,  # the thumbnail of Microsoft Office Document Imaging
        37724,  # Photoshop's layers
        50740,  # private data of a raw converter
        52545,  # content credentials, which hold thumbnails and are void after any edit
    }
)
_PICTURE = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]|\x89PNG\r\n")
_PHOTOSHOP_THUMBNAILS = (1033, 1036)
_PHOTOSHOP_COPIES = (1058, 1059, 1060)  # second copies of EXIF and XMP, with their own thumbnails
_XMP_THUMBNAILS = re.compile(rb"<(\w+:Thumbnails)\b(?:[^>]*[^/>])?>.*?</\1>", re.DOTALL)
# XMP holds any other picture as Base64. Nothing that describes a page has a word this long.
_XMP_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/=]{40,}+(?:\s|&#x?[0-9A-Fa-f]+;)*+)++")
_LONGEST_WORD = 400
_INCH, _CENTIMETRE = 2, 3  # units of resolution


def tagged_geometry(tags: Directory) -> Geometry:
    """Return the orientation and the resolution of a TIFF page, or of EXIF."""
    unit = tags.number(Tag.RESOLUTION_UNIT, _INCH)
    scale = 2.54 if unit == _CENTIMETRE else 1
    density = tags.fraction(Tag.X_RESOLUTION) * scale, tags.fraction(Tag.Y_RESOLUTION) * scale
    return Geometry(tags.number(Tag.ORIENTATION), density, unit in (_INCH, _CENTIMETRE))


def exif_geometry(exif: bytes) -> Geometry:
    """Return what EXIF says of a page. Unreadable EXIF counts as none."""
    return tagged_geometry(_read_exif(exif))


def clean_directory(directory: Directory) -> Directory:
    """Return the tags of a TIFF page, or of EXIF, without those that hold pictures."""
    entries = {}
    for tag, entry in directory.entries.items():
        if entry.child:
            entries[tag] = IfdEntry(entry.type, entry.data, clean_directory(entry.child))
        elif tag == _XMP:
            entries[tag] = IfdEntry(IfdEntry.BYTE, clean_xmp(entry.data))
        elif tag == _PHOTOSHOP:
            entries[tag] = IfdEntry(IfdEntry.BYTE, clean_photoshop(entry.data))
        elif not _is_picture_tag(tag, entry):
            entries[tag] = entry
    return Directory(directory.order, entries)


def holds_picture(data: bytes) -> bool:
    """Whether a JPEG or a PNG begins anywhere in the data."""
    return bool(_PICTURE.search(data))


def _is_picture_tag(tag: int, entry: IfdEntry) -> bool:
    if tag in PIXEL_TAGS:  # JPEGTables begins like a picture
        return tag in _PICTURE_TAGS
    # IPTC, which has a field for a preview, is usually typed as numbers.
    return tag in _PICTURE_TAGS or (
        (entry.is_opaque or tag >= FIRST_PRIVATE_TAG) and holds_picture(entry.data)
    )


def clean_exif(exif: bytes) -> bytes:
    """Return EXIF without its prefix, thumbnail and maker's notes. Unreadable EXIF gives no bytes."""
    tags = clean_directory(_read_exif(exif))
    return write_tiff([(tags, [])]) if not all(entry.is_empty for entry in tags.entries.values()) else b""


def _read_exif(exif: bytes) -> Directory:
    try:
        reader = TiffReader(io.BytesIO(exif.removeprefix(EXIF_PREFIX)))
        return reader.directory(reader.first_offset, lenient=True)
    except (EOFError, ValueError, struct.error):
        return Directory("<", {})


def clean_xmp(xmp: bytes) -> bytes:
    """Return an XMP packet without thumbnails and other embedded files."""
    xmp = _XMP_THUMBNAILS.sub(b"", xmp)
    return _XMP_BASE64.sub(lambda word: word[0] if len(word[0]) < _LONGEST_WORD else b"", xmp)


def clean_photoshop(resources: bytes) -> bytes:
    """Return Photoshop's image resources (captions, paths, resolution) without its thumbnails."""
    kept, start = [], 0
    while resources.startswith(b"8BIM", start) and start + 12 <= len(resources):
        number, name_length = struct.unpack_from(">HB", resources, start + 4)
        body = start + 6 + (name_length + 2) // 2 * 2 + 4  # names and bodies are padded to even sizes
        size = int.from_bytes(resources[body - 4 : body], "big")
        end = body + size + size % 2
        is_picture = number in _PHOTOSHOP_THUMBNAILS + _PHOTOSHOP_COPIES or holds_picture(resources[body:end])
        if not is_picture and body + size <= len(resources):
            kept.append(resources[start:end])
        start = end
    return b"".join(kept)
