"""PNG's image data: rows behind a filter each, deflated. A PDF takes the same as it stands.

libpng's filters and zlib take three times as long as this kernel and libdeflate, for the same size.
"""

from __future__ import annotations

from typing import Any

import imagecodecs
import numpy as np

from coremark_core.arrays import Grey, kernel
from coremark_pipelines.documents.colours import Samples

_FILTERS = 5  # None, Sub, Up, Average and Paeth, by their numbers


def compress_rows(rows: Samples, level: int, *, filtered: bool) -> bytes:
    """Return the image data of 8 or 16-bit samples, or of packed rows. `level` runs from 1 to 12."""
    stored = np.ascontiguousarray(rows, rows.dtype.newbyteorder(">")).reshape(len(rows), -1).view(np.uint8)
    data: Any = np.zeros((len(stored), 1 + stored.shape[1]), np.uint8)
    if filtered:
        _filter(stored, stored.shape[1] // rows.shape[1], data)
    else:
        data[:, 1:] = stored
    return bytes(imagecodecs.deflate_encode(data, level))


@kernel
def _filter(rows: Grey, step: int, data: Grey) -> None:
    """Give each row the filter that leaves the smallest values, as the standard advises.

    `step` is the size of a pixel in bytes.
    """
    size = rows.shape[1]
    row, above = np.zeros(step + size, np.int16), np.zeros(step + size, np.int16)
    filtered = np.zeros((_FILTERS, size), np.int8)
    for y in range(len(rows)):
        here, left, up, corner = row[step:], row[:size], above[step:], above[:size]
        for x in range(size):
            here[x] = rows[y, x]
        for x in range(size):
            filtered[0, x] = here[x]
            filtered[1, x] = here[x] - left[x]
            filtered[2, x] = here[x] - up[x]
        for x in range(size):
            a, b, c = left[x], up[x], corner[x]
            to_a, to_b, to_c = abs(np.int16(b - c)), abs(np.int16(a - c)), abs(np.int16(a + b - 2 * c))
            filtered[3, x] = here[x] - ((a + b) >> 1)
            filtered[4, x] = here[x] - (a if (to_a <= to_b) & (to_a <= to_c) else b if to_b <= to_c else c)
        best, least = 0, np.inf
        for kind in range(_FILTERS):
            values, total = filtered[kind], 0
            for x in range(size):
                total += abs(values[x] + 0)
            if total < least:
                best, least = kind, total
        data[y, 0] = best
        values, target = filtered[best], data[y, 1:]
        for x in range(size):
            target[x] = values[x]
        row, above = above, row
