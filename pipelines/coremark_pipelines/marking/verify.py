"""Read a finished copy as a scan would, and tell page by page whether its mark is there."""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Callable
from dataclasses import replace

from coremark_core.arrays import Grey
from coremark_core.blind.reader import decode, observe
from coremark_core.keys import Key, Recipient
from coremark_core.mark.selection import MAX_STEP_PIXELS
from coremark_core.matching import score_recipients
from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.documents import Document, DocumentError, open_document
from coremark_pipelines.documents.cross_check import cross_check
from coremark_pipelines.documents.gain import MAX_GAIN
from coremark_pipelines.index.lone_page import measure_page
from coremark_pipelines.marking.work import MarkingContext
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.tables import Row

MAX_P = 1e-6  # a scan's default threshold
POOLED_Z = 2.0  # a sparse page proves nothing alone, so it need only point clearly at its recipient

ID_LOST = "the mark id did not read back, though the fingerprint did: tracing needs the catalog"
NOT_FOUND = "a scan would not recognise the page, most often because it has only a few words"
NO_FINGERPRINT = "the fingerprint did not read back: try a higher --strength"


def read_back(
    job: MarkingContext,
    name: str,
    recipient: Recipient,
    content: bytes,
    pages: list[Row],
    reference: Callable[[str], bytes],
    source: Document | None = None,
) -> list[Row]:
    """Return a copy's rows with `verified` set on the marked pages. A broken copy raises DocumentError.

    With `source`, a decoder that had no part in writing the copy compares the two as well.
    """
    assert job.key is not None
    # A copy may be a little larger than a source that was just within the limit.
    opening = replace(job.opening, limits=replace(job.opening.limits, max_file_bytes=sys.maxsize))
    checked = []
    try:
        with open_document(io.BytesIO(content), name, opening) as copy:
            if copy.page_count != len(pages):
                raise DocumentError(f"it has {copy.page_count} pages, not {len(pages)}")
            if source is not None:
                reach = math.ceil(MAX_STEP_PIXELS * MAX_GAIN * job.policy.strength) + 1
                cross_check(source, copy, reach, heartbeat)
            for index, page in enumerate(pages):
                heartbeat()
                grey = copy.view(index)
                marked = page["status"] == CopyStatus.MARKED
                checked.append(page | _check(grey, page, job.key, recipient, reference) if marked else page)
    except DocumentError as error:
        raise DocumentError(f"its copy could not be read back: {error}") from None
    return checked


def _check(grey: Grey, page: Row, key: Key, recipient: Recipient, reference: Callable[[str], bytes]) -> Row:
    blind = page["readable"] == "blind"
    if blind and _mark_id(grey, key) == recipient.mark_id:
        return {"verified": True}
    if problem := _fingerprint_problem(grey, page, key, recipient, reference(page["page_id"])):
        return {"verified": False, "reason": _with_reason(problem, page)}
    if blind:
        return {
            "verified": True,
            "readable": "catalog",
            "reason": _with_reason(ID_LOST, page),
            "demoted": True,
        }
    return {"verified": True}


def _with_reason(problem: str, page: Row) -> str:
    return "; ".join(filter(None, [problem, page["reason"]]))


def _mark_id(grey: Grey, key: Key) -> int | None:
    observation = observe(grey, key)
    reading = decode([observation], key, MAX_P) if observation else None
    return reading.mark_id if reading else None


def _fingerprint_problem(
    grey: Grey, page: Row, key: Key, recipient: Recipient, reference: bytes
) -> str | None:
    measured_page = measure_page(grey, page["page_id"], reference)
    if measured_page is None:
        return NOT_FOUND
    scores = score_recipients(key, [measured_page], {measured_page.page_id: [recipient]}, share=1.0)[0]
    proved = scores.z[0] >= POOLED_Z if page["readable"] == "pooled" else scores.named(MAX_P)
    return None if proved else NO_FINGERPRINT
