"""Measure the paper's experiments, and write the tables and plots of the README beside this."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import cv2

from benchmarks.paper.cells import Store
from benchmarks.paper.experiments import all_tables
from benchmarks.paper.pages import PACKAGES, load_font
from benchmarks.paper.tables import Table
from benchmarks.report import fill_in


def run(tables: Sequence[Table], page: Path, store: Store) -> None:
    """Measure the cells that the store lacks, and put the tables into the page."""
    cells = {cell for table in tables for figure in table.figures() for cell in figure.cells}
    for font in sorted({cell.font for cell in cells}):
        load_font(font)  # a missing font stops the run now, not after ten minutes
    for done, due in store.fill(cells):
        print(f"\r{done} of {due} cells", end="\n" * (done == due), file=sys.stderr, flush=True)
    fill_in(page, {table.name: table.markdown(store) for table in tables})
    for table in tables:
        if table.axis:
            table.draw(store, page.parent / "images")
        if bars := [figure.misses(store) for figure in table.figures() if figure.bar]:
            print(f"{table.name}: {bars.count(False)} of {len(bars)} figures reach the paper's")
    print(f"Wrote {page}: {len(cells)} cells, {store.seconds(cells) / 60:.1f} CPU minutes in all.")


def main() -> None:
    tables = {table.name: table for table in all_tables()}
    parser = argparse.ArgumentParser(
        "python -m benchmarks.paper", description=__doc__, epilog=f"It needs Debian's packages {PACKAGES}."
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: all of {', '.join(tables)}")
    parser.add_argument(
        "--page", type=Path, default=Path(__file__).with_name("README.md"), help="the page to write"
    )
    parser.add_argument("--cache", type=Path, default=Path(".cache/paper.jsonl"), help="measured cells")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.tables) - set(tables)):
        parser.error(f"no such table: {', '.join(unknown)}")
    cv2.setNumThreads(1)
    run([tables[name] for name in arguments.tables or tables], arguments.page, Store(arguments.cache))


if __name__ == "__main__":
    main()
