"""The register of a catalog's recipients, which gives each new one a name, marks and a folder."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, count

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.recipients.entries import (
    SHOWN,
    ListEntry,
    RecipientError,
    RecipientList,
    identifiers_in,
    some,
)
from coremark_pipelines.recipients.folder_names import folder_names
from coremark_pipelines.recipients.people import (
    LISTED_NAME,
    NAME_ALONE,
    Agreement,
    Facts,
    People,
    Person,
    compare,
    describe,
    facts_of,
    has_personal,
    longer_names,
    to_store,
)
from coremark_pipelines.recipients.resolving import (
    EVERYONE,
    Account,
    Resolution,
    identity_of,
    same_person_option,
)
from coremark_pipelines.storage.tables import Row, append_together, table_time

_ByName = dict[str, list[ListEntry]]


@dataclass(frozen=True)
class Enrolment:
    """The recipients of one job, in the order of the list, and the rows that the catalog lacks for them."""

    people: tuple[Person, ...]  # each with what the catalog and the list together say of them
    entries: tuple[ListEntry, ...]  # the first one of each, since a list may repeat someone
    warnings: tuple[str, ...]
    recipient_rows: list[Row]
    identifier_rows: list[Row]

    @property
    def recipients(self) -> tuple[Recipient, ...]:
        """All that each person's marks derive from."""
        return tuple(person.recipient for person in self.people)

    @property
    def folders(self) -> tuple[str, ...]:
        """Each person's folder."""
        return tuple(person.folder for person in self.people)

    @property
    def new(self) -> int:
        """How many of them the catalog lacks."""
        return len(self.recipient_rows)


class Register:
    """The recipients that a catalog knows, as rows that are given to it. It starts empty.

    A new person's marks depend only on the key and their entry. So writers that cannot see each other's rows
    give one person the same marks and two people different ones, and so does a catalog that was restored.
    """

    def __init__(self, key: Key) -> None:
        self._key = key
        self._catalog: CatalogSnapshot | None = None
        self._people = People()
        self.retired: set[int] = set()

    @classmethod
    def read(cls, catalog: CatalogSnapshot | None, key: Key) -> Register:
        """Return a catalog's register, which is empty if there is no catalog."""
        register = cls(key)
        if catalog:
            register._catalog = catalog
            tables = (catalog.recipients, catalog.identifiers, catalog.retired)
            register.add(*(table.read().to_pylist() for table in tables))
        return register

    @property
    def folders(self) -> dict[str, str]:
        """Each recipient's folder, by name."""
        return {person.name: person.folder for person in self._people}

    def add(self, recipients: Iterable[Row], identifiers: Iterable[Row], retired: Iterable[Row] = ()) -> None:
        """Take in rows of the tables of these names. Rows that it has already change nothing."""
        self._people.add(recipients, identifiers)
        self.retired.update(int(row["mark_id_hex"], 16) for row in retired)

    def enrol(
        self,
        entries: Iterable[ListEntry],
        same_person: Sequence[str] = (),
        new_person: Sequence[str] = (),
        *,
        long_names: bool = False,
    ) -> Enrolment:
        """Give each entry the person's name, marks and folder, or new ones. This changes nothing.

        With `long_names`, a new person's name includes a detail even if they have no namesake yet. That is
        for a writer without the lock, whose namesake may be arriving through another writer.
        """
        resolution = Resolution(list(entries), self._people, self._key, self.retired, same_person, new_person)
        accounts = resolution.accounts
        listed = _by_name(
            entry for each in accounts for entry in {e.name: e for e in each.entries[::-1]}.values()
        )
        new = self._new_recipients([each for each in accounts if not each.person], listed, long_names)
        folders = folder_names((each.name for each in new.values()), self._people.taken_folders)
        time = table_time()
        people, recipient_rows, identifier_rows = [], [], []
        for account in accounts:
            known = account.person or Person(new[account], folders[new[account].name])
            recipient = known.recipient
            who = {"recipient": recipient.name, "mark_id": recipient.mark_id, "identity": recipient.identity}
            names = {entry.name for entry in account.entries} - known.listed_as
            listed_facts = (
                fact for each in account.entries for fact in to_store(each.identifiers, self._key)
            )
            details = [each for each in dict.fromkeys(listed_facts) if each not in known.identifiers]
            people.append(known.knowing(names, details))
            if not account.person:
                recipient_rows.append(who | {"folder": known.folder, "time": time})
            answers = [(NAME_ALONE, recipient.name)] * (account.by_name_alone and not known.by_name_alone)
            for kind, value in (*((LISTED_NAME, name) for name in names), *details, *answers):
                identifier_rows.append(who | {"kind": str(kind), "value": value, "time": time})
        warnings = (*resolution.warnings(), *self._namesake_warnings(new, listed, long_names))
        return Enrolment(
            tuple(people),
            tuple(each.entries[0] for each in accounts),
            warnings,
            recipient_rows,
            identifier_rows,
        )

    def record(self, enrolment: Enrolment) -> None:
        """Add to the catalog what an enrolment has that it lacks."""
        assert self._catalog
        tables, rows = (
            (self._catalog.recipients, self._catalog.identifiers),
            (enrolment.recipient_rows, enrolment.identifier_rows),
        )
        append_together(self._catalog.log, [list(zip(tables, rows, strict=True))])
        self.add(enrolment.recipient_rows, enrolment.identifier_rows)

    def find(self, name: str) -> Recipient:
        """Return the one recipient whom a user means by a name, which may be followed by an address."""
        return self._people.find(name).recipient

    def retire(self, recipients: Collection[Recipient]) -> None:
        """Make sure that nobody is given these recipients' mark ids again. The caller holds the lock."""
        assert self._catalog
        # The id that the name would give is retired too, which keeps a namesake out of the old folder.
        ids = {number for each in recipients for number in (each.mark_id, self._key.mark_id(each.name))}
        ids |= {twin.recipient.mark_id for each in recipients for twin in self._people.named(each.name)}
        self._catalog.retired.append([{"mark_id_hex": f"{number:010x}"} for number in ids - self.retired])
        self.retired |= ids

    def mark_id_holders(self, entries: Sequence[ListEntry] = ()) -> list[Recipient]:
        """Return whom a mark id may name when it is read on a page that the catalog lacks.

        That page may be of another catalog under this key. A number of the user's own can be someone else's
        there, so it names only those on the list.
        """
        listed = _by_name(entries)
        known = [each for each in self._people if each.recipient.mark_id == self._derived_id(each.recipient)]
        holders: dict[int, Recipient] = {}
        for entry in (each for each in entries if each.mark_id is None):
            facts, namesakes = facts_of(entry.identifiers, self._key), self._people.called(entry.name)
            rivals: list[ListEntry | Person] = [*listed[entry.name], *namesakes]
            name = next(iter(longer_names(entry, rivals) if len(rivals) > 1 else ()), entry.name)
            holders |= {each.mark_id: each for each in self._possible_marks(entry, facts, name)}
            fits = {each: compare(facts, facts_of(each.identifiers, self._key)) for each in namesakes}
            known += [each for each, fit in fits.items() if fit is not Agreement.DIFFERENT]
        numbered = [each for each in entries if each.mark_id is not None and each.mark_id not in self.retired]
        known += self.enrol(numbered, new_person=[EVERYONE]).people
        holders |= {person.recipient.mark_id: person.recipient for person in known}
        return [each for number, each in holders.items() if number not in self.retired]

    def _possible_marks(self, entry: ListEntry, facts: Facts, shown: str) -> Iterator[Recipient]:
        """Yield the marks that any release may have given an entry, each with the name to report."""
        # Before version 0.3.0 marks came from the name, which was longer for a namesake, or misread.
        for name in (entry.name, *longer_names(entry), *([entry.former.name] if entry.former else [])):
            yield Recipient(name, self._key.mark_id(name))
        # The list may have gained columns since the person was enrolled.
        kinds = sorted({each.kind for each in facts})
        identities = [identity_of(entry.name, facts, self._key, successor=1)]
        for chosen in chain.from_iterable(combinations(kinds, size + 1) for size in range(len(kinds))):
            fewer = frozenset(each for each in facts if each.kind in chosen)
            if has_personal(fewer) or fewer == facts:
                identities.append(identity_of(entry.name, fewer, self._key))
        yield from (
            Recipient(shown, self._key.mark_id_of_identity(each), identity=each) for each in identities
        )

    def _derived_id(self, recipient: Recipient) -> int:
        if recipient.identity:
            return self._key.mark_id_of_identity(recipient.identity)
        return self._key.mark_id(recipient.name)

    def _new_recipients(
        self, accounts: Sequence[Account], listed: _ByName, long_names: bool
    ) -> dict[Account, Recipient]:
        new: dict[Account, Recipient] = {}
        names: set[str] = set()
        holders: dict[int, ListEntry] = {}
        for account in accounts:
            entry = account.entries[0]
            name = next(each for each in self._free_names(entry, listed, long_names) if each not in names)
            recipient = Recipient(name, 0, identity=self._free_identity(entry))
            number = self._derived_id(recipient) if entry.mark_id is None else entry.mark_id
            self._check_new_id(entry, number, holders.get(number))
            new[account], holders[number] = replace(recipient, mark_id=number), entry
            names.add(name)
        return new

    def _free_names(self, entry: ListEntry, listed: _ByName, long_names: bool) -> Iterator[str]:
        """Yield the names that a new recipient may be given, the plainest first."""
        longer = longer_names(entry, [*listed[entry.name], *self._people.called(entry.name)])
        plain = (
            len(listed[entry.name]) == 1
            and not self._people.called(entry.name)
            and not (long_names and longer)
        )
        others = chain(longer, (f"{entry.name} ({number})" for number in count(2)))
        for name in chain([entry.name] * plain, (each for each in others if each not in listed)):
            if not self._people.named(name) and self._key.mark_id(name) not in self.retired:
                yield name

    def _free_identity(self, entry: ListEntry) -> str | None:
        """Return a new recipient's identity, or None if their name is all that the list says of them."""
        facts = facts_of(entry.identifiers, self._key)
        if facts == facts_of(identifiers_in(entry.name), self._key):
            return None
        for successor in count():
            number = self._key.mark_id_of_identity(
                identity := identity_of(entry.name, facts, self._key, successor)
            )
            if number not in self.retired and not self._people.having(number):
                break
        return identity

    def _check_new_id(self, entry: ListEntry, number: int, listed: ListEntry | None) -> None:
        fix = f"Give {entry.name!r} another in a 'mark id' column"
        if number in self.retired:
            raise RecipientError(f"The mark id {number} in {entry.place} was a forgotten recipient's. {fix}.")
        if known := self._people.having(number):
            fix += f" or, if they are one person, say so with {same_person_option(entry.name, known[0])}"
        if holder := known[0] if known else listed:
            raise RecipientError(
                f"{describe(entry)} in {entry.place} and {describe(holder)} have the same mark id, "
                f"{number}. {fix}."
            )

    def _namesake_warnings(
        self, new: dict[Account, Recipient], listed: _ByName, long_names: bool
    ) -> Iterator[str]:
        together, later, successors, option = [], [], [], ""
        for account, recipient in new.items():
            entry = account.entries[0]
            if account.declared_new:
                continue
            if earlier := self._people.called(entry.name):
                later.append(f"{recipient.name!r} is not taken for the catalog's {describe(earlier[0])}")
                option = same_person_option(entry.name, earlier[0])
            elif len(listed[entry.name]) > 1:
                together.append(repr(recipient.name))
            elif recipient.name != entry.name and not long_names:
                successors.append(repr(recipient.name))
        if together:
            yield f"The list has namesakes. Each gets their own copy, under a longer name: {some(together)}."
        if later:
            yield (
                "Namesakes get their own copies and folders, so check whose folder you hand out: "
                f"{some(later)}. If it is one person whose details have changed, say so, as in {option}."
            )
        if successors:
            yield f"A forgotten recipient's name is not used again, so the new name is {some(successors)}."


def _by_name(entries: Iterable[ListEntry]) -> _ByName:
    grouped: _ByName = {}
    for entry in entries:
        grouped.setdefault(entry.name, []).append(entry)
    return grouped


def preview(listed: RecipientList, enrolment: Enrolment) -> Iterator[str]:
    """Yield the lines with which `embed` shows how it understood the recipients, before it starts."""
    total = len(enrolment.people)
    yield f"Read {total:,} recipient{'s' * (total != 1)} ({enrolment.new:,} new to the catalog):"
    yield from (f"  {describe(person)}" for person in enrolment.people[:SHOWN])
    if total > SHOWN:
        yield f"  and {total - SHOWN:,} more"
    yield from dict.fromkeys(listed.notes)
    if repeats := len(listed.entries) - total:
        yield f"Left out, because the same person is listed earlier: {repeats:,} of the entries."
