"""Draw docs/images/mark.png: a piece of a page, its marked copy, and their difference."""

from __future__ import annotations

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.report import DOCS
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.simulation import typeset

PIECE = np.s_[618:890, 600:2105]  # two lines at 600 dpi
ADDED, REMOVED = (215, 30, 30), (0, 100, 255)
CAPTION = 60  # pixels


def main() -> None:
    page = typeset(4, dpi=600, bilevel=True)
    moves = mark_moves(analyze_page(page, bilevel=True), Key(bytes(32)), Recipient("Legal", 1))
    original, marked = page[PIECE], apply_moves(page, moves)[PIECE]
    difference = np.dstack([215 + original // 255 * 40] * 3)
    difference[marked < original], difference[marked > original] = ADDED, REMOVED
    panels = {"Original": original, "Marked": marked, "Difference: red is added, blue removed": difference}
    height = CAPTION + len(original)
    sheet = Image.new("RGB", (original.shape[1], 3 * height), "white")
    for row, (caption, panel) in enumerate(panels.items()):
        sheet.paste("#e8edf3", (0, row * height, sheet.width, row * height + CAPTION))
        ImageDraw.Draw(sheet).text((20, row * height + 10), caption, "#234", ImageFont.load_default(36))
        sheet.paste(Image.fromarray(panel), (0, row * height + CAPTION))
    sheet.save(DOCS / "images" / "mark.png", optimize=True)


if __name__ == "__main__":
    main()
