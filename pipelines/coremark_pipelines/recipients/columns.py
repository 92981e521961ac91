"""Choose the columns that make up a name, and turn a row into an entry."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from coremark_pipelines.recipients.entries import FormerName, ListEntry, RecipientError, make_entry
from coremark_pipelines.recipients.former import former_columns
from coremark_pipelines.recipients.headings import (
    Meaning,
    Role,
    exact_meaning,
    is_about_a_person,
    is_about_another,
    languages_of,
    meaning,
    spelling,
)
from coremark_pipelines.recipients.identity import Identifier, Kind, addresses_in, is_address
from coremark_pipelines.recipients.names import extends, is_east_asian, is_one_word, join_name

Cells = Sequence[str]  # a row's text, tidied, and as wide as its table
_ByMeaning = defaultdict[Meaning, list[int]]


@dataclass(frozen=True)
class ColumnRoles:
    """The use that is made of a table's columns, which count from 0."""

    meanings: tuple[Meaning, ...]
    former: tuple[int, ...]  # those that version 0.1.0 used
    whole: tuple[int, ...] = ()  # each holds a whole name; the first that is filled is used
    parts: tuple[int, ...] = ()  # together they hold a name, in this order
    family_first: tuple[int, ...] = ()  # the order of the parts for a name in an East Asian script

    def name_columns(self, cells: Cells) -> tuple[int, ...]:
        """Return the columns from which a row's name is taken."""
        choices = [*((column,) for column in self.whole), self._filled_parts(cells)]
        filled = [choice for choice in choices if any(cells[column] for column in choice)]
        if filled:
            # A display name of "Ann" gives way to the "Ann Lee" of the other columns.
            first = self._text(cells, filled[0])
            longer = (
                each for each in filled if is_one_word(first) and extends(self._text(cells, each), first)
            )
            return next(longer, filled[0])
        companies = [column for column in self._of(Kind.COMPANY) if cells[column]]
        addresses = [column for column in self._of(Kind.EMAIL) if "@" in cells[column]]
        if self.whole or self.parts:
            return tuple(companies + addresses)[:1]
        return tuple([column for column in self.former if cells[column]] + addresses + companies)[:1]

    def name(self, cells: Cells) -> str:
        """Return a row's name, which is empty if the row has none."""
        return self._text(cells, self.name_columns(cells))

    def is_nobody(self, cells: Cells) -> bool:
        """Return whether a row has no name because it is only a phone number, or a form's numbered line."""
        if self.name(cells) or any(cells[column] for column in self._of(Role.MARK_ID)):
            return False
        return any(cells[column] for column in self._of(Kind.PHONE)) or not any(
            map(str.isalpha, "".join(cells))
        )

    def entry(self, cells: Cells, place: str) -> ListEntry:
        """Return a row's entry."""
        identifiers = [
            Identifier(kind, value)
            for kind in Kind
            for column in self._of(kind)
            for value in (addresses_in(cells[column]) if kind is Kind.EMAIL else [cells[column]])
        ]
        name = self.name(cells)
        if name.count("<") > 1 and len(addresses_in(name)) > 1:
            raise RecipientError(f"The name in {place} holds several people. Give each a row of their own.")
        former = join_name(cells[column] for column in self.former)
        return make_entry(
            name,
            place,
            mark_id=join_name(cells[column] for column in self._of(Role.MARK_ID)),
            identifiers=identifiers,
            former=FormerName(former, len(self.former) > 1 or bool(addresses_in(former))),
        )

    def _of(self, wanted: Meaning) -> list[int]:
        return [column for column, each in enumerate(self.meanings) if each is wanted]

    def _filled_parts(self, cells: Cells) -> tuple[int, ...]:
        # A column headed "Name" beside "Surname" may hold the whole name after all.
        general = [cells[column] for column in self.parts if self.meanings[column] is Role.NAME]
        east_asian = is_east_asian("".join(cells[column] for column in self.family_first))
        return tuple(
            column
            for column in (self.family_first if east_asian else self.parts)
            if cells[column] and not any(extends(name, cells[column]) for name in general)
        )

    def _text(self, cells: Cells, columns: Sequence[int]) -> str:
        name = join_name(cells[column] for column in columns)
        unspaced = self.family_first and len(columns) > 1 and is_east_asian(name)
        return name.replace(" ", "") if unspaced else name


def chosen_columns(header: Cells, rows: Sequence[Cells], chosen: Sequence[int]) -> ColumnRoles:
    """Return the use of a table's columns when the user has said which make up a name."""
    return ColumnRoles(_meanings(header, rows), former_columns(header), parts=tuple(chosen))


def infer_columns(header: Cells, rows: Sequence[Cells]) -> ColumnRoles:
    """Return the use of a table's columns, going by its header."""
    columns = ColumnRoles(_meanings(header, rows), former_columns(header))
    found: _ByMeaning = defaultdict(list)
    for column in sorted(range(len(header)), key=lambda column: column not in columns.former):
        found[columns.meanings[column]].append(column)
    _settle_general_name(found, header, rows)

    whole = sorted(found[Role.FULL] + found[Role.NAME], key=lambda column: column not in columns.former)
    given, middle, family = (sorted(found[role]) for role in (Role.GIVEN, Role.MIDDLE, Role.FAMILY))
    if not (given and family) and (whole or columns.former or not (given or family)):
        # Half a name identifies less well than a whole one, or than an address.
        return replace(columns, whole=tuple(whole or _last_resort(found, header)))
    columns = replace(columns, whole=tuple(whole), parts=(*given, *middle, *family, *found[Role.SUFFIX]))
    if not any(language.family_first for column in family for language in languages_of(header[column])):
        return columns
    if is_east_asian(header[family[0]]):  # such address books hold Western names too
        return replace(columns, family_first=(*family, *middle, *given))
    return replace(columns, parts=(*family, *middle, *given))


def _last_resort(found: _ByMeaning, header: Cells) -> list[int]:
    """Return the one column that may hold whole names, if it is more likely to than the addresses are."""
    if found[Kind.EMAIL]:
        likely = [column for column in found[Role.NAME_LIKE] if is_about_a_person(header[column])]
    else:
        likely = found[Role.NAME_LIKE] or found[Role.PERSON]
    return likely if len(likely) == 1 and not (found[Role.GIVEN] or found[Role.FAMILY]) else []


def _settle_general_name(found: _ByMeaning, header: Cells, rows: Sequence[Cells]) -> None:
    """Make "Name" the given name beside "Surname", and the family name beside "First name"."""
    general, given, family = found[Role.NAME], found[Role.GIVEN], found[Role.FAMILY]
    if {"名前", "名"} & set(header) and "名字" in header and header.index("名字") in general:
        general.remove(header.index("名字"))  # a given name in Chinese, but a family name in Japanese
        family.append(header.index("名字"))
    if {"apelido", "sobrenome"} <= {spelling(header[column]) for column in family}:
        family[:] = [each for each in family if spelling(header[each]) != "apelido"]  # in Brazil, a nickname
    short = bool(general) and mostly_one_word([row[general[0]] for row in rows])
    if not given and (short != bool(family)) and not (general and family):
        given += [
            column for column in found[Role.INITIALS] if family or any("." in row[column] for row in rows)
        ]
    # A heading such as "Family" says too little to make a name of several words into a part of one.
    sure = short or any(exact_meaning(header[column]) for column in given + family)
    if general and sure and bool(given) != bool(family):
        (family if given else given).append(general.pop(0))


def mostly_one_word(names: Sequence[str]) -> bool:
    """Return whether most of the names that are not empty are single words."""
    return 2 * sum(map(is_one_word, filter(None, names))) > sum(map(bool, names))


def _meanings(header: Cells, rows: Sequence[Cells]) -> tuple[Meaning, ...]:
    """Return what each column holds. Where its cells belie its heading, the cells decide."""
    former, exact = former_columns(header), set(map(exact_meaning, header))
    meanings = []
    for column, heading in enumerate(header):
        found, values = meaning(heading), [row[column] for row in rows if row[column]]
        spare = found in exact or len(former) > 1
        if found in (Role.GIVEN, Role.FAMILY) and spare and not exact_meaning(heading):
            # "Apellido 2" continues "Apellido", but "Surname in capitals" does not continue "Surname".
            found = found if any(map(str.isdigit, heading)) else Role.NAME_LIKE
        if values and column not in former and found is not Role.MARK_ID:
            if 2 * sum(map(is_address, values)) > len(values):
                found = None if is_about_another(heading) else Kind.EMAIL
            elif isinstance(found, Role) and not any(map(str.isalpha, "".join(values))):
                found = None  # "Nombre" is also French for a count
        meanings.append(found)
    return tuple(meanings)
