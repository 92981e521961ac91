"""Notice a fingerprint that a suspect has only inherited.

A copy that was filed back and marked again carries its first recipient's fingerprint into every copy of
it. `embed` cannot notice them all, but the catalog holds the page that was filed back, and that shows it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

from coremark_core.keys import Key, Recipient
from coremark_core.matching import PageMeasurement, Scores, page_picture, score_recipients
from coremark_pipelines.index.lone_page import sight_page
from coremark_pipelines.runner.worker import heartbeat

RIVAL_SHARE = 1 / 3  # of a recipient's z: a look-alike whose holders all score less is not what leaked
BORNE_Z = 3.0  # low enough for a slide; an unrelated page reaches it once in 700, and that only costs a name


class Heredity:
    """Compares catalogued pages with each other, each pair once."""

    def __init__(self, key: Key, reference: Callable[[str], bytes]) -> None:
        self._key, self._reference = key, reference
        self._sightings: dict[tuple[str, str], PageMeasurement | None] = {}

    def explains(self, recipient: Recipient, z: float, page_id: str, rival_id: str, rival: Scores) -> bool:
        """Tell whether a recipient's score on a page may come from someone else's copy of a look-alike."""
        others = (score for each, score in zip(rival.recipients, rival.z, strict=True) if each != recipient)
        if z <= 0 or not any(score >= RIVAL_SHARE * z for score in others):
            return False
        if (page_id, rival_id) not in self._sightings:
            heartbeat()
            picture = page_picture(self._reference(rival_id), sys.maxsize)
            self._sightings[page_id, rival_id] = sight_page(picture, page_id, self._reference(page_id))
        sighting = self._sightings[page_id, rival_id]
        if sighting is None:
            return False
        return bool(score_recipients(self._key, [sighting], {page_id: [recipient]})[0].z[0] >= BORNE_Z)
