"""The blind reader's verdicts on one suspect document: the mark ids that the key alone reads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from coremark_core.blind.reader import Observation, decode
from coremark_pipelines.results import Finding, Reader, Status
from coremark_pipelines.scan.rules import POOLED, Rules, Verdict

MARK_ID_ONLY = (
    "read from the mark id alone, which someone who holds a copy could transplant, "
    "and which does not tell a recipient from a namesake on another list"
)
UNKNOWN_ID = "no known recipient has this mark id; if you assigned the ids, pass that list with --recipients"


def by_mark_id(observations: Mapping[int, Observation | None], rules: Rules) -> Iterator[Verdict]:
    """Return the mark ids that a file bears. Every page that was tried counts as a test."""
    signs = {page: each for page, each in observations.items() if each is not None}
    share = (1 - rules.catalog_share) / (2 if len(observations) > 1 else 1)
    found, unread = [], {}
    for page, observation in signs.items():
        if finding := _decode([observation], page, share / len(observations), rules):
            found.append(finding)
        else:
            unread[page] = observation
    # Pages that were read stay out of the pool, where they would drown a second recipient's weak ones.
    if unread and len(observations) > 1:
        pooled = _decode(list(unread.values()), min(unread) if len(unread) == 1 else None, share, rules)
        if pooled and pooled.mark_id not in {finding.mark_id for finding in found}:
            found.append(pooled if pooled.page else replace(pooled, reason=f"{POOLED}; {pooled.reason}"))
    return map(Verdict, found)


def _decode(observations: list[Observation], page: int | None, share: float, rules: Rules) -> Finding | None:
    reading = decode(observations, rules.key, rules.max_p * share)
    if reading is None:
        return None
    name = rules.names.get(reading.mark_id)
    unknown = f"; {UNKNOWN_ID}" if name is None and (rules.names or rules.catalog_share) else ""
    return Finding(
        Status.TRACED,
        page=page,
        recipient=name,
        mark_id=reading.mark_id,
        log10_p=reading.log10_p - math.log10(share),
        reader=Reader.BLIND,
        reason=MARK_ID_ONLY + unknown,
    )
