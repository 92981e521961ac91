"""Look windows up in one segment, reading only the buckets in which they are likely to be.

Noise flips the bits whose coefficients are small. So each window probes its own bucket and those that
differ in its least sure bits (multi-probe hashing), and the likeliest probes of all windows go first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask, kernel
from coremark_core.bitmap import count_bits
from coremark_core.matching.segments import ENTRY, ID_BYTES, entries_offset, first_bits
from coremark_core.matching.serialization import HEAD_BYTES, FormatError
from coremark_core.matching.versions import BUCKET_ENTRIES, Segment
from coremark_core.matching.window_codes import BITS, MIRROR, Described, code_of
from coremark_core.matching.windows import rank_in_tile

FLIP_SLOPE = 5.0  # the odds that a bit has flipped fall by e to this power for each unit of its coefficient
UNSURE_BITS = 6  # that a window's probes vary, or two more if it may have many probes
FARTHEST = 0.1  # the share of a window's weight in bits that differ; unrelated windows have 0.5
MOST_FLIPS = 20  # bits: more cannot be within that distance, and this is quicker to count
WEIGHT_STEP = 0.008  # weights that are rounded down to this rule out most entries just as quickly
CHECKED_ENTRIES = 10_000  # in a part, on average: a smaller one may be empty, and is checked whole anyway
CROWDED = 4 * BUCKET_ENTRIES
TILE_WINDOWS = 2  # in a square of one window's length, whose crowded buckets are read in any case
MOST_PLACES = 12  # of a suspect that one entry is paired with
_MOST_STEPS, _HALF_MIRROR = np.uint64(FARTHEST / WEIGHT_STEP), np.uint64(int(MIRROR).bit_count() // 2)
_WINDOW_BITS = 24  # that number a window, in a probe
_STEPS_A_UNIT, _COST_STEPS = 64, 2048  # how finely the costs of probes are counted, and up to where

Ranges = tuple[str, Ints, Ints]  # a file's name, and the starts and ends of ascending ranges of its bytes
ReadRanges = Callable[[Sequence[Ranges]], list[Ints]]  # returns each file's ranges, joined, as uint8


@dataclass(frozen=True)
class Effort:
    """The most that one look-up may read from one segment. This is what keeps its cost from growing."""

    probes: int
    crowded_entries: int  # in buckets that are crowded, the smallest of them first
    bucket_entries: int  # in each of the few crowded buckets that are read in any case
    hits: int | None  # that are kept; None keeps all
    most_growth: int = 1  # times the probes, in a segment so large that noise often changes a code's bucket

    def probes_in(self, segment: Segment) -> int:
        return round(self.probes * min(max(2 ** ((segment.bucket_bits - 18) / 3), 1), self.most_growth))


@dataclass(frozen=True)
class Hits:
    """Entries of a segment, each with a window that looks like it."""

    entries: Ints
    window: Ints
    distance: Floats
    mirrored: Mask
    cut_short: Mask  # of each window: its own bucket is too full to be read whole


def look_up(segment: Segment, read: ReadRanges, windows: Described, effort: Effort) -> Hits:
    """Return the entries whose codes are near those of the windows."""
    codes, weights = windows.codes, abs(windows.coefficients)
    own = first_bits(codes, segment.bucket_bits)
    asker, bucket = _probes(
        own, weights[:, : segment.bucket_bits], windows.certainty, effort.probes_in(segment)
    )
    first_asker = np.flatnonzero(np.diff(bucket, prepend=-1))
    buckets = bucket[first_asker]
    parts, starts = np.divmod(buckets, segment.part_buckets)
    bounds = _read(segment, read, parts, HEAD_BYTES + 4 * starts, np.full(len(starts), 8)).view("<u4")
    first, count = bounds[::2].astype(np.int64), bounds[1::2].astype(np.int64) - bounds[::2]
    disordered = np.diff(parts << 32 | first) < count[:-1] * (np.diff(parts) == 0)
    if (count < 0).any() or disordered.any() or (first + count > segment.entries).any():
        raise FormatError("it is damaged: its directory is out of order")
    own_row = np.minimum(np.searchsorted(buckets, own), len(buckets) - 1)
    taken = _affordable(count, np.where(buckets[own_row] == own, own_row, -1), windows, effort)
    # Wording that many pages share fills its bucket, so the middle of a full bucket is a sample of them.
    offsets = entries_offset(segment) + (first + (count - taken) // 2) * ENTRY.itemsize
    entries = _read(segment, read, parts, offsets, taken * ENTRY.itemsize).view(ENTRY)
    found_bounds = np.r_[0, np.cumsum(taken)]
    ends = np.r_[found_bounds[:-1][taken > 0], found_bounds[1:][taken > 0] - 1]
    _check(segment, read, buckets, first, count, np.tile(buckets[taken > 0], 2), entries["code"][ends])
    shares = weights / (weights.sum(1, keepdims=True) + np.float32(1e-6))
    rows, window, distance, mirrored = _compare(
        np.ascontiguousarray(entries["code"]),
        found_bounds,
        asker,
        np.r_[first_asker, len(asker)],
        codes,
        shares,
        np.column_stack([code_of(shares > np.float32(WEIGHT_STEP * steps)) for steps in (1, 2, 3)]),
        windows.centre,
        windows.sigma,
    )
    kept = _sampled(entries["page"][rows], window, effort.hits)
    cut_short = np.isin(own, buckets[count > effort.bucket_entries])
    return Hits(entries.take(rows[kept]), window[kept], distance[kept], mirrored[kept], cut_short)


def page_ids(segment: Segment, read: ReadRanges, pages: Ints) -> list[str]:
    """Return the ids of pages of a segment, given their rows in ascending order."""
    starts = HEAD_BYTES + ID_BYTES * pages.astype(np.int64)
    found = (
        read([(segment.pages_file, starts, starts + ID_BYTES)])[0] if len(pages) else np.zeros(0, np.uint8)
    )
    return [row.tobytes().hex() for row in found.reshape(-1, ID_BYTES)]


def _check(
    segment: Segment, read: ReadRanges, buckets: Ints, first: Ints, count: Ints, homes: Ints, codes: Ints
) -> None:
    """Raise FormatError unless what was read is in its place. A range is read past its file's checksum.

    Entries are in the order of their codes, so a block that was wiped or overwritten shows: the `codes` at
    the ends of the ranges are not in their `homes`, or the entry beside an empty bucket is on its wrong side.
    """
    sound = np.array_equal(first_bits(codes, segment.bucket_bits), homes)
    if segment.entries >= CHECKED_ENTRIES * segment.parts and len(empty := np.flatnonzero(count == 0)):
        rows, parts = np.maximum(first[empty] - 1, 0), buckets[empty] // segment.part_buckets
        starts = entries_offset(segment) + rows * ENTRY.itemsize
        beside = _read(segment, read, parts, starts, np.full(len(rows), 8)).view("<u8")
        side = np.sign(first_bits(beside, segment.bucket_bits) - buckets[empty])
        sound &= np.array_equal(side, np.where(first[empty] > 0, -1, 1))
    if not sound:
        raise FormatError("it is damaged: its entries are out of order")


def _probes(own: Ints, weights: Floats, certainty: Floats, most: int) -> tuple[Ints, Ints]:
    """Return the window and the bucket of each of the likeliest probes, in the order of the buckets."""
    varied = min(UNSURE_BITS + 2 * (most > 16 * len(own)), weights.shape[1])
    least = np.log1p(np.exp(-FLIP_SLOPE * weights)).sum(1) - np.log(certainty + 1e-6)
    probes = np.sort(_likeliest(own, FLIP_SLOPE * weights, least.astype(np.float32), varied, most))
    return probes & (1 << _WINDOW_BITS) - 1, probes >> _WINDOW_BITS


@kernel
def _likeliest(own: Ints, costs: Floats, least: Floats, varied: int, most: int) -> Ints:
    """Return the probes of least cost, each as its bucket's bits followed by its window's.

    A cost is the negative logarithm of a chance: a window's `least`, plus the `costs` of the flipped bits.
    All are counted in a histogram first, which gives the highest cost that can be afforded.
    """
    count, bits = costs.shape
    steps, flips = np.empty((count, 1 << varied), np.int16), np.empty((count, varied), np.int64)
    left, counts = np.empty(bits, np.float32), np.zeros(_COST_STEPS + 1, np.int64)
    for window in range(count):
        for bit in range(bits):
            left[bit] = costs[window, bit]
        steps[window, 0] = min(int(least[window] * _STEPS_A_UNIT), _COST_STEPS)
        for rank in range(varied):
            unsure = 0
            for bit in range(1, bits):
                unsure = bit if left[bit] < left[unsure] else unsure
            step, half = np.int16(left[unsure] * _STEPS_A_UNIT), np.uint64(1 << rank)
            flips[window, rank], left[unsure] = 1 << bits - 1 - unsure, np.inf
            for subset in range(half):
                steps[window, half + subset] = min(steps[window, subset] + step, _COST_STEPS)
        for subset in range(1 << varied):
            counts[np.uint16(steps[window, subset])] += 1
    highest, total = 0, counts[0]
    while total < most and highest < _COST_STEPS:
        highest += 1
        total += counts[highest]
    probes, filled = np.empty(total, np.int64), 0
    for window in range(count):
        for subset in range(1 << varied if steps[window, 0] <= highest else 0):
            if steps[window, subset] <= highest:
                bucket = own[window]
                for rank in range(varied):
                    bucket ^= flips[window, rank] * (subset >> rank & 1)
                probes[filled], filled = bucket << _WINDOW_BITS | window, filled + 1
    return probes


def _affordable(counts: Ints, own: Ints, windows: Described, effort: Effort) -> Ints:
    """Return how many entries to read of each bucket. `own` is each window's own bucket, or -1.

    A crowded bucket holds a common phrase, which says little, so most are passed over. But all the wording
    of a form letter is common. Each part of the suspect therefore keeps a few of its crowded windows.
    """
    crowded = np.flatnonzero(counts > CROWDED)
    crowded = crowded[np.argsort(counts[crowded], kind="stable")]
    taken = counts.copy()
    taken[crowded[np.cumsum(counts[crowded]) > effort.crowded_entries]] = 0
    passed_over = np.flatnonzero((own >= 0) & (taken[own] < counts[own]))
    if len(passed_over):
        passed_over = passed_over[np.argsort(-windows.certainty[passed_over], kind="stable")]
        centre, side = windows.centre[passed_over], float(np.median(abs(windows.span[passed_over])))
        kept = own[passed_over[rank_in_tile(centre, side) < TILE_WINDOWS]]
        taken[kept] = np.minimum(counts[kept], effort.bucket_entries)
    return taken


def _sampled(pages: Ints, window: Ints, most: int | None) -> Mask:
    """Choose about `most` hits: all those of rare windows, and for the others those on the same few pages."""
    if most is None or len(pages) <= most:
        return np.ones(len(pages), bool)
    counts = np.bincount(window)
    ascending = np.sort(counts)
    shares = (most - (np.cumsum(ascending) - ascending)) // np.arange(len(counts), 0, -1)
    lots = pages * ((5**0.5 - 1) / 2) % 1  # the same for a page in every window, and spread evenly
    return np.asarray(lots * counts[window] < shares[np.argmax(shares < ascending)])


def _read(segment: Segment, read: ReadRanges, parts: Ints, starts: Ints, lengths: Ints) -> Ints:
    wanted = np.flatnonzero(lengths)
    groups = np.split(wanted, np.flatnonzero(np.diff(parts[wanted])) + 1) if len(wanted) else []
    ranges = [
        (segment.part_file(parts[rows[0]]), starts[rows], starts[rows] + lengths[rows]) for rows in groups
    ]
    pieces = read(ranges)
    return pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0, np.uint8), *pieces])


@kernel
def gather(data: Ints, starts: Ints, ends: Ints) -> Ints:
    """Return ranges of an array of bytes, joined. The caller has checked that they lie within it."""
    joined, filled = np.empty((ends - starts).sum(), np.uint8), 0
    for row in range(len(starts)):
        source, target = data[starts[row] : ends[row]], joined[filled:]
        for index in range(len(source)):
            target[index] = source[index]
        filled += len(source)
    return joined


@kernel
def _compare(
    found: Ints,
    found_bounds: Ints,
    asker: Ints,
    asker_bounds: Ints,
    codes: Ints,
    weights: Floats,
    heavy: Ints,
    centre: Floats,
    sigma: Floats,
) -> tuple[Ints, Ints, Floats, Mask]:
    """Compare each bucket's entries with the windows that probed it, and keep the nearest at each place.

    `heavy` has three masks for each window: the bits that weigh over one, two and three times `WEIGHT_STEP`.
    """
    hits = [(0, 0, 0.0, False)][:0]
    near = np.zeros(np.diff(found_bounds).max(), np.uint8)
    for bucket in range(len(found_bounds) - 1):
        first, count = (
            np.uint64(found_bounds[bucket]),
            np.uint64(found_bounds[bucket + 1] - found_bounds[bucket]),
        )
        for turn in range(asker_bounds[bucket], asker_bounds[bucket + 1]):  # a quick pass, without branches
            at = np.uint64(asker[np.uint64(turn)])
            code, light, middling, heaviest = codes[at], heavy[at, 0], heavy[at, 1], heavy[at, 2]
            for each in range(count):
                flips = found[first + each] ^ code
                flips = flips ^ MIRROR if count_bits(flips & MIRROR) > _HALF_MIRROR else flips
                steps = (
                    count_bits(flips & light) + count_bits(flips & middling) + count_bits(flips & heaviest)
                )
                near[each] |= (steps <= _MOST_STEPS) & (count_bits(flips) <= np.uint64(MOST_FLIPS))
        for each in range(count):
            if not near[each]:
                continue
            row, before, near[each] = int(found_bounds[bucket]) + int(np.int64(each)), len(hits), 0
            for turn in range(asker_bounds[bucket], asker_bounds[bucket + 1]):
                window = asker[np.uint64(turn)]
                flips = found[row] ^ codes[window]
                mirrored = bool(count_bits(flips ^ MIRROR) < count_bits(flips))
                flips = flips ^ MIRROR if mirrored else flips
                if count_bits(flips) > MOST_FLIPS:
                    continue
                distance = _weigh(flips, weights[window])
                if distance > FARTHEST:
                    continue
                same = before
                while same < len(hits) and abs(centre[hits[same][1]] - centre[window]) > 3 * sigma[window]:
                    same += 1
                if same < len(hits):
                    if distance < hits[same][2]:
                        hits[same] = (row, window, distance, mirrored)
                elif same - before < MOST_PLACES:
                    hits.append((row, window, distance, mirrored))
    rows, windows = np.empty(len(hits), np.int64), np.empty(len(hits), np.int32)
    distances, mirrors = np.empty(len(hits), np.float32), np.empty(len(hits), np.bool_)
    for index in range(len(hits)):
        rows[index], windows[index], distances[index], mirrors[index] = hits[index]
    return rows, windows, distances, mirrors


@kernel
def _weigh(flips: np.uint64, weights: Floats) -> float:
    total = 0.0
    while flips:
        below = flips - np.uint64(1)
        total += weights[np.uint64(BITS - 1) - count_bits(below & ~flips)]
        flips &= below
    return total
