"""How a job tells its caller what is going on. Jobs never print."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from coremark_pipelines.errors import CoreMarkError


class Progress:
    """A listener for a job's progress. Override what you want to hear. Calls may come from any thread."""

    def note(self, message: str) -> None:
        """Something worth a line, such as the dashboard's address."""

    def expect(self, files: int) -> None:
        """The listing has ended, with this many files."""

    def advance(self, files: float, *, worked: bool = True) -> None:
        """Files, or a share of one, are done. `worked` is false for those that needed nothing."""

    def stage(self, label: str, done: int, total: int) -> None:
        """So many pages of a side task, such as "Indexing", are done. It is over when `done` is `total`."""


@contextmanager
def counting(files: Iterable[object], progress: Progress) -> Iterator[None]:
    """Count a second listing in the background: the job's own runs only a little ahead of the work."""
    if type(progress).expect is Progress.expect:
        yield
        return
    stop = threading.Event()

    def count() -> None:
        with suppress(CoreMarkError, OSError):  # the job's own listing reports it
            total = 0
            for _ in files:
                if stop.is_set():
                    return
                total += 1
            progress.expect(total)

    counter = threading.Thread(target=count, name="coremark-count", daemon=True)
    counter.start()
    try:
        yield
    finally:
        stop.set()
        counter.join(1)
