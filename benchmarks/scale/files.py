"""Mark many tiny files twice, to show what a job costs beside its pages.

The pages are tiny, so that listing, planning, scheduling and the catalog weigh as much as they can. Every
second one is a distinct line of text, which is marked and indexed, and the others are blank. The second
run has nothing to do. CPU time is that of the driver and its workers together.
"""

from __future__ import annotations

import io
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.compute
import pyarrow.dataset
from PIL import Image

import coremark
from benchmarks.scale.commands import embed_arguments, run
from coremark_core.simulation import typeset

FOLDER_FILES = 1_000
_DIGITS = "HEFLTNMPBR"  # a file's number is spelled in letters with long strokes, so that its page is marked


def write_archive(folder: Path, files: int, text_every: int = 2) -> None:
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


def measure(files: int, workers: int) -> dict[str, str]:
    """Return one column of the table."""
    with tempfile.TemporaryDirectory(prefix="coremark-scale-") as scratch:
        home = Path(scratch)
        write_archive(home / "source", files)
        coremark.keygen(home / "key")
        first, again = (run(*embed_arguments(home, 1, workers)) for _ in range(2))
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
