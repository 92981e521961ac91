"""Before pages are forgotten, record which strokes they share with others, without saying what they were.

A scan withholds a name when it finds the strokes on another catalogued page. Once that page is gone, these
records do the same. They are made in both directions, because the blind reader finds a mark id even when
the page that it was quoted from is gone.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from coremark_core.arrays import Mask
from coremark_core.keys import Key
from coremark_core.matching import PageMeasurement, score_recipients
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.registering import phrase_at
from coremark_core.related.strokes import DOUBT_Z, UNMOVED
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import complete_index
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.catalogs import Catalogs, KeyedCatalog
from coremark_pipelines.tracing.quotations import Quoted, measured_quotation, nameless, quotation
from coremark_pipelines.tracing.relatives import Relations, Relative

WHOLE_LINE = 55  # text heights between the outermost points of a line of about 80 letters
LEAST_EXTENT = 3.0  # half a line, as the index measures it; any two pages share shorter phrases


def record_before_forgetting(catalog: Catalog, key: Key, page_ids: Collection[str], runner: Runner) -> None:
    """Add nameless rows to the table of quotations. The caller holds the lock, and has deleted nothing."""
    if not page_ids:
        return
    context = Catalogs(KeyedCatalog(key, catalog, complete_index(catalog, catalog.staging / "index", runner)))
    for outcome in runner.run(_record_shard, context, sorted(page_ids), needs=[catalog.manifest]):
        if isinstance(outcome, Failed):
            raise CoreMarkError(
                f"Nothing was forgotten. A page could not be checked for quotations: {outcome.reason}."
            )


def _record_shard(catalogs: Catalogs, page_ids: Iterator[str]) -> None:
    rows = nameless(row for page_id in page_ids for row in _shared_strokes(catalogs, page_id))
    catalogs.members[0].catalog.quotations.append(list({row["quotation_id"]: row for row in rows}.values()))


def _shared_strokes(catalogs: Catalogs, page_id: str) -> Iterator[Row]:
    try:
        going = Relations(catalogs, page_id)
    except FileNotFoundError:  # no copy of it was ever written
        return
    relatives = [*going.searched(1), *going.searched(2)]
    for relative, page in going.opened([each for each in relatives if each.extent >= LEAST_EXTENT]):
        if not relative.placements or _unmoved(going, relative, page):
            continue
        yield from _taken(catalogs, going, relative, page)
        other = Relations(catalogs, relative.page_id)
        placements = [each.reversed() for each in relative.placements]
        yield from _taken(catalogs, other, other.relative_at(page_id, placements), going.layout)


def _unmoved(relations: Relations, relative: Relative, page: CarrierLayout) -> bool:
    """Tell whether all that two pages share is the same unmarked text, stroke for stroke."""
    partners = relations.all_partners(relative, page)
    if partners is None or np.mean(abs(partners.shift) > 10 * UNMOVED) > 0.005:
        return False
    points = np.concatenate([each.theirs for each in relative.placements])
    return bool(page.near(page.places[partners.theirs], 3, points).all())


def _taken(
    catalogs: Catalogs, relations: Relations, relative: Relative, page: CarrierLayout
) -> Iterator[Row]:
    """Yield rows for the strokes that a relative has taken: where they lie, and whose they are."""
    layout, key = relations.layout, catalogs.members[0].key
    page_id = layout.page.page_id
    holders = catalogs.holders([page_id])[page_id]
    for number, placement in enumerate(relative.placements if len(layout.places) else ()):
        found = relations.reproduction(relative, page, number)
        if found is None or not found.shown.any():
            continue
        if holders and len(found.carrier):
            measured = PageMeasurement(1, page_id, found.carrier, np.clip(found.shift, -1, 1))
            (scores,) = score_recipients(key, [measured], {page_id: holders})
            for row in np.flatnonzero(scores.z >= DOUBT_Z):
                yield quotation(key, page_id, holders[row].mark_id, found.shown)
        # A row for anyone stays for good, so it is not made for the phrases that any two pages share.
        length = np.ptp((placement.ours / layout.line_direction).real) / layout.text_height
        if length >= WHOLE_LINE or phrase_at(layout, page, placement) is None:
            shown = found.shown if found.legible else found.shown & ~_in_finer_views(relations, relative)
            if shown.any():
                yield measured_quotation(
                    key, page_id, Quoted(shown, found.carrier, found.shift, found.legible)
                )


def _in_finer_views(relations: Relations, relative: Relative) -> Mask:
    """Return the carriers that were measured in a page's own views, which get rows of their own."""
    shown = np.zeros(len(relations.layout.places), bool)
    for view, page in relations.opened(relations.views_of(relative)):
        for number in range(len(view.placements)):
            if (found := relations.reproduction(view, page, number)) and len(found.carrier):
                shown |= found.shown
    return shown
