"""Embed a bit string in a page, and extract it."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.keys import Key
from coremark_core.layout.binarize import binarize
from coremark_core.published.parameters import CapacityError, Parameters
from coremark_core.published.slots import find_slots
from coremark_core.published.writing import write_bits

# One pass is usual. More are needed when the edits change how the page is cut into characters.
MOST_ATTEMPTS = 5
MOST_PASSES = 6
_DEFAULTS = Parameters()


def embed_bits(
    page: Grey,
    bits: str | Sequence[int] | Ints,
    parameters: Parameters = _DEFAULTS,
    *,
    key: Key | None = None,
) -> Grey:
    """Return a black-and-white copy of the page from which `extract_bits` reads `bits`.

    Args:
        page: (height, width) uint8 grey levels. It is not changed.
        bits: Zeros and ones, as numbers or as a string.
        parameters: The paper's parameters.
        key: If given, the bits are encrypted with a keystream from keyed BLAKE2.

    Returns:
        (height, width) uint8: 0 for ink and 255 for paper. The bits have been read back from it.

    Raises:
        CapacityError: The page holds fewer bits. The error's `capacity` says how many.

    Example:
        >>> from coremark_core.simulation import typeset
        >>> marked = embed_bits(typeset(inches=(3, 1), dpi=600), "1011")
        >>> extract_bits(marked, 4).tolist()
        [1, 0, 1, 1]
    """
    wanted = _keyed(_as_bits(bits), key)
    binary = _binary(page)
    original = find_slots(binary, parameters)
    if len(wanted) > original.capacity:
        raise CapacityError(len(wanted), original.capacity)
    held = 0
    for attempt in range(MOST_ATTEMPTS):
        marked, slots = binary.copy(), original
        rng = np.random.default_rng(attempt) if attempt else None
        for _ in range(MOST_PASSES if attempt else 1):
            write_bits(marked, slots, wanted, parameters, rng)
            slots = find_slots(marked, parameters)
            read = slots.bits()[: len(wanted)]
            if np.array_equal(read, wanted):
                return marked
            held = max(held, int(np.argmax(np.r_[read != wanted[: len(read)], True])))
    raise CapacityError(len(wanted), held)


def extract_bits(
    page: Grey, count: int, parameters: Parameters = _DEFAULTS, *, key: Key | None = None
) -> Ints:
    """Return the first `count` bits of an upright page, as uint8 zeros and ones.

    The scheme cannot tell whether a page is marked: any page with enough text gives bits.

    Args:
        page: (height, width) uint8 grey levels.
        count: The number of bits to read.
        parameters: Those that were used for embedding. `strength` and `edit_share` do not matter.
        key: The key that was used for embedding, if there was one.

    Raises:
        CapacityError: The page holds fewer than `count` bits.

    Example:
        >>> from coremark_core.simulation import typeset
        >>> key = Key.generate()
        >>> marked = embed_bits(typeset(inches=(3, 1), dpi=600), [0, 1, 1], key=key)
        >>> extract_bits(marked, 3, key=key).tolist()
        [0, 1, 1]
    """
    if count < 0:
        raise ValueError(f"count must be 0 or more, not {count}")
    slots = find_slots(_binary(page), parameters)
    if count > slots.capacity:
        raise CapacityError(count, slots.capacity)
    return _keyed(slots.bits()[:count], key).astype(np.uint8)


def _keyed(bits: Mask, key: Key | None) -> Mask:
    return bits if key is None else bits ^ key.bits("published", b"", len(bits))


def _as_bits(bits: str | Sequence[int] | Ints) -> Mask:
    values = np.array(["01".find(bit) for bit in bits] if isinstance(bits, str) else bits)
    if values.ndim != 1 or not np.isin(values, (0, 1)).all():
        raise ValueError("bits must be a string or a flat sequence of zeros and ones")
    return values.astype(bool)


def _binary(page: Grey) -> Grey:
    page = np.asarray(page)
    if page.ndim != 2 or page.dtype != np.uint8 or not page.size:
        raise ValueError(
            f"a page is a (height, width) array of uint8 grey levels, not {page.dtype} {page.shape}"
        )
    page = np.ascontiguousarray(page)
    return binarize(page) if cv2.inRange(page, np.array(1), np.array(254)).any() else page
