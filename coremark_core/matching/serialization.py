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


class FormatError(ValueError):
    """Stored bytes are damaged, of another kind, or of a version that this release cannot read."""


def pack(kind: bytes, version: int, fields: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return the bytes of one blob. `kind` has eight bytes."""
    stored = {name: np.ascontiguousarray(each, each.dtype.newbyteorder("<")) for name, each in arrays.items()}
    layout = [(name, each.dtype.str, each.shape) for name, each in stored.items()]
    text = json.dumps([fields, layout], separators=(",", ":")).encode()
    body = b"".join([text, *(each.tobytes() for each in stored.values())])
    return _HEAD.pack(kind, version, len(text), zlib.crc32(body)) + body


def unpack(blob: bytes, kind: bytes, version: int) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return a blob's fields, and its arrays as read-only views."""
    if len(blob) < _HEAD.size or not blob.startswith(kind):
        raise FormatError("it is damaged, or was not written by CoreMark")
    _, found, length, check = _HEAD.unpack_from(blob)
    if found != version:
        advice = "; upgrade CoreMark" if found > version else ""
        raise FormatError(f"it has format version {found}, and this release reads version {version}{advice}")
    if zlib.crc32(memoryview(blob)[_HEAD.size :]) != check:
        raise FormatError("it is damaged: its checksum does not match")
    offset = _HEAD.size + length
    fields, layout = json.loads(blob[_HEAD.size : offset])
    arrays = {}
    for name, dtype, shape in layout:
        arrays[name] = np.frombuffer(blob, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return fields, arrays
