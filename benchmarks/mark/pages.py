"""Clean typeset pages, on which a mark shows most."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from benchmarks.paper.pages import FACES, leading_of, load_font
from benchmarks.paper.wording import paragraphs
from coremark_core.arrays import Grey
from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import PageAnalysis, analyze_page
from coremark_core.mark.marking import Edits, carrier_edits, edit_moves
from coremark_core.mark.weight import carrier_weights, least_weight, unevenness, with_weight
from coremark_core.simulation import A4_INCHES, typeset

KEY = Key(bytes(range(32)))


@dataclass(frozen=True)
class CleanPage:
    """The upper part of an A4 page."""

    font: str
    points: float
    dpi: int
    bilevel: bool
    inches: float  # its height

    @cached_property
    def grey(self) -> Grey:
        return typeset(
            inches=(A4_INCHES[0], self.inches),
            dpi=self.dpi,
            points=self.points,
            margin=0.8,
            leading=leading_of(self.font),
            bilevel=self.bilevel,
            font=load_font(self.font),
            text=paragraphs(FACES[self.font].language, 0),
        )

    @cached_property
    def analysis(self) -> PageAnalysis:
        return replace(analyze_page(self.grey, bilevel=self.bilevel), dpi=self.dpi)

    @cached_property
    def least_weight(self) -> float:
        return least_weight(self.analysis)

    def edits(self, recipient: Recipient, weight: float | None) -> Edits:
        weights = carrier_weights(with_weight(self.analysis, weight))
        return carrier_edits(KEY, self.analysis.page_id, self.analysis.slots, recipient, weights)

    def copy(self, edits: Edits) -> Grey:
        return apply_moves(self.grey, edit_moves(self.analysis, edits))

    def unevenness(self, copy: Grey) -> float:
        return unevenness(self.grey, copy, self.analysis.text_height)
