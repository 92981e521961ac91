"""One measurement on one page, and a store that keeps each until the code behind it changes."""

from __future__ import annotations

import ast
import hashlib
import json
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path

import numpy as np
from skimage.metrics import structural_similarity

import coremark_core
from benchmarks.paper import pages
from benchmarks.paper.channels import Attack, Leak
from benchmarks.paper.methods import BLIND, GIVEN, Marked, Method, Published
from coremark_core.arrays import Grey, Mask
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves

BITS = 64
SPARE_BITS = 4  # a strip holds a few more, so that a reader who loses a character does not run out
PSNR, SSIM = "PSNR", "SSIM"
NO_ATTACK = Attack("none")
SSIM_REACH = 10  # pixels: Wang's window has a radius of 5, and scikit-image crops as much again


@dataclass(frozen=True)
class Product:
    """The product's own mark at full weight, on a full page. Only its PSNR and SSIM are measured here."""


@dataclass(frozen=True)
class Cell:
    """The seed fixes the wording, the message and the devices. `measure` is PSNR, SSIM or a way to read."""

    method: Method | Product
    font: str
    points: float
    seed: int
    attack: Attack
    measure: str

    @property
    def key(self) -> str:
        return hashlib.sha256(f"{self!r}{_digest(_sources(self))}".encode()).hexdigest()[:20]


class Store:
    """Results in a file of JSON lines: a cell's key, its value, and the CPU seconds that it took."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._known = {key: (value, seconds) for key, value, seconds in map(json.loads, lines)}

    def value(self, cell: Cell) -> float:
        return self._known[cell.key][0]

    def seconds(self, cells: Iterable[Cell]) -> float:
        return sum(self._known[cell.key][1] for cell in set(cells))

    def fill(self, cells: Iterable[Cell]) -> Iterable[tuple[int, int]]:
        """Measure what is missing, marking each page once. Yield the cells done and due after each page."""
        missing, done = sorted({cell for cell in cells if cell.key not in self._known}, key=repr), 0
        self._path.parent.mkdir(parents=True, exist_ok=True)
        for subject, group in groupby(missing, lambda cell: (cell.method, cell.font, cell.points, cell.seed)):
            start = time.process_time()
            sample, lines = Sample(*subject), []
            for cell in group:
                value, now = sample.measure(cell), time.process_time()
                self._known[cell.key], start, done = (value, now - start), now, done + 1
                lines.append(json.dumps([cell.key, *self._known[cell.key]]) + "\n")
            with self._path.open("a") as file:
                file.writelines(lines)
            yield done, len(missing)


class Sample:
    """A page, its message and its marked copy."""

    def __init__(self, method: Method | Product, font: str, points: float, seed: int) -> None:
        seed = int.from_bytes(hashlib.sha256(f"{font} {points} {seed}".encode()).digest()[:4])
        self.bits: Mask = np.random.default_rng(seed).random(BITS) < 0.5
        if isinstance(method, Product):
            self.page = pages.full_page(font, points, seed)
            moves = mark_moves(analyze_page(self.page, bilevel=True), Key(bytes(32)), Recipient("A", seed))
            self.marked = Marked(apply_moves(self.page, moves), {})
        else:
            self.page = _shortest_strip(method, font, points, seed)
            self.marked = method.embed(self.page, self.bits)
        self._capture = lru_cache(maxsize=1)(Leak(self.marked.page, seed).capture)

    def measure(self, cell: Cell) -> float:
        if cell.measure in (PSNR, SSIM):
            return (a4_psnr if cell.measure == PSNR else a4_ssim)(self.page, self.marked.page)
        return 100 * float(
            np.mean(self.marked.readers[cell.measure](self._capture(cell.attack)) == self.bits)
        )


def a4_psnr(page: Grey, marked: Grey) -> float:
    """Return the PSNR of a bilevel A4 page of which only this part has changed."""
    return float(10 * np.log10(pages.A4_PIXELS / max(np.count_nonzero(page != marked), 1)))


def a4_ssim(page: Grey, marked: Grey) -> float:
    """Return its SSIM. Windows without a changed pixel score exactly 1, so they need not be computed."""
    changed = page != marked
    rows, columns = (np.flatnonzero(changed.any(axis=axis)) for axis in (1, 0))
    part = tuple(slice(max(at[0] - SSIM_REACH, 0), at[-1] + SSIM_REACH + 1) for at in (rows, columns))
    pair = [image[part].astype(np.float32) / 255 for image in (page, marked)]
    mean = structural_similarity(*pair, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    return float(1 - (1 - mean) * np.prod(np.subtract(pair[0].shape, SSIM_REACH)) / pages.A4_PIXELS)


def _shortest_strip(method: Method, font: str, points: float, seed: int) -> Grey:
    lines = 3
    while (capacity := method.capacity(pages.strip(font, points, seed, lines))) < BITS + SPARE_BITS:
        lines = max(lines + 1, min(1 + (lines - 1) * (BITS + SPARE_BITS) // max(capacity, 1), 10))
    return pages.strip(font, points, seed, lines)


def _sources(cell: Cell) -> tuple[str, ...]:
    """Return the files and folders on which a cell's value depends."""
    sources = ["cells.py", "pages.py", "wording.py", "core/simulation", "core/layout", "core/cores/find.py"]
    if isinstance(cell.method, Product):
        return (*sources, "core/cores", "core/mark", "core/keys.py")
    sources += ["core/published", "methods.py" if isinstance(cell.method, Published) else "baselines.py"]
    if cell.measure not in (PSNR, SSIM):
        sources += ["channels.py", "tampering.py"]
        if isinstance(cell.method, Published):
            sources += ["readers.py"]
            sources += ["thickness.py", "core/blind/picture.py"] * (cell.measure in (GIVEN, BLIND))
            sources += ["blind.py", "likelihood.py", "core/blind/geometry.py", "core/cores/strokes.py"] * (
                cell.measure == BLIND
            )
    return tuple(sources)


@cache
def _digest(sources: tuple[str, ...]) -> str:
    """Hash the code, without its comments and formatting."""
    digest = hashlib.sha256()
    for source in sources:
        root = Path(coremark_core.__file__ if source.startswith("core/") else __file__).parent
        path = root / source.removeprefix("core/")
        for file in sorted(path.glob("*.py")) if path.is_dir() else [path]:
            digest.update(ast.dump(ast.parse(file.read_text(encoding="utf-8"))).encode())
    return digest.hexdigest()
