"""A shard of the page index: approximate neighbours of a suspect's features, among a few thousand pages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints
from coremark_core.matching.candidates import FEWEST_PAIRS, Candidate, Pairs, merge_candidates, vote
from coremark_core.matching.features import (
    DIMENSIONS,
    MIRROR,
    Features,
    suspect_features,
    unpack_features,
    unpack_frames,
)
from coremark_core.matching.serialization import pack, unpack
from coremark_core.matching.versions import INDEX_VERSION

_KIND = b"CMSHARD\0"

LIST_FEATURES = 1000  # in one inverted list of a full shard
PROBES = 4  # lists searched for each feature
TRAINING_FEATURES = 40  # for each list
NEIGHBOURS = 4
CROWDS = (64, 2048)  # neighbours, in turn, for features whose nearest ones all lie on look-alike pages
FARTHEST = 0.35  # squared distance between unit descriptors: unrelated ones are 2 apart
MIRRORED_SHARE = 5  # one feature in so many is also tried in a mirror, which is rare
_BLOCK = 128  # descriptors whose distances to all lists fit in the processor's cache
_CODE_PARTS = DIMENSIONS  # of four bits each
SAME_PLACE_SIGMAS = 12.0  # two scans of one sheet have a feature within this distance


@dataclass(frozen=True)
class Query:
    """A suspect, as the index needs it."""

    features: Features


def describe_suspect(grey: Grey) -> Query:
    """Describe a suspect once, for any number of shards."""
    return Query(suspect_features(grey))


def build_shard(pages: Sequence[tuple[str, bytes]]) -> bytes:
    """Index pages, each given by its id and its features. The same pages give the same bytes."""
    import faiss  # here, because it takes a tenth of a second to load and marking never needs it

    frames = [unpack_features(blob)[0] for _, blob in pages]
    total = sum(map(len, frames))
    lists = max(min(round(math.sqrt(total) / 2), total // TRAINING_FEATURES), total // LIST_FEATURES, 1)
    index = faiss.IndexIVFPQFastScan(faiss.IndexFlatL2(DIMENSIONS), DIMENSIONS, lists, _CODE_PARTS, 4)
    index.cp.niter = index.pq.cp.niter = 8
    index.cp.min_points_per_centroid = index.pq.cp.min_points_per_centroid = 1
    if total:
        stride = max(total // max(lists * TRAINING_FEATURES, 4000), 1)
        sample = np.concatenate([unpack_features(blob)[1][::stride].copy() for _, blob in pages])
        index.train(np.resize(sample, (max(len(sample), lists, 16), DIMENSIONS)))
        for first in range(0, len(pages), 100):
            index.add(np.concatenate([unpack_features(blob)[1] for _, blob in pages[first : first + 100]]))
    arrays = {
        "ends": np.cumsum([len(each) for each in frames], dtype=np.int64),
        "frames": np.concatenate([np.zeros((0, 3), np.uint16), *frames]),
        "index": faiss.serialize_index(index),
    }
    return pack(_KIND, INDEX_VERSION, {"page_ids": [page_id for page_id, _ in pages]}, arrays)


@dataclass(frozen=True)
class Shard:
    """A shard in memory. Threads may search it at the same time."""

    page_ids: Sequence[str]
    _ends: Ints  # of each page's features
    _frames: Ints
    _index: Any
    _centroids: Floats  # of its lists

    @classmethod
    def from_bytes(cls, blob: bytes) -> Shard:
        """Load what `build_shard` returned."""
        import faiss

        fields, arrays = unpack(blob, _KIND, INDEX_VERSION)
        index: Any = faiss.deserialize_index(arrays["index"])
        index.nprobe = min(PROBES, index.nlist)
        centroids = index.quantizer.reconstruct_n(0, index.quantizer.ntotal)
        return cls(fields["page_ids"], arrays["ends"].copy(), arrays["frames"].copy(), index, centroids)

    def search(self, query: Query) -> list[Candidate]:
        """Return the pages on which several of the suspect's features lie as they do on the suspect."""
        count = len(query.features)
        if not count or not len(self._frames):
            return []
        feature = np.r_[:count, :count:MIRRORED_SHARE]
        descriptors = query.features.descriptor[feature]
        descriptors[count:] *= MIRROR
        asked, found, distance = self._neighbours(descriptors, NEIGHBOURS)
        for before, wider in pairwise((NEIGHBOURS, *CROWDS)):
            crowded = self._crowded(asked, found, before)
            if len(crowded) < 2 * FEWEST_PAIRS:  # margins alone make a few
                break
            rest = ~np.isin(asked, crowded)
            again, more, further = self._neighbours(descriptors[crowded], wider)
            asked, found = np.r_[asked[rest], crowded[again]], np.r_[found[rest], more]
            distance = np.r_[distance[rest], further]
        page = np.searchsorted(self._ends, found, "right")
        kept = _one_to_one(page, feature[asked], found, distance)
        asked, seen = asked[kept], unpack_frames(self._frames[found[kept]])
        pairs = Pairs.of(seen, query.features, feature[asked], distance[kept], asked >= count)
        return merge_candidates([vote(pairs, page[kept], self.page_ids)])

    def _neighbours(self, descriptors: Floats, count: int) -> tuple[Ints, Ints, Floats]:
        """Return a row for each neighbour: which descriptor asked, which feature it is, and how far."""
        distance, found = self._index.search_preassigned(descriptors, count, self._lists(descriptors), None)
        near = (found >= 0) & (distance < FARTHEST)
        return np.nonzero(near)[0], found[near], distance[near]

    def _lists(self, descriptors: Floats) -> Ints:
        """Return the lists nearest to each descriptor. faiss takes three times as long over this."""
        lists = np.empty((len(descriptors), self._index.nprobe), np.int64)
        offsets = (self._centroids**2).sum(1) / 2
        for first in range(0, len(descriptors), _BLOCK):
            nearness = descriptors[first : first + _BLOCK] @ self._centroids.T
            nearness -= offsets
            for probe in lists[first : first + _BLOCK].T:
                probe[:] = nearness.argmax(1)
                nearness[np.arange(len(probe)), probe] = -np.inf
        return lists

    def _crowded(self, asked: Ints, found: Ints, neighbours: int) -> Ints:
        """Return who found only one spot, on page after page: there may be many more pages like those."""
        frames = unpack_frames(self._frames[found])
        place = (frames.x + 1j * frames.y) / frames.sigma
        _, first, which = np.unique(asked, return_index=True, return_inverse=True)
        nearest = first[which]
        other_page = np.searchsorted(self._ends, found, "right")
        same = (abs(place - place[nearest]) < SAME_PLACE_SIGMAS) & (other_page != other_page[nearest])
        return np.flatnonzero(np.bincount(asked[same], minlength=1) >= 0.75 * neighbours)


def _one_to_one(page: Ints, feature: Ints, found: Ints, distance: Floats) -> Ints:
    """Keep each feature's nearest partner on a page. Rules and dotted lines would pair in every way."""
    rows = np.argsort(distance, kind="stable")
    for key in (page << 32 | feature, found):
        rows = rows[np.sort(np.unique(key[rows], return_index=True)[1])]
    return rows
