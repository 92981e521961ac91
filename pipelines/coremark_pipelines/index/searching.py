"""Search index shards on a worker, holding only a few of them in memory."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from coremark_core import matching  # its names load late, so an idle `embed` starts without numba
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from coremark_core.matching import Candidate, Query, Shard

RESIDENT_SHARDS = 6  # that a worker keeps loaded: about 250 MB, at 2,000 pages each


def catalog_changed() -> CoreMarkError:
    """Return the error for a file of the index that was replaced after it was listed."""
    return CoreMarkError(
        "Another job added to the catalog while this one was reading its index. Run the same command again."
    )


class Index:
    """A list of shards. It travels to workers without the shards that it has loaded."""

    def __init__(self, shards: Sequence[Location]) -> None:
        self.shards = tuple(shards)
        self._loaded: dict[Location, Shard] = {}  # the most recently used comes last
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Index], tuple[Sequence[Location]]]:
        return Index, (self.shards,)

    @property
    def resident(self) -> bool:
        """Whether a worker can keep all of it. If not, bring many queries to each shard."""
        return len(self.shards) <= RESIDENT_SHARDS

    def search(self, query: Query) -> list[Candidate]:
        """Return the likeliest pages of all shards, best first."""
        return matching.merge_candidates([self.load(location).search(query) for location in self.shards])

    def load(self, location: Location) -> Shard:
        """Return one shard, from memory if it is still there."""
        with self._lock:
            shard = self._loaded.pop(location, None)
            if shard is None:
                if len(self._loaded) >= RESIDENT_SHARDS:
                    del self._loaded[next(iter(self._loaded))]
                shard = _read(location)
            self._loaded[location] = shard
            return shard


def _read(location: Location) -> Shard:
    try:
        return matching.Shard.from_bytes(location.read())
    except FileNotFoundError:
        raise catalog_changed() from None
    except matching.FormatError as error:
        raise CoreMarkError(
            f"Cannot use the index shard {location}: {error}. Delete it, and it is built again."
        ) from None
