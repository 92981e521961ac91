"""The two ways in which a member of a ZIP archive is encrypted with a password."""

from __future__ import annotations

import hashlib
import zipfile
from collections.abc import Iterable, Iterator

from coremark_pipelines.containers.model import Unopened, encrypted, password_fix
from coremark_pipelines.containers.streams import ChunkReader, chunks_of
from coremark_pipelines.options import OpenOptions

_STEP_BYTES = 1 << 16
_TRADITIONAL_HEADER_BYTES = 12
_AES_ROUNDS, _AES_CHECK_BYTES, _AES_SEAL_BYTES = 1000, 2, 10


def undo_traditional(packed: Iterable[bytes], size: int, check: int, opening: OpenOptions) -> Iterator[bytes]:
    """Have `zipfile` decrypt `size` bytes, as a stored member. The byte `check` tests the password."""
    info = zipfile.ZipInfo()
    info.compress_size, info.file_size, info.CRC = size, size - _TRADITIONAL_HEADER_BYTES, check << 24
    try:
        plain = zipfile.ZipExtFile(ChunkReader(packed).file, "r", info, _password(opening))
    except RuntimeError:
        raise _locked(opening) from None
    plain._expected_crc = None  # type: ignore[attr-defined]  # it is that of the unpacked data
    return chunks_of(plain, _STEP_BYTES)


def undo_aes(packed: Iterable[bytes], size: int, strength: int, opening: OpenOptions) -> Iterator[bytes]:
    """Decrypt `size` bytes in WinZip's AES format. `strength` is 1, 2 or 3, for keys of 128 to 256 bits."""
    from Cryptodome.Cipher import AES
    from Cryptodome.Util import Counter

    stream, key_bytes = ChunkReader(packed), 8 * (strength + 1)
    salt = stream.read(key_bytes // 2)
    keys = hashlib.pbkdf2_hmac(
        "sha1", _password(opening), salt, _AES_ROUNDS, 2 * key_bytes + _AES_CHECK_BYTES
    )
    if stream.read(_AES_CHECK_BYTES) != keys[-_AES_CHECK_BYTES:]:
        raise _locked(opening)
    cipher = AES.new(keys[:key_bytes], AES.MODE_CTR, counter=Counter.new(128, little_endian=True))
    while (left := size - _AES_SEAL_BYTES - stream.tell()) > 0:
        if not (chunk := stream.read(min(left, _STEP_BYTES))):
            raise EOFError
        yield cipher.decrypt(chunk)


def _password(opening: OpenOptions) -> bytes:
    if not opening.password:
        raise _locked(opening)
    return opening.password.encode()


def _locked(opening: OpenOptions) -> Unopened:
    return Unopened(encrypted("member", password_fix(opening)))
