"""The register of a catalog's recipients: each one's name, mark id and folder, and the retired ids."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.recipients.entries import ListEntry, RecipientError, make_entry, some
from coremark_pipelines.recipients.folders import folder_names
from coremark_pipelines.recipients.identity import (
    Identifier,
    IdentityMatch,
    Kind,
    addresses_in,
    compare,
    qualified_names,
)
from coremark_pipelines.recipients.matching import (
    Matching,
    People,
    Person,
    describe,
    same_person_option,
    without_repeats,
)
from coremark_pipelines.storage.tables import table_time

_LISTED_NAME = "name"  # the `kind` of a row of `identifiers` that holds a name as a list gave it
_KINDS = frozenset(Kind)


@dataclass(frozen=True)
class Enrolment:
    """The recipients of one job, in the order of the list. Nothing of it is in the catalog yet."""

    people: tuple[Person, ...]  # each with what the catalog and the list together say of them
    folders: tuple[str, ...]
    new: int  # how many of them the catalog lacks
    warnings: tuple[str, ...]

    @property
    def recipients(self) -> tuple[Recipient, ...]:
        """Each person's name and mark id."""
        return tuple(person.recipient for person in self.people)


class Register:
    """The recipients that a catalog knows. Without a catalog, it is empty."""

    def __init__(self, key: Key, catalog: Catalog | None = None) -> None:
        self._key, self._catalog = key, catalog
        rows = catalog.recipients.read().to_pylist() if catalog else []
        facts = defaultdict(list)
        for row in catalog.identifiers.read().to_pylist() if catalog else []:
            facts[row["recipient"]].append((row["kind"], row["value"]))
        retired = catalog.retired.read()["mark_id_hex"].to_pylist() if catalog else []

        self.retired = {int(text, 16) for text in retired}
        self.folders: dict[str, str] = {row["recipient"]: row["folder"] for row in rows}
        self._recorded = {(name, *fact) for name, theirs in facts.items() for fact in theirs}
        everyone = [
            _person(Recipient(row["recipient"], row["mark_id"]), facts[row["recipient"]]) for row in rows
        ]
        # A job that was killed while it forgot someone leaves their row beside their retired id.
        self._everyone = People(everyone)
        self._people = People(each for each in everyone if each.recipient.mark_id not in self.retired)

    @classmethod
    def read(cls, catalog: Catalog, key: Key) -> Register:
        """Return a catalog's register."""
        return cls(key, catalog)

    def enrol(self, entries: Iterable[ListEntry], same_person: Sequence[str] = ()) -> Enrolment:
        """Give each entry the person's name, mark id and folder, or new ones that nobody has had."""
        entries = without_repeats(entries)
        matching = Matching(entries, self._people, same_person)
        matching.refuse_chance_matches()
        people, warnings = self._assign(entries, matching)
        folders = folder_names(people, self.folders)
        new = len(people.keys() - self.folders.keys())
        return Enrolment(
            tuple(people.values()), tuple(folders.values()), new, (*matching.warnings(), *warnings)
        )

    def record(self, enrolment: Enrolment) -> None:
        """Add to the catalog what an enrolment has that it lacks. The caller holds the catalog's lock."""
        assert self._catalog
        time = table_time()
        self._catalog.recipients.append(
            [
                {"recipient": each.name, "mark_id": each.mark_id, "folder": folder, "time": time}
                for each, folder in zip(enrolment.recipients, enrolment.folders, strict=True)
                if each.name not in self.folders
            ]
        )
        self._catalog.identifiers.append(
            [
                {"recipient": person.name, "kind": str(kind), "value": value, "time": time}
                for person in enrolment.people
                for kind, value in (*((_LISTED_NAME, name) for name in person.listed_as), *person.identifiers)
                if (person.name, kind, value) not in self._recorded
            ]
        )

    def find(self, name: str) -> Recipient:
        """Return the one recipient whom a user means by a name, which may be followed by an address."""
        entry = make_entry(name, "the request")
        proved = self._everyone.proved(entry)
        found = [proved] if proved else self._everyone.called(entry.name)
        # The first of several namesakes bears the bare name, and is asked for with something added.
        found = found or [each for each in self._everyone.by_name.values() if _in_full(each) == entry.name]
        if not found:
            raise RecipientError(f"The catalog has no recipient {entry.name!r}.")
        if len(found) > 1:
            choices = [_in_full(each) if each.name == entry.name else each.name for each in found]
            raise RecipientError(
                f"{entry.name!r} could be {' or '.join(map(repr, choices))}. Give one of these."
            )
        return found[0].recipient

    def retire(self, recipients: Iterable[Recipient]) -> None:
        """Make sure that nobody is given these recipients' mark ids again. The caller holds the lock."""
        assert self._catalog
        # The id that the name would give is retired too, which keeps a namesake out of the old folder.
        ids = {number for each in recipients for number in (each.mark_id, self._key.mark_id(each.name))}
        self._catalog.retired.append([{"mark_id_hex": f"{number:010x}"} for number in ids - self.retired])
        self.retired |= ids

    def mark_id_holders(self, entries: Iterable[ListEntry] = ()) -> list[Recipient]:
        """Return whom a mark id may name when it is read on a page that the catalog lacks.

        That page may be of another catalog under this key. A number of the user's own can be someone else's
        there, so it names only those on the list. They may have been enrolled there as namesakes, or by a
        version that read the list differently, so each name that they could have been given is tried.
        """
        entries = without_repeats(entries)
        known = [each for each in self._people.by_name.values() if self._is_derived(each.recipient)]
        names = []
        for entry in (each for each in entries if each.mark_id is None):
            names += [entry.name, *qualified_names(entry.name, entry.identifiers)]
            names += [entry.former.name] if entry.former else []
            known += [
                person
                for person in self._people.called(entry.name)
                if compare(entry.identifiers, person.identifiers) is not IdentityMatch.DIFFERENT
            ]
        numbered = [each for each in entries if each.mark_id is not None and each.mark_id not in self.retired]
        known += self._assign(numbered, Matching(numbered, self._people))[0].values()
        holders = {self._key.mark_id(name): name for name in names}
        holders |= {person.recipient.mark_id: person.name for person in known}
        return [Recipient(name, number) for number, name in holders.items() if number not in self.retired]

    def _is_derived(self, recipient: Recipient) -> bool:
        return recipient.mark_id == self._key.mark_id(recipient.name)

    def _assign(
        self, entries: Sequence[ListEntry], matching: Matching
    ) -> tuple[dict[str, Person], list[str]]:
        """Return the list's people by name, and warnings about those who had to be given a longer name."""
        listed = Counter(entry.name for entry in entries)
        holders = {person.recipient.mark_id: person for person in self._people.by_name.values()}
        people: dict[str, Person] = {}
        renamed = []
        for entry, known in zip(entries, matching.persons, strict=True):
            if known:
                _check_own_id(entry, known)
                person = people.get(known.name, known)
            else:
                name = next(each for each in self._free_names(entry, listed) if each not in people)
                number = self._key.mark_id(name) if entry.mark_id is None else entry.mark_id
                person = Person(Recipient(name, number), identifiers=entry.identifiers)
                self._check_new_id(entry, number, holders.get(number))
                holders[number] = person
                if name != entry.name:
                    renamed.append((entry, name))
            identifiers = tuple(dict.fromkeys(entry.identifiers + person.identifiers))
            people[person.name] = Person(person.recipient, person.listed_as | {entry.name}, identifiers)
        return people, list(self._namesake_warnings(renamed, listed))

    def _free_names(self, entry: ListEntry, listed: Counter[str]) -> Iterator[str]:
        """Yield the names that a new recipient may be given, the plainest first."""
        unique = listed[entry.name] == 1 and not self._people.called(entry.name)
        longer = chain(
            qualified_names(entry.name, entry.identifiers), (f"{entry.name} ({n})" for n in count(2))
        )
        for name in chain([entry.name] * unique, (each for each in longer if each not in listed)):
            if name not in self.folders and self._key.mark_id(name) not in self.retired:
                yield name

    def _check_new_id(self, entry: ListEntry, number: int, holder: Person | None) -> None:
        fix = f"Give {entry.name!r} another in a 'mark id' column"
        if number in self.retired:
            raise RecipientError(f"The mark id {number} in {entry.place} was a forgotten recipient's. {fix}.")
        if holder:
            if holder.name in self.folders:
                fix += f" or, if they are one person, say so with {same_person_option(entry, holder)}"
            raise RecipientError(
                f"{describe(entry)} in {entry.place} and {describe(holder)} have the same mark id, "
                f"{number}. {fix}."
            )

    def _namesake_warnings(
        self, renamed: Sequence[tuple[ListEntry, str]], listed: Counter[str]
    ) -> Iterator[str]:
        together, later, successors = [], [], []
        for entry, name in renamed:
            if earlier := self._people.called(entry.name):
                later.append(f"{name!r} is not taken for the catalog's {describe(earlier[0])}")
                option = same_person_option(entry, earlier[0])
            elif listed[entry.name] > 1:
                together.append(repr(name))
            else:
                successors.append(repr(name))
        if together:
            yield f"The list has namesakes. Each gets their own copy, under a longer name: {some(together)}."
        if later:
            yield (
                "Namesakes get their own copies and folders, so check whose folder you hand out: "
                f"{some(later)}. If it is one person whose details have changed, say so, as in {option}."
            )
        if successors:
            yield f"A forgotten recipient's name is not used again, so the new name is {some(successors)}."


def _person(recipient: Recipient, facts: Sequence[tuple[str, str]]) -> Person:
    own = [Identifier(Kind.EMAIL, address) for address in addresses_in(recipient.name)]
    recorded = [Identifier(Kind(kind), value) for kind, value in facts if kind in _KINDS]
    names = frozenset(value for kind, value in facts if kind == _LISTED_NAME)
    return Person(recipient, names, tuple(dict.fromkeys(own + recorded)))


def _in_full(person: Person) -> str:
    return [*qualified_names(person.name, person.identifiers), f"{person.name} (1)"][0]


def _check_own_id(entry: ListEntry, person: Person) -> None:
    if entry.mark_id not in (None, person.recipient.mark_id):
        raise RecipientError(
            f"{entry.name!r} in {entry.place} already has the mark id {person.recipient.mark_id} in the "
            f"catalog, not {entry.mark_id}. Keep that id or, if this is someone else, make the name differ."
        )
