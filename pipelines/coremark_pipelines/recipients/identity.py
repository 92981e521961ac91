"""What a list says of a person besides their name, and whether two such accounts are of one person."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from email.utils import parseaddr
from enum import Enum, StrEnum, auto
from typing import NamedTuple

_ADDRESS_LETTER = r"""[^\s<>()\[\],;:"@|，；、（）]"""
_ADDRESS = re.compile(rf"(?<!{_ADDRESS_LETTER}){_ADDRESS_LETTER}++@{_ADDRESS_LETTER}+")
_PHONE_DIGITS = 8  # the last ones, which are the same with and without a country code
_PLACEHOLDERS = frozenset({"", "na", "none", "null", "tbc", "tbd", "unknown"})


class Kind(StrEnum):
    """The kinds of identifier, from the one that says most about a person to the one that says least."""

    STAFF_NUMBER = "staff number"
    EMAIL = "email"
    PHONE = "phone"
    POSTAL_ADDRESS = "postal address"
    COMPANY = "company"
    DEPARTMENT = "department"


PERSONAL = (Kind.STAFF_NUMBER, Kind.EMAIL)  # two namesakes never share these, as they may share an office
_PRIVATE = (Kind.PHONE, Kind.POSTAL_ADDRESS)


class Identifier(NamedTuple):
    """One fact that helps to tell a person from a namesake."""

    kind: Kind
    value: str


class IdentityMatch(Enum):
    """What their identifiers say about two people of one name."""

    SAME = auto()  # they have the same staff number or e-mail address
    ALIKE = auto()  # they agree in what little both have, such as the department
    UNKNOWN = auto()  # they have no kind of identifier in common
    DIFFERENT = auto()


def compare(ours: Collection[Identifier], theirs: Collection[Identifier]) -> IdentityMatch:
    """Compare two namesakes. The first personal identifier that both have decides."""
    result = IdentityMatch.UNKNOWN
    for kind in Kind:
        first, second = ({_plain(each) for each in side if each.kind is kind} for side in (ours, theirs))
        if first and second:
            # Where each has an address that the other lacks, the one in common may be their office's.
            if not (first <= second or second <= first):
                return IdentityMatch.DIFFERENT
            if kind in PERSONAL:
                return IdentityMatch.SAME
            result = IdentityMatch.ALIKE
    return result


def worth_keeping(identifiers: Iterable[Identifier]) -> tuple[Identifier, ...]:
    """Return the identifiers to record. Private details are kept only for want of better ones."""
    usable = [each for each in identifiers if each.value.isprintable() and _plain(each) not in _PLACEHOLDERS]
    identified = any(each.kind in PERSONAL for each in usable)
    return tuple(dict.fromkeys(each for each in usable if not (identified and each.kind in _PRIVATE)))


def _plain(identifier: Identifier) -> str:
    """Return an identifier's value without the differences in how people write it."""
    value = identifier.value.casefold()
    if identifier.kind is Kind.EMAIL:
        return value
    if identifier.kind is Kind.PHONE:
        return "".join(filter(str.isdigit, value))[-_PHONE_DIGITS:]
    return "".join(filter(str.isalnum, value)).lstrip("0")  # a spreadsheet drops leading zeros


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


def name_words(text: str) -> tuple[str, ...]:
    """Return what `Ann Lee`, `LEE, Ann` and `"Lee, Ann" <ann@example.org>` have in common."""
    words = re.findall(r"""[^\s,."'()]+""", (display_name(text) or text).casefold())
    return tuple(sorted(words))


def qualified_names(name: str, identifiers: Iterable[Identifier]) -> list[str]:
    """Return the longer names that a namesake may be given, the best first."""
    ordered = sorted(identifiers, key=lambda each: each.kind is not Kind.EMAIL)
    return [
        f"{name} <{value}>" if kind is Kind.EMAIL else f"{name} ({value})"
        for kind, value in ordered
        if value not in addresses_in(name)
    ]
