"""Measure how jobs scale: `python -m benchmarks.scale files|catalog|issuing|remote [SIZE ...]`."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.report import fill_in, markdown
from benchmarks.scale import catalog, files, issuing, remote

# How to measure one column of each table, and the usual columns.
BENCHMARKS = {
    "files": (files.measure, [10_000, 100_000]),
    "catalog": (catalog.measure, [1_000_000, 10_000_000, 100_000_000]),
    "issuing": (issuing.measure, [1_000, 100_000]),
    "remote": (remote.measure, [0, 40]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=BENCHMARKS)
    parser.add_argument("sizes", type=int, nargs="*", help="files; issued pages; copies; or delays in ms")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="put the table into the README.md here")
    options = parser.parse_args()
    measure, sizes = BENCHMARKS[options.benchmark]
    files.measure(10, 1)  # so that no measured run compiles kernels
    columns = [measure(size, options.workers) for size in options.sizes or sizes]
    header, *rows = ([label, *(column[label] for column in columns)] for label in columns[0])
    print(table := markdown(header, rows))
    if options.write:
        fill_in(Path(__file__).with_name("README.md"), {options.benchmark: table})


if __name__ == "__main__":
    main()
