"""The columns from which version 0.1.0 took a name.

Its copies bear the names that it read, so this choice must never change. It is used to keep a name that was
read well, and to recognise one that was not.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

_NAMES = ("recipient", "recipients", "recipientname", "fullname", "displayname", "name", "names")
_OTHER_NAMES = ("empfänger", "destinataire", "destinatario", "nom", "nombre", "nome", "naam", "姓名", "氏名")
_ADDRESSES = ("email", "emailaddress")
_GIVEN_NAMES = ("firstname", "givenname", "forename", "vorname", "prénom")
_FAMILY_NAMES = ("lastname", "familyname", "surname", "nachname", "name", "nom")


def former_columns(header: Sequence[str]) -> tuple[int, ...]:
    """Return the columns that made up a name: a given and a family name, or else one column, or none."""
    headings = list(map(_spelling, header))

    def find(choices: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(headings.index(choice) for choice in choices if choice in headings)[:1]

    whole, parts = find(_NAMES + _OTHER_NAMES), find(_GIVEN_NAMES) + find(_FAMILY_NAMES)
    if len(parts) == 2 and whole in ((), parts[1:]):
        return parts
    return whole or find(_ADDRESSES)


def was_single_heading(line: str) -> bool:
    """Return whether a line was taken for the heading of a list with one column."""
    return _spelling(line) in _NAMES + _ADDRESSES


def _spelling(cell: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFC", cell).casefold()))
