"""Keep strokes that others were given too out of the evidence, and say why a name is withheld."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from coremark_core.arrays import Mask
from coremark_core.keys import Key, Recipient
from coremark_core.matching import Match
from coremark_core.matching.reference import read_reference
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.placements import placement_through
from coremark_pipelines.related.comparing import Evidence
from coremark_pipelines.related.records import page_key, recorded_strokes
from coremark_pipelines.related.relations import RelatedPages
from coremark_pipelines.related.second_hand import SecondHand, StrokeCheck
from coremark_pipelines.results import Finding
from coremark_pipelines.scan.places import LISTED_PLACES, Places

FEW_CARRIERS = 300  # about three lines of text
SAME_REGION = 0.5  # two matches that share this much of the smaller one's area show the same thing


def overlap(one: Match, other: Match) -> bool:
    """Tell whether two matches of one suspect page lie in the same part of it."""
    hulls = [cv2.convexHull(np.asarray(each.suspect_outline, np.float32)) for each in (one, other)]
    if one is other or min(map(len, hulls)) < 3:
        return one is other or cv2.pointPolygonTest(hulls[1], hulls[0].mean((0, 1)).tolist(), False) >= 0
    shared = cv2.intersectConvexConvex(hulls[0], hulls[1])[0]
    return shared > SAME_REGION * min(cv2.contourArea(hull) for hull in hulls)


def without(match: Match, carriers: Mask) -> Match:
    """Return a match that lacks the measurements of these carriers."""
    return replace(match, measurements=match.measurements.take(~carriers[match.measurements.carrier]))


def second_hand_strokes(
    related: RelatedPages,
    key: Key,
    match: Match,
    recipient: Recipient,
    beside: Sequence[Match],
    margin: Callable[[Mask], float],
) -> SecondHand:
    """Return the strokes of a match that others may have been given, and where.

    `beside` are the other pages that the same suspect page shows. One of them may quote this page in a
    picture that is too poor for the index, and the suspect then shows where. `margin` tells by how many
    powers of ten the recipient would be proved without some carriers.
    """
    found, seen = SecondHand(np.zeros(match.carrier_count, bool)), match.measurements
    if not len(seen):
        return found
    relations = related.of(match.page_id)
    relatives, neighbours = relations.relatives, []
    if len(seen) <= min(FEW_CARRIERS, match.carrier_count / 2):
        relatives = [*relatives, *relations.nearby(related.index, seen.carrier)]
    for other in beside:
        if overlap(match, other):
            page = CarrierLayout(read_reference(related.catalog.reference(other.page_id)))
            if placement := placement_through(match, relations.layout, other, page):
                neighbours.append(relations.relative_at(other.page_id, [placement]))
    quoted = page_key(key, match.page_id)
    rows = [*related.catalog.quotations_of([quoted]), *related.earlier.quotations_of(quoted)]
    for place, carriers in recorded_strokes(rows, recipient, match.carrier_count):
        if carriers[seen.carrier].any():
            found.carriers |= carriers
            (found.recorded if place else found.unsure).append(place or "")
    StrokeCheck(relations, Evidence(relations, key, recipient, seen), margin, found).run(
        relatives, neighbours
    )
    return found


def withheld(
    finding: Finding,
    recipient: Recipient,
    found: Sequence[SecondHand],
    places: Places,
    unchecked: Sequence[str],
) -> Finding:
    """Say in a finding whose strokes it shows, and why that names nobody."""
    certain, doubtful = _documents(found, places)
    if certain:
        cause = f"they were also passed on in {_some(certain)}"
    elif unchecked:
        doubtful = list(unchecked)
        cause = (
            f"they may be in a small picture or an attachment of {_some(doubtful)}. To have that searched, "
            "run `coremark embed` on the folder that has it"
        )
    elif doubtful:
        cause = f"it cannot be ruled out that they were also passed on in {_some(doubtful)}"
    else:
        cause = "too many pages share this text to check that none of them passed these strokes on"
    reason = f"the strokes are those of the copy issued to {recipient.name}, but {cause}"
    documents = tuple((certain or doubtful)[:LISTED_PLACES]) or None
    return replace(finding, reason=reason, strokes_of=recipient.name, passed_on_in=documents)


def partly_passed_on(finding: Finding, found: Sequence[SecondHand], places: Places) -> Finding:
    """Say in a traced finding that some strokes were left out, if they are known to have gone on."""
    certain, _ = _documents([replace(each, unsure=[]) for each in found], places)
    if not certain:
        return finding
    note = f"strokes that were also passed on in {_some(certain)} were not counted"
    reason = "; ".join(filter(None, [finding.reason, note]))
    return replace(finding, reason=reason, passed_on_in=tuple(certain[:LISTED_PLACES]))


def _documents(found: Sequence[SecondHand], places: Places) -> tuple[list[str], list[str]]:
    """Return the places in the archive that bear the strokes, or else those that may."""
    recorded = [place for each in found for place in each.recorded]
    certain = sorted({*recorded, *places.names([page for each in found for page in each.bearing])})
    return certain, [] if certain else places.names([page for each in found for page in each.unsure])


def _some(documents: Sequence[str]) -> str:
    more = len(documents) - 1
    return documents[0] + (f" and {more:,} other place{'s' * (more > 1)}" if more else "")
