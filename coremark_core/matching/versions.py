"""What a job must know of the index before it has any use for numba or OpenCV."""

from __future__ import annotations

from dataclasses import dataclass

INDEX_VERSION = 2
VIEW_PREFIX = "0" * 12  # of the id of a hidden view of a source, which is catalogued but never issued
BUCKET_ENTRIES = (
    64  # the most in a bucket, on average: about a kilobyte, which costs no more to read than less
)
PART_ENTRIES = 4_000_000  # the most in a part, on average: 80 MB, and a merge holds about four times that


def is_view(page_id: str) -> bool:
    """Tell whether a catalogued page is a hidden view of a source. No suspect is traced to one."""
    return page_id.startswith(VIEW_PREFIX)


@dataclass(frozen=True)
class Segment:
    """A part of the index that holds some of the pages. Its files never change."""

    name: str
    pages: int
    entries: int
    bucket_bits: int  # the first bits of a code, which choose its bucket
    part_bits: int  # the first of those, which choose its part

    @classmethod
    def sized(cls, name: str, pages: int, entries: int) -> Segment:
        """Return a segment with the buckets and parts that suit this many entries."""
        bucket_bits, part_bits = ((entries // each).bit_length() for each in (BUCKET_ENTRIES, PART_ENTRIES))
        return cls(name, pages, entries, bucket_bits, part_bits)

    @property
    def parts(self) -> int:
        return 1 << self.part_bits

    @property
    def part_buckets(self) -> int:
        return 1 << self.bucket_bits - self.part_bits

    @property
    def pages_file(self) -> str:
        return f"{self.name}.pages.bin"

    def part_file(self, part: int) -> str:
        return f"{self.name}.{part:04x}.bin"

    @property
    def files(self) -> list[str]:
        return [self.pages_file, *map(self.part_file, range(self.parts))]
