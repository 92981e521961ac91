"""The object that a command prints with `--json`. `docs/scripting.md` describes it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import fields, is_dataclass
from datetime import date
from enum import Enum
from typing import Any

from coremark_pipelines.errors import without_secrets

FORMAT = 1  # rises only if a field is removed or changes its meaning


def json_text(
    command: str,
    exit_code: int,
    summary: object = None,
    error: str | None = None,
    beside: Mapping[str, object] | None = None,
) -> str:
    """Return the whole object, as one line of ASCII."""
    envelope = {"format": FORMAT, "command": command, "exit_code": int(exit_code), "error": error}
    return json.dumps(envelope | {"summary": plain(summary)} | plain(beside or {}), allow_nan=False)


def plain(value: Any) -> Any:
    """Return a value as JSON's own types. A summary needs no code of its own here, nor does a new field."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return without_secrets(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.hex()
    if is_dataclass(value):
        return _object(value)
    if hasattr(value, "_asdict"):  # a named tuple
        return plain(value._asdict())
    if hasattr(value, "tolist"):  # a NumPy array or scalar
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return _nested(value)
    if isinstance(value, set | frozenset):
        return plain(sorted(value))
    if isinstance(value, Iterable):
        return [plain(each) for each in value]
    return str(value)


def _object(value: Any) -> dict[str, Any]:
    """Return a dataclass's properties, and the fields that its `repr` shows. A secret is never in a repr."""
    kind = type(value)
    names = [field.name for field in fields(value) if field.repr]
    names += [name for name in dir(kind) if isinstance(getattr(kind, name), property)]
    count = {"count": len(value)} if isinstance(value, Sized) else {}
    shown = (name for name in names if not name.startswith("_") and name != "exit_code")
    return count | {name: plain(getattr(value, name)) for name in shown}


def _nested(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a mapping as an object. A key that is a tuple gives one level for each of its parts."""
    top: dict[str, Any] = {}
    for key, value in mapping.items():
        *outer, last = map(_key, key if isinstance(key, tuple) else (key,))
        level = top
        for part in outer:
            level = level.setdefault(part, {})
        level[last] = plain(value)
    return top


def _key(key: object) -> str:
    return f"{key:g}" if isinstance(key, float) else str(plain(key))
