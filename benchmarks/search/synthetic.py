"""Fill a segment of any size with entries that are distributed as those of a sample of real pages are.

Real codes cluster, because wording recurs. The share of the sample's windows that recur on another of its
pages estimates how often a new page repeats one (Good and Turing). That share of the synthetic entries are
copies of the sample's, with a little noise. The others follow a chain: each byte of a code is drawn as it
follows the byte before it in the sample. Places are random, so synthetic pages share windows with a suspect,
but not whole passages.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coremark_core.matching.features import FEATURE, read_features
from coremark_core.matching.segments import ENTRY, ID_BYTES, first_bits, pack_page_ids, pack_part
from coremark_core.matching.versions import Segment

SAME_BITS = 32  # two windows whose codes begin with so many equal bits show the same words
LEADING_BITS = 16  # of a code, which are drawn together; they hold its part
DRAWS = 4096  # the resolution of the chain's tables


class CodeModel:
    """The distribution of the features of some pages."""

    def __init__(self, sample: Sequence[bytes]) -> None:
        pages = [read_features(blob) for blob in sample]
        self.features = np.concatenate(pages)
        self.per_page = len(self.features) / len(pages)
        once_a_page = np.concatenate([np.unique(first_bits(each["code"], SAME_BITS)) for each in pages])
        words, counts = np.unique(once_a_page, return_counts=True)
        recurs = np.isin(first_bits(self.features["code"], SAME_BITS), words[counts > 1])
        self.recurring, self.recurring_share = self.features[recurs], float(recurs.mean())
        codes = self.features["code"][~recurs]
        self._leading = np.bincount(first_bits(codes, LEADING_BITS), minlength=1 << LEADING_BITS) + 0.1
        digits = codes.astype(">u8").view(np.uint8).reshape(-1, 8).astype(int)
        self._tables = [_draw_table(digits[:, place - 1], digits[:, place]) for place in range(2, 8)]

    def draw(self, total: int, part: int, part_bits: int, rng: np.random.Generator) -> np.ndarray:
        """Return those of `total` entries that fall into one part, with no page as yet."""
        known = self.recurring[first_bits(self.recurring["code"], part_bits) == part]
        copies = known.take(
            rng.integers(max(len(known), 1), size=round(total * len(known) / len(self.features)))
        )
        noise = np.bitwise_and.reduce(
            rng.integers(1 << 64 - SAME_BITS, size=(4, len(copies)), dtype=np.uint64)
        )
        width = 1 << LEADING_BITS - part_bits
        chances = self._leading[part * width : (part + 1) * width] / self._leading.sum()
        counts = np.rint(chances * total * (1 - self.recurring_share)).astype(int)
        codes = np.repeat(np.arange(part * width, (part + 1) * width), counts)
        for table in self._tables:
            codes = codes << 8 | table[codes & 255, rng.integers(DRAWS, size=len(codes), dtype=np.uint16)]
        entries = as_entries(
            self.features.take(rng.integers(len(self.features), size=len(codes) + len(copies)))
        )
        entries["code"] = np.r_[codes.view(np.uint64), copies["code"] ^ noise]
        return entries


def as_entries(features: np.ndarray, page: int = 0) -> np.ndarray:
    entries = np.empty(len(features), ENTRY)
    entries[list(FEATURE.names)], entries["page"] = features, page
    return entries


def write_segment(folder: Path, pages: int, real: Sequence[tuple[str, bytes]], model: CodeModel) -> Segment:
    """Write a segment of so many pages: the real ones, and synthetic ones."""
    ours = np.concatenate([as_entries(read_features(blob), row) for row, (_, blob) in enumerate(real)])
    total = round((pages - len(real)) * model.per_page)
    segment, rng = Segment.sized(f"pages-{pages}", pages, total + len(ours)), np.random.default_rng(pages)
    if (folder / segment.pages_file).exists():
        return segment
    for part in range(segment.parts):
        entries = model.draw(total, part, segment.part_bits, rng)
        entries["page"] = rng.integers(len(real), pages, len(entries))
        entries = np.concatenate([ours[first_bits(ours["code"], segment.part_bits) == part], entries])
        (folder / segment.part_file(part)).write_bytes(pack_part(segment, part, entries))
    ids = bytes.fromhex("".join(page_id for page_id, _ in real)) + rng.bytes(ID_BYTES * (pages - len(real)))
    (folder / segment.pages_file).write_bytes(pack_page_ids(ids))
    return segment


def _draw_table(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, for each byte, `DRAWS` bytes in the proportions in which they follow it."""
    shares = (
        np.bincount(before * 256 + after, minlength=256 * 256).reshape(256, 256).cumsum(1)
        + np.arange(1, 257) / 10
    )
    draws = (np.arange(DRAWS) + 0.5) / DRAWS
    return np.array([np.searchsorted(row, draws * row[-1]) for row in shares], np.uint8)
