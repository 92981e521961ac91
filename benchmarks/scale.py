"""Mark many tiny files twice, to show what a job costs beside its pages: `python -m benchmarks.scale`.

The pages are tiny, so that listing, planning, scheduling and the catalog weigh as much as they can. One in
`--text-every` is a distinct line of text, which is marked and indexed, and the others are blank. The second
run has nothing to do. CPU time is that of the driver and its workers together.
"""

from __future__ import annotations

import argparse
import io
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyarrow.compute
import pyarrow.dataset
from PIL import Image

import coremark
from coremark_core.simulation import typeset

FOLDER_FILES = 1_000
SAMPLE_SECONDS = 0.05
_DIGITS = "HEFLTNMPBR"  # a file's number is spelled in letters with long strokes, so that its page is marked


@dataclass(frozen=True)
class Cost:
    """What one run took."""

    wall: float  # seconds, like the next two
    cpu: float
    driver_cpu: float
    driver_bytes: int  # the most that was resident


def write_archive(folder: Path, files: int, text_every: int) -> None:
    """Write so many Group 4 pages."""
    tiles = {
        digit: typeset(inches=(0.15, 0.25), points=10, margin=0.01, bilevel=True, text=[letter]) > 0
        for digit, letter in zip("0123456789", _DIGITS, strict=True)
    }
    blank = io.BytesIO()
    Image.new("1", (64, 64), 1).save(blank, "TIFF", compression="group4")
    for index in range(files):
        file = folder / f"{index // FOLDER_FILES:04}" / f"{index:07}.tif"
        file.parent.mkdir(parents=True, exist_ok=True)
        if index % text_every:
            file.write_bytes(blank.getvalue())
        else:
            Image.fromarray(np.hstack([tiles[digit] for digit in file.stem])).save(file, compression="group4")


def embed(home: Path, workers: int) -> Cost:
    """Run the command on `home/source`, as a user would."""
    places = [home / "source", home / "output", "--key", home / "key", "--catalog", home / "catalog"]
    command = [sys.executable, "-m", "coremark", "embed", *places, "--recipient", "a", "--workers", workers]
    start, cpu_before, peak, driver_cpu = time.monotonic(), _children_cpu(), 0, 0.0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak, driver_cpu = max(peak, driver.memory_info().rss), sum(driver.cpu_times()[:2])
            time.sleep(SAMPLE_SECONDS)
    if driver.returncode:
        raise SystemExit(f"embed ended with status {driver.returncode}")
    return Cost(time.monotonic() - start, _children_cpu() - cpu_before, driver_cpu, peak)


def measure(files: int, text_every: int, workers: int) -> dict[str, str]:
    """Return one column of the table."""
    with tempfile.TemporaryDirectory(prefix="coremark-scale-") as scratch:
        home = Path(scratch)
        write_archive(home / "source", files, text_every)
        coremark.keygen(home / "key")
        first, again = embed(home, workers), embed(home, workers)
        marked = pyarrow.dataset.dataset(home / "catalog" / "copies").count_rows(
            filter=pyarrow.compute.field("status") == "marked"
        )
        parquet = [file.stat().st_size for file in (home / "catalog").rglob("*.parquet")]
    return {
        "Files": f"{files:,}",
        "Marked": f"{marked:,}",
        "CPU a file, ms": f"{1000 * first.cpu / files:.2f}",
        "of which the driver's, ms": f"{1000 * first.driver_cpu / files:.2f}",
        "Wall time, s": f"{first.wall:.0f}",
        "Driver's peak memory, MB": f"{max(first.driver_bytes, again.driver_bytes) / 1e6:.0f}",
        "Second run: driver's CPU, s": f"{again.driver_cpu:.2f}",
        "Second run: share of the first's CPU": f"{again.cpu / first.cpu:.1%}",
        "Second run: share of the first's wall time": f"{again.wall / first.wall:.1%}",
        "Parquet files": f"{len(parquet)}",
        "Parquet, MB": f"{sum(parquet) / 1e6:.1f}",
    }


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=int, nargs="*", default=[10_000, 100_000], help="the archives' sizes")
    parser.add_argument("--text-every", type=int, default=2, metavar="N")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    measure(10, 1, 1)  # so that no measured run compiles kernels
    columns = [measure(files, options.text_every, options.workers) for files in options.files]
    for index, label in enumerate(columns[0]):
        print("|", " | ".join([label, *(column[label] for column in columns)]), "|")
        if not index:
            print("| --- " * (len(columns) + 1) + "|")


if __name__ == "__main__":
    main()
