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
from coremark_pipelines.analysis import analysis_of, encoded_page, record_of
from coremark_pipelines.documents import open_document
from coremark_pipelines.options import Limits, OpenOptions

KEY = Key(bytes(32))
COPIES = ("Mark and encode the first copy", "Mark and encode a further copy")


def stage_seconds(files: list[Path]) -> dict[str, float]:
    """Return each stage's median time for a page. That leaves out the first file, which loads kernels."""
    seconds: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        spent[name] += (time.process_time() - start) / document.page_count

    for number, path in enumerate(files):
        spent: defaultdict[str, float] = defaultdict(float)
        parts: dict[Recipient, list[bytes]] = {
            Recipient(name, 2 * number + n): [] for n, name in enumerate(COPIES)
        }
        with path.open("rb") as file, open_document(file, path.name, OpenOptions()) as document:
            for index in range(document.page_count):
                with stage("Decode"):
                    page = document.page(index)
                with stage("Segment and choose carriers"):
                    analysis = analysis_of(page, Limits())
                with stage("Look for an earlier mark"):
                    find_own_mark(analysis, KEY)
                with stage("Describe for the catalog"):
                    record_of(page, analysis)
                for recipient, own in parts.items():
                    with stage(recipient.name):
                        own.append(encoded_page(page, analysis, KEY, recipient, 1.0))
            for recipient, own in parts.items():
                with stage(recipient.name):
                    document.assemble(own)
        for name, each in spent.items():
            seconds[name].append(each)
    return {name: median(times) for name, times in seconds.items()}
