"""Decide which entries of a list are people whom the catalog already knows.

Taking two people for one gives them the same copy, so that a leak by one names the other. Taking one person
for two only gives them a second folder. So evidence against a match always prevails.
"""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from coremark_core.keys import Recipient
from coremark_pipelines.recipients.entries import ListEntry, RecipientError, quoted, some, tidy
from coremark_pipelines.recipients.identity import (
    PERSONAL,
    Identifier,
    IdentityMatch,
    addresses_in,
    compare,
    name_words,
    qualified_names,
)

EVERYONE = "*"  # for `same_person`: accept every match that is in doubt


@dataclass(frozen=True)
class Person:
    """A recipient in the catalog, with all that lists have said of them."""

    recipient: Recipient
    listed_as: frozenset[str] = frozenset()  # empty for someone whom version 0.1.0 enrolled
    identifiers: tuple[Identifier, ...] = ()

    @property
    def name(self) -> str:
        """The name under which the catalog's tables have them."""
        return self.recipient.name


def describe(who: ListEntry | Person) -> str:
    """Return a name with what best tells its bearer from a namesake."""
    details = [value for _, value in sorted(who.identifiers, key=lambda each: each.kind not in PERSONAL)]
    unsaid = details and not addresses_in(who.name) and f"({details[0]})" not in who.name
    return f"{who.name!r} ({details[0]})" if unsaid else repr(who.name)


def same_person_option(entry: ListEntry, person: Person) -> str:
    """Return the option that says that an entry is a person in the catalog."""
    value = entry.name if entry.name == person.name else f"{entry.name}={person.name}"
    return f"--same-person {shlex.quote(value)}"


class People:
    """The recipients in a catalog, looked up by name."""

    def __init__(self, people: Iterable[Person]) -> None:
        self.by_name = {person.name: person for person in people}
        self._by_listed_name: dict[str, list[Person]] = defaultdict(list)
        self._by_words: dict[tuple[str, ...], list[Person]] = defaultdict(list)
        self._by_identifier: dict[Identifier, Person] = {}
        for person in self.by_name.values():
            self._by_identifier |= {each: person for each in person.identifiers if each.kind in PERSONAL}
            names = {person.name, *person.listed_as}
            for name in names:
                self._by_listed_name[name].append(person)
            for words in set(map(name_words, names)):
                self._by_words[words].append(person)

    def called(self, name: str) -> list[Person]:
        """Return everyone who has been listed under exactly this name."""
        return self._by_listed_name.get(name, [])

    def proved(self, entry: ListEntry) -> Person | None:
        """Return who has an entry's staff number or address, and its name in any order and letter case."""
        alike = self._by_words.get(name_words(entry.name), [])
        same = [each for each in alike if compare(entry.identifiers, each.identifiers) is IdentityMatch.SAME]
        return max(
            same, key=lambda each: (each.name == entry.name, entry.name in each.listed_as), default=None
        )

    def renamed(self, entry: ListEntry) -> Person | None:
        """Return who has an entry's staff number or address under another name."""
        found = (self._by_identifier.get(each) for each in entry.identifiers)
        return next((each for each in found if each and entry.name not in each.listed_as), None)

    def misread(self, entry: ListEntry) -> Person | None:
        """Return whom version 0.1.0 may have enrolled for an entry that it read differently."""
        person = self.by_name.get(entry.former.name) if entry.former else None
        return person if person and not person.listed_as else None


def without_repeats(entries: Iterable[ListEntry]) -> list[ListEntry]:
    """Return each person once. Refuse two entries of one name that may or may not be one person."""
    result: list[ListEntry] = []
    namesakes: dict[str, list[int]] = defaultdict(list)
    for entry in entries:
        for index in namesakes[entry.name]:
            first = result[index]
            comparison = compare(first.identifiers, entry.identifiers)
            if comparison is IdentityMatch.SAME and first.mark_id == entry.mark_id:
                both = tuple(dict.fromkeys(first.identifiers + entry.identifiers))
                result[index] = replace(first, identifiers=both)
                break
            if comparison is not IdentityMatch.DIFFERENT:
                raise RecipientError(
                    f"{entry.name!r} is repeated, in {first.place} and in {entry.place}. Remove one of them. "
                    "If they are two people, give each an e-mail address, or make their names differ."
                )
        else:
            namesakes[entry.name].append(len(result))
            result.append(entry)
    return result


class Matching:
    """The person in the catalog, if any, for each entry of one list."""

    def __init__(self, entries: Sequence[ListEntry], people: People, same_person: Sequence[str] = ()) -> None:
        self._entries, self._people = entries, people
        self._trusting = EVERYONE in same_person
        self._listed = Counter(name for each in entries for name in _names(each))
        self._assumed: list[tuple[ListEntry, Person]] = []  # matches that rest on a name alone

        stated = _stated(entries, people, [each for each in same_person if each != EVERYONE])
        certain = [stated.get(entry) or people.proved(entry) for entry in entries]
        self._taken = {person.name for person in certain if person}
        self.persons = [
            person or self._by_name(entry) for entry, person in zip(entries, certain, strict=True)
        ]
        self._refuse_shared()

    def _by_name(self, entry: ListEntry) -> Person | None:
        fitting: dict[IdentityMatch, list[Person]] = defaultdict(list)
        for person in self._people.called(entry.name):
            if person.name not in self._taken:
                fitting[compare(entry.identifiers, person.identifiers)].append(person)
        alone = self._listed[entry.name] == 1 or not entry.identifiers
        candidates = fitting[IdentityMatch.ALIKE] or (fitting[IdentityMatch.UNKNOWN] if alone else [])
        if len(candidates) > 1:
            raise RecipientError(
                f"{entry.name!r} in {entry.place} could be {' or '.join(map(describe, candidates))}. Give "
                "the person's e-mail address, or say who it is, as in "
                f"{same_person_option(entry, candidates[0])}."
            )
        if not candidates:
            return self._by_former_name(entry)
        if entry.identifiers and not fitting[IdentityMatch.ALIKE]:
            self._assumed.append((entry, candidates[0]))
        return candidates[0]

    def _by_former_name(self, entry: ListEntry) -> Person | None:
        person = self._people.misread(entry)
        if not (person and entry.former) or person.name in self._taken or self._listed[person.name] > 1:
            return None
        if compare(entry.identifiers, person.identifiers) is IdentityMatch.SAME:
            return person if entry.former.identifies else None  # or else one line held several people
        if entry.former.identifies or self._trusting or entry.mark_id == person.recipient.mark_id:
            self._assumed.append((entry, person))
            return person
        return None

    def _refuse_shared(self) -> None:
        claims: dict[str, ListEntry] = {}
        for entry, person in zip(self._entries, self.persons, strict=True):
            if person is None or (first := claims.setdefault(person.name, entry)) is entry:
                continue
            all_theirs = all(_all_known(each, person) for each in (first, entry))
            if not all_theirs and compare(first.identifiers, entry.identifiers) is not IdentityMatch.SAME:
                raise RecipientError(
                    f"{describe(first)} in {first.place} and {describe(entry)} in {entry.place} would both "
                    f"be given the copies of {describe(person)}. Remove one of them, or make their names "
                    "differ."
                )

    def refuse_chance_matches(self) -> None:
        """Stop if a name alone links someone with an address to a catalog that is mostly of other people."""
        doubtful = [
            (entry, person)
            for entry, person in self._assumed
            if any(each.kind in PERSONAL for each in entry.identifiers) and entry.mark_id is None
        ]
        shared = len(self.persons) - self.persons.count(None)
        if doubtful and not self._trusting and 2 * shared < min(len(self.persons), len(self._people.by_name)):
            pairs = [
                f"{describe(entry)} in {entry.place} may be its {person.name!r}" for entry, person in doubtful
            ]
            raise RecipientError(
                "The catalog has no address to compare, and has few people in common with this list: "
                f"{some(pairs)}. Say so if it is the same person, with {same_person_option(*doubtful[0])}, "
                f"or with --same-person '{EVERYONE}' for all of them. For a namesake, make the name differ "
                "in the list, for example by adding a department in brackets."
            )

    def warnings(self) -> list[str]:
        """Return what the user should check before the copies are handed out."""
        new = [entry for entry, found in zip(self._entries, self.persons, strict=True) if not found]
        misread = [(entry, old) for entry in new if (old := self._people.misread(entry))]
        renamed = [(entry, old) for entry in new if (old := self._people.renamed(entry))]
        warnings = []
        if self._assumed and not self._trusting:
            warnings.append(
                "The catalog has nothing but a name to compare with "
                f"{some([describe(e) for e, _ in self._assumed])}. Each is taken for the earlier recipient "
                "of that name, and gets that person's copy. If one is a namesake, do not hand the copy "
                "out: make the name differ in the list, and run this again."
            )
        if misread:
            warnings.append(
                "An earlier version may have misread this list: the catalog has "
                f"{quoted(dict.fromkeys(old.name for _, old in misread))}. Those copies are still traced, "
                f"but new ones are made for {quoted(entry.name for entry, _ in misread)}. To go on with an "
                f"earlier name and folder, say so, as in {same_person_option(*misread[0])}."
            )
        elif renamed:
            warnings.append(
                f"The catalog has the address or staff number of {some([describe(e) for e, _ in renamed])} "
                "under another name. They get copies of their own. If it is one person, say so, as in "
                f"{same_person_option(*renamed[0])}."
            )
        return warnings


def _names(entry: ListEntry) -> list[str]:
    return [entry.name, entry.former.name] if entry.former else [entry.name]


def _all_known(entry: ListEntry, person: Person) -> bool:
    personal = [each for each in entry.identifiers if each.kind in PERSONAL]
    return bool(personal) and all(
        compare([each], person.identifiers) is IdentityMatch.SAME for each in personal
    )


def _stated(
    entries: Sequence[ListEntry], people: People, same_person: Sequence[str]
) -> dict[ListEntry, Person]:
    """Return the matches that the user has stated, each as `NAME` or as `LISTED NAME=CATALOG NAME`."""
    stated = {}
    for statement in map(tidy, same_person):
        listed, _, known = map(str.strip, statement.partition("="))
        if statement in people.by_name or not known:
            listed = known = statement
        meant = [
            each for each in entries if listed in (each.name, *qualified_names(each.name, each.identifiers))
        ]
        if known not in people.by_name:
            raise RecipientError(f"--same-person names {known!r}, but the catalog has no such recipient.")
        if len(meant) != 1:
            raise RecipientError(
                f"--same-person names {listed!r}, which fits {len(meant)} entries of the list and must fit "
                "one. Write it as in 'Jo Example <jo@example.org>=Jo Example': first the listed person, "
                "then the recipient in the catalog."
            )
        stated[meant[0]] = people.by_name[known]
    return stated
