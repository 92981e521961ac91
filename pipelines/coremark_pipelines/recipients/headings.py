"""Work out from a column's heading what the column holds."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from enum import Enum, auto

from coremark_pipelines.recipients import vocabulary
from coremark_pipelines.recipients.entries import tidy
from coremark_pipelines.recipients.identity import Kind
from coremark_pipelines.recipients.vocabulary import LANGUAGES, Language

_LONGEST_HEADING = 80  # characters


class Role(Enum):
    """What a column contributes to a recipient's name or mark id."""

    FULL = auto()
    NAME = auto()  # the whole name, or whichever part has no column of its own
    GIVEN = auto()
    MIDDLE = auto()
    FAMILY = auto()
    SUFFIX = auto()
    INITIALS = auto()
    NAME_LIKE = auto()  # it speaks of a name, in words that are not in the vocabulary
    PERSON = auto()  # such as "Employee", which may hold a name or a yes or no
    MARK_ID = auto()


Meaning = Role | Kind | None
NAMING = (Role.FULL, Role.NAME, Role.GIVEN, Role.FAMILY, Role.NAME_LIKE, Kind.EMAIL)  # each can name a row


def spelling(cell: str) -> str:
    """Return a heading's letters and digits, in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", cell.casefold()).replace("ı", "i")
    return "".join(filter(str.isalnum, letters))


def _spellings(words: str) -> list[str]:
    return [spelling(word) for word in words.split(",") if word]


def _tables() -> tuple[dict[str, Role | Kind], dict[str, list[Language]]]:
    meanings: dict[str, Role | Kind] = {}
    languages = defaultdict(list)
    for language in LANGUAGES.values():
        for role in (Role.FULL, Role.NAME, Role.GIVEN, Role.MIDDLE, Role.FAMILY):
            for word in _spellings(getattr(language, role.name.lower())):
                meanings[word] = role
                languages[word].append(language)
    others = (Role.SUFFIX, Role.INITIALS, Role.MARK_ID, *(kind for kind in Kind if kind is not Kind.EMAIL))
    for other in others:
        meanings |= dict.fromkeys(_spellings(getattr(vocabulary, other.name)), other)
    meanings |= dict.fromkeys(_spellings(vocabulary.EMAIL), Kind.EMAIL)
    return meanings, dict(languages)


_MEANINGS, _LANGUAGES = _tables()
_PATTERNS: tuple[tuple[str, Meaning], ...] = (
    (vocabulary.OTHER_WORDS, None),
    (vocabulary.EMAIL_WORDS, Kind.EMAIL),
    (f"(?=.*{vocabulary.GIVEN_WORDS})(?=.*{vocabulary.FAMILY_WORDS})", Role.FULL),
    (r"\b(first|last) (and )?(first|last) name", Role.FULL),
    (vocabulary.GIVEN_WORDS, Role.GIVEN),
    (vocabulary.FAMILY_WORDS, Role.FAMILY),
    (vocabulary.MIDDLE_WORDS, Role.MIDDLE),
    (vocabulary.NAME_WORDS, Role.NAME_LIKE),
    (f"^({vocabulary.PERSON_WORDS})s?$", Role.PERSON),
)


def exact_meaning(cell: str) -> Meaning:
    """Return the meaning of a heading that is in the vocabulary as it stands."""
    return None if "@" in cell else _MEANINGS.get(spelling(cell))


def meaning(cell: str) -> Meaning:
    """Return the meaning of a heading, also of a longer one such as "Attendee's last name"."""
    if "@" in cell or len(cell) > _LONGEST_HEADING:
        return None
    words = _words(cell)
    found = (result for pattern, result in _PATTERNS if re.search(pattern, words))
    return exact_meaning(cell) or next(found, None)


def is_about_another(cell: str) -> bool:
    """Return whether a heading speaks of somebody or something else, as "Manager" does."""
    return bool(re.search(vocabulary.OTHER_WORDS, _words(cell)))


def is_about_a_person(cell: str) -> bool:
    """Return whether a heading speaks of a person, as "Employee name" does and "Ship's name" does not."""
    return bool(re.search(vocabulary.PERSON_WORDS, _words(cell)))


def languages_of(cell: str) -> list[Language]:
    """Return the languages in which a heading stands for a name or a part of one."""
    return _LANGUAGES.get(spelling(cell), [])


def _words(cell: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(cell))  # as in "ContactName"
    return re.sub(r"""[\s\d_.,:;/()*'"&+-]+""", " ", parted.lower()).strip()
