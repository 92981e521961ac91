"""The second step: find a table's header and the columns that make up a name, and make each row an entry."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from coremark_pipelines.compat.recipient_lists import former_columns
from coremark_pipelines.recipients.entries import (
    SHOWN,
    FormerName,
    Identifier,
    Kind,
    ListEntry,
    RecipientError,
    RecipientList,
    addresses_in,
    extends,
    includes,
    is_address,
    is_east_asian,
    is_one_word,
    join_name,
    make_entry,
    quoted,
)
from coremark_pipelines.recipients.headings import (
    NAMING,
    Meaning,
    Role,
    exact_meaning,
    is_about_a_person,
    is_about_another,
    languages_of,
    meaning,
    spelling,
)

TITLE_ROWS = 20  # rows with text that may stand above the header
_SHOWN_COLUMNS = 8
_FIX = (
    "Say which columns make up a name with --recipients-columns, by heading or by number, as in "
    "--recipients-columns 1,2."
)

Cells = Sequence[str]  # a row's text, tidied, and as wide as its table
_ByMeaning = defaultdict[Meaning, list[int]]


@dataclass(frozen=True)
class Row:
    """A row of a table that has some text."""

    place: str  # such as "line 3 of the recipient list"
    cells: Cells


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


def header_rank(cells: Cells) -> int:
    """Return how surely a row is a header, from 0 (it is none) to 3."""
    if sum(map(bool, cells)) < 2:
        return 0
    meanings = [found for found in map(meaning, cells) if found]
    if any(found in NAMING for found in meanings):
        return 3 if len(meanings) > 1 else 2
    return int(Kind.COMPANY in meanings or Role.PERSON in meanings)


def find_header(rows: Sequence[Row], columns: str | None = None) -> int | None:
    """Return the index of the header row, if there is one. `columns` is the user's choice of columns."""
    top = rows[: TITLE_ROWS + 1]
    for index, row in enumerate(top if columns else ()):
        headings = set(map(spelling, row.cells))
        if columns and all(spelling(each) in headings and not each.isdecimal() for each in _split(columns)):
            return index
    ranks = [header_rank(row.cells) for row in top]
    return ranks.index(max(ranks)) if any(ranks) else None


def read_table(rows: Sequence[Row], header: int | None, columns: str | None) -> RecipientList:
    """Return a table's entries. `header` is the index of its header row, and `columns` the user's choice."""
    width = max(len(row.cells) for row in rows)
    rows = [replace(row, cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
    if header is None:
        return _read_without_header(rows, columns)
    result = RecipientList([])
    lost = [row.place for row in rows[:header] if header_rank(row.cells) > 1 or "@" in "".join(row.cells)]
    if lost:
        result.warnings.append(f"The rows above the header were taken for a title, among them {lost[0]}.")
    for head, body in _sections(rows[header:]):
        cells = [row.cells for row in body]
        if columns:
            use = _chosen_columns(head.cells, cells, _numbers(columns, head, body))
        else:
            use = _infer_columns(head.cells, cells)
            result.warnings += _doubts(use, head, body)
        _refuse_twin_headings(use, head, by_number=bool(columns))
        result.entries += [use.entry(row.cells, row.place) for row in body if not use.is_nobody(row.cells)]
        result.warn_of_nameless([row.place for row in body if use.is_nobody(row.cells)])
        if used := dict.fromkeys(column for row in cells for column in use.name_columns(row)):
            result.notes.append(f"The names are taken from {quoted(head.cells[each] for each in used)}.")
    return result


def _sections(rows: Sequence[Row]) -> Iterator[tuple[Row, list[Row]]]:
    """Part lists that were pasted together, each with its header."""
    head, body = rows[0], list[Row]()
    for row in rows[1:]:
        if list(map(spelling, row.cells)) == list(map(spelling, head.cells)):
            continue
        if is_second_header(row.cells):
            yield head, body
            head, body = row, []
        else:
            body.append(row)
    yield head, body


def is_second_header(cells: Cells) -> bool:
    """Tell the header of another list from the row of someone called Nimi or Ad who works in "Service"."""
    exact = list(map(exact_meaning, cells))
    named = sum(found in (Role.FULL, Role.NAME, Role.GIVEN, Role.FAMILY) for found in exact)
    return named + (Kind.EMAIL in exact) > 1 and "@" not in "".join(cells)


def _read_without_header(rows: Sequence[Row], columns: str | None) -> RecipientList:
    blank = Row(rows[0].place, [""] * len(rows[0].cells))
    cells = [row.cells for row in rows]
    filled = [column for column in range(len(blank.cells)) if any(row[column] for row in cells)]
    others = [column for column in filled if not all(is_address(row[column]) for row in cells)]
    if columns:
        chosen = _numbers(columns, blank, rows)
    elif (
        len(filled) == 2 and len(others) == 1 and all(re.search(r"[^\W\d]", row[others[0]]) for row in cells)
    ):
        chosen = others  # a name and an address in every row leave no doubt
    else:
        raise _ambiguous("The recipient list has several columns, and none is headed as a name.", rows)
    use = _chosen_columns(blank.cells, cells, chosen)
    numbers = " and ".join(str(column + 1) for column in chosen)
    note = f"No row is taken for a header, and the names are taken from column {numbers}."
    return RecipientList([use.entry(row.cells, row.place) for row in rows], [note])


def _chosen_columns(header: Cells, rows: Sequence[Cells], chosen: Sequence[int]) -> ColumnRoles:
    """Return the use of a table's columns when the user has said which make up a name."""
    return ColumnRoles(_meanings(header, rows), former_columns(header), parts=tuple(chosen))


def _infer_columns(header: Cells, rows: Sequence[Cells]) -> ColumnRoles:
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
    short = bool(general) and _mostly_one_word([row[general[0]] for row in rows])
    if not given and (short != bool(family)) and not (general and family):
        given += [
            column for column in found[Role.INITIALS] if family or any("." in row[column] for row in rows)
        ]
    # A heading such as "Family" says too little to make a name of several words into a part of one.
    sure = short or any(exact_meaning(header[column]) for column in given + family)
    if general and sure and bool(given) != bool(family):
        (family if given else given).append(general.pop(0))


def _mostly_one_word(names: Sequence[str]) -> bool:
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


def _doubts(use: ColumnRoles, head: Row, body: Sequence[Row]) -> Iterator[str]:
    """Yield a warning for each column that may hold a part of the names. Stop if the names need it."""
    names = [use.name(row.cells) for row in body]
    named = bool(use.whole or use.parts)
    if body and not any(names) and not named:
        raise _ambiguous("It is not clear which columns of the recipient list hold the names.", [head, *body])
    partial = named and _mostly_one_word([name for name in names if "@" not in name])
    for column, found in enumerate(use.meanings):
        values = [row.cells[column] for row in body]
        if column in use.parts or all(includes(*pair) for pair in zip(names, values, strict=True)):
            continue
        heading = repr(head.cells[column]) if head.cells[column] else f"number {column + 1}"
        if partial and found in (Role.GIVEN, Role.FAMILY, Role.NAME_LIKE) and column not in use.whole:
            problem = f"The column {heading} of the recipient list may hold a part of each name."
            raise _ambiguous(problem, [head, *body], ["", *names])
        if found is None:
            neighbour = not named or (partial and bool({column - 1, column + 1} & {*use.whole, *use.parts}))
            if not (neighbour and _look_like_names(values)) or is_about_another(head.cells[column]):
                continue
        elif isinstance(found, Kind) or found in (Role.MARK_ID, Role.INITIALS, Role.PERSON):
            continue
        yield f"The column {heading} looks like a part of each name, but is not used. {_FIX}"


def _look_like_names(values: Sequence[str]) -> bool:
    wordy = [value for value in values if re.fullmatch(r"[^\d@/:]{2,40}", value) and not value.islower()]
    return 2 * len(set(wordy)) > len(values)


def _refuse_twin_headings(use: ColumnRoles, head: Row, *, by_number: bool) -> None:
    spellings = list(map(spelling, head.cells))
    mark_ids = [column for column, found in enumerate(use.meanings) if found is Role.MARK_ID]
    names = [each for each in (*use.whole, *use.parts) if use.meanings[each] is not Role.SUFFIX]
    for column in mark_ids + ([] if by_number else names):
        if spellings.count(spellings[column]) > 1:
            raise RecipientError(
                f"There are two columns headed {head.cells[column]!r} in {head.place}. Rename one of them."
            )


def _split(columns: str) -> list[str]:
    return [each.strip() for each in re.split("[,;]", columns)]


def _numbers(columns: str, head: Row, body: Sequence[Row]) -> list[int]:
    """Return the columns that the user chose, counted from 0."""
    spellings, numbers = list(map(spelling, head.cells)), []
    for each in _split(columns):
        if re.fullmatch("[0-9]{1,5}", each) and 1 <= int(each) <= len(spellings):
            numbers.append(int(each) - 1)
        elif spelling(each) and spellings.count(spelling(each)) == 1:
            numbers.append(spellings.index(spelling(each)))
        else:
            rows = [head, *body] if any(head.cells) else body
            raise _ambiguous(f"The recipient list has no single column {each!r}.", rows)
    return numbers


def _ambiguous(problem: str, rows: Sequence[Row], names: Sequence[str] = ()) -> RecipientError:
    """Return an error that shows the first rows as they were understood, and how to settle the doubt."""
    lines = []
    for index, row in enumerate(rows[: SHOWN - 1]):
        cells = [f"[{number}] {cell[:30]!r}" for number, cell in enumerate(row.cells, 1) if cell]
        name = f"  would be named {names[index]!r}" if names and names[index] else ""
        lines.append(f"  {' '.join(row.place.split()[:2])}: {'  '.join(cells[:_SHOWN_COLUMNS])}{name}")
    advice = "If the list has no header row, you can also add one with a column called 'name'."
    return RecipientError("\n".join([f"{problem} Its first rows are:", *lines, f"{_FIX} {advice}"]))
