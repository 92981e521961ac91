"""The items still to do, and how many of them go into the next shard."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Generic, TypeVar

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.downloads import Download

SHARD_SECONDS = 10.0  # long enough to hide a shard's fixed cost, short enough to lose little to a kill
REMOTE_SHARD_SECONDS = (1.0, 20.0)  # least and most on an object store, where each costs some requests
LOOKAHEAD = 20_000  # items listed ahead of the work
MOST_ITEMS = 2_000  # in one shard
_GROWTH = 8  # a shard has at most this many times the items of the largest that was timed
_MEMORY = 0.8  # the weight of earlier shards in the rate, at each new one

Item = TypeVar("Item")


@dataclass(eq=False, repr=False)
class Shard:
    """Items that are run together, on one worker."""

    items: list[Any]
    isolated: bool = False  # one item of a shard that failed, which is to run with no other on its worker
    files: Sequence[Download | None] = ()  # what each item reads
    seconds: float = 0.0  # items that have not been begun by then are handed back
    key: str = ""  # its task's
    began: float | None = None  # when an isolated item began to run, by the driver's monotonic clock
    ended: float | None = None  # and when the driver heard of its end, which it may get round to much later
    storing: bool = False  # it has finished computing


@dataclass(frozen=True)
class Report:
    """How a shard ended, or with `storing`, how far it has come."""

    taken: int = 0  # the first so many items were done, and the rest are handed back
    seconds: float = 0.0
    result: Any = field(default=None, repr=False)
    failure: str | None = None  # the shard failed, perhaps because of one item
    fatal: CoreMarkError | None = None  # the job cannot go on
    storing: bool = False


class Backlog(Generic[Item]):
    """Items, read lazily. They cross the scheduler, so they are small and hold no secret.

    `weight` estimates an item's work in any unit: the seconds for a unit are measured. Items of one
    `group` fail together: once one is found to bring its worker down, the rest are not tried.
    """

    def __init__(
        self,
        items: Iterable[Item],
        weight: Callable[[Item], float] = lambda _: 1.0,
        group: Callable[[Item], Hashable] | None = None,
    ) -> None:
        self.group = group
        self._source, self._weight = iter(items), weight
        self._waiting: deque[Item] = deque()
        self._waiting_weight = self._timed_weight = self._timed_seconds = 0.0
        self._most_items = 1
        self._listed = False

    def __len__(self) -> int:
        """The items in sight, which is 0 only when there are no more."""
        if not self._listed and len(self._waiting) < LOOKAHEAD:
            wanted = LOOKAHEAD - len(self._waiting)
            more = list(islice(self._source, wanted))
            self._waiting.extend(more)
            self._waiting_weight += sum(map(self._weight, more))
            self._listed = len(more) < wanted
        return len(self._waiting)

    def push(self, items: list[Item]) -> None:
        """Put items first in line: work that a finished shard has brought to light."""
        self._waiting.extendleft(reversed(items))
        self._waiting_weight += sum(map(self._weight, items))

    def record(self, items: list[Item], seconds: float) -> None:
        """Learn from a finished shard."""
        self._timed_weight = self._timed_weight * _MEMORY + sum(map(self._weight, items))
        self._timed_seconds = self._timed_seconds * _MEMORY + seconds
        self._most_items = min(max(self._most_items, _GROWTH * len(items)), MOST_ITEMS)

    def seconds_left(self) -> float:
        """Return how long the items in sight would take one thread, or 0 if nothing has been timed yet."""
        return self._waiting_weight * self._timed_seconds / self._timed_weight if self._timed_weight else 0.0

    def shard_seconds(self, threads: int, *, remote: bool = False) -> float:
        """Return how long the next shard should take. Shards shrink at the end, so workers end together.

        A lone worker's last shard is short too, on a remote store, since nothing hides the writing of it.
        """
        least, most = REMOTE_SHARD_SECONDS if remote else (0.0, SHARD_SECONDS)
        if threads > 1:
            return min(most, max(least, self.seconds_left() / (2 * threads)))
        return min(most, self.seconds_left() - least) if remote and self.seconds_left() > 2 * least else most

    def take(self, seconds: float, *, gradually: bool = True) -> list[Item]:
        """Remove the items for a shard of about this length.

        Shards grow `gradually`, if asked, since the first rate may be wrong and workers should end together.
        """
        most = self._most_items if gradually else MOST_ITEMS
        room = seconds * self._timed_weight / max(self._timed_seconds, 1e-9)
        items: list[Item] = []
        while self._waiting and len(items) < most:
            weight = self._weight(self._waiting[0])
            if items and weight > room:
                break
            items.append(self._waiting.popleft())
            room -= weight
            self._waiting_weight -= weight
        return items
