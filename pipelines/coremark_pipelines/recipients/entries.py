"""A recipient list as it was understood: each entry's name, mark id and identifiers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from email.utils import parseaddr
from enum import StrEnum
from typing import NamedTuple

from coremark_core.keys import MARK_ID_BITS
from coremark_pipelines.errors import CoreMarkError

SHOWN = 5  # people or rows that a message gives as examples

# Pasted text brings these along: zero-width space, direction marks, word joiner, byte-order mark.
# The zero-width joiners stay, because Persian and Indic names are spelled with them.
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF])
# A spreadsheet may add ".0" or ",00". Three zeros could be a thousand, so they are not accepted.
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,20})(?:[.,]00?)?")
_ADDRESS_LETTER = r"""[^\s<>()\[\],;:"@|，；、（）]"""
_ADDRESS = re.compile(rf"(?<!{_ADDRESS_LETTER}){_ADDRESS_LETTER}++@{_ADDRESS_LETTER}+")
_PLACEHOLDERS = frozenset({"", "0", "na", "none", "null", "tbc", "tbd", "unknown"})  # for a missing detail
# Han, kana and Hangul, whose names are written family name first and without a space.
_EAST_ASIAN = re.compile("[\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U0003ffff]+")


class RecipientError(CoreMarkError):
    """An error in the recipients that were given. The message gives the cause and the fix."""


@dataclass(frozen=True)
class ListOptions:
    """The user's answers to what a list file leaves unclear."""

    encoding: str | None = None
    columns: str | None = None  # headings or numbers, parted by commas
    sheet: str | None = None


class Kind(StrEnum):
    """The kinds of identifier, from the one that says most about a person to the one that says least."""

    STAFF_NUMBER = "staff number"
    EMAIL = "email"
    PHONE = "phone"
    POSTAL_ADDRESS = "postal address"
    COMPANY = "company"
    DEPARTMENT = "department"


PERSONAL = (Kind.STAFF_NUMBER, Kind.EMAIL)  # each belongs to one person as a rule, unlike a company
PRIVATE = (Kind.PHONE, Kind.POSTAL_ADDRESS)  # stored in the clear only for want of a personal one


class Identifier(NamedTuple):
    """One fact that helps to tell a person from a namesake."""

    kind: Kind
    value: str


@dataclass(frozen=True)
class FormerName:
    """The name under which version 0.1.0 enrolled an entry that is now read differently."""

    name: str
    identifies: bool  # true for an address or a name that lacks only its middle; false for a given name alone


@dataclass(frozen=True)
class ListEntry:
    """One person or organisation on a list."""

    name: str
    mark_id: int | None  # the user's own, if there is one
    place: str  # such as "line 3 of the recipient list"
    identifiers: tuple[Identifier, ...] = ()
    former: FormerName | None = None
    from_file: bool = (
        False  # a name that the user has typed may stand for the catalog's recipient of that name
    )


@dataclass
class RecipientList:
    """A list's entries in order, with an account of how they were read."""

    entries: list[ListEntry]
    notes: list[str] = field(default_factory=list)  # such as the columns that were used
    warnings: list[str] = field(default_factory=list)  # what may have been misunderstood

    def warn_of_nameless(self, places: Sequence[str]) -> None:
        """Add a warning about the rows or cards that are left out because they are of nobody."""
        if places:
            self.warnings.append(f"Left out for want of a name or an address: {some(places)}.")


def tidy(text: str) -> str:
    """Return text without the differences that nobody can see: spacing and Unicode composition."""
    return unicodedata.normalize("NFC", " ".join(text.translate(_INVISIBLE).split()))


def make_entry(
    name: str,
    place: str,
    *,
    mark_id: str = "",
    identifiers: Iterable[Identifier] = (),
    former: FormerName | None = None,
) -> ListEntry:
    """Return the entry for a name and a mark id as they were typed. An empty mark id is derived later."""
    name = tidy(name)
    if not name:
        raise RecipientError(f"There is no name in {place}. Add one, or remove the entry.")
    if any(unicodedata.category(letter) in ("Cc", "Cs") or letter == "\ufffd" for letter in name):
        raise RecipientError(f"The name {name!r} in {place} has an unreadable character. Type it again.")
    given = (Identifier(kind, tidy(value)) for kind, value in (*identifiers_in(name), *identifiers))
    usable = [each for each in given if "".join(filter(str.isalnum, each.value)).lower() not in _PLACEHOLDERS]
    if former and former.name in ("", name):
        former = None
    return ListEntry(name, _mark_id(tidy(mark_id), place), place, tuple(dict.fromkeys(usable)), former)


def _mark_id(text: str, place: str) -> int | None:
    if not text:
        return None
    number = _WHOLE_NUMBER.fullmatch(text)
    if not number or int(number[1]) >> MARK_ID_BITS:
        raise RecipientError(
            f"The mark id {text!r} in {place} cannot be used. Write a whole number from 0 to "
            f"{(1 << MARK_ID_BITS) - 1} in plain digits, or leave the cell empty."
        )
    return int(number[1])


def list_line(number: int) -> str:
    """Return the place of an entry in a text file."""
    return f"line {number} of the recipient list"


def some(items: Sequence[str]) -> str:
    """Return the first few items, and the number of the others, as part of a sentence."""
    shown = list(items[:SHOWN])
    last = f"{len(items) - SHOWN:,} more" if len(items) > SHOWN else shown.pop()
    return f"{', '.join(shown)} and {last}" if shown else last


def quoted(texts: Iterable[str]) -> str:
    """Return the first few texts in quotes, as part of a sentence."""
    return some([repr(text[:80]) for text in texts])


def addresses_in(text: str) -> list[str]:
    """Return the distinct e-mail addresses in a text, in lower case."""
    return list(dict.fromkeys(found.strip("'.").lower() for found in _ADDRESS.findall(text)))


def is_address(text: str) -> bool:
    """Return whether a text is one e-mail address and nothing else."""
    return bool(_ADDRESS.fullmatch(text))


def display_name(text: str) -> str:
    """Return the name in `Ann Lee <ann@example.org>` and its like. A bare address has none."""
    addresses = addresses_in(text)
    if not addresses:
        return text
    # The parser would read only the first of several people, and it recurses into nested comments.
    if len(addresses) == 1 and text.count("(") <= 1:
        name, address = parseaddr(text)
        if name and address.lower() in addresses:
            return name
    return _ADDRESS.sub("", text).strip(" <>()[]\"'")


def identifiers_in(name: str) -> list[Identifier]:
    """Return the identifiers that are a part of a name, as in `Ann Lee <ann@example.org>`."""
    return [Identifier(Kind.EMAIL, address) for address in addresses_in(name)]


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
