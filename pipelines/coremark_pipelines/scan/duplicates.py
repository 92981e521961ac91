"""What a worker remembers of the documents that it has traced, so that it traces none of them twice."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:
    from coremark_pipelines.scan.outcomes import Findings
    from coremark_pipelines.scan.pages import ReadPage

_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """A mapping that keeps its most recently used values. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: OrderedDict[Hashable, _Value] = OrderedDict()

    def get(self, key: Hashable) -> _Value | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Hashable, value: _Value) -> None:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                self._values.popitem(last=False)

    def fetch(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value of a key, and make it if it is missing."""
        if (value := self.get(key)) is None:
            self.put(key, value := make())
        return value


class Duplicates:
    """One worker's memory for one scan. It travels empty."""

    def __init__(self) -> None:
        self.findings: Recent[Findings] = Recent(50_000)  # by hash and host, once their evidence is written
        self.pages: Recent[list[ReadPage]] = Recent(
            32
        )  # by hash, for files that each need evidence of their own
        self.earlier: Recent[Mapping[str, Findings]] = Recent(2)  # by path: its members' findings, by hash

    def __reduce__(self) -> tuple[type[Duplicates], tuple[()]]:
        return Duplicates, ()
