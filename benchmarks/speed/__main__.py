"""Measure speed and memory on an idle machine, and write the tables of the README beside this file."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import pikepdf
from PIL import Image

from benchmarks.report import fill_in, markdown
from benchmarks.speed.inputs import DPI, FAX, JPEG, KINDS, PDF, Kind, decoding_seconds, jpeg
from benchmarks.speed.jobs import Bench, command, in_turns, peak_bytes
from benchmarks.speed.stages import stage_seconds
from coremark_core.simulation import capture

README = Path(__file__).with_name("README.md")
FURTHER = 2  # recipients after the first
CATALOGUED = 12  # fax pages in the catalog of a scan, beside the PDFs
SUSPECTS = 5  # pictures of each kind
# As the command sets them for its workers. They are read only when a process starts.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
}

Files = dict[Kind, list[Path]]


class Pile(NamedTuple):
    """Suspects of one kind, and how they are scanned."""

    files: list[Path]
    status: str
    options: dict[str, Any]
    pages: int = 1  # in a file


def ms(time: float) -> str:
    return f"{1000 * time:,.0f} ms"


def stages(_: Bench, files: Files) -> str:
    columns = [{name: ms(time) for name, time in stage_seconds(files[kind][:4]).items()} for kind in KINDS]
    return _by_kind("Stage", columns)


def embed(bench: Bench, files: Files) -> str:
    jobs: dict[tuple[Kind, str], Callable[[], float]] = {}
    for kind in KINDS:
        bench.embed(files[kind][:1], kind.pages, 1)  # this loads the kernels
        jobs[kind, "limit"] = partial(kind.limit_seconds, files[kind][:2])
        jobs[kind, "one"] = partial(bench.embed, files[kind][:1], kind.pages, 1)
        jobs[kind, "many"] = partial(bench.embed, files[kind][: kind.many], kind.pages, 1)
        jobs[kind, "further"] = partial(bench.embed, files[kind][: kind.many], kind.pages, 1 + FURTHER)
    (least, drift), columns = in_turns(jobs), []
    for kind in KINDS:
        limit, many = least[kind, "limit"], least[kind, "many"]
        first = (many - least[kind, "one"]) / (kind.many - 1) / kind.pages
        further = (least[kind, "further"] - many) / FURTHER / kind.many / kind.pages
        columns.append(
            {
                "The limit: decode and encode": ms(limit),
                "First copy (times the limit)": f"{ms(first)} ({first / limit:.1f})",
                "Each further copy (times the limit)": f"{ms(further)} ({further / limit:.1f})",
            }
        )
    return _with_drift(_by_kind("A page", columns), drift)


def scan(bench: Bench, files: Files) -> str:
    piles, jobs = _piles(bench, files), dict[tuple[str, str], Callable[[], float]]()
    for name, pile in piles.items():
        jobs[name, "decode"] = partial(decoding_seconds, pile.files[1:])
        for part, some in (("one", pile.files[:1]), ("all", pile.files)):
            jobs[name, part] = partial(bench.scan, some, pile.pages, pile.status, **pile.options)
        jobs[name, "one"]()  # this loads the kernels
    (least, drift), rows = in_turns(jobs), []
    for name, pile in piles.items():
        pages = (len(pile.files) - 1) * pile.pages
        each, decoding = (least[name, "all"] - least[name, "one"]) / pages, least[name, "decode"] / pages
        rows.append([name, ms(each), ms(decoding), f"{each / decoding:.1f}"])
    return _with_drift(markdown(["A page", "Scanning", "Decoding", "Times"], rows), drift)


def commands(bench: Bench, files: Files) -> str:
    home, page = bench.fresh(), files[FAX][:1]
    bench.embed(page, 1, 1, home)

    def scanning() -> list[object]:
        places = ["--key", bench.key, "--catalog", home / "catalog", "--results", bench.fresh() / "results"]
        return ["scan", bench.holding(files[FAX][1:2]), *places]

    jobs: dict[str, Callable[[], list[object]]] = {
        "`coremark --help`": lambda: ["--help"],
        "`coremark embed` of one fax page": partial(bench.embedding, page),
        "`coremark scan` of one foreign fax page": scanning,
    }
    rows = [
        [name, *map(ms, np.min([command(*arguments()) for _ in range(3)], axis=0))]
        for name, arguments in jobs.items()
    ]
    peak = peak_bytes(*bench.embedding(files[JPEG][:3], 3), "--workers", 1)
    return (
        markdown(["From start to exit", "Elapsed", "Processor"], rows)
        + f"\n\nDecoding that page takes {ms(decoding_seconds(page))} with Pillow."
        + f" A worker's memory peaks at {peak / 1e6:,.0f} MB on the colour pages."
    )


def workers(bench: Bench, files: Files) -> str:
    few, many, rows = files[FAX][:4], files[FAX], []
    for count in (1, 2):
        short, long = (command(*bench.embedding(some), "--workers", count)[0] for some in (few, many))
        rows.append((count, (long - short) / (len(many) - len(few))))
    return markdown(
        ["Workers", "Elapsed for a fax page", "Speed-up"],
        [[str(count), ms(each), f"{rows[0][1] / each:.2f}"] for count, each in rows],
    )


def _piles(bench: Bench, files: Files) -> dict[str, Pile]:
    home, ours, theirs = bench.fresh(), files[FAX][:CATALOGUED], files[FAX][-SUSPECTS:]
    bench.embed(ours, 1, 2, home)
    our_pdfs, foreign_pdfs = files[PDF][:2], files[PDF][2:]
    bench.embed(our_pdfs, PDF.pages, 2, home, earlier=2 * CATALOGUED)
    copies, leaked = home / "copies" / "1", bench.fresh()
    for file in our_pdfs:
        with pikepdf.open(copies / file.name) as pdf:
            pdf.save(leaked / file.name, linearize=True)  # so that its hash gives nothing away
    photos = _captures(bench, [copies / file.name for file in ours[:SUSPECTS]], "print_camera")
    others, known = _captures(bench, theirs, "print_camera"), {"catalog": home / "catalog"}
    return {
        "Dismissing a photo": Pile(others, "not_found", known),
        "Dismissing a screenshot": Pile(_captures(bench, theirs, "screenshot"), "not_found", known),
        "Dismissing a PDF page": Pile(foreign_pdfs, "not_found", known, PDF.pages),
        "Dismissing a photo with `--blind`": Pile(others[:3], "not_found", known | {"blind": True}),
        "Tracing a photo": Pile(photos, "traced", known),
        "Tracing a PDF page": Pile(sorted(leaked.iterdir()), "traced", known, PDF.pages),
        "Reading a photo with the key alone": Pile(photos[:3], "traced", {}),
    }


def _captures(bench: Bench, files: list[Path], channel: str) -> list[Path]:
    folder = bench.fresh()
    for seed, file in enumerate(files):
        picture = capture(np.asarray(Image.open(file).convert("L")), DPI, channel, seed)
        if channel == "screenshot":
            Image.fromarray(picture).save(folder / f"{seed}.png")
        else:
            (folder / f"{seed}.jpg").write_bytes(jpeg(picture))
    return sorted(folder.iterdir())


def _by_kind(corner: str, columns: list[dict[str, str]]) -> str:
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown([corner, *(kind.name for kind in KINDS)], rows)


def _with_drift(table: str, drift: float) -> str:
    return f"{table}\n\nThe slowest round took {drift:.2f} times as long as the quickest."


TABLES = {table.__name__: table for table in (embed, stages, scan, commands, workers)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, default=README, help="the page to write")
    parser.add_argument("--only", choices=TABLES, action="append", help="measure this table; may be repeated")
    options = parser.parse_args()
    if not ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | ENVIRONMENT)
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch))
        files = {kind: kind.write(bench.folder / kind.name) for kind in KINDS}
        for name in options.only or TABLES:
            table = TABLES[name](bench, files)
            fill_in(options.page, {name: table})
            print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
