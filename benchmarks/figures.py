"""Draw the pictures of the README and of docs/method.md. It needs LibreOffice, Poppler and Chromium."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow.dataset
from PIL import Image, ImageDraw, ImageFont, ImageOps

import coremark
from benchmarks.report import DOCS
from coremark.demo import LEAKER, PHOTO
from coremark.reports.rendering import one_in
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.weight import least_weight, with_weight
from coremark_core.simulation import typeset
from coremark_core.simulation.wording import paragraphs

IMAGES = DOCS / "images"
CAPTION, GAP = 48, 12  # pixels
INK, BAND = "#234", "#e8edf3"
ADDED, REMOVED = (215, 30, 30), (0, 100, 255)

_ODF = "urn:oasis:names:tc:opendocument:xmlns"
_OFFICE_FILE = f"""<?xml version="1.0"?><office:document xmlns:office="{_ODF}:office:1.0"
xmlns:text="{_ODF}:text:1.0" xmlns:style="{_ODF}:style:1.0" xmlns:fo="{_ODF}:xsl-fo-compatible:1.0"
xmlns:draw="{_ODF}:drawing:1.0" xmlns:svg="{_ODF}:svg-compatible:1.0" office:version="1.2"
office:mimetype="application/vnd.oasis.opendocument.{{kind}}"><office:automatic-styles>{{styles}}
</office:automatic-styles><office:body><office:{{kind}}>{{body}}</office:{{kind}}></office:body>
</office:document>"""


def sheet(rows: list[dict[str, Image.Image]]) -> Image.Image:
    """Return rows of pictures of one size, each under its caption."""
    width, height = next(iter(rows[0].values())).size
    whole = Image.new("RGB", (len(rows[0]) * (width + GAP) - GAP, len(rows) * (CAPTION + height)), "white")
    for row, panels in enumerate(rows):
        for column, (caption, picture) in enumerate(panels.items()):
            left, top = column * (width + GAP), row * (CAPTION + height)
            whole.paste(BAND, (left, top, left + width, top + CAPTION))
            ImageDraw.Draw(whole).text((left + 14, top + 10), caption, INK, ImageFont.load_default(25))
            whole.paste(picture, (left, top + CAPTION))
    return whole


def mark(_: Path) -> None:
    """Two lines at 600 dpi, their marked copy, and the difference."""
    page, piece = typeset(4, dpi=600, bilevel=True), np.s_[618:890, 600:2105]
    analysis = analyze_page(page, bilevel=True)
    moves = mark_moves(with_weight(analysis, least_weight(analysis)), Key(bytes(32)), Recipient("Legal", 1))
    original, marked = page[piece], apply_moves(page, moves)[piece]
    difference = np.dstack([215 + original // 255 * 40] * 3)
    difference[marked < original], difference[marked > original] = ADDED, REMOVED
    panels = {"Original": original, "Marked": marked, "Difference: red is added, blue removed": difference}
    rows = [{caption: Image.fromarray(panel)} for caption, panel in panels.items()]
    sheet(rows).save(IMAGES / "mark.png", optimize=True)


def overview(folder: Path) -> None:
    """The demo's source, copy, photo and finding, and the top of its report."""
    subprocess.run([sys.executable, "-m", "coremark", "demo", folder], check=True, capture_output=True)
    rows = pyarrow.dataset.dataset(folder / "results/findings").to_table().to_pylist()
    (finding,) = (row for row in rows if row["path"] == PHOTO)
    size, corner = (440, 400), (300, 220, 1180, 1020)
    panels = {
        "1. The source": Image.open(folder / "archive" / finding["source"]).crop(corner),
        f"2. The copy for {LEAKER}": Image.open(folder / "copies" / finding["output"]).crop(corner),
        "3. A simulated phone photo": Image.open(folder / "suspects" / PHOTO),
        "4. The finding": _card(finding, size),
    }
    for caption, picture in panels.items():
        panels[caption] = ImageOps.pad(picture.convert("RGB"), size, Image.Resampling.LANCZOS, BAND)
    sheet([panels]).quantize(128).save(IMAGES / "overview.png", optimize=True)
    browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1020,1005"]
    shot = [f"--user-data-dir={folder}/browser", f"--screenshot={folder}/report.png"]
    subprocess.run([*browser, *shot, (folder / "report.html").as_uri()], check=True, capture_output=True)
    Image.open(folder / "report.png").convert("RGB").save(IMAGES / "report.png", optimize=True)


def _card(finding: dict[str, object], size: tuple[int, int]) -> Image.Image:
    power = min(-int(float(str(finding["log10_p"]))), 12)
    lines = {
        "The photo shows": f"{finding['source']}, page {finding['source_page']}",
        "It was made from the copy for": finding["recipient"],
        "Strokes that agree with that copy": f"{finding['agreeing']:,} of {finding['carriers']:,}",
        "Chance of such a match by accident": f"under 1 in {one_in(-power)}",
    }
    card = Image.new("RGB", size, "white")
    for number, (label, value) in enumerate(lines.items()):
        ImageDraw.Draw(card).text((14, 22 + 94 * number), label, "#678", ImageFont.load_default(21))
        ImageDraw.Draw(card).text((14, 52 + 94 * number), str(value), INK, ImageFont.load_default(29))
    return card


def reading_size(folder: Path) -> None:
    """A Word page and a slide as PDFs, beside their copies with the default mark and at full weight."""
    _write_office_files(folder)
    coremark.keygen(folder / "key")
    places = {"source": folder / "pdfs"}
    for name, full in (("copy", False), ("copy with --full-weight", True)):
        job = {"key": folder / "key", "catalog": folder / f"catalog {full}", "recipients": ["Legal"]}
        coremark.embed(folder / "pdfs", folder / name, **job, full_weight=full)
        places[name] = folder / name / "Legal"
    rows = []
    for kind, file, dpi, corner in (("Word page", "page", 144, 95), ("Slide", "slide", 96, 30)):
        rows.append({})
        for name, place in places.items():
            crop = ["-x", str(corner), "-y", str(corner), "-W", "600", "-H", "300"]
            command = ["pdftocairo", "-png", "-gray", "-singlefile", "-r", str(dpi), *crop]
            subprocess.run([*command, place / f"{file}.pdf", folder / "drawn"], check=True)
            rows[-1][f"{kind}: {name}"] = Image.open(folder / "drawn.png").copy()
    sheet(rows).quantize(128).save(IMAGES / "reading-size.png", optimize=True)


def _write_office_files(folder: Path) -> None:
    styles = "".join(
        f'<style:style style:name="p{size}" style:family="paragraph">'
        '<style:paragraph-properties fo:margin-bottom="6pt"/>'
        f'<style:text-properties fo:font-family="Carlito" fo:font-size="{size}pt"/></style:style>'
        for size in (11, 20, 24, 36)
    )
    styles += (
        '<style:style style:name="bare" style:family="graphic">'
        '<style:graphic-properties draw:fill="none" draw:stroke="none"/></style:style>'
    )

    def text(size: int, *lines: str) -> str:
        return "".join(f'<text:p text:style-name="p{size}">{line}</text:p>' for line in lines)

    page = text(20, "Memorandum on the merger") + text(11, *islice(paragraphs(1), 14))
    points = (
        "Revenue rose in the third quarter",
        "The harbour contract is signed",
        "Hiring is held until June",
    )
    frame = '<draw:frame draw:style-name="bare" svg:x="1cm" svg:y="1cm" svg:width="24cm" svg:height="12cm">'
    slide = text(36, "Results for the board") + text(24, *points, "Legal will review the patent")
    slide = f"<draw:page>{frame}<draw:text-box>{slide}</draw:text-box></draw:frame></draw:page>"
    (folder / "page.fodt").write_text(_OFFICE_FILE.format(kind="text", styles=styles, body=page))
    (folder / "slide.fodp").write_text(_OFFICE_FILE.format(kind="presentation", styles=styles, body=slide))
    office = ["soffice", "--headless", f"-env:UserInstallation={(folder / 'profile').as_uri()}"]
    for arguments in (["docx", "page.fodt"], ["pdf", "--outdir", "pdfs", "page.docx", "slide.fodp"]):
        subprocess.run([*office, "--convert-to", *arguments], cwd=folder, check=True, capture_output=True)


def main() -> None:
    figures = {each.__name__: each for each in (mark, overview, reading_size)}
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    parser.add_argument("figure", nargs="?", choices=figures, help="default: all")
    chosen = parser.parse_args().figure
    for name in [chosen] if chosen else figures:
        with tempfile.TemporaryDirectory() as folder:
            figures[name](Path(folder))


if __name__ == "__main__":
    main()
