"""Take one page from its pixels to its encoded form for each recipient."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

from coremark_core.blind.reader import find_own_mark
from coremark_core.keys import Key, Recipient
from coremark_core.layout.components import TooManyComponents
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.mark.weight import least_weight, overriding_weight, with_weight
from coremark_core.matching import PageRecord
from coremark_core.related.annotations import pack_annotations
from coremark_pipelines.analysis import analysis_of, character_rows, encoded_page, record_of
from coremark_pipelines.documents import Document, DocumentError, Page
from coremark_pipelines.documents.model import OutlinePage
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Marker, PageFacts
from coremark_pipelines.marking.settings import Marking, PageMarkings, page_markings
from coremark_pipelines.tracing.quotations import usable_id

_EARLIER_ID = "it bears the mark id of an earlier copy, which the key alone may still read"
_NO_ROOM = "it has no empty strip for the notice"


@dataclass(frozen=True)
class AnalysedPage:
    """A page that is ready to be encoded for any number of recipients."""

    index: int  # from 0
    page: Page
    analysis: PageAnalysis
    layers: tuple[AnalysedPage, ...] = ()  # the text that it holds unseen
    marked_parts: tuple[PageAnalysis, ...] = ()  # those that bear a mark id already, where that is allowed
    _weighted: dict[tuple[float | None, float], PageAnalysis] = field(default_factory=dict)
    _least: dict[float, float] = field(default_factory=dict)

    def markings(
        self, marker: Marker, journal: Journal, names: Collection[str], of_source: Marking | None
    ) -> PageMarkings:
        """Return how to mark the page for these people: as before, but for the options that were given."""
        policy, page_id, least, held = marker.policy, self.analysis.page_id, self._least_weight, None
        if marker.has_issued and journal.knows(page_id):
            held = page_markings(policy, marker.catalog, page_id, names, least, marker.held_markings)
        return held or PageMarkings(policy.applied_to(None, least, of_source))

    def encode(self, key: Key, recipient: Recipient, marking: Marking) -> bytes:
        """Return the page as one recipient gets it, as a part for `Document.assemble`."""
        analysis = self._analysis_for(marking)
        notice = marking.notice and marking.notice.replace("{recipient}", recipient.name)
        if self.page.unmarkable or not (analysis.readable or self.layers):
            return self.page.encode_with_notice(None, notice) if notice else self._passed_through
        who = recipient.resisting(marking.colluders)
        layers = [each._analysis_for(each._as_layer(marking)) for each in self.layers]
        return encoded_page(self.page, analysis, key, who, marking.strength, layers, notice)

    def facts(self, markings: PageMarkings) -> PageFacts:
        """Return what the tables say of the page."""
        others = {name: self._facts(marking) for name, marking in markings.own.items()}
        return replace(self._facts(markings.usual), others=others)

    def _facts(self, marking: Marking) -> PageFacts:
        page, analysis = self.page, self._analysis_for(marking)
        readable = None if page.unmarkable else analysis.readable
        dpi_x, dpi_y = page.dpi or (None, None)
        caveats = [
            page.caveat if readable else None,
            _EARLIER_ID if self.marked_parts and not (marking.weight and readable) else None,
            _NO_ROOM if page.lacks_notice and not self._is_blank else None,
        ]
        unseen = sum(len(each.analysis.carriers) for each in self.layers)
        layered = (
            f"the text that it holds unseen is marked apart, with {unseen:,} carriers" if unseen else None
        )
        reasons = [analysis.reason, page.caveat, page.note if readable else None, layered]
        return PageFacts(
            page=self.index + 1,
            page_id=analysis.page_id,
            reason=page.unmarkable or "; ".join(filter(None, reasons)) or None,
            readable=readable,
            method=page.method if readable else None,
            method_reason=page.method_reason if readable else None,
            stand_in_fonts=page.stand_in_fonts if readable else None,
            width=analysis.shape[1],
            height=analysis.shape[0],
            dpi_x=dpi_x,
            dpi_y=dpi_y,
            bilevel=page.bilevel,
            text_height=float(analysis.text_height),
            skew=float(analysis.skew),
            characters=len(analysis.characters),
            carriers=len(analysis.carriers),
            length_threshold=float(analysis.length_threshold),
            thickness_threshold=float(analysis.thickness_threshold),
            caveat="; ".join(filter(None, caveats)) or None,
            blank=not readable and self._is_blank,
            patches=self._patches,
            marking=marking,
            layers=tuple(each._facts(each._as_layer(marking)) for each in self.layers),
        )

    def catalogue(self, journal: Journal) -> None:
        """Record what a scan needs in order to find and measure the page, unless the catalog has it."""
        page_id = self.analysis.page_id
        if not journal.knows(page_id):
            record = self.record
            journal.add_page(page_id, record, character_rows(self.analysis))
        for layer in self.layers:
            layer.catalogue(journal)

    def without_pictures(self) -> AnalysedPage | None:
        """Return a small page that can be encoded but not screened, or None if encoding needs the pixels."""
        page, layers = self.page.without_pictures(), [each.without_pictures() for each in self.layers]
        if page is None:
            return None
        smaller: dict[str, Any] = dict.fromkeys(("pieces", "cores", "strokes", "contours", "pixels"))
        compared = self.analysis.comparison() if self.analysis.readable == "blind" else None
        # The weight of the mark id depends on these two figures of it, and on no more.
        smaller["comparison"] = (
            partial(SimpleNamespace, scatter=compared.scatter, variety=compared.variety)
            if compared
            else type(None)
        )
        small = AnalysedPage(self.index, page, replace(self.analysis, **smaller), tuple(filter(None, layers)))
        vars(small).update(_is_blank=self._is_blank, _patches=self._patches)
        return small

    def _as_layer(self, marking: Marking) -> Marking:
        """Return a layer's marking, given its page's. The least weight of the mark id is its own."""
        quiet = marking.has_mark_id and marking.weight is not None
        return replace(marking, weight=self._least_weight(marking.strength)) if quiet else marking

    def _analysis_for(self, marking: Marking) -> PageAnalysis:
        how = marking.weight, marking.strength
        if how not in self._weighted:
            self._weighted[how] = with_weight(self.analysis, *how)
        return self._weighted[how]

    def _least_weight(self, strength: float) -> float:
        if strength not in self._least:
            heavier = [overriding_weight(part, strength) for part in self.marked_parts]
            self._least[strength] = max([least_weight(self.analysis, strength), *heavier])
        return self._least[strength]

    @cached_property
    def record(self) -> PageRecord:
        """What the catalog keeps of the page."""
        return record_of(self.page, self.analysis)

    @cached_property
    def _is_blank(self) -> bool:
        return bool(self.page.appearance.min() == self.page.appearance.max())

    @cached_property
    def _passed_through(self) -> bytes:
        return self.page.encode(None)

    @cached_property
    def _patches(self) -> bytes | None:
        page = self.page
        return None if page.unannotated is None else pack_annotations(page.appearance, page.unannotated)


def analyse_page(marker: Marker, document: Document, index: int) -> AnalysedPage:
    """Decode a page, and choose its carriers. Raises DocumentError."""
    return _analysed(marker, document.page(index), index)


def _analysed(marker: Marker, page: Page, index: int) -> AnalysedPage:
    limits = marker.opening.limits
    try:
        analysis = analysis_of(page, limits)
    except TooManyComponents:
        raise DocumentError(
            f"page {index + 1} has over {limits.max_components:,} separate pieces of ink: "
            "raise --max-components"
        ) from None
    if marker.key is not None:
        analysis = replace(analysis, page_id=usable_id(marker.catalog, marker.key, analysis.page_id))
    layers = page.layers if isinstance(page, OutlinePage) else ()
    parts = (analysis, *(page.scan_analyses if isinstance(page, OutlinePage) else ()))
    key = marker.key if marker.policy.allow_marked else None
    marked = tuple(part for part in parts if key is not None and find_own_mark(part, key))
    return AnalysedPage(
        index, page, analysis, tuple(_analysed(marker, each, index) for each in layers), marked
    )
