"""A shard of the page index: approximate neighbours of a suspect's features, among a few thousand pages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coremark_core.arrays import Floats, Grey, Ints
from coremark_core.matching.blobs import pack, unpack
from coremark_core.matching.candidates import Candidate, Pairs, merge_candidates, vote
from coremark_core.matching.features import (
    DIMENSIONS,
    HALF_TURN,
    MIRROR,
    Features,
    suspect_features,
    unpack_features,
    unpack_frames,
)

INDEX_VERSION = 1
SHARD_PAGES = 4000  # about 80 MB
_KIND = b"CMSHARD\0"

LIST_FEATURES = 1000  # in one inverted list of a full shard
PROBES = 6  # lists searched for each feature
TRAINING_FEATURES = 40  # for each list
NEIGHBOURS = 4
CROWDED_NEIGHBOURS = 128  # for features whose nearest neighbours all turn out to be look-alike pages
FARTHEST = 0.75  # squared distance between unit descriptors: unrelated ones are 2 apart
MIRRORED_SHARE = 3  # one feature in so many is also tried in a mirror, which is rare
_CODE_PARTS = 24  # of four bits each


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

    @classmethod
    def from_bytes(cls, blob: bytes) -> Shard:
        """Load what `build_shard` returned."""
        import faiss

        fields, arrays = unpack(blob, _KIND, INDEX_VERSION)
        index = faiss.deserialize_index(arrays["index"])
        index.nprobe = PROBES
        return cls(fields["page_ids"], arrays["ends"].copy(), arrays["frames"].copy(), index)

    def search(self, query: Query) -> list[Candidate]:
        """Return the pages on which several of the suspect's features lie as they do on the suspect."""
        count = len(query.features)
        if not count or not len(self._frames):
            return []
        plain, mirrored = np.arange(count), np.arange(0, count, MIRRORED_SHARE)
        feature = np.r_[plain, plain, mirrored, mirrored]
        pose = np.repeat(np.arange(4), [count, count, len(mirrored), len(mirrored)])
        signs = np.stack([np.ones_like(MIRROR), HALF_TURN, MIRROR, MIRROR * HALF_TURN])
        descriptors = query.features.descriptor[feature] * signs[pose]

        def candidates(rows: Ints, neighbours: int) -> list[Candidate]:
            asked, found, distance = self._neighbours(descriptors[rows], neighbours)
            asked = rows[asked]
            pairs = Pairs.of(unpack_frames(self._frames[found]), query.features, feature[asked], pose[asked], distance)
            return vote(pairs, np.searchsorted(self._ends, found, "right"), self.page_ids)

        found = candidates(np.arange(len(feature)), NEIGHBOURS)
        if found:
            shared = np.bincount(np.concatenate([each.pairs.feature for each in found]), minlength=count)
            if (shared >= NEIGHBOURS - 1).sum() >= NEIGHBOURS:
                rows = np.flatnonzero(shared[feature] > 0)
                found += candidates(rows, CROWDED_NEIGHBOURS)
        return merge_candidates([found])

    def _neighbours(self, descriptors: Floats, count: int) -> tuple[Ints, Ints, Floats]:
        distance, found = self._index.search(descriptors, count)
        near = (found >= 0) & (distance < FARTHEST)
        return np.nonzero(near)[0], found[near], distance[near]
