"""Wording that summaries share."""

from __future__ import annotations


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return "1 page" or "1,200 pages"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def harmless(text: str) -> str:
    """Return a name or a reason with its control characters spelled out, so that no terminal obeys them."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
