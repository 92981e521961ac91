"""The stored form of the index: segments, each the features of some pages in the order of their codes.

A segment is a file of page ids, and parts that each hold one range of codes. A part begins with a directory
that says where each bucket starts. A bucket holds the entries whose codes begin with the same bits, and a
larger segment uses more bits. So a bucket has a few dozen entries however many pages there are, and a
look-up reads two small ranges. Segments are merged part by part, without describing anything again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from coremark_core.arrays import Ints
from coremark_core.matching.features import FEATURE, read_features
from coremark_core.matching.serialization import HEAD_BYTES, seal, unseal
from coremark_core.matching.versions import INDEX_VERSION, Segment

ENTRY = np.dtype([*FEATURE.descr, ("page", "<u4")])  # `page` is a row of the segment's page ids
ID_BYTES = 16
_PART, _PAGES = b"CMINDEX\0", b"CMPAGES\0"

Read = Callable[[str, int | None, int | None], bytes]  # a file's name, and the start and end of a range
Inputs = Sequence[
    tuple[Segment, Sequence[int]]
]  # segments to merge, each with the rows of pages to leave out


def build_segment(name: str, pages: Sequence[tuple[str, bytes]]) -> tuple[Segment, dict[str, bytes]]:
    """Index pages, each given by its id and its features. Return the segment, and its files by name."""
    features = [read_features(blob) for _, blob in pages]
    entries = np.empty(sum(map(len, features)), ENTRY)
    entries[list(FEATURE.names or ())] = np.concatenate([np.zeros(0, FEATURE), *features])
    entries["page"] = np.repeat(np.arange(len(pages)), [len(each) for each in features])
    segment = Segment.sized(name, len(pages), len(entries))
    files = {segment.pages_file: pack_page_ids(bytes.fromhex("".join(each for each, _ in pages)))}
    parts = first_bits(entries["code"], segment.part_bits)
    for part in range(segment.parts):
        files[segment.part_file(part)] = pack_part(segment, part, entries.compress(parts == part))
    return segment, files


def first_bits(codes: Ints, bits: int) -> Ints:
    """Return the number that the first bits of each code spell."""
    return (codes >> np.uint64(1) >> np.uint64(63 - bits)).astype(np.int64)


def pack_part(segment: Segment, part: int, entries: Ints) -> bytes:
    """Return the file of one part, given its entries in any order. Equal codes keep that order."""
    codes = np.ascontiguousarray(entries["code"])
    buckets = first_bits(codes, segment.bucket_bits) - part * segment.part_buckets
    directory = np.r_[0, np.cumsum(np.bincount(buckets, minlength=segment.part_buckets))].astype("<u4")
    ordered = entries.take(np.argsort(codes, kind="stable"))
    return seal(_PART, INDEX_VERSION, b"".join([directory.data, ordered.view(np.uint8).data]))


def entries_offset(segment: Segment) -> int:
    """Return where the entries begin in each of a segment's parts, in bytes."""
    return HEAD_BYTES + 4 * (segment.part_buckets + 1)


def pack_page_ids(ids: bytes) -> bytes:
    """Return the file of page ids, given `ID_BYTES` for each."""
    return seal(_PAGES, INDEX_VERSION, ids)


def read_page_ids(blob: bytes) -> Ints:
    """Check the whole file of page ids, and return a row of bytes for each page."""
    return np.frombuffer(unseal(blob, _PAGES, INDEX_VERSION), f"V{ID_BYTES}")


def check_segment_file(blob: bytes) -> None:
    """Raise FormatError unless this is a whole and undamaged file of a segment."""
    unseal(blob, _PAGES if blob.startswith(_PAGES) else _PART, INDEX_VERSION)


def merged_page_ids(inputs: Inputs, read: Read) -> bytes:
    """Return the file of page ids for the segment that merges these."""
    kept = [np.delete(read_page_ids(read(each.pages_file, None, None)), list(rows)) for each, rows in inputs]
    return pack_page_ids(np.concatenate(kept).tobytes())


def merged_part(inputs: Inputs, read: Read, merged: Segment, part: int) -> tuple[bytes, int]:
    """Return the file of one part of the segment that merges these, and its number of entries."""
    pieces, first_page = [], 0
    for segment, rows in inputs:
        for found in _entries_of(segment, read, part, merged.part_bits):
            wanted = (first_bits(found["code"], merged.part_bits) == part) & ~np.isin(found["page"], rows)
            pieces.append(found.compress(wanted))
            pieces[-1]["page"] = (
                first_page + pieces[-1]["page"].astype(int) - np.searchsorted(rows, pieces[-1]["page"])
            )
        first_page += segment.pages - len(rows)
    entries = np.concatenate(pieces)
    del pieces
    return pack_part(merged, part, entries), len(entries)


def _entries_of(segment: Segment, read: Read, prefix: int, bits: int) -> Iterator[Ints]:
    """Yield the entries of the buckets that hold the codes whose first bits spell `prefix`."""
    first = (prefix << segment.bucket_bits) >> bits
    last = ((prefix + 1 << segment.bucket_bits) - 1) >> bits
    for part in range(first // segment.part_buckets, last // segment.part_buckets + 1):
        name, below = segment.part_file(part), part * segment.part_buckets
        low, high = max(first - below, 0), min(last + 1 - below, segment.part_buckets)
        directory = np.frombuffer(read(name, HEAD_BYTES + 4 * low, HEAD_BYTES + 4 * high + 4), "<u4")
        start, end = (entries_offset(segment) + int(each) * ENTRY.itemsize for each in directory[[0, -1]])
        yield np.frombuffer(read(name, start, end) if end > start else b"", ENTRY)
