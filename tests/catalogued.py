"""A catalog in memory, for tests of the catalog reader."""

from __future__ import annotations

from functools import cache
from itertools import islice

from coremark_core.cores.moves import apply_moves
from coremark_core.keys import Key, Recipient
from coremark_core.mark.analysis import analyze_page
from coremark_core.mark.marking import mark_moves
from coremark_core.matching import (
    PageIndex,
    PageMeasurement,
    describe_page,
    describe_suspect,
    match_pages,
    score_recipients,
)
from coremark_core.simulation import typeset
from coremark_core.simulation.wording import paragraphs

KEY = Key(bytes(range(32)))
DPI = 300
MAX_P = 1e-6
EVERYONE = [Recipient(f"recipient {number}", number) for number in range(20)]
ANN, BOB, CAT = EVERYONE[:3]


def text_page(seed, first_line=None, **options):
    text = [*([first_line] if first_line else []), *islice(paragraphs(seed), 8)]
    return typeset(**{"inches": (4, 3), "dpi": DPI, "points": 10, "margin": 0.25, "text": text} | options)


class Page:
    """A source page, analysed and described."""

    def __init__(self, grey, bilevel=False, pixel_aspect=1.0):
        self.grey = grey
        self.analysis = analyze_page(grey, bilevel=bilevel, pixel_aspect=pixel_aspect)
        self.id = self.analysis.page_id
        self.record = describe_page(
            grey,
            self.analysis.carriers,
            page_id=self.id,
            text_height=self.analysis.text_height,
            bilevel=bilevel,
            pixel_aspect=pixel_aspect,
        )

    def copy(self, recipient):
        return apply_moves(self.grey, mark_moves(self.analysis, KEY, recipient))


class Archive:
    """Pages that everyone was given."""

    def __init__(self, *pages):
        self.pages = pages
        self.index = PageIndex.of([(page.id, page.record.features) for page in pages])
        self.references = {page.id: page.record.reference for page in pages}

    def matches(self, suspect):
        return match_pages(suspect, self.index.search(describe_suspect(suspect)), self.references.get)

    def tests(self, *suspects, recipients=EVERYONE):
        """Judge the pages of one suspect file. Return the measured pages and their scores."""
        seen = [
            PageMeasurement.of(n, match) for n, page in enumerate(suspects, 1) for match in self.matches(page)
        ]
        return seen, score_recipients(KEY, seen, dict.fromkeys(self.references, recipients))

    def named(self, *suspects):
        """Return each page id and recipient that is proved. The page id is None in the pooled test."""
        seen, tests = self.tests(*suspects)
        return {
            (None if scores.tested is None else seen[scores.tested].page_id, scores.recipients[row])
            for scores in tests
            for row in scores.named(MAX_P)
        }


@cache
def archive():
    """Return a grey page, a bilevel one, and four more in the same font and vocabulary."""
    bilevel = Page(text_page(1, bilevel=True), bilevel=True)
    return Archive(Page(text_page(0)), bilevel, *(Page(text_page(seed)) for seed in range(2, 6)))
