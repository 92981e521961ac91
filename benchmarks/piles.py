"""Compare a scan of packed pictures with one of the same pictures loose: `python -m benchmarks.piles`.

The pictures are distinct simulated screenshots, of which one in four shows a marked copy. A rate is the
difference between a long and a short scan, so the start of the command and of its workers cancels out.
The cost of a logo and of a minute of film are measured in the same way.
"""

from __future__ import annotations

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable
from email.message import EmailMessage
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pyarrow.dataset
from PIL import Image

from coremark_core.simulation import Screen, typeset

DPI = 300
FEW = 4  # pictures in the short scan
FILM_RATE = 15  # frames a second

Files = dict[str, bytes]


def loose(folder: Path, files: Files) -> None:
    for name, content in files.items():
        (folder / name).write_bytes(content)


def zipped(folder: Path, files: Files) -> None:
    with zipfile.ZipFile(folder / "pile.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)


def tarred(folder: Path, files: Files) -> None:
    with tarfile.open(folder / "pile.tar.gz", "w:gz", compresslevel=1) as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))


def mailed(folder: Path, files: Files) -> None:
    with (folder / "pile.mbox").open("wb") as box:
        for name, content in files.items():
            mail = EmailMessage()
            mail["From"] = "a@example.org"
            mail.set_content("See the attachment.")
            mail.add_attachment(content, "image", "jpeg", filename=name)
            box.write(b"From a@example.org Mon Jan  5 10:00:00 2026\n" + mail.as_bytes() + b"\n")


def filmed(folder: Path, shot: np.ndarray, seconds: int) -> None:
    """Write a 1080p recording of a screen on which the page stands still."""
    screen = np.full((1080, 1920), 90, np.uint8)
    screen[80:, 340 : 340 + shot.shape[1]] = shot[:1000]
    codec = cv2.VideoWriter.fourcc(*"mp4v")
    film = cv2.VideoWriter(str(folder / "film.mp4"), codec, FILM_RATE, (1920, 1080), isColor=False)
    for _ in range(seconds * FILM_RATE):
        film.write(screen)
    film.release()


def jpeg(pixels: np.ndarray, number: int) -> bytes:
    """Encode a picture. The number makes its bytes its own, so that it is no duplicate."""
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=85, comment=str(number))
    return file.getvalue()


def coremark(*arguments: object) -> float:
    """Run the command, and return the seconds that it took."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "coremark", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


class Bench:
    """A scratch folder with a catalog of one page, and screenshots of a copy of it and of another page."""

    def __init__(self, home: Path, workers: int) -> None:
        self._home = home
        self._options = ["--key", home / "key", "--catalog", home / "catalog", "--workers", workers]
        ours, other = (typeset(seed, inches=(8.27, 11.69), dpi=DPI, points=11, margin=1) for seed in (1, 2))
        Image.fromarray(ours).save(home / "page.png", compress_level=1)
        coremark("keygen", home / "key")
        coremark("embed", home / "page.png", home / "copies", "--recipient", "Ann", *self._options)
        copy = np.asarray(Image.open(home / "copies/Ann/page.png"))
        self.leak, self.other = (Screen(dpi=120).show(page, DPI) for page in (copy, other))

    def scan(self, write: Callable[[Path], None], traced: int) -> float:
        """Return the seconds of a scan of what `write` puts in a folder, which must trace so many."""
        folder, results = (Path(tempfile.mkdtemp(dir=self._home)) for _ in range(2))
        write(folder)
        seconds = coremark("scan", folder, "--results", results, *self._options)
        found = pyarrow.dataset.dataset(results / "findings").to_table()["status"].to_pylist().count("traced")
        if found != traced:
            raise SystemExit(f"{found} suspects were traced, where {traced} should have been.")
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", type=int, default=200)
    parser.add_argument("--logos", type=int, default=2000)
    parser.add_argument("--film-seconds", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        bench = Bench(Path(home), options.workers)
        pictures = {
            f"{n:06}.jpg": jpeg(bench.other if n % 4 else bench.leak, n) for n in range(options.pictures)
        }
        few = dict(list(pictures.items())[:FEW])
        bench.scan(partial(loose, files=few), 1)  # the first scan compiles kernels
        start = min(bench.scan(partial(loose, files=few), 1) for _ in range(2))
        rates = {}
        for name, write in {"loose": loose, "ZIP": zipped, "tar.gz": tarred, "mbox": mailed}.items():
            seconds = bench.scan(partial(write, files=pictures), -(-len(pictures) // 4))
            rates[name] = (len(pictures) - FEW) / (seconds - start)
            print(
                f"{name}: {rates[name]:.1f} pictures a second, {rates[name] / rates['loose']:.2f} times loose"
            )
        for size in (48, 256):
            logo = cv2.circle(np.full((size, size), 255, np.uint8), (size // 2, size // 2), size // 3, 60, -1)
            logos = {f"logo{n}.jpg": jpeg(logo, n) for n in range(options.logos)}
            seconds = bench.scan(partial(zipped, files=few | logos), 1) - start
            print(f"A logo of {size} pixels in a ZIP: {1000 * seconds / options.logos:.1f} ms")
        short, long = (
            bench.scan(partial(filmed, shot=bench.leak, seconds=n), 1) for n in (1, 1 + options.film_seconds)
        )
        print(f"A minute of a still page at 1080p: {60 * (long - short) / options.film_seconds:.1f} s")


if __name__ == "__main__":
    main()
