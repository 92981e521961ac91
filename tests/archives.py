"""Tiny archives, and an owner who marks them through the Python API or the command."""

from __future__ import annotations

import hashlib
import io
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pyarrow.dataset
from PIL import Image

import coremark
from coremark_core.simulation import typeset

WORD = (0.9, 0.3)  # inches: a few carriers, for jobs of thousands of pages
SLIDE = (1.5, 0.7)  # enough to be found, and traced together with other pages
NOTE = (2.6, 1.3)  # enough carriers to be traced with the catalog
LETTER = (4.5, 4.0)  # enough to be read with the key alone
PATIENCE_SECONDS = 300  # a first run compiles kernels, perhaps on a loaded machine


@cache
def page(seed: int, inches: tuple[float, float] = NOTE) -> Image.Image:
    pixels = typeset(seed, inches=inches, dpi=300, points=11, margin=0.04, bilevel=True)
    return Image.fromarray(pixels).convert("1")


def blank() -> Image.Image:
    return Image.new("1", (300, 200), 1)


def tiff(*pages: Image.Image) -> bytes:
    file = io.BytesIO()
    pages[0].save(file, "TIFF", compression="group4", save_all=True, append_images=pages[1:], dpi=(300, 300))
    return file.getvalue()


def digests(folder: Path) -> dict[str, str]:
    """Return the hash of every file under a folder, hidden ones too, but not of OUTPUT's receipts."""
    files = (it for it in folder.rglob("*") if it.is_file() and not it.name.startswith(".coremark-receipt"))
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def started(*arguments: object, environment=None, **options) -> Iterator[subprocess.Popen[str]]:
    """Start the command in a process group of its own, and leave nothing of it behind."""
    with subprocess.Popen(
        [sys.executable, "-m", "coremark", *map(str, arguments)],
        env=plain_environment() | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finish(process: subprocess.Popen[str]) -> tuple[int, str]:
    """Wait until a command and all its workers have ended. Return its status and all that it printed."""
    printed = process.communicate(timeout=PATIENCE_SECONDS)[0]
    assert "Traceback" not in printed, printed
    return process.returncode, printed


def command(*arguments: object, **options) -> tuple[int, str]:
    with started(*arguments, **options) as process:
        return finish(process)


def plain_environment() -> dict[str, str]:
    """Return the environment without the developer's own cloud, cluster and proxy settings."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "DASK_", "FSSPEC_")) and not name.lower().endswith("_proxy")
    }
    nowhere = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    return kept | nowhere | {"AWS_EC2_METADATA_DISABLED": "true"}


class Owner:
    """A key, a source, an output and a catalog, all in one folder."""

    def __init__(self, home: Path, client=None) -> None:
        self.home, self.client = home, client
        self.key, self.source, self.output, self.catalog = (
            home / name for name in ("key", "source", "output", "catalog")
        )
        self.source.mkdir(parents=True)
        coremark.keygen(self.key)

    def add(self, name: str, content: bytes) -> Path:
        (self.source / name).parent.mkdir(parents=True, exist_ok=True)
        (self.source / name).write_bytes(content)
        return self.source / name

    def add_notes(self, count: int, prefix: str = "") -> None:
        for index in range(count):
            self.add(f"{prefix}{index:02}.tif", tiff(page(index)))

    def twin(self) -> Owner:
        """Return an owner with the same key and source, who has marked nothing yet."""
        twin = Owner(self.home / "twin", self.client)
        twin.key, twin.source = self.key, self.source
        return twin

    def embed(self, *recipients: str, **options):
        options = {"key": self.key, "catalog": self.catalog, "client": self.client} | options
        source, output = options.pop("source", self.source), options.pop("output", self.output)
        return coremark.embed(source, output, recipients=recipients or ["ann"], **options)

    def arguments(self, *more: object) -> list[object]:
        """Return the arguments of `coremark embed` for the recipient ann."""
        places = [self.source, self.output, "--key", self.key, "--catalog", self.catalog]
        return ["embed", *places, "--recipient", "ann", *more]

    def traced(self, *files: Path) -> list[tuple[str, str]]:
        """Scan files against the catalog, and return each recipient who is named, with the source."""
        folder = self.home / f"scan-{time.monotonic_ns()}"
        (folder / "suspects").mkdir(parents=True)
        for index, file in enumerate(files):
            shutil.copy(file, folder / "suspects" / f"{index}{file.suffix}")
        places = {"key": self.key, "catalog": self.catalog, "results": folder / "results"}
        coremark.scan(folder / "suspects", client=self.client, **places)
        rows = sorted(read_table(folder / "results" / "findings"), key=lambda row: row["path"])
        return [(row["recipient"], row["source"]) for row in rows if row["status"] == "traced"]

    def rows(self, table: str = "copies") -> list[dict]:
        return read_table(self.catalog / table)

    def statuses(self) -> dict[str, str]:
        return {row["source"]: row["status"] for row in self.rows()}

    def state(self) -> dict[str, object]:
        """Return all that two runs of one job must agree on, however they were disturbed."""
        state: dict[str, object] = {"output": digests(self.output)}
        for table in ("copies", "pages", "issued", "outputs", "recipients", "characters", "features"):
            varying = {"time", "revision", "output_root"}
            rows = ({name: row[name] for name in row if name not in varying} for row in self.rows(table))
            state[table] = Counter(tuple(row.items()) for row in rows)
        return state


def read_table(folder: Path) -> list[dict]:
    return pyarrow.dataset.dataset(folder, format="parquet").to_table().to_pylist()
