"""Where encoded pages wait until they are joined into copies."""

from __future__ import annotations

import io
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.marking.work import PageRangeTask, SplitFile
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.location import Location

IN_MEMORY_BYTES = 64 << 20  # past this, a spool moves to a nameless file on the worker's disk
_LENGTH_BYTES = 8


class Spool:
    """Pages arrive one at a time for all recipients, and leave one recipient at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._places: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)

    def keep(self, recipient: int, part: bytes) -> None:
        """Add a recipient's next page."""
        self._places[recipient].append((self._file.seek(0, io.SEEK_END), len(part)))
        self._file.write(part)

    def parts(self, recipient: int) -> Iterator[bytes]:
        """Yield a recipient's pages."""
        for start, length in self._places[recipient]:
            self._file.seek(start)
            yield self._file.read(length)


@contextmanager
def spooling() -> Iterator[Spool]:
    """Yield an empty spool."""
    with tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES) as file:
        yield Spool(file)


def stage(staging: Location, span: PageRangeTask, spool: Spool) -> None:
    """Put a span's pages where any worker can fetch them: one file for each recipient."""
    for recipient in span.spread.order.recipients:
        heartbeat()
        framed = (len(part).to_bytes(_LENGTH_BYTES, "big") + part for part in spool.parts(recipient))
        _file(staging, span, recipient).write(b"".join(framed))


def staged_parts(staging: Location, spread: SplitFile, recipient: int) -> Iterator[bytes]:
    """Yield all of a recipient's staged pages."""
    for span in spread.spans():
        heartbeat()
        try:
            content = io.BytesIO(_file(staging, span, recipient).read())
        except FileNotFoundError:
            raise DocumentError("its staged pages were deleted while the job ran: run it again") from None
        for _ in span.pages:
            yield content.read(int.from_bytes(content.read(_LENGTH_BYTES), "big"))


def _file(staging: Location, span: PageRangeTask, recipient: int) -> Location:
    return staging / span.spread.token / f"{recipient}-{span.pages.start}"
