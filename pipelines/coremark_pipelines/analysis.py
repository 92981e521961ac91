"""Hand a document's page to the core, in the same way for every job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import PageAnalysis, analyze_page, with_carriers
from coremark_core.mark.marking import CopyForms, carrier_edits, edit_moves
from coremark_core.mark.weight import carrier_weights
from coremark_core.matching import PageRecord, describe_page
from coremark_core.outlines.placing import holding
from coremark_pipelines.catalog.schemas import CHARACTERS
from coremark_pipelines.documents import Page
from coremark_pipelines.documents.model import Method, OutlinePage
from coremark_pipelines.options import Limits

_DTYPES = {pa.int32(): np.int32, pa.float32(): np.float32, pa.bool_(): np.bool_}
_TEXT_HEIGHTS = (0.3, 1.1)  # in ems: outside these, the pixels' analysis has measured specks in a picture


def analysis_of(page: Page, limits: Limits) -> PageAnalysis:
    """Return a page's characters and carriers. Raises TooManyComponents."""
    analysis = analyze_page(
        page.bitmap or page.grey,
        bilevel=page.bilevel,
        pixel_aspect=page.pixel_aspect,
        max_components=limits.max_components,
    )
    analysis = replace(analysis, dpi=page.dpi[0] if page.dpi else None)
    if not isinstance(page, OutlinePage):
        return analysis
    ems = analysis.text_height / page.em
    if page.method is Method.LIVE and not _TEXT_HEIGHTS[0] <= ems <= _TEXT_HEIGHTS[1]:
        analysis = replace(analysis, text_height=page.em / 2)
    analysis = with_carriers(analysis, page.carriers)
    return replace(analysis, selected=holding(analysis.characters, analysis.carriers))


def record_of(page: Page, analysis: PageAnalysis) -> PageRecord:
    """Return what the catalog keeps of a page."""
    return describe_page(
        page.bitmap or page.appearance,
        analysis.carriers,
        page_id=analysis.page_id,
        text_height=analysis.text_height,
        bilevel=page.bilevel and (page.bitmap is not None or page.appearance is page.grey),
        pixel_aspect=page.pixel_aspect,
        origins=page.origins if isinstance(page, OutlinePage) else None,
    )


def encoded_page(
    page: Page,
    analysis: PageAnalysis,
    key: Key,
    recipient: Recipient,
    strength: float,
    layers: Sequence[PageAnalysis] = (),
    notice: str | None = None,
) -> bytes:
    """Return a page as one recipient gets it, as a part for `Document.assemble`.

    `layers` are the analyses of its `layers`. Without them, its unseen text is the same in every copy.
    """
    if isinstance(page, OutlinePage):
        own, *unseen = (
            carrier_edits(key, each.page_id, each.slots, recipient, carrier_weights(each))
            for each in (analysis, *layers)
        )
        return page.encode_edits(own, strength, unseen, notice)
    edits = carrier_edits(key, analysis.page_id, analysis.slots, recipient, carrier_weights(analysis))
    strength *= page.gain
    if not analysis.bilevel and (part := page.encode_forms(CopyForms(analysis, edits, strength), notice)):
        return part
    moves = edit_moves(analysis, edits, strength)
    return page.encode_with_notice(moves, notice) if notice else page.encode(moves)


def character_rows(analysis: PageAnalysis) -> pa.Table:
    """Return a page's rows of the catalog's `characters` table."""
    boxes, cores = analysis.characters, analysis.cores
    columns = {name: getattr(boxes, name) for name in ("block", "line", "left", "top", "right", "bottom")}
    columns |= {
        f"core_{name}": getattr(cores, name) for name in ("vertical", "x", "y", "length", "thickness")
    }
    columns |= {"sub_line": analysis.sub_line, "selected": analysis.selected}
    arrays = [
        pa.repeat(analysis.page_id, len(boxes))
        if field.name == "page_id"
        else pa.array(np.asarray(columns[field.name], _DTYPES[field.type]))
        for field in CHARACTERS.columns
    ]
    return pa.table(arrays, schema=CHARACTERS.columns)
