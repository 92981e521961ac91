"""Choose an encoder's settings so that a copy has about the size of its source."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from coremark_pipelines.documents.colours import Samples

_Setting = TypeVar("_Setting")

_AIM = 1.15  # of the source's size, for the unedited page: the mark adds some more
MOST_GROWTH = 1.27  # of the source's size, for a copy
_SLACK_BYTES = 100  # on a tiny file, headers outweigh the pixels
_BANDS, _BAND_ROWS = 24, 16  # the rows that are tried: whole blocks of any codec, from all over the page


class RateControl(Generic[_Setting]):
    """An encoder that takes the first setting that fits, of a list from the most wanted to the smallest.

    The last setting is a last resort, for a copy that has been tried with the others.
    The choice depends on the source and on the copy itself, never on the copies made before it.
    """

    def __init__(
        self,
        samples: Samples,
        source_bytes: int,
        settings: Sequence[_Setting],
        encode: Callable[[Samples, _Setting], bytes],
        metadata_bytes: int = 0,  # that `encode` adds to any samples, and `source_bytes` leaves out
    ) -> None:
        self._samples, self._source_bytes, self._settings, self._encode = (
            samples,
            source_bytes,
            settings,
            encode,
        )
        self._unedited, self._slack = trial_rows(samples), _SLACK_BYTES + metadata_bytes

    @property
    def setting(self) -> _Setting:
        """The setting that a copy is tried with first."""
        return self._settings[self._first]

    def write(self) -> bytes:
        """Encode the samples as they now are. If no setting fits, return the smallest result."""
        results = []
        for setting in self._settings[self._first :]:
            results.append(self._encode(self._samples, setting))
            if len(results[-1]) <= MOST_GROWTH * self._source_bytes + self._slack:
                break
        return min(results, key=len)

    @cached_property
    def _first(self) -> int:
        aim = _AIM * self._source_bytes * len(self._unedited) / len(self._samples) + self._slack
        return bisect_left(
            self._settings[:-2], True, key=lambda s: len(self._encode(self._unedited, s)) <= aim
        )


def trial_rows(samples: Samples) -> Samples:
    """Return a copy of bands of rows that stand for the whole page."""
    if len(samples) <= 2 * _BANDS * _BAND_ROWS:
        return samples.copy()
    # The golden ratio keeps the bands out of step with the lines of text.
    places = (np.arange(_BANDS) + np.arange(_BANDS) * 0.618 % 1) / _BANDS
    tops = (places * (len(samples) // _BAND_ROWS)).astype(int) * _BAND_ROWS
    return np.concatenate([samples[top : top + _BAND_ROWS] for top in tops])
