"""What a user may choose about a report. This module imports nothing heavy, for the command line's sake."""

from __future__ import annotations

from dataclasses import dataclass

EXHIBITS = 50  # each adds about 400 kB, and two printed pages


@dataclass(frozen=True)
class Selection:
    """The findings that a report is about, and how many of them get an exhibit."""

    recipient: str | None
    path: str | None  # a path, or a shell pattern
    exhibits: int
