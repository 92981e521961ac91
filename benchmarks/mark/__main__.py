"""Measure the choices of the mark, and write their tables."""

from __future__ import annotations

import argparse
from pathlib import Path

import cv2

from benchmarks.mark.colluders import choices_table, innocents_table
from benchmarks.mark.weight import weight_table
from benchmarks.paper.pages import PACKAGES
from benchmarks.report import fill_in

HERE = Path(__file__).parent
TABLES = {
    "weight": (HERE / "README.md", weight_table),
    "choices": (HERE / "README.md", choices_table),
    "innocents": (HERE.parent / "attribution" / "README.md", innocents_table),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.mark", description=__doc__, epilog=f"It needs Debian's packages {PACKAGES}."
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: all of {', '.join(TABLES)}")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.tables) - set(TABLES)):
        parser.error(f"no such table: {', '.join(unknown)}")
    cv2.setNumThreads(1)
    for name in arguments.tables or TABLES:
        page, measure = TABLES[name]
        table = measure()
        fill_in(page, {name: table})
        print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
