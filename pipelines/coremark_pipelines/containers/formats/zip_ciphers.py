"""The two ways in which a member of a ZIP archive is encrypted with a password."""

from __future__ import annotations

import hashlib
import hmac
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from coremark_core.arrays import kernel
from coremark_pipelines.containers.streams import ChunkReader, chunks_of

# The format does not say how a password is encoded. Programs use UTF-8, or else the code page that their
# system has for DOS or for Windows.
_CODE_PAGES = (437, 850, 852, 855, 857, 862, 866, 720, 737, 775, 874, 932, 936, 949, 950, *range(1250, 1259))
_TRADITIONAL_HEADER_BYTES = 12
_TRADITIONAL_START = (0x12345678, 0x23456789, 0x34567890)
_CRC_TABLE = np.array([zlib.crc32(bytes([each]), 0xFFFFFFFF) ^ 0xFFFFFFFF for each in range(256)], np.int64)
_AES_ROUNDS, _AES_CHECK_BYTES, _AES_CODE_BYTES = 1000, 2, 10


class WrongPassword(Exception):
    """The check at the start of an encrypted member has failed."""


def spellings(password: str | None) -> list[bytes]:
    """Return the bytes that a password may have had for the program that made an archive."""
    found = []
    for text in (
        (password, *(unicodedata.normalize(form, password) for form in ("NFC", "NFD"))) if password else ()
    ):
        for encoding in ("utf-8", *(f"cp{page}" for page in _CODE_PAGES)):
            with suppress(UnicodeError):
                found.append(text.encode(encoding, "surrogateescape"))
    return list(dict.fromkeys(found))


def undo_traditional(packed: Iterable[bytes], check: int, password: bytes) -> Iterator[bytes]:
    """Decrypt PKWARE's own cipher. The byte `check` tests the password, which 1 wrong one in 256 passes."""
    stream, keys = ChunkReader(packed), np.array(_TRADITIONAL_START, np.int64)

    def decrypted(data: bytes, is_password: bool = False) -> bytes:
        return bytes(_run_traditional(np.frombuffer(data, np.uint8).copy(), keys, _CRC_TABLE, is_password))

    decrypted(password, is_password=True)
    if len(header := stream.read(_TRADITIONAL_HEADER_BYTES)) < _TRADITIONAL_HEADER_BYTES:
        raise EOFError
    if decrypted(header)[-1] != check:
        raise WrongPassword
    return map(decrypted, _to_the_end(stream))


@kernel
def _run_traditional(
    data: NDArray[np.uint8], keys: NDArray[np.int64], crc: NDArray[np.int64], is_plain: bool
) -> NDArray[np.uint8]:
    """Decrypt `data` in place unless it is plain, and mix it into the keys (APPNOTE.TXT, section 6.1)."""
    first, second, third = keys[0], keys[1], keys[2]
    for at in range(len(data)):
        if not is_plain:
            low = third & 0xFFFF | 2
            data[at] ^= (low * (low ^ 1)) >> 8 & 0xFF
        first = crc[(first ^ data[at]) & 0xFF] ^ first >> 8
        second = ((second + (first & 0xFF)) * 134775813 + 1) & 0xFFFFFFFF
        third = crc[(third ^ second >> 24) & 0xFF] ^ third >> 8
    keys[0], keys[1], keys[2] = first, second, third
    return data


def undo_aes(packed: Iterable[bytes], size: int, strength: int, password: bytes) -> Iterator[bytes]:
    """Decrypt `size` bytes in WinZip's AES format, and verify their authentication code at the end.

    `strength` is 1, 2 or 3, for keys of 128 to 256 bits.
    """
    from Cryptodome.Cipher import AES
    from Cryptodome.Util import Counter

    stream, key_bytes = ChunkReader(packed), 8 * (strength + 1)
    salt = stream.read(key_bytes // 2)
    keys = hashlib.pbkdf2_hmac("sha1", password, salt, _AES_ROUNDS, 2 * key_bytes + _AES_CHECK_BYTES)
    if len(check := stream.read(_AES_CHECK_BYTES)) < _AES_CHECK_BYTES:
        raise EOFError
    if check != keys[-_AES_CHECK_BYTES:]:
        raise WrongPassword
    cipher = AES.new(keys[:key_bytes], AES.MODE_CTR, counter=Counter.new(128, little_endian=True))
    code = hmac.new(keys[key_bytes : 2 * key_bytes], digestmod="sha1")

    def decrypted() -> Iterator[bytes]:
        while (left := size - _AES_CODE_BYTES - stream.tell()) > 0 and (chunk := stream.read1(left)):
            code.update(chunk)
            yield cipher.decrypt(chunk)
        if len(stated := stream.read(_AES_CODE_BYTES)) < _AES_CODE_BYTES:
            raise EOFError
        if not hmac.compare_digest(stated, code.digest()[:_AES_CODE_BYTES]):
            raise ValueError("its authentication code is wrong, so it was changed after it was encrypted")

    return decrypted()


def _to_the_end(stream: ChunkReader) -> Iterator[bytes]:
    yield from chunks_of(stream)
    if stream.damage:
        raise EOFError
