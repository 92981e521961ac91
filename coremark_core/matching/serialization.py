"""The container of all that matching stores: a kind, a version, a few fields and named arrays."""

from __future__ import annotations

import json
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HEAD = struct.Struct("<8sHII")  # kind, version, length of the JSON, CRC-32 of all that follows
HEAD_BYTES = _HEAD.size


class FormatError(ValueError):
    """Stored bytes are damaged, of another kind, or of a version that this release cannot read."""


def pack(kind: bytes, version: int, fields: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return the bytes of one blob. `kind` has eight bytes."""
    stored = {name: np.ascontiguousarray(each, each.dtype.newbyteorder("<")) for name, each in arrays.items()}
    layout = [(name, each.dtype.str, each.shape) for name, each in stored.items()]
    text = json.dumps([fields, layout], separators=(",", ":")).encode()
    body = b"".join([text, *(each.tobytes() for each in stored.values())])
    return seal(kind, version, body, len(text))


def seal(kind: bytes, version: int, body: bytes, text_length: int = 0) -> bytes:
    """Put a head of `HEAD_BYTES` before a body, which can then be read by range."""
    return _HEAD.pack(kind, version, text_length, zlib.crc32(body)) + body


def version_of(blob: bytes, kind: bytes) -> int:
    """Return the format version of a blob of this kind."""
    if len(blob) < _HEAD.size or not blob.startswith(kind):
        raise FormatError("it is damaged, or was not written by CoreMark")
    return int(_HEAD.unpack_from(blob)[1])


def unseal(blob: bytes, kind: bytes, version: int) -> memoryview:
    """Check a blob's kind, version and checksum, and return its body."""
    if (found := version_of(blob, kind)) != version:
        advice = "; upgrade CoreMark" if found > version else ""
        raise FormatError(f"it has format version {found}, and this release reads version {version}{advice}")
    body = memoryview(blob)[_HEAD.size :]
    if zlib.crc32(body) != _HEAD.unpack_from(blob)[3]:
        raise FormatError("it is damaged: its checksum does not match")
    return body


def unpack(blob: bytes, kind: bytes, version: int) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return a blob's fields, and its arrays as read-only views."""
    unseal(blob, kind, version)
    length = _HEAD.unpack_from(blob)[2]
    offset = _HEAD.size + length
    fields, layout = json.loads(blob[_HEAD.size : offset])
    arrays = {}
    for name, dtype, shape in layout:
        arrays[name] = np.frombuffer(blob, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return fields, arrays
