"""Measure what the verdict rests on, and write the tables of README.md beside this file."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import cv2

from benchmarks.attribution.histories import History, Outcome
from benchmarks.attribution.thresholds import second_fingerprint_table, size_table
from benchmarks.report import fill_in, markdown

PAGE = Path(__file__).with_name("README.md")
TABLES = ("histories", "sizes", "second")
STEPS = 8  # of each history


def histories_table(first_seed: int, count: int) -> str:
    outcome = Outcome()
    for seed in range(first_seed, first_seed + count):
        with tempfile.TemporaryDirectory() as home:
            History(Path(home), seed).run(STEPS, outcome)
    for line in (*outcome.wrong, *outcome.withheld):
        print("Wrong:" if line in outcome.wrong else "Withheld:", line)
    rows = {
        f"Histories, from seed {first_seed} on": count,
        "Quotations; forgettings; rebuilt catalogs": "; ".join(
            str(outcome.steps[step]) for step in ("quote", "forget", "rebuild")
        ),
        "Leaks": outcome.leaks,
        "Leaks that named someone who was not the only one to have the strokes": len(outcome.wrong),
        "Leaks of strokes that only one person had": outcome.due,
        "Those among them that did not name that person": len(outcome.withheld),
    }
    return markdown(["", "Count"], [[label, str(figure)] for label, figure in rows.items()])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.attribution", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: all of {', '.join(TABLES)}")
    parser.add_argument("--seed", type=int, default=100, help="of the first history")
    parser.add_argument("--histories", type=int, default=20)
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.tables) - set(TABLES)):
        parser.error(f"no such table: {', '.join(unknown)}")
    cv2.setNumThreads(1)
    measures = {
        "histories": lambda: histories_table(arguments.seed, arguments.histories),
        "sizes": size_table,
        "second": second_fingerprint_table,
    }
    for name in arguments.tables or TABLES:
        fill_in(PAGE, {name: (table := measures[name]())})
        print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
