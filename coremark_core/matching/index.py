"""Search the index for the pages that a picture may show, wherever its segments are stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.candidates import (
    CROWD_REACH,
    FRAGMENT_EXTENT,
    LINE_EXTENT,
    PAGE_EXTENT,
    PHRASE_EXTENT,
    Candidate,
    Pairs,
    occurrences,
    ranked,
    vote,
)
from coremark_core.matching.features import frames_of
from coremark_core.matching.lookup import Effort, Hits, Ranges, ReadRanges, gather, look_up, page_ids
from coremark_core.matching.pictures import unshrunk
from coremark_core.matching.query import FIRST_WINDOWS, Query, WindowBatch
from coremark_core.matching.segments import ID_BYTES, build_segment
from coremark_core.matching.serialization import HEAD_BYTES
from coremark_core.matching.versions import Segment, is_view

MOST_CANDIDATES = 64  # for one suspect
MOST_VIEWS = 8
FIRST = Effort(probes=800, crowded_entries=20_000, bucket_entries=1_000, hits=5_000)
FURTHER = Effort(probes=6_000, crowded_entries=100_000, bucket_entries=1_000, hits=12_000)
EXHAUSTIVE = Effort(probes=12_000, crowded_entries=300_000, bucket_entries=25_000, hits=None, most_growth=6)
THOROUGH = 4.0  # times the usual number of windows and probes, where the user has named the pages
SURE_WINDOW = 0.9  # certainty: an identical page has such a window too
MAP_SIDE = 128  # of the coarse map of what is explained
PASSAGE_PAIRS, FEW_PAGES = 16, 3  # a selection is asked only if more pages than this have so many pairs

# Given page ids, and for some places the number of their page and their y there, it tells which to keep.
Selection = Callable[[list[str], Ints, Floats], Mask]


@dataclass(frozen=True)
class SearchResult:
    """Every page that may show a picture or a part of it."""

    candidates: list[Candidate]  # the best first
    cut_short: Floats  # places in the picture, x + iy, whose wording is on more pages than were listed


class PageIndex:
    """Segments, and the function that reads ranges of their files. Threads may search at the same time."""

    def __init__(
        self, segments: Sequence[Segment], read: ReadRanges, held: Sequence[tuple[str, bytes]] = ()
    ) -> None:
        """`held` has further pages, each as its id and its stored features, which are indexed in memory."""
        segment, files = build_segment("memory", held)
        self.segments, self._read = (*segments, segment) if held else tuple(segments), read
        self._files = {name: np.frombuffer(content, np.uint8) for name, content in files.items()}

    @classmethod
    def of(cls, pages: Sequence[tuple[str, bytes]]) -> PageIndex:
        """Return an index in memory of a few pages, each given by its id and its stored features."""
        return cls([], lambda _: [], pages)

    def read(self, wanted: Sequence[Ranges]) -> list[Ints]:
        """Return ranges of the files of one segment, as `ReadRanges` does."""
        if wanted and wanted[0][0] in self._files:
            return [gather(self._files[name], starts, ends) for name, starts, ends in wanted]
        return self._read(wanted)

    def page_ids(self) -> Ints:
        """Return the id of every page and view, each as 16 bytes."""
        ends = [(each.pages_file, HEAD_BYTES + ID_BYTES * each.pages) for each in self.segments if each.pages]
        ids = [self.read([(name, np.array([HEAD_BYTES]), np.array([end]))])[0] for name, end in ends]
        return np.concatenate([np.zeros(0, np.uint8), *ids]).view(f"V{ID_BYTES}")

    def search(self, query: Query, thorough: bool = False) -> list[Candidate]:
        """Return the likeliest pages for a suspect, the best first.

        The likeliest hidden views follow them. Those are ranked apart, so that they never crowd a page out.
        """
        found = _search_in_steps(query, _Votes(self), thorough)
        views = ranked(each for each in found if is_view(each.page_id) and each.extent >= LINE_EXTENT)
        return [*_pages(found)[:MOST_CANDIDATES], *views[:MOST_VIEWS]]

    def search_all(
        self, picture: Grey, select: Selection | None = None, least_extent: float = PHRASE_EXTENT
    ) -> SearchResult:
        """Return every page that may show a line or more of a clean picture, at any size and angle.

        If many pages have much of it, `select` may say which of their places are not worth a vote.
        """
        # The phrases that any two pages share lie scattered, as the copies in a collage do. With a collage's
        # reach they would add up to a passage, and every such page would have to be measured.
        query, votes = Query(picture), _Votes(self, crowd_reach=1)
        batch = query.dense()
        cut = votes.add(batch, EXHAUSTIVE, query.pages)
        return SearchResult(ranked(votes.candidates(least_extent, select)), _mostly_cut(batch, cut))


class _Votes:
    """The pairs that the steps of one search have found so far, segment by segment."""

    def __init__(self, index: PageIndex, crowd_reach: int = CROWD_REACH) -> None:
        self._index, self._crowd_reach, self._windows = index, crowd_reach, 0
        self._found: dict[Segment, list[tuple[Pairs, Ints]]] = {}

    def add(self, batch: WindowBatch, effort: Effort, share: float) -> Mask:
        """Look a batch up with this share of an effort's probes. Return which windows were cut short."""
        cut = np.zeros(len(batch.windows), bool)
        effort = replace(effort, probes=max(round(share * effort.probes), FIRST.probes // 2))
        for segment in self._index.segments if len(batch.windows) else ():
            hits = look_up(segment, self._index.read, batch.windows, effort)
            self._found.setdefault(segment, []).append(
                (_pairs(hits, batch, self._windows), hits.entries["page"])
            )
            cut |= hits.cut_short
        self._windows += len(batch.windows)
        return cut

    def candidates(self, least_extent: float, select: Selection | None = None) -> list[Candidate]:
        found = []
        for segment, steps in self._found.items():
            pairs, pages = zip(*steps, strict=True)
            joined, page = Pairs.join(*pairs), np.concatenate(pages)
            if select:
                kept = self._selected(segment, joined, page, select)
                joined, page = joined.take(kept), page[kept]
            agreed = vote(joined, page, least_extent, self._crowd_reach)
            rows = np.unique([page for page, _, _ in agreed])
            ids = dict(zip(rows.tolist(), page_ids(segment, self._index.read, rows), strict=True))
            found += [Candidate(ids[page], each, extent) for page, each, extent in agreed]
        return found

    def _selected(self, segment: Segment, pairs: Pairs, page: Ints, select: Selection) -> Mask:
        rows, owner, counts = np.unique(page, return_inverse=True, return_counts=True)
        busy, kept = counts >= PASSAGE_PAIRS, np.ones(len(page), bool)
        if np.count_nonzero(busy) > FEW_PAGES:
            ids, asked = page_ids(segment, self._index.read, rows[busy]), busy[owner]
            kept[asked] = select(ids, (np.cumsum(busy) - 1)[owner[asked]], pairs.page.imag[asked])
        return kept


def _search_in_steps(query: Query, votes: _Votes, thorough: bool) -> list[Candidate]:
    """Look up a few sure windows, then more where no page is found, then those of a restored picture."""
    effort = THOROUGH if thorough else 1.0
    least = FRAGMENT_EXTENT if thorough else query.least_extent
    votes.add(query.first(), FIRST, query.pages)
    unexplained = _unexplained(_pages(votes.candidates(least)), query.grey.shape)
    votes.add(query.further(unexplained, effort), FURTHER, effort * query.pages * unexplained.mean())
    found = votes.candidates(least)
    if any(each.extent >= PAGE_EXTENT and not is_view(each.page_id) for each in found):
        return found
    for batch in query.restored(effort):
        votes.add(batch, FIRST, len(batch.windows) / FIRST_WINDOWS)
    return votes.candidates(least)


def _pages(found: list[Candidate]) -> list[Candidate]:
    return ranked(each for each in found if not is_view(each.page_id))


def _pairs(hits: Hits, batch: WindowBatch, first_number: int) -> Pairs:
    windows, (across, down) = batch.windows, batch.stretch
    place, span, light = frames_of(hits.entries)
    centre = windows.centre[hits.window]
    turn = windows.span[hits.window] / np.where(hits.mirrored, span.conj(), span)
    return Pairs(
        feature=hits.window + first_number,
        page=place.astype(np.complex64),
        suspect=(unshrunk(centre.real, across) + 1j * unshrunk(centre.imag, down)).astype(np.complex64),
        turn=(turn * (across + down) / 2).astype(np.complex64),
        shear=(turn.conj() * (across - down) / 2).astype(np.complex64),
        sigma=(windows.sigma[hits.window] / abs(turn)).astype(np.float32),
        distance=hits.distance,
        inverted=light != windows.light[hits.window],
        mirrored=hits.mirrored,
        span=span.astype(np.complex64),
    )


def _unexplained(found: list[Candidate], shape: tuple[int, ...]) -> Mask:
    """Return a coarse map of where no page, or more than one, is surely shown."""
    claims = np.zeros((MAP_SIDE, MAP_SIDE), np.int32)
    for candidate in [each for each in found if each.extent >= PAGE_EXTENT][:MOST_CANDIDATES]:
        places = [
            _surroundings(each.pairs, shape) for each in occurrences(candidate) if each.extent >= PAGE_EXTENT
        ]
        claims += np.any(places, axis=0)
    return np.asarray(claims != 1)


def _surroundings(pairs: Pairs, shape: tuple[int, ...]) -> Mask:
    """Return a coarse map of the pairs' hull, less any hole that is so wide that something may cover it."""
    reach = pairs.turn * pairs.span / 2
    ends = np.r_[pairs.suspect - reach, pairs.suspect, pairs.suspect + reach]
    places = np.column_stack([ends.real / shape[1], ends.imag / shape[0]]) * MAP_SIDE
    places = places.astype(np.int32).clip(0, MAP_SIDE - 1)
    hull = cv2.fillConvexPoly(np.zeros((MAP_SIDE, MAP_SIDE), np.uint8), cv2.convexHull(places), 1) > 0
    apart = np.ones((MAP_SIDE, MAP_SIDE), np.uint8)
    apart[places[:, 1], places[:, 0]] = 0
    spacing = np.sqrt(np.count_nonzero(hull) / len(pairs))
    return np.asarray(hull & (cv2.distanceTransform(apart, cv2.DIST_L2, 3) <= spacing))


def _mostly_cut(batch: WindowBatch, cut: Mask) -> Floats:
    """Return the places where many sure windows were cut short. Elsewhere, the rest find every page."""
    sure = batch.windows.certainty > SURE_WINDOW
    centre, reach, cut = batch.windows.centre[sure], abs(batch.windows.span[sure]) / 2, cut[sure]
    rows = [row for row in np.flatnonzero(cut) if cut[abs(centre - centre[row]) < reach[row]].mean() > 0.4]
    return np.asarray(centre[rows])
