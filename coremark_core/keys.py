"""The owner's secret, and all that is derived from it with keyed BLAKE2b.

Every derivation here is part of the mark's format: copies already handed out depend on it.
"""

from __future__ import annotations

import hashlib
import secrets
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from coremark_core.arrays import Floats, Ints, Mask

KEY_BYTES = 32
MARK_ID_BITS = 40
MAX_COLLUDERS = 100  # so many would take over a million carriers
_IDENTITY_BYTES = 12  # among a billion recipients, two share one with a chance of 1e-11
_BLOCK_BYTES = 64  # one BLAKE2b digest
_DRAWS = 1 << 16  # a keyed draw is a whole number below this, and every chance is a multiple of 1 / _DRAWS


@dataclass(frozen=True)
class Key:
    """A 256-bit secret. It is left out of `repr`, so that logs and tracebacks do not show it."""

    secret: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.secret) != KEY_BYTES:
            raise ValueError(f"a key has {KEY_BYTES} bytes, not {len(self.secret)}")

    @classmethod
    def generate(cls) -> Key:
        """Return a new random key."""
        return cls(secrets.token_bytes(KEY_BYTES))

    @property
    def key_id(self) -> str:
        """A public name for the key, which a catalog may store: it reveals nothing of the secret."""
        return self.stream("key id", b"", 8).hex()

    def stream(self, purpose: str, context: bytes, size: int) -> bytes:
        """Return `size` pseudorandom bytes. Each purpose (16 bytes at most) and context has its own."""
        keyed = hashlib.blake2b(context, key=self.secret, person=purpose.encode())
        blocks = []
        for counter in range(-(-size // _BLOCK_BYTES)):
            block = keyed.copy()
            block.update(counter.to_bytes(4, "big"))
            blocks.append(block.digest())
        return b"".join(blocks)[:size]

    def bits(self, purpose: str, context: bytes, count: int) -> Mask:
        """Return the first `count` bits of `stream`, most significant first."""
        stream = np.frombuffer(self.stream(purpose, context, -(-count // 8)), np.uint8)
        return np.unpackbits(stream, count=count).view(np.bool_)

    def draws(self, purpose: str, context: bytes, count: int) -> Ints:
        """Return `count` numbers of 16 bits. SHAKE-256 expands a keyed seed faster than `stream` runs."""
        return np.frombuffer(hashlib.shake_256(self.stream(purpose, context, 32)).digest(2 * count), "<u2")

    def mark_id(self, name: str) -> int:
        """Return the mark id of a recipient of whom nothing but the name is known."""
        return int.from_bytes(self.stream("mark id", _name_bytes(name), MARK_ID_BITS // 8), "big")

    def identity(self, facts: Iterable[str]) -> str:
        """Return a digest of all that identifies a person, which says nothing to anyone without the key."""
        parts = map(_name_bytes, facts)
        context = b"".join(len(part).to_bytes(4, "big") + part for part in parts)
        return self.stream("identity 1", context, _IDENTITY_BYTES).hex()

    def mark_id_of_identity(self, identity: str) -> int:
        """Return the mark id of a recipient who has an identity."""
        return int.from_bytes(self.stream("identity id 1", bytes.fromhex(identity), MARK_ID_BITS // 8), "big")


@dataclass(frozen=True)
class Recipient:
    """Someone who is given copies, with all that their marks are derived from.

    One person who was given a page under two fingerprint codes is two recipients of it, with one name.
    """

    name: str
    mark_id: int  # the number that the blind reader finds
    bias_levels: int = 1  # names the fingerprint code, by its number of different biases; 1 is fair coins
    # From `Key.identity`. It stands for the person in their fingerprint, so that namesakes differ in every
    # catalog. It is None for someone known by name alone, and for whoever was enrolled before version 0.3.0.
    identity: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.mark_id < 1 << MARK_ID_BITS:
            raise ValueError(f"a mark id is a whole number from 0 to {(1 << MARK_ID_BITS) - 1}")

    def resisting(self, colluders: int | None) -> Recipient:
        """Return this person under the code for `colluders`. None, as in an old catalog, counts as 1."""
        return replace(self, bias_levels=bias_levels(colluders or 1))


def bias_levels(colluders: int) -> int:
    """Return how many different biases it takes to resist so many colluders. Fair coins resist two."""
    if not 1 <= colluders <= MAX_COLLUDERS:
        raise ValueError(f"the number of colluders is a whole number from 1 to {MAX_COLLUDERS}")
    return (colluders + 1) // 2


@cache
def bias_distribution(levels: int) -> tuple[Floats, Floats]:
    """Return the biases of a code, and the share of the carriers that has each.

    These are the Gauss-Legendre distributions of Nuida and others. With them, the sum of the scores of
    up to `2 * levels` colluders has the same mean whichever of their forms they keep.
    """
    roots, weights = np.polynomial.legendre.leggauss(levels)
    shares = weights / np.sqrt(1 - roots**2)
    ends = np.rint(np.cumsum(shares) / shares.sum() * _DRAWS)
    return np.rint((roots + 1) / 2 * _DRAWS) / _DRAWS, np.diff(ends, prepend=0) / _DRAWS


def biases(key: Key, page_id: str, levels: int, carriers: int) -> Floats:
    """Return each carrier's bias: the chance that its fingerprint bit is set, the same for all recipients."""
    if levels == 1:
        return np.full(carriers, 0.5)
    values, shares = bias_distribution(levels)
    draws = key.draws("biases 1", bytes.fromhex(page_id) + bytes([levels]), carriers)
    return np.asarray(values[np.searchsorted(np.cumsum(shares) * _DRAWS, draws, side="right")])


def fingerprint(
    key: Key, page_id: str, recipient: Recipient, carriers: int, bias: Floats | None = None
) -> Mask:
    """Return a copy's fingerprint: true where a carrier's centre moves right or down.

    Given the biases, the bits are independent between carriers, pages, recipients and codes. Asking for
    fewer carriers gives the first bits of the same fingerprint. `bias` only saves deriving it again.
    """
    levels = recipient.bias_levels
    # No name in UTF-8 begins with the byte 0xFF, so nobody can be named like another's identity.
    person = (
        b"\xff" + bytes.fromhex(recipient.identity) if recipient.identity else _name_bytes(recipient.name)
    )
    context = bytes.fromhex(page_id) + recipient.mark_id.to_bytes(8, "big") + person
    if levels == 1:
        return key.bits("fingerprint", context, carriers)
    if bias is None:
        bias = biases(key, page_id, levels, carriers)
    return np.asarray(key.draws("biased bits 1", bytes([levels]) + context, carriers) < bias * _DRAWS)


def _name_bytes(name: str) -> bytes:
    return unicodedata.normalize("NFC", name).encode("utf-8", "surrogatepass")
