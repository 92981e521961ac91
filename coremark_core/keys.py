"""The owner's secret, and all that is derived from it with keyed BLAKE2b.

Every derivation here is part of the mark's format: copies already handed out depend on it.
"""

from __future__ import annotations

import hashlib
import secrets
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from coremark_core.arrays import Mask

KEY_BYTES = 32
MARK_ID_BITS = 40
_BLOCK_BYTES = 64  # one BLAKE2b digest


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

    def mark_id(self, name: str) -> int:
        """Return the mark id of a recipient who has not been given one by the user."""
        return int.from_bytes(self.stream("mark id", _name_bytes(name), MARK_ID_BITS // 8), "big")


@dataclass(frozen=True)
class Recipient:
    """Someone who is given copies: a name, and the number that the blind reader finds."""

    name: str
    mark_id: int

    def __post_init__(self) -> None:
        if not 0 <= self.mark_id < 1 << MARK_ID_BITS:
            raise ValueError(f"a mark id is a whole number from 0 to {(1 << MARK_ID_BITS) - 1}")


def fingerprint(key: Key, page_id: str, recipient: Recipient, carriers: int) -> Mask:
    """Return a copy's fingerprint: true where a carrier's centre moves right or down.

    The bits are fair coins, independent between carriers, pages and recipients.
    """
    context = bytes.fromhex(page_id) + recipient.mark_id.to_bytes(8, "big") + _name_bytes(recipient.name)
    return key.bits("fingerprint", context, carriers)


def _name_bytes(name: str) -> bytes:
    return unicodedata.normalize("NFC", name).encode("utf-8", "surrogatepass")
