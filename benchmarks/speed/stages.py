"""Follow pages through the stages of `embed` in this process, and time each."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from coremark_core.blind.reader import find_own_mark
from coremark_core.keys import Key, Recipient
from coremark_core.mark.marking import mark_moves
from coremark_pipelines.analysis import analysis_of, record_of
from coremark_pipelines.documents import open_document
from coremark_pipelines.options import Limits, OpenOptions

KEY = Key(bytes(32))


def stage_seconds(files: list[Path]) -> dict[str, float]:
    """Return the median time of each stage. The median leaves out the first page, which loads kernels."""
    seconds: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[name].append(time.perf_counter() - start)

    for path in files:
        with path.open("rb") as file, open_document(file, path.name, OpenOptions()) as document:
            with stage("Decode"):
                page = document.page(0)
            with stage("Segment and choose carriers"):
                analysis = analysis_of(page, Limits())
            with stage("Look for an earlier mark"):
                find_own_mark(analysis, KEY)
            with stage("Describe for the catalog"):
                record_of(page, analysis)
            for mark_id, name in enumerate(("Encode the first copy", "Encode a further copy")):
                with stage("Move edges, each copy"):
                    moves = mark_moves(analysis, KEY, Recipient(name, mark_id), page.gain)
                with stage(name):
                    document.assemble([page.encode(moves)])
    return {name: median(times) for name, times in seconds.items()}
