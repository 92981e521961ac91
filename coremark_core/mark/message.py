"""What the slots say: a mark id, checked, encrypted, error-corrected and mixed with pilots.

The code is a tail-biting convolutional one of rate 1/3, with exact soft-decision list decoding.
All of this is the mark's format, version 1. Another layout must use other keystream purposes, and
this one must stay readable.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask, kernel
from coremark_core.keys import MARK_ID_BITS, Key
from coremark_core.mark.grid import SLOTS

MEMORY = 8
GENERATORS = (0o557, 0o663, 0o711)  # the best known for this memory: free distance 18
RATE = len(GENERATORS)
_STATES = 1 << MEMORY

# The three output bits for each register: the new bit on top of the state, whose lowest bit is oldest.
_OUTPUTS = np.array(
    [[(register & taps).bit_count() & 1 for taps in GENERATORS] for register in range(2 * _STATES)]
)


CHECK_BITS = 32  # a message that was not embedded passes with chance 2 ** -32
CODE_BITS = (MARK_ID_BITS + CHECK_BITS) * RATE
PILOTS = SLOTS - CODE_BITS  # known to the key's holder, and the same in every copy: they locate the grid


def slot_bits(key: Key, mark_id: int) -> Mask:
    """Return one bit a slot: true where the sub-line's carriers are made thicker."""
    check = _check(key, mark_id)
    # The check doubles as the nonce of the id's keystream, so close ids give unrelated messages.
    secret = _to_bits(mark_id) ^ _pad(key, check)
    bits = np.zeros(SLOTS, bool)
    bits[_order(key)[:CODE_BITS]] = encode(np.r_[secret, check])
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
    for tried, message in enumerate(likeliest_messages(coded, tries), 1):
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


def encode(bits: Mask) -> Mask:
    """Return three code bits for each bit. The register starts as it will end, so no tail is needed."""
    register = sum(np.roll(bits, age).astype(np.int64) << (MEMORY - age) for age in range(MEMORY + 1))
    return np.asarray(_OUTPUTS[register].astype(bool).ravel())


def likeliest_messages(soft: Floats, most: int) -> Iterator[Mask]:
    """Yield up to `most` messages, the likeliest first. `soft` is positive where a code bit looks set."""
    gains = (soft.reshape(-1, RATE) @ (2.0 * _OUTPUTS.T - 1)).astype(np.float32)
    steps = len(gains)
    ahead = _best_ahead(gains)
    # An entry is the best path that begins with `prefix`; the rest of it follows from `ahead`.
    queue = [(-float(ahead[0, state, state]), state, b"") for state in range(_STATES)]
    heapq.heapify(queue)
    for _ in range(most):
        _, home, prefix = heapq.heappop(queue)
        bits = np.zeros(steps, np.uint8)
        bits[: len(prefix)] = np.frombuffer(prefix, np.uint8)
        others = _complete(gains, ahead, home, bits, len(prefix))
        yield bits.astype(bool)
        path = bits.tobytes()
        for step in range(len(prefix), steps - MEMORY):
            heapq.heappush(queue, (-others[step], home, path[:step] + (b"\0" if path[step] else b"\1")))


@kernel
def _best_ahead(gains: Floats) -> Floats:
    """Return the best score from [step, state] to the end, for each state in which the path must end."""
    ahead = np.empty((len(gains) + 1, _STATES, _STATES), np.float32)
    ahead[-1] = -1e30
    for state in range(_STATES):
        ahead[-1, state, state] = 0
    for step in range(len(gains) - 1, -1, -1):
        for state in range(_STATES):
            zero, one = ahead[step + 1, state >> 1], ahead[step + 1, (_STATES + state) >> 1]
            gain_zero, gain_one, here = gains[step, state], gains[step, _STATES + state], ahead[step, state]
            for home in range(_STATES):
                here[home] = max(zero[home] + gain_zero, one[home] + gain_one)
    return ahead


@kernel
def _complete(gains: Floats, ahead: Floats, home: int, bits: Ints, known: int) -> Floats:
    """Fill in the best bits after the first `known`. Return the best score if each had been the other."""
    others = np.zeros(len(gains))
    state, score = home, 0.0
    for step in range(len(gains)):
        if step >= known:
            zero = gains[step, state] + ahead[step + 1, state >> 1, home]
            one = gains[step, _STATES + state] + ahead[step + 1, (_STATES + state) >> 1, home]
            bits[step], others[step] = one > zero, score + min(zero, one)
        register = state + _STATES * np.int64(bits[step])
        state, score = int(register >> 1), score + gains[step, register]
    return others
