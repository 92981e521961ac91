"""What each choice of the mark costs and resists, and the bound against a million innocent recipients."""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np

from benchmarks.mark.pages import KEY, CleanPage
from benchmarks.report import markdown
from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.keys import Recipient, bias_distribution, bias_levels
from coremark_core.mark.marking import Edits
from coremark_core.mark.weight import FLOOR
from coremark_core.matching import PageIndex, PageMeasurement, describe_page, describe_suspect, match_pages
from coremark_core.matching.bound import score
from coremark_core.matching.scoring import carrier_values, page_fingerprints, score_page
from coremark_core.simulation import capture
from coremark_core.simulation.collusion import ATTACKS, kept_copies, merged_bits

PAGE = CleanPage("Times", 11, 300, False, 4)
CHOICES = {  # the colluders that the code is for, the weight of the mark id, and the colluders who are tried
    "The default": (1, FLOOR, 2),
    "`--full-weight`": (1, None, 2),
    "`--no-mark-id`": (1, 0, 2),
    "`--colluders 3`": (3, FLOOR, 3),
    "`--colluders 5`": (5, FLOOR, 5),
    "`--colluders 10`": (10, FLOOR, 10),
}
LOG_P = math.log(1e-6 / 10_000)  # that names one of 10,000 recipients at the default threshold
TRIES, NAMED = 200, 0.9
SIZES = [int(float(f"{size:.2g}")) for size in np.geomspace(30, 30_000, 140)]
INNOCENTS, BATCH = 250_000, 5_000  # for each of the four suspects
LEVELS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def merged_copy(code: int, weight: float | None, colluders: int, attack: str) -> tuple[Grey, Mask]:
    """Return the page that some recipients put together stroke by stroke, and the bits that it bears."""
    analysis = PAGE.analysis
    group = [Recipient(f"colluder {number}", number).resisting(code) for number in range(colluders)]
    bits, _ = page_fingerprints(KEY, analysis.page_id, group, len(analysis.carriers))
    kept, carrier = kept_copies(bits, attack, np.random.default_rng(0)), np.arange(bits.shape[1])
    edits = Edits.join(*(PAGE.edits(each, weight) for each in group))
    return PAGE.copy(edits.take(kept * len(carrier) + carrier)), bits[kept, carrier]


def measured(copy: Grey, channel: str, seed: int = 0) -> Floats:
    """Return the value of each carrier in a simulated capture of a copy."""
    analysis, seen = PAGE.analysis, capture(copy, PAGE.dpi, channel, seed)
    record = describe_page(
        PAGE.grey,
        analysis.carriers,
        page_id=analysis.page_id,
        text_height=analysis.text_height,
        bilevel=False,
    )
    candidates = PageIndex.of([(analysis.page_id, record.features)]).search(describe_suspect(seen))
    values = carrier_values(
        [PageMeasurement.of(1, match_pages(seen, candidates, lambda _: record.reference)[0])]
    )
    return np.pad(values, (0, len(analysis.carriers) - len(values)))


def carriers_needed(agreement: Floats, code: int, colluders: int) -> int:
    """Return the fewest carriers that name a colluder in 90% of tries, whichever attack they choose.

    `agreement` holds measured values, signed so that the right sign is positive. Each try draws from them.
    """
    values, shares = bias_distribution(bias_levels(code))

    def enough(carriers: int) -> bool:
        rng = np.random.default_rng(0)
        for attack in ATTACKS if colluders > 1 else ATTACKS[:1]:
            missed = 0
            for _ in range(TRIES):
                bias = rng.choice(values, carriers, p=shares)
                bits = rng.random((colluders, carriers)) < bias
                seen = rng.choice(agreement, carriers) * np.where(merged_bits(bits, attack, rng), 1, -1)
                missed += score(seen, bias, bits).log_p.min() > LOG_P
                if missed > round((1 - NAMED) * TRIES):
                    return False
        return True

    return SIZES[bisect_left(SIZES, True, key=enough)]


def choices_table() -> str:
    """Return what each choice costs and resists, in simulated photos that went through a chat app."""
    rows = []
    for name, (code, weight, colluders) in CHOICES.items():
        copy, bits = merged_copy(code, weight, 1, "any")
        agreement = np.concatenate([measured(copy, "messenger", seed) * (2 * bits - 1) for seed in range(3)])
        alone, together = (carriers_needed(agreement, code, count) for count in (1, colluders))
        rows.append([name, str(colluders), f"{alone:,}", f"{together:,}"])
    return markdown(["Choice", "Colluders resisted", "To name a lone leaker", "To name a colluder"], rows)


def innocents_table(innocents: int = INNOCENTS) -> str:
    """Return how many recipients who had no part in a suspect reach each level of the bound."""
    suspects = {
        "One copy with fair coins, screenshot": (1, 1, "any", "screenshot_small", None),
        "Five merged, rarest form, photo": (5, 5, "rarest", "messenger", None),
        "Five merged, commonest form, scan": (5, 5, "commonest", "office_scan", None),
        "Ten merged, any form, 60 carriers of a photo": (10, 10, "any", "print_camera", 60),
    }
    rows = []
    for number, (name, (code, colluders, attack, channel, carriers)) in enumerate(suspects.items()):
        values, log_p = measured(merged_copy(code, None, colluders, attack)[0], channel)[:carriers], []
        for first in range(number * innocents, (number + 1) * innocents, BATCH):
            batch = [Recipient("innocent", each, bias_levels(code)) for each in range(first, first + BATCH)]
            log_p.append(score_page(KEY, PAGE.analysis.page_id, batch, [values])[0].log_p)
        rows.append([name, *(f"{(np.concatenate(log_p) <= math.log(level)).sum():,}" for level in LEVELS)])
    rows.append(["The bound allows, on average", *(f"{innocents * level:,g}" for level in LEVELS)])
    return markdown(["Suspect", *(f"{level:.0e}".replace("e-0", "e-") for level in LEVELS)], rows)
