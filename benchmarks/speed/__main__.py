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
from benchmarks.speed.inputs import DPI, JPEG, KINDS, TIFF, Kind, jpeg
from benchmarks.speed.jobs import Bench, peak_bytes, seconds
from benchmarks.speed.stages import stage_seconds
from coremark_core.simulation import capture

SAMPLE = 7  # pages behind each median
PHOTOS = 16


def ms(time: float) -> str:
    return f"{1000 * time:,.0f} ms"


def marking(bench: Bench, kind: Kind, files: list[Path]) -> dict[str, str]:
    decode, encode = kind.codec_seconds(files[:SAMPLE])
    one, three, parallel = (bench.embed_seconds(files, *run) for run in ((1, 1), (3, 1), (1, 2)))
    further = (three - one) / 2
    return {
        "Bare codec: decode + encode": f"{ms(decode)} + {ms(encode)}",
        "First copy of a page (times the codec)": f"{ms(one)} ({one / (decode + encode):.2f})",
        "Each further copy (times the encoder)": f"{ms(further)} ({further / encode:.2f})",
        "First copy, two workers (speed-up)": f"{ms(parallel)} ({one / parallel:.2f})",
    }


def scanning(bench: Bench, files: list[Path]) -> list[list[str]]:
    home = bench.fresh()
    seconds(*bench.embedding(files[:PHOTOS], home, 3))
    ours = photographs(bench, [home / "copies" / "1" / file.name for file in files[:PHOTOS]])
    others, catalog = photographs(bench, files[-PHOTOS:]), f"--catalog={home / 'catalog'}"
    times = {
        "Traced with the catalog": bench.scan_seconds(ours, "traced", catalog),
        "Read with the key alone": bench.scan_seconds(ours, "traced"),
        "None of ours, with the catalog": bench.scan_seconds(others, "not_found", catalog),
        "The same with `--blind`": bench.scan_seconds(others, "not_found", catalog, "--blind"),
    }
    codec = sum(TIFF.codec_seconds(files[:SAMPLE]))
    return [[name, ms(time), f"{time / codec:.1f}"] for name, time in times.items()]


def photographs(bench: Bench, files: list[Path]) -> list[Path]:
    folder = bench.fresh()
    for seed, file in enumerate(files):
        page = np.asarray(Image.open(file).convert("L"))
        (folder / f"{seed}.jpg").write_bytes(jpeg(capture(page, DPI, "print_camera", seed)))
    return sorted(folder.iterdir())


def overheads(bench: Bench, files: dict[Kind, list[Path]]) -> list[list[str]]:
    helping = median(seconds("--help") for _ in range(SAMPLE))
    one_page = median(seconds(*bench.embedding(files[TIFF][:1], bench.fresh(), 1)) for _ in range(3))
    peak = peak_bytes(*bench.embedding(files[JPEG][:SAMPLE], bench.fresh(), 3), "--workers", 1)
    return [
        ["`coremark --help`", ms(helping)],
        ["`coremark embed` on one TIFF page, from start to exit", ms(one_page)],
        ["Peak memory of a worker on the colour pages", f"{peak / 1e6:,.0f} MB"],
    ]


def by_kind(corner: str, columns: list[dict[str, str]]) -> str:
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown([corner, *(kind.name for kind in KINDS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, default=DOCS / "speed.md", help="the page to write")
    page = parser.parse_args().page
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        files = {kind: kind.write(bench.folder / kind.name, kind.many) for kind in KINDS}
        stages = [stage_seconds(files[kind][:SAMPLE]) for kind in KINDS]  # first, since it compiles kernels
        blocks = {
            "stages": by_kind("Stage", [{name: ms(time) for name, time in each.items()} for each in stages]),
            "embed": by_kind("Whole job", [marking(bench, kind, files[kind]) for kind in KINDS]),
            "scan": markdown(["12 MP photo", "Time", "Times the TIFF codec"], scanning(bench, files[TIFF])),
            "overheads": markdown(["", "Measured"], overheads(bench, files)),
        }
    fill_in(page, blocks)
    print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
