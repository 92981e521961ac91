"""Time the real command. A cost per page is the difference of a long and a short run: start-up cancels."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
import pyarrow.dataset

FEW = 4  # files in the short run


@dataclass(frozen=True)
class Bench:
    """A scratch folder with a key."""

    folder: Path

    def __post_init__(self) -> None:
        seconds("keygen", self.folder / "key")

    def fresh(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def holding(self, files: list[Path]) -> Path:
        folder = self.fresh()
        for file in files:
            shutil.copy(file, folder)
        return folder

    def embedding(self, files: list[Path], home: Path, recipients: int) -> list[object]:
        """Return the arguments that mark these files for recipients 0, 1 and so on."""
        places = [home / "copies", "--key", self.folder / "key", "--catalog", home / "catalog"]
        return ["embed", self.holding(files), *places, *(f"--recipient={name}" for name in range(recipients))]

    def embed_seconds(self, files: list[Path], pages: int, recipients: int, workers: int) -> float:
        """Return the time that one more page takes, with a core for each worker and none to spare."""
        runs = []
        for some in (files[:FEW], files):
            home = self.fresh()
            runs.append(seconds(*self.embedding(some, home, recipients), "--workers", workers, cores=workers))
            _expect(home / "catalog" / "copies", "marked", len(some) * pages * recipients)
        return (runs[1] - runs[0]) / (len(files) - FEW) / pages

    def scan_seconds(self, files: list[Path], status: str, *flags: object) -> float:
        """Return the time that one more suspect takes, on one core."""
        runs = []
        for some in (files[:1], files[:FEW], files):  # the first loads the kernels
            results = self.fresh() / "results"
            places = [self.holding(some), "--key", self.folder / "key", "--results", results]
            runs.append(seconds("scan", *places, "--workers", 1, *flags, cores=1))
            _expect(results / "findings", status, len(some))
        return (runs[2] - runs[1]) / (len(files) - FEW)


def seconds(*arguments: object, cores: int | None = None) -> float:
    """Run a command, and return how long it took. On Linux, all its processes share so many `cores`."""
    pin = None
    if cores and sys.platform == "linux":
        pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    start = time.perf_counter()
    subprocess.run(_command(arguments), check=True, capture_output=True, preexec_fn=pin)
    return time.perf_counter() - start


def peak_bytes(*arguments: object) -> int:
    """Run a command, and return the most memory that any one of its processes was seen to hold."""
    peak = 0
    with psutil.Popen(_command(arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, *(each.memory_info().rss for each in [job, *job.children(recursive=True)]))
            time.sleep(0.005)
    if job.returncode:
        raise SystemExit(f"coremark {arguments[0]} failed with status {job.returncode}")
    return peak


def _command(arguments: tuple[object, ...]) -> list[str]:
    return [sys.executable, "-m", "coremark", *map(str, arguments)]


def _expect(table: Path, status: str, count: int) -> None:
    """A job that is quick because it failed must not give a figure."""
    statuses = pyarrow.dataset.dataset(table).to_table(["status"])["status"].to_pylist()
    if statuses != [status] * count:
        raise SystemExit(f"expected {count} rows that are {status} in {table.name}, and got {statuses}")
