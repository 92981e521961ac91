"""Seal what is written with keys that are derived from the owner's, and check such seals."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from coremark_core.keys import Key

TAG_BYTES = 16


@dataclass(frozen=True)
class Sealer:
    """The secrets that seal a folder. They reveal nothing of the key, and so nothing of the marks."""

    public_key: str  # Ed25519, in hexadecimal
    signing_secret: bytes = field(repr=False)
    tagging_secret: bytes = field(repr=False)

    @classmethod
    def of(cls, key: Key) -> Sealer:
        secret = key.stream("seal 1", b"", 32)
        public_key = Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()
        return cls(public_key.hex(), secret, key.stream("part tag 1", b"", 32))

    def sign(self, message: bytes) -> str:
        """Return a signature that anybody can check."""
        return Ed25519PrivateKey.from_private_bytes(self.signing_secret).sign(message).hex()


def is_signed(message: bytes, signature: str, public_key: str) -> bool:
    """Tell whether the owner of a public key signed a message."""
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key)).verify(
            bytes.fromhex(signature), message
        )
    except (InvalidSignature, ValueError):
        return False
    return True


def tag(message: str, sealer: Sealer | None) -> str:
    """Return a seal that is short enough for a file's name. Without a sealer, it is a plain checksum."""
    secret = sealer.tagging_secret if sealer else b""
    return hashlib.blake2b(message.encode(), key=secret, digest_size=TAG_BYTES).hexdigest()
