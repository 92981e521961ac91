"""Draw docs/images/overview.png from the folder that `coremark demo` made: source, copy, photo and finding.

coremark demo FOLDER && python -m benchmarks.overview FOLDER
"""

from __future__ import annotations

import sys
from pathlib import Path

import pyarrow.dataset
from PIL import Image, ImageDraw, ImageFont, ImageOps

from benchmarks.report import DOCS
from coremark.demo import LEAKER, PHOTO
from coremark.reports.rendering import one_in

PANEL = (440, 400)  # pixels
CAPTION, GAP = 48, 12
PIECE = (300, 220, 1180, 1020)  # the top left corner of the page, in its own pixels
INK, BAND = "#234", "#e8edf3"


def main(folder: Path) -> None:
    rows = pyarrow.dataset.dataset(folder / "results/findings").to_table().to_pylist()
    (finding,) = (row for row in rows if row["path"] == PHOTO)
    panels = {
        "1. The source": Image.open(folder / "archive" / finding["source"]).crop(PIECE),
        f"2. The copy for {LEAKER}": Image.open(folder / "copies" / finding["output"]).crop(PIECE),
        "3. A simulated phone photo": Image.open(folder / "suspects" / PHOTO),
        "4. The finding": _card(finding),
    }
    sheet = Image.new("RGB", (len(panels) * (PANEL[0] + GAP) - GAP, CAPTION + PANEL[1]), "white")
    for number, (caption, picture) in enumerate(panels.items()):
        left = number * (PANEL[0] + GAP)
        sheet.paste(BAND, (left, 0, left + PANEL[0], CAPTION))
        ImageDraw.Draw(sheet).text((left + 14, 10), caption, INK, ImageFont.load_default(25))
        sheet.paste(
            ImageOps.pad(picture.convert("RGB"), PANEL, Image.Resampling.LANCZOS, BAND), (left, CAPTION)
        )
    sheet.quantize(128).save(DOCS / "images" / "overview.png", optimize=True)


def _card(finding: dict[str, object]) -> Image.Image:
    power = min(-int(float(str(finding["log10_p"]))), 12)
    lines = {
        "The photo shows": f"{finding['source']}, page {finding['source_page']}",
        "It was made from the copy for": finding["recipient"],
        "Strokes that agree with that copy": f"{finding['agreeing']:,} of {finding['carriers']:,}",
        "Chance of such a match by accident": f"under 1 in {one_in(-power)}",
    }
    card = Image.new("RGB", PANEL, "white")
    for number, (label, value) in enumerate(lines.items()):
        ImageDraw.Draw(card).text((14, 22 + 94 * number), label, "#678", ImageFont.load_default(21))
        ImageDraw.Draw(card).text((14, 52 + 94 * number), str(value), INK, ImageFont.load_default(29))
    return card


if __name__ == "__main__":
    main(Path(sys.argv[1]))
