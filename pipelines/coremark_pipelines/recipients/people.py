"""The people whom a catalog knows, and how what a list says of someone is compared with them."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum, auto
from itertools import groupby

from coremark_core.keys import Key, Recipient
from coremark_pipelines.recipients.entries import (
    PERSONAL,
    PRIVATE,
    Identifier,
    Kind,
    ListEntry,
    RecipientError,
    addresses_in,
    display_name,
    identifiers_in,
    make_entry,
)
from coremark_pipelines.recipients.folder_names import folded, folder_names
from coremark_pipelines.storage.tables import Row

LISTED_NAME = "name"  # the `kind` of a row of `identifiers` that holds a name as a list gave it
NAME_ALONE = "name alone"  # that of a row which records `Person.by_name_alone`
_KINDS = frozenset(Kind)
_PHONE_DIGITS = 8  # the last ones, which are the same with and without a country code
_DIGEST = "digest:"  # begins a private value that is stored only as a keyed digest

Facts = frozenset[Identifier]  # identifiers without the differences in how people write them


@dataclass(frozen=True)
class Person:
    """A recipient, with all that lists have said of them."""

    recipient: Recipient
    folder: str
    listed_as: frozenset[str] = frozenset()  # empty for someone whom only version 0.1.0 has seen
    identifiers: tuple[Identifier, ...] = ()
    enrolled: datetime | None = None  # to the second, which those whom one job enrolled have in common
    by_name_alone: bool = False  # the user has said that a row without their address or number is theirs

    @property
    def name(self) -> str:
        """The name under which the catalog's tables have them."""
        return self.recipient.name

    def knowing(self, names: Iterable[str], identifiers: Iterable[Identifier]) -> Person:
        """Return this person with further listed names and identifiers."""
        everything = tuple(dict.fromkeys((*self.identifiers, *identifiers)))
        return replace(self, listed_as=self.listed_as.union(names), identifiers=everything)


class Agreement(Enum):
    """What the facts of a listed person say about an earlier person of that name."""

    CONFIRMED = auto()  # a staff number or an e-mail address is the same, and nothing disagrees
    NOTHING_NEW = auto()  # nothing personal is compared, and the list says only what was known
    UNCONFIRMED = auto()  # nothing personal is compared, and the list says more, as a namesake's would
    CONFLICTING = auto()  # a staff number or an e-mail address is the same, but something else disagrees
    DIFFERENT = auto()


def compare(listed: Facts, known: Facts) -> Agreement:
    """Compare the facts of a listed person with those of an earlier one."""
    agreeing, differing = set[Kind](), set[Kind]()
    for kind in Kind:
        ours, theirs = ({each.value for each in side if each.kind is kind} for side in (listed, known))
        if not (ours and theirs):
            continue
        # Where each has an address that the other lacks, the one in common may be their office's.
        if ours <= theirs or theirs <= ours:
            agreeing.add(kind)
        elif kind is not Kind.STAFF_NUMBER or {*map(loose_number, ours)}.isdisjoint(
            map(loose_number, theirs)
        ):
            differing.add(kind)
    personal = not agreeing.isdisjoint(PERSONAL)
    if differing:
        return (
            Agreement.CONFLICTING if personal and Kind.STAFF_NUMBER not in differing else Agreement.DIFFERENT
        )
    if personal:
        return Agreement.CONFIRMED
    return Agreement.NOTHING_NEW if listed <= known else Agreement.UNCONFIRMED


def loose_number(number: str) -> str:
    """Return what a spreadsheet may leave of a staff number. `0042` and `42` neither agree nor disagree."""
    return "".join(filter(str.isalnum, number)).lstrip("0")


def facts_of(identifiers: Iterable[Identifier], key: Key | None) -> Facts:
    """Return identifiers in the form in which they are compared. Private ones need the key.

    Identities derive from this form, so it is part of the mark's format and must never change.
    """
    facts = set()
    for kind, value in identifiers:
        plain = value.casefold()
        if kind is Kind.PHONE:
            plain = "".join(filter(str.isdigit, plain))[-_PHONE_DIGITS:]
        elif kind not in PERSONAL:
            spaced = (" " if unicodedata.category(letter)[0] in "PZC" else letter for letter in plain)
            plain = " ".join("".join(spaced).split())
        if kind in PRIVATE and value.startswith(_DIGEST):
            plain = value
        elif kind in PRIVATE and plain:
            plain = _DIGEST + key.identity([kind, plain]) if key else ""
        if plain:
            facts.add(Identifier(kind, plain))
    return frozenset(facts)


def to_store(identifiers: Collection[Identifier], key: Key) -> list[Identifier]:
    """Return identifiers as the catalog keeps them: beside a personal one, the private ones are digests."""
    if not has_personal(identifiers):
        return list(identifiers)
    private = [each for each in identifiers if each.kind in PRIVATE]
    return [*(each for each in identifiers if each not in private), *sorted(facts_of(private, key))]


def has_personal(identifiers: Iterable[Identifier]) -> bool:
    """Return whether there is a staff number or an e-mail address among some identifiers."""
    return any(each.kind in PERSONAL for each in identifiers)


def name_words(name: str) -> tuple[str, ...]:
    """Return what `Ann Lee`, `LEE, Ann` and `"Lee, Ann" <ann@example.org>` share, but not `Lee Ann`."""
    family, _, given = (display_name(name) or name).casefold().partition(",")
    return tuple(re.findall(r"""[^\s,."'()]+""", f"{given} {family}"))


def unordered(name: str) -> tuple[str, ...]:
    """Return what all the orders of a name's words have in common."""
    return tuple(sorted(name_words(name)))


def longer_names(who: ListEntry | Person, namesakes: Iterable[ListEntry | Person] = ()) -> list[str]:
    """Return a name with each detail that none of these namesakes shares, the most telling first."""
    name, identifiers = who.name, who.identifiers
    hidden = PRIVATE if has_personal(identifiers) else ()
    shared = {value.casefold() for each in namesakes if each is not who for _, value in each.identifiers}
    return [
        f"{name} <{value}>" if kind is Kind.EMAIL else f"{name} ({value})"
        for kind, value in sorted(identifiers, key=lambda each: each.kind is not Kind.EMAIL)
        if kind not in hidden and value not in addresses_in(name) and value.casefold() not in shared
    ]


def describe(who: ListEntry | Person, details: int = 1) -> str:
    """Return a name with the details that best tell its bearer from a namesake."""
    best = sorted(who.identifiers, key=lambda each: each.kind not in PERSONAL)[:details]
    unsaid = [
        value
        for _, value in best
        if value not in addresses_in(who.name)
        and f"({value})" not in who.name
        and not value.startswith(_DIGEST)
    ]
    return f"{who.name!r} ({', '.join(unsaid)})" if unsaid else repr(who.name)


class People:
    """The recipients in a catalog. A lookup takes the same time however many there are."""

    def __init__(self) -> None:
        self.taken_folders: set[str] = set()  # each `folded`
        self.by_recipient: dict[Recipient, Person] = {}  # the earliest first
        self._index: dict[object, dict[Recipient, None]] = defaultdict(dict)

    def __iter__(self) -> Iterator[Person]:
        return iter(self.by_recipient.values())

    def add(self, recipients: Iterable[Row], identifiers: Iterable[Row]) -> None:
        """Take in rows of the tables of these names. Rows that it has already change nothing."""
        for row in sorted(recipients, key=_age):
            recipient, folder, time = _recipient(row), row["folder"], row.get("time")
            if recipient in self.by_recipient:
                continue
            if folded(folder) in self.taken_folders:  # two writers enrolled namesakes at the same moment
                folder = folder_names([recipient.name], self.taken_folders)[recipient.name]
            self.taken_folders.add(folded(folder))
            own = tuple(identifiers_in(recipient.name))
            self._put(Person(recipient, folder, frozenset(), own, time and time.replace(microsecond=0)))
        ordered = sorted(identifiers, key=_age)
        for _, group in groupby(ordered, key=_age):
            rows = list(group)
            names = [row["value"] for row in rows if row["kind"] == LISTED_NAME]
            details = [Identifier(Kind(row["kind"]), row["value"]) for row in rows if row["kind"] in _KINDS]
            if rows[0].get("mark_id") is not None:
                person = self.by_recipient.get(_recipient(rows[0]))
            else:  # version 0.2.0 wrote them
                person = next(iter(self.named(rows[0]["recipient"])), None)
                person = None if person and _was_loosely_joined(names, details, person) else person
            if person:
                answered = person.by_name_alone or any(row["kind"] == NAME_ALONE for row in rows)
                self._put(replace(person.knowing(names, details), by_name_alone=answered))

    def find(self, name: str) -> Person:
        """Return the one person whom a user means by a name, which may be followed by a detail."""
        entry = make_entry(name, "the request")
        facts = facts_of(entry.identifiers, None)
        # The first of several namesakes bears the bare name, and is asked for with a detail of their own.
        found = [each for each in self if each.name != entry.name and entry.name.startswith(each.name)]
        found = [each for each in found if self._in_full(each) == entry.name]
        found = found or [
            each
            for each in self.resembling(entry.name)
            if name_words(entry.name) in map(name_words, (each.name, *each.listed_as))
            and compare(facts, facts_of(each.identifiers, None)) is Agreement.CONFIRMED
        ]
        found = [each for each in found if each.name == entry.name] or found or self.called(entry.name)
        if not found:
            raise RecipientError(f"The catalog has no recipient {entry.name!r}.")
        if len(found) > 1:
            choices = [self._in_full(each) if each.name == entry.name else each.name for each in found]
            raise RecipientError(
                f"{entry.name!r} could be {' or '.join(map(repr, choices))}. Give one of these."
            )
        return found[0]

    def _in_full(self, person: Person) -> str:
        unused = (each for each in longer_names(person, self.called(person.name)) if not self.named(each))
        return next(unused, f"{person.name} (1)")

    def _put(self, person: Person) -> None:
        self.by_recipient[person.recipient] = person
        personal = (each for each in person.identifiers if each.kind in PERSONAL)
        names = map(unordered, {person.name, *person.listed_as})
        for term in (*personal, *names, person.recipient.mark_id, person.enrolled):
            self._index[term][person.recipient] = None

    def resembling(self, name: str) -> list[Person]:
        """Return everyone who has been listed under the words of this name, in any order and letter case."""
        return self._under(unordered(name))

    def called(self, name: str) -> list[Person]:
        """Return everyone who has, or has been listed under, exactly this name."""
        return [each for each in self.resembling(name) if name == each.name or name in each.listed_as]

    def named(self, name: str) -> list[Person]:
        """Return who has this name in the tables. Only writers that enrol at the same moment make it two."""
        return [each for each in self.resembling(name) if name == each.name]

    def having(self, what: Identifier | int) -> list[Person]:
        """Return everyone who has a personal identifier, or a mark id."""
        return self._under(what)

    def enrolled_with(self, person: Person) -> Sequence[Person]:
        """Return everyone whom the job that enrolled a person enrolled."""
        return self._under(person.enrolled)

    def _under(self, term: object) -> list[Person]:
        return [self.by_recipient[each] for each in self._index.get(term, ())]


def _recipient(row: Row) -> Recipient:
    return Recipient(row["recipient"], row["mark_id"], identity=row.get("identity"))


def _age(row: Row) -> tuple[datetime, str, int, str]:
    """Order rows by time, as all readers must alike. What one list said of a person stays together."""
    return (
        row.get("time") or datetime.min,
        row["recipient"],
        row.get("mark_id") or 0,
        row.get("identity") or "",
    )


def _was_loosely_joined(names: Sequence[str], details: Sequence[Identifier], person: Person) -> bool:
    """Tell whether version 0.2.0 took these for a person's only by ignoring word order or leading zeros."""
    numbers = {value.casefold() for kind, value in person.identifiers if kind is Kind.STAFF_NUMBER}
    others = {value.casefold() for kind, value in details if kind is Kind.STAFF_NUMBER} - numbers
    reordered = (
        unordered(name) in map(unordered, person.listed_as)
        and name_words(name) not in map(name_words, person.listed_as)
        for name in names
    )
    return any(reordered) or not {*map(loose_number, numbers)}.isdisjoint(map(loose_number, others))
