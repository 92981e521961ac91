"""The PDF files around a suspect. What they are decides whether a name inside them may be given."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from coremark_pipelines.results import Finding


@dataclass(frozen=True)
class Host:
    """The PDF files that a suspect is a picture or an attachment of. `Host()` stands for none."""

    page_ids: frozenset[str] = frozenset()  # of the catalogued pages that their own pages show
    sha256s: frozenset[str] = frozenset()

    def with_document(self, sha256: str, findings: Iterable[Finding]) -> Host:
        """Return the host of what lies inside a document that has this one."""
        # A PDF that shares only a passage with a catalogued page, such as its letterhead, is not one of ours.
        ours = {each.page_id for each in findings if each.page_id and not each.partial}
        return Host(self.page_ids | ours, self.sha256s | {sha256})
