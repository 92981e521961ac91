"""Change some pixels of a JPEG stream, and keep the coefficients of all other blocks.

The transform is linear, so a change of pixels is a change of coefficients, and nothing has to be decoded to
pixels again. The blocks are found once. A copy then codes only those that change, and takes the bits of the
others as they are. libjpeg can copy coefficients too, but codes every block anew, which takes as long as
encoding the page.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask, kernel
from coremark_pipelines.documents.codecs import jpeg_entropy as entropy
from coremark_pipelines.documents.codecs.jpeg_segments import (
    DHT,
    DQT,
    END,
    FRAME_MARKERS,
    RESTART,
    SOS,
    START,
    Scan,
    Structure,
    header_segments,
    segment,
)
from coremark_pipelines.documents.colours import Samples

_NO_TABLE = bytes(16)
_SEQUENTIAL, _DC_ONLY, _AC_ONLY = (0, 63, 0, 0), (0, 0, 0, 0), (1, 63, 0, 0)  # as `Scan.band`
_MOST_BLOCKS_IN_UNIT = 10
_MOST_BYTES, _MOST_BLOCKS = 200_000_000, 1 << 25  # so that 32 bits can number each bit and each sample
_MOST_GROWTH = 1.15  # of coded data that had to be written anew, before the mark adds some more
_SLACK_BYTES = 1000  # on a tiny file, the tables outweigh the pixels
_FRACTION_BITS = 4  # of a change; the largest that pixels can make then just fits in 16 bits
_LEAST_CHANGE = 0.2  # quantisation steps; a smaller one is lost in rounding, and is not kept

# For each component, a row for each group of pixels in each block: the group, the block, and what it adds to
# the quantised coefficients.
Changes = list[tuple[Ints, Ints, Ints]]


@dataclass(frozen=True)
class _Coded:
    """A scan's data, as the kernels take it."""

    components: tuple[int, ...]  # their places in the frame
    band: tuple[int, int, int, int]
    huffman: tuple[bytes, ...]  # a DC and an AC table for each component of the frame
    order: Ints  # its blocks, by their numbers in the frame
    unit: Ints
    words: Ints
    limits: Ints
    interval: int

    @property
    def holds(self) -> tuple[bool, bool]:
        """Whether it has DC coefficients, and whether it has AC coefficients."""
        return self.band[0] == 0, self.band[1] > 0

    def used_tables(self) -> Iterator[int]:
        """Yield the places in `huffman` of the tables that it is coded with."""
        return (2 * each + is_ac for each in self.components for is_ac in (0, 1) if self.holds[is_ac])


class JpegBlocks:
    """The blocks of a normalised stream, from which any number of copies can be spliced.

    Raises ValueError for a stream that has to be encoded from its pixels instead, such as one with arithmetic
    coding, or with faults that each decoder mends in its own way.
    """

    def __init__(self, stream: bytes) -> None:
        structure = Structure.of(stream)
        self._frame = frame = structure.frame
        if frame.is_arithmetic or structure.redefines_quantisation:
            raise ValueError("a coding that is not spliced")
        self._sampling = np.array(frame.sampling if len(frame.sampling) > 1 else [(1, 1)], np.int64)
        self._finest = self._sampling.max(axis=0)
        self._units = -(-np.array([frame.width, frame.height]) // (8 * self._finest))
        self._firsts = np.array([0, *accumulate((self._sampling * self._units).prod(axis=1))])
        if len(stream) > _MOST_BYTES or self._firsts[-1] > _MOST_BLOCKS:
            raise ValueError("too large to be spliced")
        self._header, tables = _frame_segments(stream)
        self._bases = _bases(tables) * (self._sampling / self._finest).prod(axis=1)[:, None, None]
        self._bases = np.ascontiguousarray(self._bases, np.float32)
        self._places = self._sample_places()
        self._scans = [self._read(stream, scan) for scan in structure.scans]
        _check_progression(self._scans, len(frame.sampling))
        if frame.is_progressive or not all(map(_has_every_symbol, self._scans)):
            self._scans = self._recoded()
        self._found = [np.empty((len(scan.order), 3), np.int32) for scan in self._scans]
        self._tables = [_tables(scan.huffman) for scan in self._scans]
        for scan, found, (reading, _) in zip(self._scans, self._found, self._tables, strict=True):
            entropy.index_scan(scan.words, scan.limits, scan.interval, scan.unit, reading, *scan.holds, found)

    def changed(self, y: Ints, x: Ints, amounts: Samples, metadata: bytes) -> bytes:
        """Return the stream with `amounts`, (pixels, components), added to these pixels."""
        return self.spliced(
            [(self.transformed(y, x, amounts, np.array([len(y)])), np.ones(1, bool))], metadata
        )

    def transformed(self, y: Ints, x: Ints, amounts: Samples, ends: Ints) -> Changes:
        """Return what each group of pixels does to the coefficients. The groups end at `ends`."""
        return [
            _transformed(y, x, amounts[:, component], ends, basis, self._places[component], self._firsts[-1])
            for component, basis in enumerate(self._bases)
        ]

    def spliced(self, chosen: Iterable[tuple[Changes, Mask]], metadata: bytes) -> bytes:
        """Return the stream with the changes of the groups that each mask chooses."""
        pieces = [(*each, mask) for changes, mask in chosen for each in changes]
        rows, used = np.full(self._firsts[-1], -1, np.int32), 0
        changes = np.empty((sum(np.count_nonzero(mask[groups]) for groups, *_, mask in pieces), 64), np.int16)
        for piece in pieces:
            used = _add(*piece, rows, changes, used)
        changes = changes[:used]
        changes += 1 << (_FRACTION_BITS - 1)
        changes >>= _FRACTION_BITS
        parts = [START, metadata, self._header]
        for scan, found, tables in zip(self._scans, self._found, self._tables, strict=True):
            # Besides the blocks that change, any DC difference may be coded anew.
            out = np.empty(len(scan.words) + entropy.BLOCK_WORDS * len(changes) + len(found), np.uint32)
            bits = entropy.splice_scan(
                scan.words,
                found,
                scan.interval,
                scan.unit,
                *tables,
                *scan.holds,
                scan.order,
                rows,
                changes,
                out,
            )
            parts += [self._scan_header(scan), _stuffed(out, bits)]
        return b"".join([*parts, END])

    def _sample_places(self) -> Ints:
        """Return the `places` of `_transformed`."""
        pixels = np.arange(max(self._frame.width, self._frame.height))
        places = np.empty((len(self._sampling), 2, len(pixels)), np.int64)
        for component, (across, down) in enumerate(self._sampling):
            column, row = pixels * across // self._finest[0], pixels * down // self._finest[1]
            first = self._firsts[component] + row // 8 * across * self._units[0]
            places[component] = 64 * first + row % 8 * 8, 64 * (column // 8) + column % 8
        return places

    def _read(self, stream: bytes, scan: Scan) -> _Coded:
        components = tuple(map(self._frame.components.index, scan.components))
        first, final, _, shift = band = scan.band if self._frame.is_progressive else _SEQUENTIAL
        mixed = self._frame.is_progressive and final > 0 and (first == 0 or len(components) > 1)
        if mixed or not first <= final < 64 or shift > 13 or len(set(components)) < len(components):
            raise ValueError("a bad scan header")
        huffman = [_NO_TABLE] * 2 * len(self._sampling)
        for component, tables in zip(components, scan.huffman, strict=True):
            huffman[2 * component : 2 * component + 2] = (each or _NO_TABLE for each in tables)
        order, unit = self._layout(components)
        interval = scan.restart_interval * len(unit) or len(order)
        data = stream[scan.start : scan.end]
        parts, markers = [data], b""
        if scan.restart_interval:
            parts, markers = RESTART.split(data), bytes(each[1] % 8 for each in RESTART.findall(data))
        if len(parts) != -(-len(order) // interval) or markers != bytes(n % 8 for n in range(len(parts) - 1)):
            raise ValueError("restart markers out of order")
        parts = [_unstuffed(part.rstrip(b"\xff")) for part in parts]
        limits = 8 * np.cumsum(list(map(len, parts)))
        margin = bytes(4 * 2 * entropy.BLOCK_WORDS - limits[-1] // 8 % 4)  # a block is checked at its end
        words = np.frombuffer(b"".join([*parts, margin]), ">u4").astype(np.uint32)
        return _Coded(components, band, tuple(huffman), order, unit, words, limits, interval)

    def _layout(self, components: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Return the blocks of a scan in their order, and the component of each block of one unit."""
        columns, rows = self._units
        in_units = []
        for component in components:
            across, down = self._sampling[component]
            grid = np.arange(*self._firsts[component : component + 2], dtype=np.uint32).reshape(
                rows * down, -1
            )
            if len(components) == 1:  # it leaves out the blocks that only fill up a unit
                size = np.array([self._frame.width, self._frame.height]) * (across, down)
                width, height = -(-size // (8 * self._finest))
                return grid[:height, :width].ravel(), np.array(components)
            in_units.append(
                grid.reshape(rows, down, columns, across).swapaxes(1, 2).reshape(rows * columns, -1)
            )
        unit = np.repeat(components, [each.shape[1] for each in in_units])
        if len(unit) > _MOST_BLOCKS_IN_UNIT:
            raise ValueError("a unit of too many blocks")
        return np.hstack(in_units).ravel(), unit

    def _recoded(self) -> list[_Coded]:
        """Write the coefficients as scans in which each block stands alone, and can take any value."""
        blocks = np.zeros((self._firsts[-1], 64), np.int16)
        for scan in self._scans:
            reading = _tables(scan.huffman)[0]
            entropy.read_scan(
                scan.words, scan.limits, scan.interval, scan.unit, reading, scan.band, scan.order, blocks
            )
        if (
            blocks.max() > entropy.LARGEST
            or blocks.min() < -entropy.LARGEST - 1
            or blocks[:, 1:].min() < -entropy.LARGEST
        ):
            raise ValueError("a coefficient out of range")
        plan = [(scan.components, _SEQUENTIAL) for scan in self._scans]
        if self._frame.is_progressive:
            plan = [(scan.components, _DC_ONLY) for scan in self._scans if scan.band[:3] == _DC_ONLY[:3]]
            plan += [((component,), _AC_ONLY) for component in range(len(self._sampling))]
        recoded = [self._written(blocks, *each) for each in plan]
        before, after = (sum(scan.limits[-1] for scan in each) // 8 for each in (self._scans, recoded))
        if after > _MOST_GROWTH * before + _SLACK_BYTES:  # progressive coding skips blank paper in long runs
            raise ValueError("too large without runs of blocks")
        return recoded

    def _written(self, blocks: Ints, components: tuple[int, ...], band: tuple[int, int, int, int]) -> _Coded:
        order, unit = self._layout(components)
        holds, counts = (band[0] == 0, band[1] > 0), np.zeros((len(self._sampling), 2, 256), np.int64)
        entropy.count_symbols(blocks, order, unit, *holds, counts.reshape(-1, 256))
        # Baseline coding allows two tables of each kind, so the components after the first share theirs.
        huffman = [
            tuple(map(entropy.fitted_table, each, (entropy.DC_SYMBOLS, entropy.AC_SYMBOLS)))
            for each in (counts[0], counts[1:].sum(axis=0))
        ]
        tables = huffman[0] + huffman[1] * (len(self._sampling) - 1)
        out = np.empty(counts.sum() + 2 * entropy.BLOCK_WORDS, np.uint32)  # a symbol takes less than a word
        bits = entropy.write_scan(blocks, order, unit, _tables(tables)[1], *holds, out)
        words = np.pad(out[: bits // 32 + 1], (0, 2 * entropy.BLOCK_WORDS))
        return _Coded(components, band, tables, order, unit, words, np.array([bits]), len(order))

    def _scan_header(self, scan: _Coded) -> bytes:
        numbers: tuple[dict[bytes, int], dict[bytes, int]] = (
            {},
            {},
        )  # of the DC tables, and of the AC tables
        selectors = dict.fromkeys(scan.components, 0)
        for place in scan.used_tables():
            component, is_ac = divmod(place, 2)
            number = numbers[is_ac].setdefault(scan.huffman[place], len(numbers[is_ac]))
            selectors[component] |= number if is_ac else number << 4
        tables = (bytes([is_ac << 4 | n]) + table for is_ac in (0, 1) for table, n in numbers[is_ac].items())
        body = (byte for each in selectors.items() for byte in (self._frame.components[each[0]], each[1]))
        return segment(DHT, b"".join(tables)) + segment(SOS, bytes([len(selectors), *body, *scan.band[:3]]))


def _frame_segments(stream: bytes) -> tuple[bytes, Floats]:
    """Return the segments that describe the frame, and the quantisation table of each component."""
    kept = [each for each in header_segments(stream) if each[0] in (DQT, *FRAME_MARKERS)]
    tables, numbers = {}, b""
    for marker, body in kept:
        numbers = numbers if marker == DQT else body[8::3]
        while marker == DQT and body:
            wide, number = divmod(body[0], 16)
            tables[number] = np.frombuffer(body, ">u2" if wide else "u1", 64, 1)
            body = body[1 + tables[number].nbytes :]
    if not all(number in tables and tables[number].all() for number in numbers):
        raise ValueError("a bad quantisation table")
    return b"".join(segment(*each) for each in kept), np.array([tables[number] for number in numbers])


def _check_progression(scans: list[_Coded], components: int) -> None:
    """Raise ValueError unless the scans give each bit of each coefficient once, from the highest down."""
    lowest = np.full((components, 64), -1)  # of the bits given so far
    for scan in scans:
        first, final, before, now = scan.band
        part = list(scan.components), slice(first, final + 1)
        if (lowest[part] != (before or -1)).any() or before not in (0, now + 1):
            raise ValueError("scans out of order")
        lowest[part] = now
    if lowest.any():
        raise ValueError("the coding leaves out some detail")


def _bases(tables: Floats) -> Floats:
    """Return what one grey level more in each pixel of a block adds to its quantised coefficients."""
    cosines = np.cos(np.outer(np.arange(8) + 0.5, np.arange(8)) * np.pi / 8) / 2
    cosines[:, 0] /= np.sqrt(2)
    down, across = np.divmod(np.arange(64), 8)
    zigzag = np.lexsort((np.where((down + across) % 2, down, across), down + across))
    return np.asarray(np.kron(cosines, cosines)[:, zigzag] / tables[:, None, :])


def _tables(huffman: tuple[bytes, ...]) -> tuple[Ints, Ints]:
    reading, writing = zip(*map(entropy.code_tables, huffman), strict=True)
    return np.stack(reading), np.stack(writing)


def _has_every_symbol(scan: _Coded) -> bool:
    """Tables that were fitted to the source lack the symbols that it happens not to need."""
    wanted = (entropy.DC_SYMBOLS, entropy.AC_SYMBOLS)
    return all(sorted(scan.huffman[each][16:]) == sorted(wanted[each % 2]) for each in scan.used_tables())


def _unstuffed(data: bytes) -> bytes:
    """Return coded data without the zero that follows each byte of ones."""
    values = np.frombuffer(data, np.uint8)
    zeros = np.flatnonzero(values == 0xFF) + 1
    if values[zeros].any():
        raise ValueError("a marker inside coded data")
    return np.delete(values, zeros).tobytes()


def _stuffed(words: Ints, bits: int) -> bytes:
    """Return coded data as a file holds it: filled up with ones, and with a zero after each byte of ones."""
    words[bits // 32] |= (1 << (32 - bits % 32)) - 1
    data = words[: bits // 32 + 1].astype(">u4").view(np.uint8)[: -(-bits // 8)]
    return data.tobytes().replace(b"\xff", b"\xff\0")


@kernel
def _transformed(
    y: Ints, x: Ints, amounts: Ints, ends: Ints, basis: Floats, places: Ints, blocks: int
) -> tuple[Ints, Ints, Ints]:
    """Return one component's part of `Changes`.

    `places` gives the part that each row, and each column, has in a sample's number. That number is 64 times
    the block's, plus the sample's place in the block. The sums run in a fixed order, so that every machine
    makes the same copy.
    """
    samples, kept_amounts = np.empty(len(y) + 1, np.uint32), np.empty(len(y) + 1, np.int16)
    groups, touched, totals = (
        np.empty(len(y), np.int32),
        np.empty(len(y), np.int32),
        np.empty(len(y), np.int32),
    )
    rows, count, used = np.full(blocks, -1, np.int32), 0, 0
    for group in range(len(ends)):
        first, first_row = count, used
        for pixel in range(ends[group - 1] if group else 0, ends[group]):
            at = np.uint64(pixel)
            samples[np.uint64(count)] = places[0, np.uint64(y[at])] + places[1, np.uint64(x[at])]
            kept_amounts[np.uint64(count)] = amounts[at]
            count += amounts[at] != 0
        for index in range(first, count):
            at = np.uint64(index)
            block = samples[at] >> 6
            if rows[block] < first_row:
                groups[used], touched[used], totals[used], rows[block] = group, block, 0, used
                used += 1
            totals[np.uint64(rows[block])] += abs(kept_amounts[at])
            samples[at] = np.int64(rows[block]) << 6 | samples[at] & 63  # from here on, it counts rows
    # Most blocks of a colour component change by too little in all to be worth the transform.
    least, kept = _LEAST_CHANGE / np.abs(basis).max(), 0
    for row in range(used):
        groups[kept], touched[kept] = groups[row], touched[row]
        totals[row], kept = (kept, kept + 1) if totals[row] >= least else (-1, kept)
    sums = np.zeros((kept, 64), np.float32)
    for index in range(count):
        row, place, amount = totals[samples[index] >> 6], samples[index] & 63, np.float32(kept_amounts[index])
        for each in range(basis.shape[1] if row >= 0 else 0):
            sums[np.uint64(row), each] += amount * basis[np.uint64(place), each]
    changes, kept = np.empty(sums.shape, np.int16), 0
    for row in range(len(sums)):
        largest = np.int32(0)
        for each in range(sums.shape[1]):
            change = np.int32(np.rint(sums[row, each] * np.float32(1 << _FRACTION_BITS)))
            changes[np.uint64(kept), each], largest = change, np.int32(max(largest, abs(change)))
        groups[kept], touched[kept] = groups[row], touched[row]
        kept += bool(largest >= _LEAST_CHANGE * (1 << _FRACTION_BITS))
    return groups[:kept].copy(), touched[:kept].copy(), changes[:kept]


@kernel
def _add(groups: Ints, blocks: Ints, changes: Ints, chosen: Mask, rows: Ints, sums: Ints, used: int) -> int:
    """Add the chosen groups' changes to their blocks' rows of `sums`, and return how many rows are used."""
    for index in range(len(groups)):
        if chosen[groups[index]]:
            row = rows[blocks[index]]
            if row < 0:
                rows[blocks[index]] = used
                for each in range(changes.shape[1]):
                    sums[np.uint64(used), each] = changes[index, each]
                used += 1
            else:
                for each in range(changes.shape[1]):
                    sums[row, each] += changes[index, each]
    return used
