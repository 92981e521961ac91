"""Put a person's name together from its parts."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Han, kana and Hangul, whose names are written family name first and without a space.
_EAST_ASIAN = re.compile("[\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U0003ffff]+")


def is_east_asian(text: str) -> bool:
    """Return whether a text is wholly in Chinese, Japanese or Korean script."""
    return bool(_EAST_ASIAN.fullmatch(text.replace(" ", "")))


def is_one_word(name: str) -> bool:
    """Return whether a name is a single word, and so perhaps only a part of a name."""
    return " " not in name and not (is_east_asian(name) and len(name) > 1)


def includes(name: str, part: str) -> bool:
    """Return whether every word of a part is in a name, in any letter case."""
    if is_east_asian(part):
        return part.replace(" ", "") in name.replace(" ", "")
    return set(_words(part)) <= set(_words(name))


def extends(name: str, part: str) -> bool:
    """Return whether a name has all of a part, and more."""
    return includes(name, part) and not includes(part, name)


def join_name(parts: Iterable[str]) -> str:
    """Return the parts that are not empty, parted by spaces."""
    return " ".join(filter(None, parts))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,.()<>]+", text.casefold())
