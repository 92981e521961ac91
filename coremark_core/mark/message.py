"""What the slots say: a mark id, checked, encrypted, error-corrected and mixed with pilots.

All of this is the mark's format, version 1. Another layout must use other keystream purposes, and
this one must stay readable.
"""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.keys import MARK_ID_BITS, Key
from coremark_core.mark import code
from coremark_core.mark.grid import SLOTS

CHECK_BITS = 32  # a message that was not embedded passes with chance 2 ** -32
CODE_BITS = (MARK_ID_BITS + CHECK_BITS) * code.RATE
PILOTS = SLOTS - CODE_BITS  # known to the key's holder, and the same in every copy: they locate the grid


def slot_bits(key: Key, mark_id: int) -> Mask:
    """Return one bit a slot: true where the sub-line's carriers are made thicker."""
    check = _check(key, mark_id)
    # The check doubles as the nonce of the id's keystream, so close ids give unrelated messages.
    secret = _to_bits(mark_id) ^ _pad(key, check)
    bits = np.zeros(SLOTS, bool)
    bits[_order(key)[:CODE_BITS]] = code.encode(np.r_[secret, check])
    return np.asarray(bits ^ _whitening(key))


def pilots(key: Key) -> Floats:
    """Return, for each slot, 1 or -1 where a pilot is thicker or thinner, and 0 elsewhere."""
    signs = np.where(_whitening(key), 1, -1).astype(np.float32)
    signs[_order(key)[:CODE_BITS]] = 0
    return signs


def read_slots(key: Key, soft: Floats, tries: int) -> tuple[int, int] | None:
    """Return the mark id that these soft values spell, and how many messages were checked to find it.

    At most `tries` are checked, so a wrong id is returned with chance at most `tries / 2 ** CHECK_BITS`.
    """
    coded = np.where(_whitening(key), -soft, soft)[_order(key)[:CODE_BITS]]
    for tried, message in enumerate(code.likeliest_messages(coded, tries), 1):
        secret, check = message[:MARK_ID_BITS], message[MARK_ID_BITS:]
        mark_id = int.from_bytes(np.packbits(secret ^ _pad(key, check)).tobytes(), "big")
        if np.array_equal(_check(key, mark_id), check):
            return mark_id, tried
    return None


def _to_bits(mark_id: int) -> Mask:
    return np.unpackbits(np.frombuffer(mark_id.to_bytes(MARK_ID_BITS // 8, "big"), np.uint8)).astype(bool)


def _check(key: Key, mark_id: int) -> Mask:
    return key.bits("check 1", mark_id.to_bytes(8, "big"), CHECK_BITS)


def _pad(key: Key, check: Mask) -> Mask:
    return key.bits("pad 1", np.packbits(check).tobytes(), MARK_ID_BITS)


def _whitening(key: Key) -> Mask:
    return key.bits("whitening 1", b"", SLOTS)


def _order(key: Key) -> Ints:
    return np.argsort(np.frombuffer(key.stream("slot order 1", b"", 8 * SLOTS), ">u8"), kind="stable")
