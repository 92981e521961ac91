"""Hand a document's page to the core, in the same way for every job."""

from __future__ import annotations

from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import PageAnalysis, analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.matching import PageRecord, describe_page
from coremark_pipelines.documents import Page
from coremark_pipelines.options import Limits


def analysis_of(page: Page, limits: Limits) -> PageAnalysis:
    """Return a page's characters and carriers. Raises TooManyComponents."""
    return analyze_page(
        page.grey, bilevel=page.bilevel, pixel_aspect=page.pixel_aspect, max_components=limits.max_components
    )


def record_of(page: Page, analysis: PageAnalysis) -> PageRecord:
    """Return what the catalog keeps of a page."""
    return describe_page(
        page.appearance,
        analysis.carriers,
        page_id=analysis.page_id,
        text_height=analysis.text_height,
        bilevel=page.bilevel and page.appearance is page.grey,
        pixel_aspect=page.pixel_aspect,
    )


def encoded_page(
    page: Page, analysis: PageAnalysis, key: Key, recipient: Recipient, strength: float, mark_id: bool = True
) -> bytes:
    """Return a page as one recipient gets it, as a part for `Document.assemble`."""
    return page.encode(mark_moves(analysis, key, recipient, strength * page.gain, mark_id))
