"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from coremark.cli.output import OUTPUT_OPTIONS, counted
from coremark_pipelines.progress import Progress

LINE_SECONDS = 10.0  # between plain lines, at first
_LINE_SHARE = 0.02  # later they come at this share of the time spent, so a long job's log stays short
_BAR_SECONDS = 0.2


class Meter(Progress):
    """A count of the files that a job has done. Files that needed no work do not raise its rate."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.total: int | None = None
        self.done = self._worked = 0.0
        self._start = time.monotonic()
        self._stage: tuple[str, int, int] | None = None

    def note(self, message: str) -> None:
        sys.stderr.write(f"{message}\n")  # in one piece, because other threads log to the same stream

    def expect(self, files: int) -> None:
        self.total = files

    def advance(self, files: float, *, worked: bool = True) -> None:
        self.done += files
        self._worked += files * worked

    def stage(self, label: str, done: int, total: int) -> None:
        self._stage = (label, done, total) if done < total else None

    def shown(self) -> tuple[str, float, int | None, str]:
        """Return a label, the amount done, the total and the status: a stage's while one is under way."""
        if stage := self._stage:
            return *stage, f"{stage[1]:,} of {stage[2]:,} pages"
        return self.label, self.done, self.total, self.status()

    def print_line(self) -> None:
        label, _, _, status = self.shown()
        self.note(f"{label}: {status}")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def status(self) -> str:
        """Return, say, "120 of 400 files, 3.1 files/s, 1 min 30 s left"."""
        done = int(self.done + 1e-6)
        parts = [
            counted(done, "file") if self.total is None else f"{done:,} of {counted(self.total, 'file')}"
        ]
        if self._worked:
            rate = self._worked / self.seconds
            parts.append(f"{rate:,.1f} files/s" if rate >= 1 else f"{duration(1 / rate)} a file")
            if self.total is not None:
                parts.append(f"{duration(max(self.total - self.done, 0) / rate)} left")
        return ", ".join(parts)


def duration(seconds: float) -> str:
    """Return a time in its two largest units."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {whole} s" if minutes else f"{whole} s"


@contextmanager
def showing_progress(label: str, earlier: Progress | None = None) -> Iterator[Progress]:
    """Show the progress of the job that is given what this yields. `label` is, say, "Marking".

    To go on after a pause, pass what this yielded `earlier`.
    """
    if OUTPUT_OPTIONS.get().quiet:
        yield Progress()
        return
    meter, stop = earlier if isinstance(earlier, Meter) else Meter(label), threading.Event()
    show = _show_bar if sys.stderr.isatty() else _show_lines
    painter = threading.Thread(target=show, args=(meter, stop), name="coremark-progress", daemon=True)
    painter.start()
    try:
        yield meter
    finally:
        stop.set()
        painter.join()


def _show_lines(meter: Meter, stop: threading.Event) -> None:
    while not stop.wait(max(LINE_SECONDS, _LINE_SHARE * meter.seconds)):
        meter.print_line()
    if meter.done:
        meter.print_line()


def _show_bar(meter: Meter, stop: threading.Event) -> None:
    from rich import progress
    from rich.console import Console

    columns = ("{task.description}", progress.BarColumn(), "{task.fields[status]}")
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task(meter.label, total=None, status="")
        while not stop.wait(_BAR_SECONDS):
            label, done, total, status = meter.shown()
            bar.update(task, description=label, total=total, completed=done, status=status, refresh=True)
