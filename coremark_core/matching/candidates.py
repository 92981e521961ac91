"""From pairs of windows that look alike to candidate pages: those on which the pairs agree."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from coremark_core.arrays import Columns, Floats, Ints, Mask, sum_kernel
from coremark_core.matching.pictures import unshrunk
from coremark_core.matching.windows import LONG

# Extents are in long windows, of about 15 Latin letters. A name takes 60 letters or more.
FRAGMENT_EXTENT = 0.5  # a fragment may show little more than one window
POOR_EXTENT = 1.5  # a streaked or blurred picture may have only a few that are whole
PHRASE_EXTENT = 2.2  # less is a phrase that many pages share
LINE_EXTENT = 3.5  # amid clear text of another page, less could not name anyone
PAGE_EXTENT = 8.0  # so much does not agree by chance, and explains the part of the suspect around it

MOST_PAIRS = 400  # on one page: more add nothing, and a mail merge has thousands of such pages
MOST_OCCURRENCES = 32  # of one page in one picture
MOST_PARTNERS = 3  # of one window on one page: rules and dotted lines would pair in every way
NEIGHBOURS = 24  # pairs above and below on the page that each pair is compared with
CROWD_REACH = 4  # times as many, where pairs that follow each other on the page lie far apart on the suspect
FARTHEST_SIGMAS = 200.0  # a whole line; further pairs may be bent away
DISTANCE_NOISE = 0.015  # by how much noise alone makes one distance exceed another
TURN_SLACK = 0.15  # relative difference of two pairs' scale and rotation, taken together
MOST_SHEAR = 0.15  # of the scale: a photo taken at 40 degrees has about this much
# How far a pair may be from where another expects it: in sigmas, plus shares of their distance along the
# line and across it. A pair alone knows the map along its line, but not a slant or a squash across it.
_SLACKS = np.array([(1.2, 0.05, 0.3), (1.0, 0.03, 0.06)])
# The same for two pairs of one occurrence: between neighbours, and across a gap in which the sheet may bend.
_NEAR_SLACK, _GAP_SLACK = (1.5, 0.03, 0.06), (1.5, 0.05, 0.2)
NEAR_SIGMAS = 60.0  # about ten lines: pairs that are further apart are not neighbours
_STIFFNESS = 15.0  # sigmas squared: holds the map to the pair's own where all others lie along one line


@dataclass(frozen=True)
class Pairs(Columns):
    """Windows of a suspect, each with one on a page. Places are their centres, as complex numbers x + iy.

    Near a pair, a step `z` on the page is the step `turn * z + shear * conj(z)` on the suspect. If the
    pair is `mirrored`, `z` is conjugated first.
    """

    feature: Ints  # which of the suspect's windows
    page: Floats  # in the reference picture, stretched to square pixels
    suspect: Floats
    turn: Floats
    shear: Floats
    sigma: Floats  # on the page: about 0.4 text heights
    distance: Floats  # between the codes, from 0 to 1
    inverted: Mask
    mirrored: Mask
    span: Floats  # on the page, from one end of the window to the other

    def enlarged(self, down: float, across: float) -> Pairs:
        """Return the pairs on the same suspect with so many times the pixels, about equal both ways."""
        suspect = unshrunk(self.suspect.real, across) + 1j * unshrunk(self.suspect.imag, down)
        zoom = float(down + across) / 2
        return replace(
            self, suspect=suspect.astype(np.complex64), turn=self.turn * zoom, shear=self.shear * zoom
        )


@dataclass(frozen=True)
class Candidate:
    """A page that a suspect may show."""

    page_id: str
    pairs: Pairs  # the best supported first
    extent: float = 0.0  # of the text on which its pairs agree, in lengths of a long window; 0 if unknown
    reversed: tuple[Pairs, ...] = ()  # its pairs as a negative or in a mirror, if `pairs` are not, and so on

    def enlarged(self, down: float, across: float) -> Candidate:
        """Return the candidate for the same suspect with so many times the pixels."""
        pairs, *others = (each.enlarged(down, across) for each in (self.pairs, *self.reversed))
        return replace(self, pairs=pairs, reversed=tuple(others))


def vote(
    pairs: Pairs, page: Ints, least_extent: float, crowd_reach: int = CROWD_REACH
) -> list[tuple[int, Pairs, float]]:
    """Return each page on which pairs agree over enough text, with those pairs and their extent."""
    group = page.astype(np.int64) * 4 + pairs.inverted * 2 + pairs.mirrored
    rows = _thinned(group, pairs)
    pairs, group = pairs.take(rows), group[rows]
    place, span = _unmirrored(pairs)
    bounds = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    extent, turn, shear = _agreement(
        bounds, place, span, pairs.suspect, pairs.turn, pairs.shear, pairs.sigma, crowd_reach
    )
    pairs = replace(pairs, turn=turn, shear=shear)
    agreed = np.flatnonzero(extent >= least_extent)
    agreed = agreed[np.lexsort((-extent[agreed], group[agreed]))]
    groups = np.split(agreed, np.flatnonzero(np.diff(group[agreed])) + 1) if len(agreed) else []
    return [(int(group[rows[0]] // 4), pairs.take(rows), float(extent[rows[0]])) for rows in groups]


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Return candidates for one suspect, the best first, and each page once.

    A window's vote is shared among the pages that have it, and the nearest get most. So among letters that
    differ in one line the one with that line comes first, and look-alikes do not crowd out a second page.
    """
    best: dict[str, Candidate] = {}
    for each in sorted(candidates, key=lambda each: -len(each.pairs)):
        if (first := best.setdefault(each.page_id, each)) is not each and each.extent >= LINE_EXTENT:
            best[each.page_id] = replace(first, reversed=(*first.reversed, each.pairs))
    if not best:
        return []
    found = sorted(best.values(), key=lambda each: each.page_id)
    feature = np.concatenate([each.pairs.feature for each in found])
    claim = np.exp(-np.concatenate([each.pairs.distance for each in found]).astype(float) / DISTANCE_NOISE)
    owner = np.repeat(np.arange(len(found)), [len(each.pairs) for each in found])
    # The root keeps a page with a thousand look-alikes ahead of one with a few chance pairs.
    votes = np.bincount(owner, np.sqrt(claim / np.bincount(feature, claim)[feature]))
    votes = votes * np.minimum([each.extent for each in found], PAGE_EXTENT)
    return [found[index] for index in np.argsort(-votes, kind="stable")]


def occurrences(candidate: Candidate) -> list[Candidate]:
    """Split a candidate into one for each place where the suspect may show the page, the largest first.

    The pairs of one occurrence lie on one unbroken sheet. Two copies side by side are two occurrences, and
    so are two cuttings that were pasted together, since each may be from a different recipient's copy.
    """
    found = []
    for pairs in (candidate.pairs, *candidate.reversed):
        columns = [*_unmirrored(pairs), pairs.suspect, pairs.turn, pairs.shear, pairs.sigma]
        sheet = _sheets(np.column_stack(columns).astype(np.complex64))
        found += [pairs.take(sheet == each) for each in np.flatnonzero(np.bincount(sheet) > 1)]
    if len(found) < 2:
        return [replace(candidate, pairs=found[0] if found else candidate.pairs, reversed=())]
    found = sorted(found, key=lambda pairs: -len(pairs))[:MOST_OCCURRENCES]
    return [each for pairs in found for each in agreeing(candidate.page_id, pairs)] or [candidate]


def agreeing(page_id: str, pairs: Pairs) -> list[Candidate]:
    """Return a candidate of those of a page's pairs that agree by themselves, or none if too few do."""
    agreed = vote(pairs, np.zeros(len(pairs), np.int64), FRAGMENT_EXTENT) if len(pairs) > 1 else []
    return [Candidate(page_id, each, extent) for _, each, extent in agreed]


def _unmirrored(pairs: Pairs) -> tuple[Floats, Floats]:
    """Return each pair's place and span on the page, as the map to the suspect takes them."""
    place, span = (np.where(pairs.mirrored, each.conj(), each) for each in (pairs.page, pairs.span))
    return place, span


def _thinned(group: Ints, pairs: Pairs) -> Ints:
    """Return the rows that are worth comparing, by group and then from the top of the page down."""
    key = group << 22 | pairs.feature
    rows = np.argsort(key << 6 | (pairs.distance * 256).astype(np.int64).clip(0, 63))
    rows = rows[_rank(key[rows])[0] < MOST_PARTNERS]
    rank, size = _rank(group[rows])
    rows = rows[rank * MOST_PAIRS % size < MOST_PAIRS]
    return np.asarray(
        rows[np.argsort(group[rows] << 16 | pairs.page.imag[rows].astype(np.int64), kind="stable")]
    )


def _rank(keys: Ints) -> tuple[Ints, Ints]:
    """Return each row's place in its run of equal keys, and the length of that run."""
    bounds = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
    sizes = np.diff(bounds)
    return np.arange(len(keys)) - np.repeat(bounds[:-1], sizes), np.repeat(sizes, sizes)


@sum_kernel
def _agreement(
    bounds: Ints,
    page: Floats,
    span: Floats,
    suspect: Floats,
    turns: Floats,
    shears: Floats,
    sigma: Floats,
    crowd_reach: int,
) -> tuple[Floats, Floats, Floats]:
    """Fit an affine map around each pair to others of its group. Return the extent that fits, and the map.

    The extent is the stretch of the pair's own line that they cover, plus one for each pair on another
    line. Windows overlap, so their number would overrate one shared phrase.
    """
    extents, fitted, sheared = np.zeros(len(page), np.float32), turns.copy(), shears.copy()
    for group in range(len(bounds) - 1):
        begin, end = bounds[group], bounds[group + 1]
        # If the suspect shows the page several times, most of a pair's neighbours are of other copies.
        apart = 0
        for one in range(begin + 1, end):
            expected = _squared(turns[one]) * (_squared(page[one] - page[one - 1]) + _squared(span[one]))
            apart += _squared(suspect[one] - suspect[one - 1]) > 2 * expected
        reach = NEIGHBOURS * (
            crowd_reach if end - begin > MOST_PAIRS / 2 and apart > (end - begin) / 3 else 1
        )
        for one in range(begin, end):
            size, scale, back = sigma[one], abs(turns[one]), np.conj(span[one]) / abs(span[one])
            turn, shear = turns[one] + 0j, shears[one] + 0j
            for slack in _SLACKS:
                spread = _STIFFNESS * size**2
                skew, along, against = 0j, spread * turns[one], spread * shears[one]
                first, last, lines, count = 0.0, 0.0, 0, 0
                for other in range(max(one - reach, begin), min(one + reach + 1, end)):
                    step, seen = page[other] - page[one], suspect[other] - suspect[one]
                    ahead, aside = (step * back).real, abs((step * back).imag)
                    allowed = scale * (slack[0] * size + slack[1] * abs(ahead) + slack[2] * aside)
                    if (
                        _squared(seen - turn * step - shear * np.conj(step)) < allowed**2
                        and _squared(turns[other] - turns[one]) < (TURN_SLACK * scale) ** 2
                        and _squared(step) < (FARTHEST_SIGMAS * size) ** 2
                    ):
                        spread, skew = spread + _squared(step), skew + step * step
                        along, against = along + seen * np.conj(step), against + seen * step
                        count += 1
                        if aside > 2.5 * size + 0.08 * abs(ahead):
                            lines += 1
                        else:
                            half = np.sqrt(_squared(span[other])) / 2
                            first, last = min(first, ahead - half), max(last, ahead + half)
                determinant = spread**2 - _squared(skew)
                turn = (along * spread - against * np.conj(skew)) / determinant
                shear = (against * spread - along * skew) / determinant
                if _squared(shear - shears[one]) > (MOST_SHEAR * scale) ** 2:  # two lines fell on one
                    turn, shear = turns[one] + 0j, shears[one] + 0j
                extents[one] = (last - first) / (LONG * size) + lines if count > 1 else 0
            fitted[one], sheared[one] = turn, shear
    return extents, fitted, sheared


@sum_kernel
def _sheets(pairs: Floats) -> Ints:
    """Number the unbroken sheets that these pairs lie on, and return each pair's number.

    Neighbours on the page that agree form patches. The largest patch then takes in each other one that
    agrees with it where the two are nearest on the page. Another copy never does: it has moved as a whole.
    """
    count, page, sigma = len(pairs), pairs[:, 0], pairs[:, 5].real
    patch, waiting, sizes = np.full(count, -1, np.int64), np.empty(count, np.int64), np.zeros(count, np.int64)
    for first in range(count):
        if patch[first] >= 0:
            continue
        patch[first], waiting[0], left = first, first, 1
        while left:
            left, sizes[first] = left - 1, sizes[first] + 1
            one = waiting[left]
            for other in range(first + 1, count):
                near = (
                    patch[other] < 0 and _squared(page[other] - page[one]) < (NEAR_SIGMAS * sigma[one]) ** 2
                )
                if near and _agrees(pairs, one, other, _NEAR_SLACK):
                    patch[other], waiting[left], left = first, other, left + 1
    while sizes.max() > 1:
        largest = sizes.argmax()
        sizes[largest], members = 0, np.flatnonzero(patch == largest)
        gaps, joins = np.full(count, np.inf), np.zeros(count, np.bool_)
        for other in range(count):
            if not sizes[patch[other]]:
                continue
            for one in members:
                gap = _squared(page[other] - page[one])
                if gap < gaps[patch[other]]:
                    gaps[patch[other]], joins[patch[other]] = gap, _agrees(pairs, int(one), other, _GAP_SLACK)
        for other in range(count):
            if joins[patch[other]]:
                sizes[patch[other]], patch[other] = 0, largest
    return patch


@sum_kernel
def _agrees(pairs: Floats, one: int, other: int, slack: tuple[float, float, float]) -> bool:
    """Tell whether a pair lies where another expects it. A row has the columns that `occurrences` lists."""
    span, turn, shear, sigma = pairs[one, 1], pairs[one, 3], pairs[one, 4], pairs[one, 5].real
    step, scale = pairs[other, 0] - pairs[one, 0], np.sqrt(_squared(turn))
    along = step * np.conj(span) / np.sqrt(_squared(span))
    allowed = scale * (slack[0] * sigma + slack[1] * abs(along.real) + slack[2] * abs(along.imag))
    error = pairs[other, 2] - pairs[one, 2] - turn * step - shear * np.conj(step)
    alike = _squared(pairs[other, 3] - turn) < (2 * TURN_SLACK * scale) ** 2
    return bool(alike and _squared(error) < allowed**2)


@sum_kernel
def _squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
