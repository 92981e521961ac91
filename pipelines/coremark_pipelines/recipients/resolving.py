"""The third step: decide which entries of a list are one person, and which of those the catalog knows.

Taking two people for one gives them the same copy, so that a leak by one names the other. Taking one person
for two only gives them a second folder. So two rows are one person only if nothing in them disagrees, and in
doubt the user is asked. Nothing here reads or writes anything.
"""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from coremark_core.keys import Key, Recipient
from coremark_pipelines.recipients.entries import Kind, ListEntry, RecipientError, quoted, some, tidy
from coremark_pipelines.recipients.people import (
    Agreement,
    Facts,
    People,
    Person,
    compare,
    describe,
    facts_of,
    has_personal,
    longer_names,
    name_words,
    unordered,
)

EVERYONE = "*"  # as an answer, it settles every doubt
_ASKED = 10  # doubtful entries that a message shows
_SHARING_A_PERSONAL_FACT = (Agreement.CONFIRMED, Agreement.CONFLICTING)


@dataclass(eq=False)
class Account:
    """One person as the list is being read: who they are in the catalog, if anyone, and their entries."""

    person: Person | None
    names: set[str]
    facts: Facts
    entries: list[ListEntry] = field(default_factory=list)
    by_name_alone: bool = False  # the user has just said that a row without their address or number is theirs
    declared_new: bool = False  # by the user, who then needs no warning of their namesake

    @property
    def mark_id(self) -> int | None:
        """The mark id that they have, or that the list assigns to them."""
        return self.person.recipient.mark_id if self.person else self.entries[0].mark_id

    def __str__(self) -> str:
        if self.person:
            return f"the catalog's {describe(self.person, len(Kind))}"
        return f"{describe(self.entries[0], len(Kind))} in {self.entries[0].place}"


class Resolution:
    """The people of one list, each once and in its order. It raises RecipientError if any is in doubt.

    `same_person` and `new_person` are the user's answers, as `docs/recipients.md` describes them.
    """

    def __init__(
        self,
        entries: Sequence[ListEntry],
        people: People,
        key: Key,
        retired: Collection[int],
        same_person: Sequence[str] = (),
        new_person: Sequence[str] = (),
    ) -> None:
        self._entries, self._people, self._key, self._retired = entries, people, key, retired
        self._facts = {entry: facts_of(entry.identifiers, key) for entry in entries}
        self._listed = Counter(name for entry in entries for name in _names(entry))
        self._known: dict[Recipient, Account] = {}
        self._new: dict[tuple[str, ...], list[Account]] = defaultdict(list)
        self._is_old_list: dict[datetime | None, bool] = {}
        self._doubts: list[tuple[ListEntry, list[Account]]] = []
        self._by_name_alone: list[tuple[ListEntry, Person]] = []
        self._not_new: list[ListEntry] = []
        self._stated, self._same_in_doubt = self._read_same_person(same_person)
        self._declared_new = {entry for name in new_person if name != EVERYONE for entry in self._meant(name)}
        self._new_in_doubt = EVERYONE in new_person

        # An entry that is certain goes first, so that a doubtful one cannot take its place.
        order = sorted(entries, key=lambda entry: (entry not in self._stated, not self._is_confirmed(entry)))
        found = {entry: self._place(entry) for entry in order}
        if self._doubts:
            raise RecipientError(self._question())
        self.accounts = list(dict.fromkeys(filter(None, map(found.get, entries))))

    def _place(self, entry: ListEntry) -> Account | None:
        """Add an entry to the account of its person, or open one. Return None if that is in doubt."""
        if entry in self._stated:
            return self._join(entry, self._stated[entry])
        fits = self._candidates(entry)
        exact = [each for each in fits if self._is_exact(entry, each)]
        confirmed = [each for each, fit in fits.items() if fit is Agreement.CONFIRMED]
        if entry in self._declared_new:
            if fits and not self._facts[entry]:
                raise RecipientError(
                    f"Nothing tells {entry.name!r} in {entry.place} from {next(iter(fits))}. Give the person "
                    "an e-mail address in the list, or make the name differ."
                )
            self._not_new += [entry] * bool(exact)
            return self._join(entry, exact[0]) if exact else self._open(entry, declared=True)
        if len(exact) == 1 or (exact and has_personal(entry.identifiers)):
            return self._join(entry, max(exact, key=lambda each: entry.name in each.names))
        if len(confirmed) == 1:
            return self._join(entry, confirmed[0])
        if not fits:
            return self._open(entry)
        account, fit = next(iter(fits.items()))
        if len(fits) == 1 and (entry in self._same_in_doubt or self._name_suffices(entry, account, fit)):
            return self._join(entry, account)
        if self._new_in_doubt and self._facts[entry] and not exact:
            return self._open(entry, declared=True)
        self._doubts.append((entry, confirmed or list(fits)))
        return None

    def _name_suffices(self, entry: ListEntry, account: Account, fit: Agreement) -> bool:
        """Tell whether an entry is the only person of its name, although nothing personal confirms that."""
        person = account.person
        if fit is Agreement.NOTHING_NEW:
            if not person or person.by_name_alone or not has_personal(account.facts) or account.entries:
                return True
            # Someone without an identity was enrolled by name alone, or by a release that took them so.
            suffices = not (entry.from_file and person.recipient.identity)
        else:
            suffices = fit is Agreement.UNCONFIRMED and self._is_on_old_list(account)
        if person and suffices:
            self._by_name_alone.append((entry, person))
        return suffices

    def _candidates(self, entry: ListEntry) -> dict[Account, Agreement]:
        """Return everyone whom an entry could be, in the catalog or earlier on the list."""
        known = filter(None, map(self._account, self._people.resembling(entry.name)))
        fits = {each: self._agreement(entry, each) for each in (*known, *self._new[unordered(entry.name)])}
        fits = {each: fit for each, fit in fits.items() if fit is not Agreement.DIFFERENT}
        return fits or dict(self._by_former_name(entry))

    def _agreement(self, entry: ListEntry, account: Account) -> Agreement:
        fit = compare(self._facts[entry], account.facts)
        if entry.name not in account.names:  # the name is written in another way
            if fit not in _SHARING_A_PERSONAL_FACT:
                return Agreement.DIFFERENT
            if name_words(entry.name) not in map(name_words, account.names):
                # Morgan Lee and Lee Morgan may share their office's mailbox.
                return Agreement.DIFFERENT if account.entries else Agreement.CONFLICTING
        if fit in (Agreement.NOTHING_NEW, Agreement.UNCONFIRMED) and not account.entries:
            if entry.mark_id == account.mark_id:
                return Agreement.CONFIRMED
            if fit is Agreement.UNCONFIRMED and self._listed[entry.name] > 1:
                return Agreement.DIFFERENT  # nothing says which of the list's namesakes it is
        return fit

    def _by_former_name(self, entry: ListEntry) -> Iterator[tuple[Account, Agreement]]:
        """Yield whom version 0.1.0 may have enrolled for an entry that it read differently."""
        person = self._misread(entry)
        account = person and self._account(person)
        if not (entry.former and account) or account.entries or self._listed[entry.former.name] > 1:
            return
        if compare(self._facts[entry], account.facts) is Agreement.CONFIRMED:
            if entry.former.identifies:  # or else one line held several people
                yield account, Agreement.CONFIRMED
        elif entry.mark_id == account.mark_id:
            yield account, Agreement.CONFIRMED
        elif entry.former.identifies or entry in self._same_in_doubt:
            yield account, Agreement.UNCONFIRMED

    def _misread(self, entry: ListEntry) -> Person | None:
        named = self._people.named(entry.former.name) if entry.former else []
        return next((each for each in named if not each.listed_as), None)

    def _is_on_old_list(self, account: Account) -> bool:
        """Tell whether this is plainly the list from which version 0.1.0 enrolled a person, by name alone."""
        person = account.person
        if not person or person.listed_as or account.entries:
            return False
        if person.enrolled not in self._is_old_list:
            others = self._people.enrolled_with(person)
            self._is_old_list[person.enrolled] = len(others) > 1 and all(self._listed[e.name] for e in others)
        return self._is_old_list[person.enrolled]

    def _is_confirmed(self, entry: ListEntry) -> bool:
        return Agreement.CONFIRMED in self._candidates(entry).values()

    def _is_exact(self, entry: ListEntry, account: Account) -> bool:
        """Tell whether an entry has details, and they are the very ones that a person is known by."""
        facts, identity = self._facts[entry], account.person and account.person.recipient.identity
        same = facts == account.facts or identity == identity_of(entry.name, facts, self._key)
        return bool(facts) and same and name_words(entry.name) in map(name_words, account.names)

    def _account(self, person: Person) -> Account | None:
        if person.recipient.mark_id in self._retired:  # a `forget` that was killed leaves their row
            return None
        if person.recipient not in self._known:
            facts = facts_of(person.identifiers, self._key)
            self._known[person.recipient] = Account(person, {person.name, *person.listed_as}, facts)
        return self._known[person.recipient]

    def _open(self, entry: ListEntry, *, declared: bool = False) -> Account:
        account = Account(None, {entry.name}, self._facts[entry], [entry], declared_new=declared)
        self._new[unordered(entry.name)].append(account)
        return account

    def _join(self, entry: ListEntry, account: Account) -> Account:
        facts = self._facts[entry]
        for first in account.entries[:1]:
            unproved = compare(facts, account.facts) not in _SHARING_A_PERSONAL_FACT
            if unproved and first.name == entry.name:
                raise RecipientError(
                    f"{entry.name!r} is repeated, in {first.place} and in {entry.place}. Remove one of them. "
                    "If they are two people, give each an e-mail address, or make their names differ."
                )
            if unproved or (first in self._stated and name_words(first.name) != name_words(entry.name)):
                raise RecipientError(
                    f"{describe(first)} in {first.place} and {describe(entry)} in {entry.place} would both "
                    f"be given the copies of {account}. Remove one of them, or make their names differ."
                )
        if entry.mark_id not in (None, account.mark_id):
            has = (
                "has no mark id" if account.mark_id is None else f"already has the mark id {account.mark_id}"
            )
            raise RecipientError(
                f"{entry.name!r} in {entry.place} {has} as {account}, not {entry.mark_id}. Keep that or, if "
                "this is someone else, make the name differ."
            )
        if entry in self._stated or entry in self._same_in_doubt:
            account.by_name_alone |= has_personal(account.facts) and not has_personal(facts)
        account.names.add(entry.name)
        account.facts |= facts
        account.entries.append(entry)
        return account

    def _read_same_person(self, answers: Sequence[str]) -> tuple[dict[ListEntry, Account], set[ListEntry]]:
        """Return the entries that are said to be a certain recipient, and those whose doubts are settled."""
        stated, settled = {}, set(self._entries) if EVERYONE in answers else set()
        for answer in (tidy(each) for each in answers if each != EVERYONE):
            listed, _, known = map(str.strip, answer.partition("="))
            if self._people.named(answer) or not known:
                listed = known = answer
            accounts = list(filter(None, map(self._account, self._people.named(known))))
            if listed == known and self._listed[listed] > 1:  # several rows of the list are one person
                settled.update(self._meant(listed))
            elif not accounts:
                raise RecipientError(f"--same-person names {known!r}, but the catalog has no such recipient.")
            elif len(meant := self._meant(listed)) == 1 and len(accounts) == 1:
                stated[meant[0]] = accounts[0]
            else:
                raise RecipientError(
                    f"--same-person {answer!r} fits {len(meant)} of the list's entries and {len(accounts)} "
                    "of the catalog's recipients, and must fit one of each. Name first the listed person and "
                    "then the recipient, as in 'Jo Example <jo@example.org>=Jo Example'."
                )
        return stated, settled

    def _meant(self, name: str) -> list[ListEntry]:
        name = tidy(name)
        meant = [each for each in self._entries if name in (each.name, *longer_names(each))]
        if not meant:
            raise RecipientError(f"--same-person or --new-person names {name!r}, who is not on the list.")
        return meant

    def _question(self) -> str:
        """Return a message that shows the doubtful entries, and says how to answer for the first."""
        lines = [
            f"  {describe(entry, len(Kind))} in {entry.place} could be {' or '.join(map(str, accounts))}"
            for entry, accounts in self._doubts
        ]
        entry, (account, *_) = self._doubts[0]
        namesakes = [each for each in self._entries if each.name == entry.name]
        name = next(iter(longer_names(entry, namesakes) if len(namesakes) > 1 else ()), entry.name)
        new = f"say so with --new-person {shlex.quote(name)}"
        new = new if self._facts[entry] else "give their e-mail address in the list"
        same = same_person_option(name, account.person) if account.person else same_person_option(entry.name)
        answer = f"If it is the same person, say so with {same}. If it is someone else, {new}."
        if len(lines) > 1:
            answer += f" Either option can be repeated, and '{EVERYONE}' in place of a name answers for all."
        more = [f"  and {len(lines) - _ASKED:,} more"] * (len(lines) > _ASKED)
        problem = "It is not clear who is meant, and two people must never be given the same copy:"
        return "\n".join([problem, *lines[:_ASKED], *more, answer])

    def warnings(self) -> Iterator[str]:
        """Yield what the user should check before the copies are handed out."""
        new = [each.entries[0] for each in self.accounts if not (each.person or each.declared_new)]
        misread = [(entry, old) for entry in new if (old := self._misread(entry))]
        renamed = {
            entry: old
            for entry in new
            for identifier in entry.identifiers
            for old in self._people.having(identifier)[:1]
            if entry.name not in old.listed_as
        }
        if self._by_name_alone:
            pairs = [f"{describe(entry)} is taken for {describe(old)}" for entry, old in self._by_name_alone]
            yield (
                f"There is nothing but a name to compare, so {some(pairs)}. If one is a namesake, do not "
                "hand the copy out: make the name differ in the list, and run this again."
            )
        if self._not_new:
            yield (
                f"--new-person has no effect on {some(list(map(describe, self._not_new)))}: the catalog has "
                "someone with exactly these details. If that is another person, make the name differ."
            )
        if misread:
            entry, old = misread[0]
            yield (
                "An earlier version may have misread this list: the catalog has "
                f"{quoted(dict.fromkeys(old.name for _, old in misread))}. Those copies are still traced, "
                f"but new ones are made for {quoted(entry.name for entry, _ in misread)}. To go on with an "
                f"earlier name and folder, say so, as in {same_person_option(entry.name, old)}."
            )
        elif renamed:
            entry, old = next(iter(renamed.items()))
            yield (
                f"The catalog has the address or staff number of {some(list(map(describe, renamed)))} "
                "under another name. They get copies of their own. If it is one person, say so, as in "
                f"{same_person_option(entry.name, old)}."
            )


def identity_of(name: str, facts: Facts, key: Key, successor: int = 0) -> str:
    """Return the identity that a new person's marks derive from. This is part of the mark's format.

    `successor` counts those who had the very same name and facts, and were forgotten.
    """
    return key.identity([name, str(successor), *(text for fact in sorted(facts) for text in fact)])


def same_person_option(listed: str, person: Person | None = None) -> str:
    """Return the option that says that a listed name is a person in the catalog, or is one person."""
    answer = listed if person is None or listed == person.name else f"{listed}={person.name}"
    return f"--same-person {shlex.quote(answer)}"


def _names(entry: ListEntry) -> list[str]:
    return [entry.name, entry.former.name] if entry.former else [entry.name]
