"""Time whole jobs: in this process for the cost of a page, and as commands for what a user waits."""

from __future__ import annotations

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil
import pyarrow.dataset

import coremark

ROUNDS = 3
HERE = coremark.Execution(workers=0)  # the same tasks as on a worker, but where their time can be read

_Name = TypeVar("_Name")


@dataclass(frozen=True)
class Bench:
    """A scratch folder with a key. Its methods check each job's result, and return its processor time."""

    folder: Path

    def __post_init__(self) -> None:
        command("keygen", self.key)

    @property
    def key(self) -> Path:
        return self.folder / "key"

    def fresh(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def holding(self, files: list[Path]) -> Path:
        folder = self.fresh()
        for file in files:
            shutil.copy(file, folder)
        return folder

    def embed(
        self, files: list[Path], pages: int, recipients: int, home: Path | None = None, earlier: int = 0
    ) -> float:
        """Mark files of so many pages each for recipients 0, 1 and so on.

        The catalog is new, or is that of `home`, which has so many `earlier` pages of copies.
        """
        home, source, names = home or self.fresh(), self.holding(files), list(map(str, range(recipients)))
        start = time.process_time()
        coremark.embed(
            source, home / "copies", key=self.key, catalog=home / "catalog", recipients=names, execution=HERE
        )
        seconds = time.process_time() - start
        _expect(home / "catalog" / "copies", "marked", earlier + len(files) * pages * recipients)
        return seconds

    def scan(self, files: list[Path], pages: int, status: str, **options: Any) -> float:
        """Scan files, each of whose pages must get a finding with this status."""
        suspects, results = self.holding(files), self.fresh() / "results"
        start = time.process_time()
        coremark.scan(suspects, key=self.key, results=results, execution=HERE, **options)
        seconds = time.process_time() - start
        _expect(results / "findings", status, len(files) * pages)
        return seconds

    def embedding(self, files: list[Path], recipients: int = 1) -> list[object]:
        """Return the arguments of the command that marks these files in a new catalog."""
        home = self.fresh()
        places = [home / "copies", "--key", self.key, "--catalog", home / "catalog"]
        return ["embed", self.holding(files), *places, *(f"--recipient={name}" for name in range(recipients))]


def in_turns(jobs: Mapping[_Name, Callable[[], float]]) -> tuple[dict[_Name, float], float]:
    """Run jobs in turn, several times. Return each one's least time, and the slowest round over the quickest.

    A shared machine's speed drifts from minute to minute, and taking turns gives each job a quiet spell.
    """
    rounds = [[job() for job in jobs.values()] for _ in range(ROUNDS)]
    least = dict(zip(jobs, map(min, zip(*rounds, strict=True)), strict=True))
    return least, max(map(sum, rounds)) / min(map(sum, rounds))


def command(*arguments: object) -> tuple[float, float]:
    """Run a command. Return how long it took, and the processor time of it and of its worker."""
    start, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(_line(arguments), check=True, capture_output=True)
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def peak_bytes(*arguments: object) -> int:
    """Run a command, and return the most memory that any one of its processes was seen to hold."""
    peak = 0
    with psutil.Popen(_line(arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, *(each.memory_info().rss for each in [job, *job.children(recursive=True)]))
            time.sleep(0.005)
    if job.returncode:
        raise SystemExit(f"coremark {arguments[0]} failed with status {job.returncode}")
    return peak


def _line(arguments: tuple[object, ...]) -> list[str]:
    return [sys.executable, "-m", "coremark", *map(str, arguments)]


def _expect(table: Path, status: str, count: int) -> None:
    """A job that is quick because it failed must not give a figure. Findings on a whole file do not count."""
    rows = pyarrow.dataset.dataset(table).to_table(["status", "page"]).drop_null()
    if (statuses := rows["status"].to_pylist()) != [status] * count:
        raise SystemExit(f"expected {count} rows that are {status} in {table.name}, and got {statuses}")
