"""Reports: one self-contained HTML file about a scan's findings or about a catalog, and a bundle of evidence.

This module holds what a user may choose, and imports nothing heavy, for the command line's sake.
"""

from __future__ import annotations

from dataclasses import dataclass

EXHIBITS = 50  # each adds about 400 kB, and a printed page


@dataclass(frozen=True)
class Selection:
    """The findings that a report is about, and how many of them get an exhibit."""

    recipient: str | None
    path: str | None  # a path, or a shell pattern
    exhibits: int

    @property
    def is_extract(self) -> bool:
        return self.recipient is not None or self.path is not None


@dataclass(frozen=True)
class Heading:
    """What the user puts at the head of a report."""

    case: str | None = None
    examiner: str | None = None
