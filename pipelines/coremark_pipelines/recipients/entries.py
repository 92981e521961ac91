"""One entry of a recipient list, and the rules for its name and its mark id."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from coremark_core.keys import MARK_ID_BITS

# Pasted text brings these along: zero-width space, direction marks, word joiner, byte-order mark.
# The zero-width joiners stay, because Persian and Indic names are spelled with them.
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF])
# A spreadsheet may add ".0" or ",00". Three zeros could be a thousand, so they are not accepted.
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,20})(?:[.,]00?)?")


class RecipientError(ValueError):
    """The recipients cannot be used. The message gives the cause and the fix."""


@dataclass(frozen=True)
class Entry:
    """A name, the user's own mark id if there is one, and where the user wrote them."""

    name: str
    mark_id: int | None
    place: str  # such as "line 3 of the recipient list"


def tidy(text: str) -> str:
    """Return text without the differences that nobody can see: spacing and Unicode composition."""
    return unicodedata.normalize("NFC", " ".join(text.translate(_INVISIBLE).split()))


def parse_entry(name: str, mark_id: str, place: str) -> Entry:
    """Return the entry for a name and a mark id as typed. An empty mark id is derived later."""
    name, mark_id = tidy(name), tidy(mark_id)
    if not name:
        raise RecipientError(f"{place} has no name: give one, or remove it")
    if any(unicodedata.category(letter) in ("Cc", "Cs") or letter == "\ufffd" for letter in name):
        raise RecipientError(f"{place} has an unreadable character in the name {name!r}: type it again")
    if not mark_id:
        return Entry(name, None, place)
    number = _WHOLE_NUMBER.fullmatch(mark_id)
    if not number or int(number[1]) >> MARK_ID_BITS:
        raise RecipientError(
            f"{place} has the mark id {mark_id!r}: write a whole number from 0 to "
            f"{(1 << MARK_ID_BITS) - 1} in plain digits, or leave the cell empty"
        )
    return Entry(name, int(number[1]), place)
