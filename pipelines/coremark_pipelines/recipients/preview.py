"""The lines with which `embed` shows how it understood the recipients, before it starts."""

from __future__ import annotations

from collections.abc import Iterator

from coremark_pipelines.recipients.entries import SHOWN, RecipientList
from coremark_pipelines.recipients.matching import describe
from coremark_pipelines.recipients.register import Enrolment


def preview(listed: RecipientList, enrolment: Enrolment) -> Iterator[str]:
    """Yield the number of recipients, the first few of them, and how the list was read."""
    total = len(enrolment.people)
    yield f"Read {total:,} recipient{'s' * (total != 1)} ({enrolment.new:,} new to the catalog):"
    yield from (f"  {describe(person)}" for person in enrolment.people[:SHOWN])
    if total > SHOWN:
        yield f"  and {total - SHOWN:,} more"
    yield from dict.fromkeys(listed.notes)
    if repeats := len(listed.entries) - total:
        yield f"Left out, because the same person is listed earlier: {repeats:,} of the entries."
