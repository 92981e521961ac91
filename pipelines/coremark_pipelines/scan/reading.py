"""What is kept of one suspect page once it has been read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import cv2

from coremark_core.arrays import Grey
from coremark_core.blind.reader import Observation, observe
from coremark_core.keys import Key, Recipient
from coremark_core.matching import Match, page_picture
from coremark_core.matching.pictures import shrink
from coremark_pipelines.related.second_hand import SecondHand

PICTURE_PIXELS = 1100  # the longer side of a picture in the report: body text stays just legible
PICTURE_QUALITY = 60
OVERRULING_CARRIERS = 250  # half of what a mark id needs; a match of fewer may be just a shared letterhead

FilledCopy = tuple[str, int]  # the hash of a source, and a page of it


@dataclass(frozen=True)
class MatchNote:
    """What the suspect's pixels and the related pages of the catalog say about one match."""

    partial: bool = False  # the suspect shows other text where the page has its own
    look_alikes: tuple[str, ...] = ()  # ids of the pages that have all the wording that the suspect shows
    filled: Mapping[FilledCopy | None, bool] = field(default_factory=dict)  # whether each fits; None is blank
    second_hand: Mapping[Recipient, SecondHand] = field(default_factory=dict)  # for those who are proved


@dataclass(frozen=True)
class PageReading:
    """All that is kept of a suspect page once its pixels are gone."""

    page: int  # from 1
    shape: tuple[int, ...] = (0, 0)
    matches: tuple[Match, ...] = ()
    blind_tried: bool = False
    observation: Observation | None = None
    picture: bytes | None = None  # of the suspect, if there may be something to show
    error: str | None = None
    notes: tuple[MatchNote, ...] = ()  # one for each match
    look_alike_holders: int = 0  # comparisons that the bound must count besides those of the matches


def read_page(page: int, grey: Grey, key: Key, blind: bool, matches: Sequence[Match]) -> PageReading:
    """Keep a page's matches in the catalog. If it has none and `blind` allows it, look for a mark id.

    A page that matches is not read blind: a mark id can be transplanted, so the fingerprint overrules it.
    """
    matched = sum(len(match.measurements) for match in matches if match.primary)
    blind_tried = blind and matched < OVERRULING_CARRIERS
    observation = observe(grey, key) if blind_tried else None
    picture = _jpeg(grey) if matches or observation is not None else None
    return PageReading(page, grey.shape, tuple(matches), blind_tried, observation, picture)


def source_picture(reference: bytes) -> bytes:
    """Return a catalogued page as the report shows it."""
    return _jpeg(page_picture(reference, PICTURE_PIXELS))


def _jpeg(grey: Grey) -> bytes:
    # Halving is many times faster than any other ratio, so it does most of the shrinking.
    while max(grey.shape) >= 2 * PICTURE_PIXELS and min(grey.shape) > 1:
        grey = shrink(grey, 2, 2)
    factor = PICTURE_PIXELS / max(grey.shape)
    if factor < 1:
        size = [max(1, round(side * factor)) for side in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, PICTURE_QUALITY])[1].tobytes()
