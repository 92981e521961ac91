"""Run a command as a user would, and measure what its driver and its workers take."""

from __future__ import annotations

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SAMPLE_SECONDS = 0.02


@dataclass(frozen=True)
class Cost:
    """What one run took."""

    wall: float  # seconds, like the next two
    cpu: float  # of the driver and its workers together
    driver_cpu: float
    driver_bytes: int  # the most that was resident


def run(
    *arguments: object,
    until: Callable[[], bool] = lambda: False,
    environment: Mapping[str, str] | None = None,
) -> Cost:
    """Run `coremark` to its end, or kill it and its workers as soon as `until` is true."""
    command = [sys.executable, "-m", "coremark", *map(str, arguments), "--quiet"]
    start, cpu_before, peak, driver_cpu = time.monotonic(), _children_cpu(), 0, 0.0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=environment) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak, driver_cpu = max(peak, driver.memory_info().rss), sum(driver.cpu_times()[:2])
            if until():
                _kill([driver, *driver.children(recursive=True)])
                break
            time.sleep(SAMPLE_SECONDS)
        else:
            if driver.returncode:
                raise SystemExit(f"{arguments[0]} ended with status {driver.returncode}")
    return Cost(time.monotonic() - start, _children_cpu() - cpu_before, driver_cpu, peak)


def embed_arguments(home: Path, recipients: int, workers: int) -> list[object]:
    """Return the arguments that mark `home/source` for so many recipients."""
    names = [word for index in range(recipients) for word in ("--recipient", recipient_name(index))]
    places = [home / "source", home / "output", "--key", home / "key", "--catalog", home / "catalog"]
    return ["embed", *places, *names, "--workers", workers]


def recipient_name(index: int) -> str:
    return f"reader-{index:04}"


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def _children_cpu() -> float:
    """Return the processor seconds of the child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
