"""The demo's folder: a small archive, and simulated leaks of one recipient's copies.

Nothing in it is ever deleted, and a file that is there already is left as it is.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from coremark.sample_pdf import sample_pdf
from coremark_core.arrays import Grey
from coremark_core.simulation import Screen, capture, typeset
from coremark_pipelines.documents import open_document
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.storage.location import Location

RECIPIENTS = ("Audit committee", "Outside counsel", "Sales team")
LEAKER = RECIPIENTS[1]
PHOTO, SCREENSHOT = "phone-photo.jpg", "cropped-screenshot.png"
DPI = 300
NOTE = "ABOUT.txt"

_MINUTES, _MEMO, _OFFER = "board/minutes.tif", "merger-memo.png", "offer.pdf"
_ABOUT = b"""`coremark demo` made this folder. Delete it when you have seen enough.

archive/     the unmarked documents
key          the secret key
copies/      a marked copy of the archive for each recipient
catalog/     what each page looks like, and who was given it
suspects/    simulated leaks; add a screenshot or a photo of any copy, and run the demo again
results/     the findings, as Parquet
report.html  the evidence; catalog.html shows the catalog
"""


@dataclass(frozen=True)
class Demo:
    """A folder that belongs to the demo."""

    folder: Path

    @classmethod
    def claim(cls, folder: Path) -> Demo:
        """Take a new or empty folder, or the demo's own. Refuse anyone else's."""
        note = folder / NOTE
        if not (note.is_file() and note.read_bytes().startswith(_ABOUT.splitlines()[0])):
            if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
                raise CoreMarkError(
                    f"{folder} is in use, and not by the demo. Give another: coremark demo FOLDER."
                )
            Location.parse(note).write(_ABOUT)
        return cls(folder)

    def write_archive(self) -> None:
        """Typeset four documents: a bilevel TIFF of two pages, a grey PNG, a JPEG and a born-digital PDF."""

        def minutes() -> bytes:
            titles = ("Minutes of the board", "Minutes of the board, continued")
            first, second = (
                _page(seed, title).convert("1", dither=Image.Dither.NONE) for seed, title in enumerate(titles)
            )
            return _encode(first, "TIFF", compression="group4", save_all=True, append_images=[second])

        self._write(f"archive/{_MINUTES}", minutes)
        self._write(
            f"archive/{_MEMO}", lambda: _encode(_page(2, "Memorandum on the merger"), "PNG", compress_level=1)
        )
        self._write(
            "archive/newsletter.jpg", lambda: _encode(_page(3, "Staff news", columns=2), "JPEG", quality=90)
        )
        self._write(f"archive/{_OFFER}", lambda: sample_pdf(4, "Terms of the offer"))

    def write_leaks(self) -> None:
        """Photograph a print of one of the leaker's pages, and crop a screenshot of another."""

        def photo() -> bytes:
            taken = capture(self._leaked_page(_MEMO, 0), DPI, "print_camera", seed=1)
            return _encode(Image.fromarray(taken), "JPEG", quality=92)

        def screenshot() -> bytes:
            shown = Screen(dpi=160).show(self._leaked_page(_MINUTES, 1), DPI)
            return _encode(Image.fromarray(shown[520:900, 260:1040]), "PNG")

        self._write(f"suspects/{PHOTO}", photo)
        self._write(f"suspects/{SCREENSHOT}", screenshot)

    def _leaked_page(self, source: str, index: int) -> Grey:
        copy = self.folder / "copies" / LEAKER / source
        with copy.open("rb") as file, open_document(file, source, OpenOptions()) as document:
            return document.view(index)

    def _write(self, name: str, make: Callable[[], bytes]) -> None:
        file = Location.parse(self.folder) / name
        if not file.exists():
            file.write(make())


def _page(seed: int, title: str, columns: int = 1) -> Image.Image:
    margin = 1.1  # inches
    page = Image.fromarray(np.roll(typeset(seed, dpi=DPI, margin=margin, columns=columns), DPI // 3, axis=0))
    font = ImageFont.load_default(20 / 72 * DPI)
    ImageDraw.Draw(page).text((margin * DPI, margin * DPI), title, fill=0, font=font, anchor="ls")
    return page


def _encode(image: Image.Image, kind: str, **options: object) -> bytes:
    file = io.BytesIO()
    image.save(file, kind, dpi=(DPI, DPI), **options)
    return file.getvalue()
