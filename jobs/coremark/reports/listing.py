"""A long table: its first rows are HTML, and the browser pages through the rest and filters them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from coremark.reports.rendering import visible

PAGE_ROWS = 100  # on the screen, and on paper, at a time
MOST_ROWS = 250_000  # about 40 MB, which a browser still opens in seconds


@dataclass
class Listing:
    """Rows of text under headings. `total` also counts the rows that there was no room for."""

    headings: Sequence[str]
    numeric: Sequence[int] = ()  # the columns that are set flush right
    rows: list[list[str]] = field(default_factory=list)
    total: int = 0
    page_rows: int = PAGE_ROWS

    def extend(self, rows: Iterable[Sequence[object]], count: int) -> None:
        """Add `count` rows, and draw from `rows` only those that fit."""
        self.rows += ([visible(cell) for cell in row] for row in islice(rows, MOST_ROWS - len(self.rows)))
        self.total += count
