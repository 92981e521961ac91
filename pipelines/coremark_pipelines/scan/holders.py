"""Who was given the pages that a suspect shows, and in which documents."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Catalog, IssuedPage
from coremark_pipelines.results import Finding
from coremark_pipelines.runner.worker import heartbeat

HELD_PAGES = 8  # whose records are in memory: a long book for thousands of recipients has millions


class Holders:
    """The catalog's records for one suspect file. Call `recipients` first."""

    def __init__(self, catalog: Catalog | None) -> None:
        self._catalog = catalog
        self._held: dict[str, list[IssuedPage]] = {}  # by page id; oldest first
        self._unissued: dict[str, list[Any]] = defaultdict(list)
        self._shown: Counter[str] = Counter()  # how many of the suspect's pages each source has, by its hash

    def recipients(self, page_ids: Collection[str]) -> dict[str, list[Recipient]]:
        """Return everyone who was ever given each page, once however many of their documents have it."""
        assert self._catalog is not None
        shared = cache(Recipient)
        given = {}
        for page_id in page_ids:
            holders = {(issue.recipient, issue.mark_id) for issue in self._issues(page_id)}
            given[page_id] = [shared(*holder) for holder in sorted(holders)]
            self._shown.update({issue.source_sha256 for issue in self._issues(page_id)})
        if unissued := [page_id for page_id in page_ids if not given[page_id]]:
            for row in self._catalog.sources(unissued):
                self._unissued[str(row["page_id"])].append(row)
        return given

    def trace(self, finding: Finding, page_ids: Sequence[str]) -> Finding:
        """Add the copy that the finding's recipient was given, if one copy has all these pages."""
        issues = [
            [issue for issue in self._issues(page_id) if issue.recipient == finding.recipient]
            for page_id in dict.fromkeys(page_ids)
        ]
        common = set.intersection(*({issue.output_sha256 for issue in each} for each in issues))
        fitting = [issue for issue in issues[0] if issue.output_sha256 in common]
        if not fitting:
            return finding
        best = self._likeliest(fitting)
        finding = replace(finding, issued=best.time, output=best.output, output_sha256=best.output_sha256)
        finding = _with_source(finding, best, fitting)
        if len(issues) == 1:
            return finding
        documents = {(issue.source_root, issue.source) for issue in fitting}
        return replace(finding, page_id=None, source_page=None, other_sources=len(documents) - 1)

    def recognize(self, finding: Finding, page_id: str) -> Finding:
        """Add where a page stands in the archive."""
        if issues := self._issues(page_id):
            return _with_source(finding, self._likeliest(issues), issues)
        rows = self._unissued[page_id]
        if not rows:
            return replace(finding, page_id=page_id)
        known = {name: rows[0][name] for name in ("source", "source_root", "source_sha256", "page_id")}
        return replace(finding, source_page=rows[0]["page"], other_sources=len(rows) - 1, **known)

    def reference(self, page_id: str) -> bytes:
        """Return the reference of a page that was matched."""
        assert self._catalog is not None
        return self._catalog.reference(page_id)

    def _likeliest(self, issues: Sequence[IssuedPage]) -> IssuedPage:
        """Of the documents that share a page, choose the one with most of the suspect, or else the oldest."""
        return max(issues, key=lambda issue: self._shown[issue.source_sha256])

    def _issues(self, page_id: str) -> list[IssuedPage]:
        assert self._catalog is not None
        if page_id not in self._held:
            heartbeat()
            if len(self._held) == HELD_PAGES:
                del self._held[next(iter(self._held))]
            self._held[page_id] = sorted(self._catalog.issues([page_id]), key=_age)
        return self._held[page_id]


def _age(issue: IssuedPage) -> tuple[Any, ...]:
    """Order by day and then by name, so that which worker was first in a job makes no difference."""
    return issue.time.date(), issue.source, issue.page, issue.time


def _with_source(finding: Finding, best: IssuedPage, issues: Sequence[IssuedPage]) -> Finding:
    return replace(
        finding,
        page_id=best.page_id,
        source=best.source,
        source_root=best.source_root,
        source_page=best.page,
        source_sha256=best.source_sha256,
        other_sources=len({(issue.source_root, issue.source, issue.page) for issue in issues}) - 1,
    )
