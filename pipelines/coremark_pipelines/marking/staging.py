"""Where encoded pages wait until they are joined into copies."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.marking.work import FileTask, MarkingContext, PageRangeTask, SplitFile
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.file_objects import temporary_file
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import THREADS, streaming

IN_MEMORY_BYTES = 64 << 20  # past this, a spool moves to a nameless file on the worker's disk
BUNDLE_BYTES = 16 << 20  # recipients share staged files while their copies together take about this much
_LENGTH_BYTES = 8


class Spool:
    """A temporary store of encoded pages. They arrive page by page, and leave recipient by recipient."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._places: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)

    def keep(self, recipient: str, part: bytes) -> None:
        """Add a recipient's next page."""
        self._places[recipient].append((self._file.seek(0, io.SEEK_END), len(part)))
        self._file.write(part)

    def parts(self, recipient: str) -> Iterator[bytes]:
        """Yield a recipient's pages."""
        for start, length in self._places[recipient]:
            self._file.seek(start)
            yield self._file.read(length)


@contextmanager
def spooling() -> Iterator[Spool]:
    """Yield an empty spool."""
    with temporary_file(IN_MEMORY_BYTES) as file:
        yield Spool(file)


def staged_files(
    job: MarkingContext, page_range: PageRangeTask, spool: Spool
) -> Iterator[tuple[Location, bytes]]:
    """Yield the files that hold a range's encoded pages, for any worker to fetch."""
    for task in page_range.split.task.split():
        for bundle in bundles(task):
            parts = (part for recipient in job.among(bundle) for part in spool.parts(recipient.name))
            framed = (len(part).to_bytes(_LENGTH_BYTES, "big") + part for part in parts)
            yield _file(job.catalog.staging, page_range, bundle), b"".join(framed)


def fetch_staged(job: MarkingContext, split: SplitFile, bundle: tuple[int, ...], spool: Spool) -> None:
    """Put all the staged pages of a bundle of recipients into a spool."""
    staging = job.catalog.staging

    def fetch(page_range: PageRangeTask) -> bytes:
        try:
            return _file(staging, page_range, bundle).read()
        except FileNotFoundError:
            raise DocumentError("its staged pages were deleted while the job ran: run it again") from None

    ranges = split.ranges()
    small = staging.url and split.task.entry.size <= BUNDLE_BYTES * max(1, len(ranges) // THREADS)
    for page_range, content in zip(ranges, (streaming if small else map)(fetch, ranges), strict=True):
        heartbeat()
        file = io.BytesIO(content)
        for recipient in job.among(bundle):
            for _ in page_range.pages:
                spool.keep(recipient.name, file.read(int.from_bytes(file.read(_LENGTH_BYTES), "big")))


def bundles(task: FileTask) -> list[tuple[int, ...]]:
    """Return a task's recipients in the groups that share a staged file. They are larger for small files."""
    count = max(1, BUNDLE_BYTES // max(task.entry.size, 1))
    return [task.recipients[start : start + count] for start in range(0, len(task.recipients), count)]


def _file(staging: Location, page_range: PageRangeTask, bundle: tuple[int, ...]) -> Location:
    return staging / page_range.split.token / f"{bundle[0]}-{page_range.pages.start}"
