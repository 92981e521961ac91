"""How far the mark id's change of weight can be lowered, or spread, before it is no longer read."""

from __future__ import annotations

from collections import Counter, defaultdict
from statistics import median

import numpy as np

from benchmarks.mark.pages import KEY, CleanPage
from benchmarks.report import markdown
from coremark_core.arrays import Floats
from coremark_core.blind.reader import decode, observe
from coremark_core.keys import Recipient
from coremark_core.mark import grid
from coremark_core.mark.marking import Edits, carrier_edits
from coremark_core.mark.message import slot_bits
from coremark_core.simulation import capture

PAGES = (
    CleanPage("Calibri", 11, 300, False, 6),
    CleanPage("Times", 12, 600, True, 6),
    CleanPage("Times", 10, 200, True, 6),
    CleanPage("Times", 11, 150, False, 6),
    CleanPage("Arial", 12, 300, False, 3.4),
    CleanPage("SimSun", 10, 600, True, 6),
    CleanPage("YaHei", 14, 300, True, 6),
    CleanPage("Arabic", 12, 300, False, 6),
)
WEIGHTS = (1.0, 0.7, 0.5, 0.35)
CHANNELS = ("screenshot_small", "office_scan", "print_camera", "messenger")
RECIPIENT = Recipient("Legal", 12345)


def _edits(page: CleanPage) -> Edits:
    return carrier_edits(KEY, page.analysis.page_id, page.analysis.slots, RECIPIENT)


def weight_table() -> str:
    """Return the unevenness, and the pages read with the key alone, at each share of the usual weight."""
    read, uneven = Counter(), defaultdict(list)
    for seed, page in enumerate(PAGES):
        edits = _edits(page)
        for weight in WEIGHTS:
            copy = page.copy(Edits(edits.shift, weight * edits.weight))
            uneven[weight].append(page.unevenness(copy))
            for channel in CHANNELS:
                seen = observe(capture(copy, page.dpi, channel, seed), KEY)
                reading = decode([seen], KEY, 1e-6) if seen else None
                read[weight, channel] += reading is not None and reading.mark_id == RECIPIENT.mark_id
    rows = [
        [f"{weight:.0%}", f"{median(uneven[weight]):.1%}"]
        + [f"{read[weight, channel]} of {len(PAGES)}" for channel in CHANNELS]
        for weight in WEIGHTS
    ]
    return markdown(["Change of weight", "Unevenness", *(f"`{channel}`" for channel in CHANNELS)], rows)


def spread_table() -> str:
    """Return the unevenness of other ways to lay the same change of weight over a page."""
    uneven = defaultdict(list)
    for page in PAGES:
        edits = _edits(page)
        for name, weight in _spreads(page, edits.weight).items():
            uneven[name].append(page.unevenness(page.copy(Edits(edits.shift, weight))))
    return markdown(
        ["Spread", "Unevenness"], [[name, f"{median(each):.1%}"] for name, each in uneven.items()]
    )


def _spreads(page: CleanPage, weight: Floats) -> dict[str, Floats]:
    x, y = page.analysis.carriers.middles()
    cell, signs = grid.cell_size(x, y), np.where(slot_bits(KEY, RECIPIENT.mark_id), 1.0, -1.0)
    return {
        "Cells of a syllable, as in the mark": weight,
        "Cells of half the width and height": signs[grid.slot_at(2 * x / cell, 2 * y / cell)],
        "The two halves of a cell opposed": weight * np.where(x / cell % 1 < 0.5, 1, -1),
        "A sign of its own for each stroke": np.random.default_rng(0).choice([-1.0, 1.0], len(x)),
    }
