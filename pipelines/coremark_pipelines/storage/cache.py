"""A cache with a bound on its memory."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class Cache(Generic[_Value]):
    """The most recently used values, up to a total size. Threads may share it, and it is pickled empty."""

    def __init__(self, capacity: int, size_of: Callable[[_Value], int]) -> None:
        self._capacity, self._size_of = capacity, size_of
        self._values: OrderedDict[Hashable, tuple[_Value, int]] = OrderedDict()
        self._used = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return Cache, (self._capacity, self._size_of)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, load: Callable[[], _Value]) -> _Value:
        """Return a key's value, and load it if it is not held."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key][0]
        value = load()
        self.put(key, value)
        return value

    def put(self, key: Hashable, value: _Value) -> None:
        """Hold a value, in place of those that were used longest ago."""
        size = self._size_of(value)
        with self._lock:
            self._used += size - self._values.pop(key, (value, 0))[1]
            self._values[key] = value, size
            while self._used > self._capacity:
                self._used -= self._values.popitem(last=False)[1][1]
