"""What is wrong with a damaged file."""

from __future__ import annotations

from dataclasses import dataclass

LEAST_ROWS = 16  # fewer cannot show a line of text


@dataclass(frozen=True)
class Damage:
    """A fault that a suspect was read in spite of."""

    what: str  # completes "the file is damaged: ..."
    lost: bool  # some of the picture could not be decoded


def rows_lost(kept: int, height: int) -> Damage:
    """Return the damage of a picture whose lower part is lost. Raise EOFError if too little is left."""
    if kept < LEAST_ROWS:
        raise EOFError
    return Damage(f"only {kept:,} of its {height:,} rows of pixels could be decoded", lost=True)


def trailing(count: int) -> Damage | None:
    """Return the damage of a file that has so many bytes after its picture. A line ending is none."""
    return Damage(f"{count:,} bytes follow the end of its picture", lost=False) if count > 2 else None


NO_END = Damage("its end marker is missing, but all its pixels were decoded", lost=False)
LATER_PAGES_LOST = Damage("it is cut short or corrupt, so later pages may be lost", lost=True)
DETAIL_LOST = Damage("a part of its data is missing or corrupt, so some detail is lost", lost=True)
