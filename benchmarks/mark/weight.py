"""The weight that pages get, how much it shows, and whether the key alone reads it."""

from __future__ import annotations

from benchmarks.mark.pages import KEY, CleanPage
from benchmarks.report import markdown
from coremark_core.arrays import Grey
from coremark_core.blind.reader import decode, observe
from coremark_core.keys import Recipient
from coremark_core.simulation import capture

PAGES = (
    CleanPage("Calibri", 11, 300, False, 11.69),
    CleanPage("Times", 12, 600, True, 6),
    CleanPage("Times", 10, 200, True, 6),
    CleanPage("Times", 11, 150, False, 6),
    CleanPage("Arial", 12, 300, False, 4),
    CleanPage("Arial", 12, 300, False, 3),
    CleanPage("Arial", 24, 300, False, 6),
    CleanPage("SimSun", 12, 600, True, 11.69),
    CleanPage("YaHei", 14, 300, True, 11.69),
    CleanPage("Arabic", 12, 300, False, 6),
)
USUAL, ROUGH = ("screenshot", "print_scan", "print_camera"), ("screenshot_small", "office_scan", "messenger")
RECIPIENT = Recipient("Legal", 12345)


def weight_table() -> str:
    """Return each page's unevenness and the captures that are read, by default and at full weight."""
    rows = []
    for seed, page in enumerate(PAGES):
        kind = f"{page.dpi} dpi {'bilevel' if page.bilevel else 'grey'}"
        row = [f"{page.font} {page.points} pt, {kind}", f"{len(page.analysis.carriers):,}"]
        for weight, groups in ((page.least_weight, (USUAL, ROUGH)), (None, (ROUGH,))):
            copy = page.copy(page.edits(RECIPIENT, weight))
            row += [] if weight is None else [f"{weight:g}"]
            row.append(f"{page.unevenness(copy):.1%}")
            for channels in groups:
                read = weight != 0 and sum(_is_read(capture(copy, page.dpi, each, seed)) for each in channels)
                row.append("no id" if weight == 0 else f"{read} of {len(channels)}")
        rows.append(row)
    default = ["Weight", "Unevenness", "Usual captures read", "Rough ones"]
    return markdown(["Page", "Carriers", *default, "Full weight: unevenness", "Rough ones"], rows)


def _is_read(grey: Grey) -> bool:
    seen = observe(grey, KEY)
    reading = decode([seen], KEY, 1e-6) if seen else None
    return reading is not None and reading.mark_id == RECIPIENT.mark_id
