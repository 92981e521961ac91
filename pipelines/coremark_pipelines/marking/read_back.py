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
from coremark_pipelines.documents import Document, DocumentError, open_document
from coremark_pipelines.documents.cross_check import cross_check
from coremark_pipelines.documents.gain import MAX_GAIN
from coremark_pipelines.index.lone_page import measure_page
from coremark_pipelines.marking.marker import Copy, Marker, PageFacts
from coremark_pipelines.runner.worker import heartbeat

MAX_P = 1e-6  # a scan's default threshold
POOLED_Z = 2.0  # a sparse page proves nothing alone, so it need only point clearly at its recipient

ID_LOST = "the mark id did not read back, though the fingerprint did: tracing needs the catalog"
NOT_FOUND = "a scan would not recognise the page, most often because it has only a few words"
NO_FINGERPRINT = "the fingerprint did not read back: try a higher --strength"


def read_back(
    marker: Marker, copy: Copy, reference: Callable[[str], bytes], source: Document | None = None
) -> Copy:
    """Return a copy with `verified` set on its marked pages. A broken copy raises DocumentError.

    With `source`, a decoder that had no part in writing the copy compares the two as well.
    """
    assert marker.key is not None
    # A copy may be a little larger than a source that was just within the limit.
    opening = replace(marker.opening, limits=replace(marker.opening.limits, max_file_bytes=sys.maxsize))
    pages, checked = copy.document.pages, []
    try:
        with open_document(io.BytesIO(copy.content), copy.document.origin.name, opening) as written:
            if written.page_count != len(pages):
                raise DocumentError(f"it has {written.page_count} pages, not {len(pages)}")
            if source is not None:
                strength = max(page.marking.strength for page in pages)
                reach = math.ceil(MAX_STEP_PIXELS * MAX_GAIN * strength) + 1
                cross_check(
                    source, written, reach, heartbeat, notice=any(page.marking.notice for page in pages)
                )
            for index, page in enumerate(pages):
                heartbeat()
                grey = written.view(index)
                checked.append(_checked(grey, page, marker.key, copy.recipient, reference))
    except DocumentError as error:
        raise DocumentError(f"its copy could not be read back: {error}") from None
    return replace(copy, document=replace(copy.document, pages=tuple(checked)))


def _checked(
    grey: Grey, page: PageFacts, key: Key, recipient: Recipient, reference: Callable[[str], bytes]
) -> PageFacts:
    if not page.readable:
        return page
    blind = page.readable == "blind"
    if blind and _mark_id(grey, key) == recipient.mark_id:
        return replace(page, verified=True)
    holder = recipient.resisting(page.marking.colluders)
    if problem := _fingerprint_problem(grey, page, key, holder, reference(page.page_id)):
        return replace(page, verified=False, reason=_with_reason(problem, page))
    if blind:
        return replace(
            page, verified=True, readable="catalog", reason=_with_reason(ID_LOST, page), demoted=True
        )
    return replace(page, verified=True)


def _with_reason(problem: str, page: PageFacts) -> str:
    return "; ".join(filter(None, [problem, page.reason]))


def _mark_id(grey: Grey, key: Key) -> int | None:
    observation = observe(grey, key)
    reading = decode([observation], key, MAX_P) if observation else None
    return reading.mark_id if reading else None


def _fingerprint_problem(
    grey: Grey, page: PageFacts, key: Key, recipient: Recipient, reference: bytes
) -> str | None:
    measured_page = measure_page(grey, page.page_id, reference)
    if measured_page is None:
        return NOT_FOUND
    scores = score_recipients(key, [measured_page], {measured_page.page_id: [recipient]}, share=1.0)[0]
    proved = scores.z[0] >= POOLED_Z if page.readable == "pooled" else scores.named(MAX_P)
    return None if proved else NO_FINGERPRINT
