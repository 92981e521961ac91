"""Convert the same office files with LibreOffice alone in one call, and as `embed --convert` does."""

from __future__ import annotations

import subprocess
import tempfile
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from statistics import median

import docx
import openpyxl
import pptx

from benchmarks.report import markdown
from coremark import Execution, Limits
from coremark_core.simulation.wording import paragraphs
from coremark_pipelines.conversion import libreoffice
from coremark_pipelines.conversion.converting import convert


def table(count: int, rounds: int) -> str:
    """Return the median times of some rounds. Both sides start LibreOffice once in each."""
    with tempfile.TemporaryDirectory(prefix="coremark-office-") as home:
        writers = (_paper, _paper, _paper, _slides, _accounts)
        files = [writers[seed % len(writers)](Path(home), seed) for seed in range(count)]
        profile = f"-env:UserInstallation={Path(home, 'profile').as_uri()}"
        command = [
            libreoffice.require_program(),
            profile,
            "--headless",
            "--convert-to",
            "pdf",
            "--outdir",
            home,
        ]

        def alone(some: list[Path]) -> None:
            subprocess.run([*command, *some], capture_output=True, check=True)
            assert all(file.with_suffix(".pdf").exists() for file in some)

        def ours(some: list[Path]) -> None:
            for file in some:
                convert(file.read_bytes(), file.name, Limits(), Execution.timeout)
            libreoffice.stop()

        def seconds(run: Callable[[list[Path]], None]) -> float:
            start = time.perf_counter()
            run(files)
            return time.perf_counter() - start

        alone(files[:5])  # so that it has a profile already, as on a desktop
        theirs, own = map(median, zip(*((seconds(alone), seconds(ours)) for _ in range(rounds)), strict=True))
    row = [str(count), f"{theirs:.1f}", f"{own:.1f}", f"{own / theirs:.2f}"]
    return markdown(["Files", "LibreOffice alone, s", "CoreMark, s", "Ratio"], [row], labels=0)


def _paper(folder: Path, seed: int) -> Path:
    paper = docx.Document()
    for number, text in enumerate(islice(paragraphs(seed), 30)):
        if number % 6 == 0:
            paper.add_heading(text[:40])
        paper.add_paragraph(text)
    paper.save(str(file := folder / f"{seed}.docx"))
    return file


def _slides(folder: Path, seed: int) -> Path:
    deck = pptx.Presentation()
    for text in islice(paragraphs(seed), 12):
        slide = deck.slides.add_slide(deck.slide_layouts[1])
        slide.shapes.title.text, slide.placeholders[1].text = text[:30], text[:300].replace(". ", ".\n")
    deck.save(str(file := folder / f"{seed}.pptx"))
    return file


def _accounts(folder: Path, seed: int) -> Path:
    book = openpyxl.Workbook()
    book.active.column_dimensions["A"].width = 45
    for number, text in enumerate(islice(paragraphs(seed), 150), 1):
        book.active.append([text[:40], 37 * number, f"=B{number}*1.2"])
    book.save(file := folder / f"{seed}.xlsx")
    return file
