"""Run `python -m benchmarks.office` to fill in the README beside it. The `growth` table is only printed."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.office import conversion, requests
from benchmarks.report import fill_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", default=["conversion", "requests"])
parser.add_argument("--quick", action="store_true", help="Try a small size, and only print the tables.")
parser.add_argument("--copies", type=int, default=100_000, help="How many to issue for `growth`.")
options = parser.parse_args()
makers = {
    "conversion": lambda: conversion.table(*((10, 1) if options.quick else (50, 5))),
    "requests": lambda: requests.latency_table(10 if options.quick else 300),
    "growth": lambda: requests.growth_table(300 if options.quick else options.copies),
}
for name in options.tables:
    print(table := makers[name]())
    if not options.quick and name != "growth":
        fill_in(Path(__file__).with_name("README.md"), {name: table})
