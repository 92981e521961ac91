"""Measure the choices of the mark, and write the tables of docs/method.md and docs/tracing.md."""

from __future__ import annotations

import argparse

import cv2

from benchmarks.mark.colluders import choices_table, innocents_table
from benchmarks.mark.weight import spread_table, weight_table
from benchmarks.paper.pages import PACKAGES
from benchmarks.report import DOCS, fill_in

TABLES = {
    "choices": ("method.md", choices_table),
    "weight": ("method.md", weight_table),
    "spread": ("method.md", spread_table),
    "innocents": ("tracing.md", innocents_table),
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
        fill_in(DOCS / page, {name: table})
        print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
