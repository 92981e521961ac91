"""Fetch the files of a shard's next items while the worker computes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from coremark_pipelines.storage.location import WHOLE_READ_BYTES, Location
from coremark_pipelines.storage.threads import in_background

AHEAD_FILES = 8
AHEAD_BYTES = 64 << 20  # the files in use count toward this, but are fetched whatever their size
_SMALL_BYTES = 256 << 10  # a smaller file on a disk takes less time to read than to hand between threads

Download = tuple[Location, int]  # a file, and its size in bytes


class Downloads:
    """A window that slides over the files of a shard. `files` has a file, or None, for each item."""

    def __init__(self, files: Sequence[Download | None], prepare: Callable[[bytes], object] | None) -> None:
        self._prepare = prepare
        self._uses: dict[Download, tuple[int, int]] = {}  # each file's first and last item
        for index, file in enumerate(files):
            if file and (0 if file[0].url else _SMALL_BYTES) < file[1] <= WHOLE_READ_BYTES:
                self._uses[file] = self._uses.get(file, (index,))[0], index
        self._waiting = list(reversed(self._uses))
        self._held: dict[Download, Future[bytes]] = {}

    def advance(self, item: int) -> None:
        """Move the window on to an item. The one before it stays, because a task may look one item ahead."""
        self._held = {file: held for file, held in self._held.items() if self._uses[file][1] >= item - 1}
        while self._waiting:
            file = self._waiting[-1]
            full = len(self._held) > AHEAD_FILES or sum(size for _, size in (file, *self._held)) > AHEAD_BYTES
            if full and self._uses[file][0] > item:
                return
            self._held[self._waiting.pop()] = in_background(partial(self._fetch, file[0]))

    def get(self, location: Location) -> Future[bytes] | None:
        """Return a file's download, if it is in the window."""
        return next((held for file, held in self._held.items() if file[0] == location), None)

    def _fetch(self, location: Location) -> bytes:
        content = location.read_steadily()
        if self._prepare:
            with suppress(Exception):  # the task meets the same fault, and knows what it means
                self._prepare(content)
        return content
