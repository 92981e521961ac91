"""Who was given the pages that a suspect shows, and in which documents."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Catalog, Issue
from coremark_pipelines.results import Finding


class Holders:
    """The catalog's records for one suspect file. `recipients` fetches what the other methods use."""

    def __init__(self, catalog: Catalog | None) -> None:
        self._catalog = catalog
        self._issues: dict[str, dict[str, list[Issue]]] = {}  # by page id, then recipient; oldest first
        self._unissued: dict[str, list[Any]] = defaultdict(list)

    def recipients(self, page_ids: Collection[str]) -> dict[str, list[Recipient]]:
        """Return everyone who was ever given each page, once however many of their documents have it."""
        assert self._catalog is not None
        self._issues = {page_id: defaultdict(list) for page_id in page_ids}
        for issue in sorted(self._catalog.issues(page_ids), key=_age):
            self._issues[issue.page_id][issue.recipient].append(issue)
        if unissued := [page_id for page_id in page_ids if not self._issues[page_id]]:
            for row in self._catalog.sources(unissued):
                self._unissued[str(row["page_id"])].append(row)
        return {
            page_id: [Recipient(name, issues[0].mark_id) for name, issues in sorted(holders.items())]
            for page_id, holders in self._issues.items()
        }

    def was_given(self, name: str, page_id: str) -> bool:
        return name in self._issues[page_id]

    def trace(self, finding: Finding, page_ids: Sequence[str]) -> Finding:
        """Add the copy that the finding's recipient was given, if one copy has all these pages."""
        assert finding.recipient is not None
        issues = [self._issues[page_id][finding.recipient] for page_id in page_ids]
        common = set.intersection(*({issue.output_sha256 for issue in each} for each in issues))
        fitting = [issue for issue in issues[0] if issue.output_sha256 in common]
        if not fitting:
            return finding
        first = fitting[0]
        finding = replace(finding, issued=first.time, output=first.output, output_sha256=first.output_sha256)
        finding = _with_source(finding, fitting)
        if len(set(page_ids)) == 1:
            return finding
        documents = {(issue.source_root, issue.source) for issue in fitting}
        return replace(finding, page_id=None, source_page=None, other_sources=len(documents) - 1)

    def recognize(self, finding: Finding, page_id: str) -> Finding:
        """Add where a page stands in the archive."""
        issues = [issue for each in self._issues[page_id].values() for issue in each]
        if issues:
            return _with_source(finding, sorted(issues, key=_age))
        rows = self._unissued[page_id]
        if not rows:
            return replace(finding, page_id=page_id)
        known = {name: rows[0][name] for name in ("source", "source_root", "source_sha256", "page_id")}
        return replace(finding, source_page=rows[0]["page"], other_sources=len(rows) - 1, **known)


def _age(issue: Issue) -> tuple[Any, ...]:
    """Order by day and then by name, so that which worker was first in a job makes no difference."""
    return issue.time.date(), issue.source, issue.page, issue.time


def _with_source(finding: Finding, issues: Sequence[Issue]) -> Finding:
    first = issues[0]
    return replace(
        finding,
        page_id=first.page_id,
        source=first.source,
        source_root=first.source_root,
        source_page=first.page,
        source_sha256=first.source_sha256,
        other_sources=len({(issue.source_root, issue.source, issue.page) for issue in issues}) - 1,
    )
