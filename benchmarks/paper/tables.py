"""A table of figures, each the mean of some cells, and how it is written and drawn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure as Canvas

from benchmarks.paper.cells import BITS, PSNR, SSIM, Cell, Product, Store
from benchmarks.report import markdown

_DIGITS = {PSNR: 2, SSIM: 4}  # as in the paper
_ACCURACY_DIGITS = 1


@dataclass(frozen=True)
class Figure:
    """Ours, the paper's, or both. With `bar`, ours is meant to reach the paper's, which has its own row."""

    cells: tuple[Cell, ...] = ()
    paper: float | None = None
    bar: bool = False

    def value(self, store: Store) -> float:
        return float(np.mean([store.value(cell) for cell in self.cells])) if self.cells else self.paper

    def misses(self, store: Store) -> bool:
        digits = _DIGITS.get(self.cells[0].measure, 2) if self.cells else 2
        return self.bar and round(self.value(store), digits) < self.paper

    def text(self, store: Store) -> str:
        if not self.cells:
            return f"*{self.paper:.{4 if self.paper <= 1 else 2}f}*"
        digits = _DIGITS.get(self.cells[0].measure, _ACCURACY_DIGITS)
        ours = f"{self.value(store):.{digits}f}"
        if self.bar or self.paper is None:
            return f"**{ours}**" if self.misses(store) else ours
        return f"{ours} (*{self.paper:.{digits}f}*)"


@dataclass(frozen=True)
class Row:
    group: str
    label: str
    figures: Sequence[Figure]

    @property
    def bits(self) -> str:
        """The bits behind each of the row's figures."""
        cells = self.figures[0].cells
        return str(BITS * len(cells)) if cells and not isinstance(cells[0].method, Product) else ""


@dataclass(frozen=True)
class Table:
    """If it has an `axis`, it is drawn too: a panel for each group, and a line for each row."""

    name: str
    columns: Sequence[object]
    rows: Sequence[Row]
    axis: str = ""

    def figures(self) -> Iterator[Figure]:
        return (figure for row in self.rows for figure in row.figures)

    def markdown(self, store: Store) -> str:
        lines, group = [], None
        for row in self.rows:
            texts = [figure.text(store) for figure in row.figures]
            lines.append([row.group * (row.group != group), row.label, row.bits, *texts])
            group = row.group
        table = markdown(["", "", "bits", *map(str, self.columns)], lines, labels=2)
        picture = f"\n\n![The table above, by {self.axis}](images/{self.picture})" if self.axis else ""
        return table + picture

    @property
    def picture(self) -> str:
        return f"benchmark-{self.name}.png"

    def draw(self, store: Store, folder: Path) -> None:
        groups = list(dict.fromkeys(row.group for row in self.rows))
        canvas = Canvas(figsize=(3.6 * len(groups), 3.3), layout="constrained")
        for group, axes in zip(groups, canvas.subplots(1, len(groups), squeeze=False)[0], strict=True):
            for row in (row for row in self.rows if row.group == group):
                style = {"marker": "."} if row.figures[0].cells else {"linestyle": "--", "color": "grey"}
                values = [figure.value(store) for figure in row.figures]
                axes.plot([str(column) for column in self.columns], values, label=row.label, **style)
            axes.set(title=group, xlabel=self.axis)
            if not group.startswith((PSNR, SSIM)):
                axes.set(title=f"{group} (simulated)", ylabel="bits right, %", ylim=(35, 102))
            axes.grid(alpha=0.3)
            axes.legend(fontsize=7)
        folder.mkdir(parents=True, exist_ok=True)
        canvas.savefig(folder / self.picture, dpi=90, metadata={"Software": None})
