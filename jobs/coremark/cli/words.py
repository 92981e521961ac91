"""Wording that summaries share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from coremark_pipelines.errors import without_secrets

SHOWN = 10  # names that a list prints


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return "1 page" or "1,200 pages"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], count: int = 0) -> Iterator[str]:
    """Yield an indented line for each of the first names. `count` is their number, if some are not given."""
    yield from (f"  {name}" for name in names[:SHOWN])
    if names and (more := max(count, len(names)) - len(names[:SHOWN])):
        yield f"  and {more:,} more"


def harmless(text: str) -> str:
    """Return a name or a reason without a URL's password, and with its control characters spelled out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in without_secrets(text))
