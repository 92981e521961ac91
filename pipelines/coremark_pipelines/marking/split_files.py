"""The driver's account of long files, whose pages are encoded on many workers and then joined."""

from __future__ import annotations

from dataclasses import dataclass, field

from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.work import Assembly, Cleanup, PageRangeTask, SplitFile, Work
from coremark_pipelines.storage.tables import Row


@dataclass
class _Unfinished:
    waiting: int  # ranges, and later assemblies
    pages: list[Row] = field(default_factory=list)
    failure: tuple[int, str] | None = None  # the earliest page that failed, and why


class SplitFiles:
    """Told of each item that ends, returns the work that follows from it."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._open: dict[str, _Unfinished] = {}

    def begin(self, split: SplitFile) -> list[Work]:
        ranges = split.ranges()
        self._open[split.token] = _Unfinished(len(ranges))
        return [*ranges]

    def range_ended(self, page_range: PageRangeTask, outcome: list[Row] | str) -> list[Work]:
        """`outcome` is the page_range's pages, or why it failed. One failure means no copy at all."""
        split, state = page_range.split, self._open[page_range.split.token]
        state.waiting -= 1
        if isinstance(outcome, str):
            failure = page_range.pages.start, outcome
            state.failure = min(failure, state.failure or failure)
        else:
            state.pages += outcome
        if state.waiting:
            return []
        if state.failure:
            self._journal.add_failure(split.task, CopyStatus.ERROR, state.failure[1], split.task.recipients)
            return self._close(split)
        pages, tasks = sorted(state.pages, key=lambda page: page["page"]), split.task.split()
        self._open[split.token] = _Unfinished(len(tasks))
        return [Assembly(split, task, pages) for task in tasks]

    def assembly_ended(self, assembly: Assembly) -> list[Work]:
        state = self._open[assembly.split.token]
        state.waiting -= 1
        return [] if state.waiting else self._close(assembly.split)

    def _close(self, split: SplitFile) -> list[Work]:
        del self._open[split.token]
        return [Cleanup(split.token)] if split.task.recipients else []
