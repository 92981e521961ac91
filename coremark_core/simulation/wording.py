"""Endless, seeded, meaningless office English, so that test pages need no text from elsewhere."""

from __future__ import annotations

import random
from collections.abc import Iterator

_SUBJECTS = (
    "the board, our auditor, a regional office, the harbour authority, each supplier, the night shift, "
    "the legal team, a junior analyst, the finance committee, this working group, the buyer, head office, "
    "an outside adviser, the laboratory, every branch manager, the design studio, a former partner, "
    "the project lead, their insurer, the city council, Doctor Quill, Mrs Okafor, the Zurich desk"
)
_VERBS = (
    "will review, has approved, quietly withdrew, must explain, rejected, expects to publish, questioned, "
    "is drafting, never received, agreed to fund, postponed, should verify, signed, compared, "
    "plans to extend, could not justify, measured, asked for, has already filed, objects to, summarized"
)
_OBJECTS = (
    "the revised budget, a shorter delivery schedule, both merger proposals, the yearly inventory, "
    "an unusual invoice, the bridge inspection, its pricing model, the minutes of that meeting, "
    "a joint venture, the pension figures, six freight contracts, the patent application, "
    "a list of open risks, the warehouse lease, our hiring forecast, the second prototype, "
    "an export licence, the quarterly dividend, all travel expenses, the backup procedure"
)
_ENDINGS = (
    "before the end of March, without further delay, despite weak demand, on behalf of the owners, "
    "within {n} working days, at a cost of {n} thousand, after a lengthy debate, under clause {n}, "
    "for the northern region, in strict confidence, by a narrow majority, while prices keep rising, "
    "as shown in table {n}, unless the bank objects, during the summer break, with {n} minor changes"
)
_JOINS = (", and", ", but", ", although", " because", "; meanwhile", ", so", " whenever")


def paragraphs(seed: int) -> Iterator[str]:
    """Yield paragraphs of three to seven sentences, without end."""
    rng = random.Random(seed)
    while True:
        yield " ".join(_sentence(rng) for _ in range(rng.randint(3, 7)))


def _sentence(rng: random.Random) -> str:
    text = _clause(rng)
    if rng.random() < 0.5:
        text += f"{rng.choice(_JOINS)} {_clause(rng)}"
    return f"{text[0].upper()}{text[1:]}."


def _clause(rng: random.Random) -> str:
    parts = (_SUBJECTS, _VERBS, _OBJECTS, _ENDINGS)[: rng.choice((3, 4, 4))]
    return " ".join(rng.choice(part.split(", ")) for part in parts).format(n=rng.randint(2, 99))
