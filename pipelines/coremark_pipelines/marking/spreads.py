"""The driver's account of long files, whose pages are encoded on many workers and then joined."""

from __future__ import annotations

from dataclasses import dataclass, field

from coremark_pipelines.catalog.schemas import Status
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.work import Assembly, Cleanup, PageRangeTask, SplitFile, Work
from coremark_pipelines.storage.tables import Row


@dataclass
class _Open:
    waiting: int  # spans, and later assemblies
    pages: list[Row] = field(default_factory=list)
    failure: tuple[int, str] | None = None  # the earliest page that failed, and why


class Spreads:
    """Told of each item that ends, returns the work that follows from it."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._open: dict[str, _Open] = {}

    def begin(self, spread: SplitFile) -> list[Work]:
        spans = spread.spans()
        self._open[spread.token] = _Open(len(spans))
        return [*spans]

    def span_ended(self, span: PageRangeTask, outcome: list[Row] | str) -> list[Work]:
        """`outcome` is the span's pages, or why it failed. One failure means no copy at all."""
        spread, state = span.spread, self._open[span.spread.token]
        state.waiting -= 1
        if isinstance(outcome, str):
            failure = span.pages.start, outcome
            state.failure = min(failure, state.failure or failure)
        else:
            state.pages += outcome
        if state.waiting:
            return []
        if state.failure:
            self._journal.add_failure(spread.order, Status.ERROR, state.failure[1], spread.order.recipients)
            return self._close(spread)
        pages, orders = sorted(state.pages, key=lambda page: page["page"]), spread.order.split()
        self._open[spread.token] = _Open(len(orders))
        return [Assembly(spread, order, pages) for order in orders]

    def assembly_ended(self, assembly: Assembly) -> list[Work]:
        state = self._open[assembly.spread.token]
        state.waiting -= 1
        return [] if state.waiting else self._close(assembly.spread)

    def _close(self, spread: SplitFile) -> list[Work]:
        del self._open[spread.token]
        return [Cleanup(spread.token)] if spread.order.recipients else []
