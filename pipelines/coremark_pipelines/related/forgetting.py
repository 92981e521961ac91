"""Before pages are forgotten, record which strokes they share with others, without saying what they were.

A scan withholds a name when it finds the strokes on another catalogued page. Once that page is gone, these
records do the same. They are made in both directions, because the blind reader finds a mark id even when
the page that it was quoted from is gone.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import Key
from coremark_core.matching import PageMeasurement, score_recipients
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.registering import phrase_at
from coremark_core.related.strokes import DOUBT_Z, UNMOVED, can_tell
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import Index, complete_index
from coremark_pipelines.related.holders import holders_of
from coremark_pipelines.related.records import nameless, quotation
from coremark_pipelines.related.relations import Relations, Relative
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.tables import Row

WHOLE_LINE = 55  # text heights between the outermost points of a line of about 80 letters
LEAST_EXTENT = 3.0  # half a line, as the index measures it; any two pages share shorter phrases


@dataclass(frozen=True)
class _Context:
    catalog: Catalog
    index: Index
    key: Key


def record_before_forgetting(catalog: Catalog, key: Key, page_ids: Collection[str], runner: Runner) -> None:
    """Add nameless rows to the table of quotations. The caller holds the lock, and has deleted nothing."""
    if not page_ids:
        return
    context = _Context(catalog, complete_index(catalog, catalog.staging / "index", runner), key)
    for outcome in runner.run(_record_shard, context, sorted(page_ids), needs=[catalog.manifest]):
        if isinstance(outcome, Failed):
            raise CoreMarkError(
                f"Nothing was forgotten. A page could not be checked for quotations: {outcome.reason}."
            )


def _record_shard(context: _Context, page_ids: Iterator[str]) -> None:
    rows = [row for page_id in page_ids for row in _shared_strokes(context, page_id)]
    context.catalog.quotations.append(list({row["quotation_id"]: row for row in nameless(rows)}.values()))


def _shared_strokes(context: _Context, page_id: str) -> Iterator[Row]:
    try:
        going = Relations(context.catalog, page_id).search(context.index).search(context.index, zoom=2)
    except FileNotFoundError:  # no copy of it was ever written
        return
    for relative, page in going.opened([each for each in going.relatives if each.extent >= LEAST_EXTENT]):
        if not relative.placements or _unmoved(going, relative, page):
            continue
        yield from _taken(context, going, relative, page)
        other = Relations(context.catalog, relative.page_id)
        placements = [each.reversed() for each in relative.placements]
        yield from _taken(context, other, other.relative_at(page_id, placements), going.layout)


def _unmoved(relations: Relations, relative: Relative, page: CarrierLayout) -> bool:
    """Tell whether all that two pages share is the same unmarked text, stroke for stroke."""
    partners = relations.all_partners(relative, page)
    if partners is None or np.mean(abs(partners.shift) > 10 * UNMOVED) > 0.005:
        return False
    points = np.concatenate([each.theirs for each in relative.placements])
    return bool(page.near(page.places[partners.theirs], 3, points).all())


def _taken(context: _Context, relations: Relations, relative: Relative, page: CarrierLayout) -> Iterator[Row]:
    """Yield a row for each recipient whose strokes a relative has taken, or one for all if that is unsure."""
    page_id = relations.layout.page.page_id
    for number, placement in enumerate(relative.placements):
        # A row for anyone stays for good, so it is not made for the phrases that any two pages share.
        length = (
            np.ptp((placement.ours / relations.layout.line_direction).real) / relations.layout.text_height
        )
        short = length < WHOLE_LINE and phrase_at(relations.layout, page, placement) is not None
        found = relations.reproduction(relative, page, number)
        if found is not None and found.shown.any():
            for mark_id in _whose(context, page_id, found.carrier, found.shift):
                if mark_id is not None or not short:
                    yield quotation(context.key, page_id, mark_id, found.shown)


def _whose(context: _Context, page_id: str, carrier: Ints, shift: Floats) -> list[int | None]:
    given = holders_of(context.catalog, [page_id])
    if not given[page_id]:
        return []
    anyone: list[int | None] = [] if can_tell(shift) else [None]
    if not len(carrier):
        return anyone
    (scores,) = score_recipients(
        context.key, [PageMeasurement(1, page_id, carrier, np.clip(shift, -1, 1))], given
    )
    borne: Mask = scores.z >= DOUBT_Z
    return anyone + [scores.recipients[row].mark_id for row in np.flatnonzero(borne).tolist()]
