"""Measure speed and memory on an idle machine, and write the tables of docs/speed.md."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from statistics import median

import cv2
import numpy as np
from PIL import Image

from benchmarks.report import DOCS, fill_in, markdown
from benchmarks.speed.inputs import DPI, FAX, JPEG, KINDS, PILLOW_FAX, Kind, jpeg
from benchmarks.speed.jobs import FEW, Bench, peak_bytes, seconds
from benchmarks.speed.stages import stage_seconds
from coremark_core.simulation import capture

TABLES = ("stages", "embed", "scan", "overheads")
SAMPLE = 7  # files behind each median
PHOTOS = 16
FURTHER = 4  # recipients after the first


def ms(time: float) -> str:
    return f"{1000 * time:,.0f} ms"


def marking(bench: Bench, kind: Kind, files: list[Path]) -> dict[str, str]:
    decode, encode = kind.limit_seconds(files[:SAMPLE])
    runs = (1, 1), (1 + FURTHER, 1), (1, 2)
    one, several, parallel = (bench.embed_seconds(files, kind.pages, *run) for run in runs)
    further, limit = (several - one) / FURTHER, decode + encode
    return {
        "The limit: decode + encode": f"{ms(decode)} + {ms(encode)}",
        "First copy of a page, one core (times the limit)": f"{ms(one)} ({one / limit:.2f})",
        "Each further recipient, one core (times the limit)": f"{ms(further)} ({further / limit:.2f})",
        "First copy, two workers (speed-up)": f"{ms(parallel)} ({one / parallel:.2f})",
    }


def scanning(bench: Bench, files: list[Path]) -> list[list[str]]:
    home, count = bench.fresh(), min(PHOTOS, len(files) // 2)
    seconds(*bench.embedding(files[:count], home, 3))
    ours = photographs(bench, [home / "copies" / "1" / file.name for file in files[:count]])
    others, catalog = photographs(bench, files[-count:]), f"--catalog={home / 'catalog'}"
    times = {
        "Traced with the catalog": bench.scan_seconds(ours, "traced", catalog),
        "Read with the key alone": bench.scan_seconds(ours, "traced"),
        "None of ours, with the catalog": bench.scan_seconds(others, "not_found", catalog),
        "The same with `--blind`": bench.scan_seconds(others, "not_found", catalog, "--blind"),
    }
    codec = sum(PILLOW_FAX.seconds(files[:SAMPLE]))
    return [[name, ms(time), f"{time / codec:.1f}"] for name, time in times.items()]


def photographs(bench: Bench, files: list[Path]) -> list[Path]:
    folder = bench.fresh()
    for seed, file in enumerate(files):
        page = np.asarray(Image.open(file).convert("L"))
        (folder / f"{seed}.jpg").write_bytes(jpeg(capture(page, DPI, "print_camera", seed)))
    return sorted(folder.iterdir())


def overheads(bench: Bench, files: dict[Kind, list[Path]]) -> list[list[str]]:
    helping = median(seconds("--help") for _ in range(SAMPLE))
    one_page = median(seconds(*bench.embedding(files[FAX][:1], bench.fresh(), 1)) for _ in range(3))
    peak = peak_bytes(*bench.embedding(files[JPEG][:SAMPLE], bench.fresh(), 3), "--workers", 1)
    return [
        ["`coremark --help`", ms(helping)],
        ["`coremark embed` on one fax page, from start to exit", ms(one_page)],
        ["Peak memory of a worker on the colour pages", f"{peak / 1e6:,.0f} MB"],
    ]


def by_kind(corner: str, columns: list[dict[str, str]]) -> str:
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown([corner, *(kind.name for kind in KINDS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, default=DOCS / "speed.md", help="the page to write")
    parser.add_argument(
        "--only", choices=TABLES, action="append", help="measure this table alone; may be repeated"
    )
    parser.add_argument(
        "--files", type=int, help=f"of each kind, over {2 * FEW + 1}: a quick check that writes no page"
    )
    options = parser.parse_args()
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        files = {kind: kind.write(bench.folder / kind.name, options.files or kind.many) for kind in KINDS}
        stages = [stage_seconds(files[kind][:SAMPLE]) for kind in KINDS]  # first, since it compiles kernels
        tables = {
            "stages": lambda: by_kind(
                "Stage", [{name: ms(time) for name, time in each.items()} for each in stages]
            ),
            "embed": lambda: by_kind("Whole job", [marking(bench, kind, files[kind]) for kind in KINDS]),
            "scan": lambda: markdown(
                ["12 MP photo", "Time", "Times Pillow's codec"], scanning(bench, files[FAX])
            ),
            "overheads": lambda: markdown(["", "Measured"], overheads(bench, files)),
        }
        blocks = {name: tables[name]() for name in options.only or TABLES}
    if not options.files:
        fill_in(options.page, blocks)
    print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
