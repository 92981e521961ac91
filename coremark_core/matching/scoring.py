"""Score the recipients of a page against what a suspect shows of it.

`bound.py` limits the chance of naming an uninvolved recipient, provided that nothing which makes, weighs
or chooses the measurements has looked at a recipient's bits.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key, Recipient, biases, fingerprint
from coremark_core.matching.bound import Pool, ScoreSums, looks_merged, score

if TYPE_CHECKING:
    from coremark_core.matching.matches import Match

_BLOCK = 256  # recipients whose fingerprints are in memory at once


@dataclass(frozen=True)
class PageMeasurement:
    """The measured carriers of one catalogued page, on one page of a suspect."""

    page: int  # of the suspect file
    page_id: str
    carrier: Ints
    value: Floats
    primary: bool = True  # only these are pooled

    @classmethod
    def of(cls, page: int, match: Match) -> PageMeasurement:
        """Return the measurement of a match on one page of a suspect file."""
        return cls(page, match.page_id, match.measurements.carrier, match.measurements.value, match.primary)


@dataclass(frozen=True)
class Scores:
    """One test of everyone who was given the page or pages."""

    tested: int | None  # which one was tested; None for the pooled test
    recipients: Sequence[Recipient]
    z: Floats
    log10_p: Floats  # bounds the chance that any innocent recipient scores as high in any test of the file
    comparisons: int  # recipients in all of the file's tests together
    sums: ScoreSums

    @classmethod
    def of(
        cls,
        tested: int | None,
        recipients: Sequence[Recipient],
        sums: ScoreSums,
        comparisons: int,
        share: float,
    ) -> Scores:
        """Return a test whose bound allows for so many comparisons, made on this share of a file's budget."""
        log10_p = np.minimum(math.log10(max(comparisons, 1) / share) + sums.log_p / math.log(10), 0)
        return cls(tested, recipients, sums.z, log10_p, comparisons, sums)

    @property
    def merged(self) -> bool:
        """Whether the suspect looks merged from several of these recipients' copies."""
        return looks_merged(self.sums)

    def named(self, max_p: float) -> list[int]:
        """Return the rows of those who are proved, the strongest first."""
        rows = np.flatnonzero((self.log10_p <= math.log10(max_p)) & (self.z > 0))
        return [int(row) for row in rows[np.argsort(-self.z[rows], kind="stable")]]


def page_fingerprints(
    key: Key, page_id: str, recipients: Sequence[Recipient], carriers: int
) -> tuple[Mask, Floats]:
    """Return a row of bits for each recipient, and the carriers' biases. All must have the same code."""
    (levels,) = {recipient.bias_levels for recipient in recipients} or {1}
    bias = biases(key, page_id, levels, carriers)
    bits = [fingerprint(key, page_id, recipient, carriers, bias) for recipient in recipients]
    return np.array(bits, bool).reshape(len(recipients), carriers), bias


def carrier_values(measurements: Sequence[PageMeasurement]) -> Floats:
    """Return a value for each carrier of one page: the mean of its measurements, or 0 if it was not seen.

    A page that a suspect shows twice has only one set of bits, so it is scored once, on these values.
    """
    carrier = np.concatenate([each.carrier for each in measurements]).astype(np.intp)
    value = np.nan_to_num(np.concatenate([each.value for each in measurements]))
    return np.asarray(np.bincount(carrier, value) / np.maximum(np.bincount(carrier), 1))


def score_page(
    key: Key, page_id: str, recipients: Sequence[Recipient], value_sets: Sequence[Floats]
) -> list[ScoreSums]:
    """Score a page's recipients, whatever their codes, on each of several results of `carrier_values`."""
    carriers = max(map(len, value_sets), default=0)
    by_code: dict[int, list[int]] = defaultdict(list)
    for row, recipient in enumerate(recipients):
        by_code[recipient.bias_levels].append(row)
    blocks = [rows[at : at + _BLOCK] for rows in by_code.values() for at in range(0, len(rows), _BLOCK)]
    parts: list[list[ScoreSums]] = [[] for _ in value_sets]
    for block in blocks or [[]]:
        bits, bias = page_fingerprints(key, page_id, [recipients[row] for row in block], carriers)
        for part, values in zip(parts, value_sets, strict=True):
            seen = np.flatnonzero(values)
            part.append(score(values[seen], bias[seen], bits[:, seen]))
    if len(by_code) > 1:
        return [ScoreSums.join(*part).take(np.argsort(np.concatenate(blocks))) for part in parts]
    return [_with_shared_cumulants(part) for part in parts]


def score_recipients(
    key: Key,
    measured_pages: Sequence[PageMeasurement],
    given: Mapping[str, Sequence[Recipient]],
    share: float = 1.0,
) -> list[Scores]:
    """Return a test for each of a suspect file's measured pages, then a pooled one if several are primary.

    `given` lists the recipients of each page id. `share` is the part of the file's budget that these
    tests may spend; `log10_p` is scaled by it, and so compares with the whole budget.
    """
    of_page: dict[str, list[int]] = defaultdict(list)
    for index, measured_page in enumerate(measured_pages):
        of_page[measured_page.page_id].append(index)
    pooling = sum(measured_page.primary for measured_page in measured_pages) > 1
    tests: dict[int | None, tuple[Sequence[Recipient], ScoreSums]] = {}
    pool: Pool[Recipient] = Pool()
    for page_id, indices in of_page.items():
        recipients = given.get(page_id, ())
        groups = [[measured_pages[index]] for index in indices]
        pooled = [measured_pages[index] for index in indices if pooling and measured_pages[index].primary]
        groups += [pooled] if pooled else []
        sums = score_page(key, page_id, recipients, [carrier_values(group) for group in groups])
        tests |= {index: (recipients, each) for index, each in zip(indices, sums, strict=False)}
        if pooled:
            pool.add(recipients, sums[-1])
    order: list[int | None] = [*range(len(measured_pages))]
    if pooling:
        order.append(None)
        tests[None] = pool.result()
    comparisons = sum(len(recipients) for recipients, _ in tests.values())
    return [Scores.of(index, *tests[index], comparisons, share) for index in order]


def _with_shared_cumulants(blocks: Sequence[ScoreSums]) -> ScoreSums:
    """Join blocks of one code. They share one row of cumulants, which a long file cannot afford to repeat."""
    total = np.concatenate([block.total for block in blocks])
    variance = np.concatenate([block.variance for block in blocks])
    first = blocks[0].cumulants[:1]
    return ScoreSums(total, variance, np.broadcast_to(first, (len(total), first.shape[1])))
