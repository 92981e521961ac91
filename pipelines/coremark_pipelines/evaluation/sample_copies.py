"""On a worker: mark one page at one strength, leak it through each channel, and read each capture."""

from __future__ import annotations

import hashlib
import io
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial

import cv2
import numpy as np

from coremark_core.arrays import Grey
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key
from coremark_core.layout.components import TooManyComponents
from coremark_core.mark.marking import mark_moves
from coremark_core.mark.weight import least_weight, unevenness, with_weight
from coremark_core.simulation import A4_INCHES, capture
from coremark_pipelines.analysis import analysis_of, encoded_page, record_of
from coremark_pipelines.documents import Document, DocumentError, NotADocument, Page, open_document
from coremark_pipelines.documents.model import OutlinePage
from coremark_pipelines.evaluation.captures import UNMARKED
from coremark_pipelines.evaluation.readers import Readers
from coremark_pipelines.evaluation.sample_plan import Plan
from coremark_pipelines.evaluation.sampling import UNHASHED
from coremark_pipelines.evaluation.side_by_side import side_by_side
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Status
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.sources import opened
from coremark_pipelines.storage.listing import Entry
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row

MOST_ENCODED_PAGES = 8  # a copy is always a whole file, and a longer one costs more than the rest together
SHEET_INCHES = (1.0, 17.0)  # a longer side outside this comes from a wrong dpi, or is printed shrunk to A4


@dataclass(frozen=True)
class EvaluationContext:
    """The settings that every worker of an evaluation is given."""

    folder: Location
    opening: OpenOptions
    plan: Plan

    @property
    def key(self) -> Key:
        """A throwaway key: no copy leaves the job."""
        return Key(hashlib.sha256(f"evaluate {self.plan.seed}".encode()).digest())


@dataclass(frozen=True)
class SampleCopy:
    """One page of the sample, at one strength."""

    number: int  # of the page within the sample, from 1
    entry: Entry
    index: int
    strength: float

    @property
    def picture(self) -> str:
        return f"pictures/page-{self.number}-strength-{self.strength:g}.png"

    def row(self, **columns: object) -> Row:
        return {"source": self.entry.label, "page": self.index + 1, "strength": self.strength, **columns}


@dataclass(frozen=True)
class CopyResult:
    """A copy's rows, and its side-by-side picture if it was marked."""

    copy: SampleCopy
    rows: list[Row]
    picture: bytes | None = None


def try_copies(job: EvaluationContext, copies: Iterator[SampleCopy]) -> list[CopyResult]:
    """Try each copy in turn. This is the task that a worker runs."""
    tried = []
    for copy in copies:
        try:
            with opened(job.folder, copy.entry, job.opening, UNHASHED) as source:
                tried.append(_try(job, copy, source.document))
        except (DocumentError, NotADocument, TooManyComponents) as error:
            tried.append(CopyResult(copy, [copy.row(status=Status.ERROR, reason=str(error))]))
    return tried


def _try(job: EvaluationContext, copy: SampleCopy, document: Document) -> CopyResult:
    page = document.page(copy.index)
    analysis = analysis_of(page, job.opening.limits)
    if page.unmarkable or not analysis.readable:
        return CopyResult(copy, [copy.row(status=UNMARKED, reason=page.unmarkable or analysis.reason)])
    record = record_of(page, analysis)
    plan, encoded = job.plan, document.page_count <= MOST_ENCODED_PAGES or isinstance(page, OutlinePage)
    weight = None if plan.full_weight else least_weight(analysis, copy.strength) if plan.mark_id else 0.0
    analysis = with_weight(analysis, weight, copy.strength)
    readers = Readers(job.key, analysis.page_id, record, plan.colluders)
    if encoded:
        encode = partial(encoded_page, page, analysis, job.key, readers.recipient)
        original, marked = _through_its_format(job, copy, document, page, encode)
    else:
        moves = mark_moves(analysis, job.key, readers.recipient, copy.strength)
        pair = page.appearance, apply_moves(page.appearance, moves)
        original, marked = (cv2.resize(grey, None, fx=1, fy=page.pixel_aspect) for grey in pair)
    dpi = max(marked.shape) / _longer_side_inches(page)
    shared = {"carriers": len(analysis.carriers), "dpi": dpi, "encoded": encoded, "picture": copy.picture}
    text_height = analysis.text_height * float(np.sqrt(marked.size / page.grey.size))
    uneven = unevenness(original, marked, text_height)
    shared |= {"psnr": cv2.PSNR(original, marked), "unevenness": uneven, "reason": analysis.reason}
    shared |= {"colluders": plan.colluders, "has_mark_id": plan.mark_id, "weight": weight}
    rows = []
    for channel in job.plan.channels:
        heartbeat()
        # The same devices at every strength, so that the strengths can be compared.
        seed = hashlib.sha256(f"{job.plan.seed} {copy.number} {channel}".encode()).digest()
        seen = capture(marked, dpi, channel, int.from_bytes(seed[:8]))
        for attempt in (readers.with_catalog(seen), readers.blind(seen)):
            rows.append(copy.row(channel=channel, **asdict(attempt), **shared))
    title = (
        f"Page {copy.number} of the sample at strength {copy.strength:g}, "
        f"{'without' if weight == 0 else 'with'} a mark id. The weight of the type varies by {uneven:.1%}."
    )
    return CopyResult(copy, rows, side_by_side(original, marked, text_height, title))


def _through_its_format(
    job: EvaluationContext, copy: SampleCopy, document: Document, page: Page, encode: Callable[[float], bytes]
) -> tuple[Grey, Grey]:
    """Write the copy as `embed` would, in memory. Return the page of the source and of the copy, as seen."""
    # A copy may be a little larger than a source that was just within the limit.
    opening = replace(job.opening, limits=replace(job.opening.limits, max_file_bytes=sys.maxsize))

    def view(content: bytes | None, index: int) -> Grey:
        assert content is not None
        with open_document(io.BytesIO(content), copy.entry.label, opening) as written:
            return written.view(index)

    part = encode(copy.strength)
    if document.page_count > MOST_ENCODED_PAGES:  # live text, which can be written without the other pages
        original, marked = (view(document.excerpt(copy.index, each), 0) for each in (encode(0), part))
    else:
        indices = range(document.page_count)
        parts = [part if index == copy.index else document.page(index).encode(None) for index in indices]
        original, marked = document.view(copy.index), view(document.assemble(parts), copy.index)
    if original.shape != marked.shape:  # text that was rasterized is viewed more finely
        finer = page.appearance if page.appearance.size > original.size else original
        original = cv2.resize(finer, marked.shape[::-1], interpolation=cv2.INTER_AREA)
    return original, marked


def _longer_side_inches(page: Page) -> float:
    height, width = page.grey.shape
    stated = max(width / page.dpi[0], height / page.dpi[1]) if page.dpi else 0.0
    return stated if SHEET_INCHES[0] <= stated <= SHEET_INCHES[1] else A4_INCHES[1]
