"""Black and white pages, packed to one bit a pixel.

An A4 page at 600 dpi takes 35 MB in bytes and 4 MB in bits, so only the second fits the processor's cache.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, kernel

_ONE = np.uint64(1)
# For each value of a byte, its eight bits as eight bytes of 0 or 1.
_SPREAD = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.uint64)
LARGEST_BOX = 255  # pixels on a side, up to which `Bitmap.box_means` can count


@dataclass(frozen=True)
class Bitmap:
    """A page in which a set bit is ink. Pixel x of a row is bit `x % 64` of its word `x // 64`.

    Each row ends with at least one bit of paper, so that every run of ink has an end.
    """

    words: Ints  # (height, words) uint64
    width: int

    @classmethod
    def blank(cls, width: int, height: int) -> Bitmap:
        """Return a page without ink."""
        return cls(np.zeros((height, width // 64 + 1), "<u8"), width)

    @classmethod
    def of(cls, page: Grey | Bitmap) -> Bitmap:
        """Pack a page on which 0 is ink and any other value is paper. A bitmap is returned as it is."""
        if isinstance(page, Bitmap):
            return page
        height, width = page.shape
        bitmap, used = cls.blank(width, height), -(-width // 8)
        packed = bitmap.words.view(np.uint8)
        np.invert(np.packbits(page, axis=1, bitorder="little"), out=packed[:, :used])
        if width % 8:
            packed[:, used - 1] &= (1 << width % 8) - 1
        return bitmap

    @property
    def shape(self) -> tuple[int, int]:
        """The height and the width in pixels."""
        return len(self.words), self.width

    def grey(self) -> Grey:
        """Return the page with a byte for each pixel: 0 for ink and 255 for paper."""
        pixels = np.unpackbits(self.words.view(np.uint8), axis=1, count=self.width, bitorder="little")
        return np.asarray(np.subtract(pixels, 1, out=pixels))  # 0 wraps round to 255

    def sampled(self, step: int) -> Grey:
        """Return `grey()[::step, ::step]`."""
        x = np.arange(0, self.width, step)
        bits = self.words[::step].view(np.uint8).take(x >> 3, axis=1) >> (x & 7).astype(np.uint8)
        return np.asarray((bits & np.uint8(1)) - np.uint8(1))

    def box_means(self, across: int, down: int) -> Grey:
        """Return the mean grey level of each whole box of this size, which is at most `LARGEST_BOX`."""
        area = across * down
        paper = (255 * np.arange(area, -1, -1)).astype(np.float32)
        levels = (paper * np.float32(1 / area) + np.float32(0.5)).astype(np.uint8)
        means = np.empty((len(self.words) // down, self.width // across), np.uint8)
        counts = np.zeros(8 * self.words.shape[1], np.uint64)
        _box_means(self.words, across, down, levels, counts, counts.view(np.uint8), means)
        return means

    def with_pixels_from(self, y: Ints, x: Ints, from_y: Floats, from_x: Floats) -> Bitmap:
        """Return a copy in which each pixel (`y`, `x`) has this page's colour at (`from_y`, `from_x`)."""
        words = self.words.copy()
        _copy_pixels(self.words, words, self.width, y, x, from_y, from_x)
        return Bitmap(words, self.width)


def as_grey(page: Grey | Bitmap) -> Grey:
    """Return a page with a byte for each pixel."""
    return page.grey() if isinstance(page, Bitmap) else page


@kernel
def count_bits(bits: np.uint64) -> np.uint64:
    """Count the bits that are set. The compiler knows this idiom, and uses one instruction for it."""
    bits -= bits >> np.uint64(1) & np.uint64(0x5555555555555555)
    bits = (bits & np.uint64(0x3333333333333333)) + (bits >> np.uint64(2) & np.uint64(0x3333333333333333))
    bits = bits + (bits >> np.uint64(4)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return bits * np.uint64(0x0101010101010101) >> np.uint64(56)


@kernel
def lowest_bit(word: np.uint64) -> int:
    """Return the place of the lowest bit that is set."""
    return int(np.int64(count_bits(~word & (word - _ONE))))


@kernel
def _box_means(
    words: Ints, across: int, down: int, levels: Grey, counts: Ints, columns: Ints, means: Grey
) -> None:
    """`counts` and `columns` are the same memory, so one addition counts the ink of eight columns."""
    sums = np.empty(len(columns) - across + 1, np.uint16)
    for y in range(len(means)):
        counts[:], inked = 0, False
        for row in range(y * down, (y + 1) * down):
            for index in range(words.shape[1]):
                word = words[row, index]
                if word:
                    inked = True
                    for byte in range(8):
                        value = word >> np.uint64(8 * byte) & np.uint64(255)
                        counts[np.uint64(8 * index + byte)] += _SPREAD[value]
        out = means[y]
        if not inked:
            out[:] = levels[0]
            continue
        sums[:] = 0
        for offset in range(across):
            shifted = columns[offset:]
            for x in range(len(sums)):
                sums[x] += shifted[x]
        for x in range(len(out)):
            out[x] = levels[sums[np.uint64(x * across)]]


@kernel
def _copy_pixels(
    source: Ints, target: Ints, width: int, y: Ints, x: Ints, from_y: Floats, from_x: Floats
) -> None:
    for move in range(len(y)):
        row, column = np.uint64(y[move]), np.uint64(x[move])
        from_row, from_column = np.uint64(int(from_y[move])), np.uint64(int(from_x[move]))
        if max(row, from_row) >= np.uint64(len(source)) or max(column, from_column) >= np.uint64(width):
            raise IndexError("a move lies outside the page")
        ink = source[from_row, from_column >> np.uint64(6)] >> (from_column & np.uint64(63)) & _ONE
        word, bit = column >> np.uint64(6), column & np.uint64(63)
        target[row, word] = target[row, word] & ~(_ONE << bit) | ink << bit
