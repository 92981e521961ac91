"""Wait for several requests at once. An object store answers sixteen in about the time of one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextvars import copy_context
from functools import partial
from itertools import chain, islice
from threading import Thread
from typing import TypeVar

THREADS = 16

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def concurrently(function: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
    """Return the function's result for each item, in order. The first exception is raised."""
    return list(streaming(function, items))


def streaming(function: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """Yield the function's result for each item, in order, and work only a little ahead of the caller."""
    rest = iter(items)
    first = list(islice(rest, 2))
    if len(first) < 2:
        yield from map(function, first)
        return
    running: deque[Future[_Value]] = deque()
    try:
        for item in chain(first, rest):
            running.append(in_background(partial(function, item)))
            if len(running) >= THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except Exception:
        wait(running)  # so that nothing is written after the caller has given up. Ctrl-C does not wait.
        raise


def in_background(call: Callable[[], _Value]) -> Future[_Value]:
    """Start a call in a thread of its own, which does not keep the process alive if it never returns."""
    outcome: Future[_Value] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=copy_context().run, args=[work], name="coremark-background", daemon=True).start()
    return outcome
