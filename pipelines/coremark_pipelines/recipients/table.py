"""Read the entries of a table, whether it came from a CSV file or from a workbook."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from coremark_pipelines.recipients.columns import (
    Cells,
    ColumnRoles,
    chosen_columns,
    infer_columns,
    mostly_one_word,
)
from coremark_pipelines.recipients.entries import SHOWN, RecipientError, RecipientList, quoted
from coremark_pipelines.recipients.headings import (
    NAMING,
    Role,
    exact_meaning,
    is_about_another,
    meaning,
    spelling,
)
from coremark_pipelines.recipients.identity import Kind, is_address
from coremark_pipelines.recipients.names import includes

TITLE_ROWS = 20  # rows with text that may stand above the header
_SHOWN_COLUMNS = 8
_FIX = (
    "Say which columns make up a name with --recipients-columns, by heading or by number, as in "
    "--recipients-columns 1,2."
)


@dataclass(frozen=True)
class Row:
    """A row of a table that has some text."""

    place: str  # such as "line 3 of the recipient list"
    cells: Cells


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
            use = chosen_columns(head.cells, cells, _numbers(columns, head, body))
        else:
            use = infer_columns(head.cells, cells)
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
    use = chosen_columns(blank.cells, cells, chosen)
    numbers = " and ".join(str(column + 1) for column in chosen)
    note = f"No row is taken for a header, and the names are taken from column {numbers}."
    return RecipientList([use.entry(row.cells, row.place) for row in rows], [note])


def _doubts(use: ColumnRoles, head: Row, body: Sequence[Row]) -> Iterator[str]:
    """Yield a warning for each column that may hold a part of the names. Stop if the names need it."""
    names = [use.name(row.cells) for row in body]
    named = bool(use.whole or use.parts)
    if body and not any(names) and not named:
        raise _ambiguous("It is not clear which columns of the recipient list hold the names.", [head, *body])
    partial = named and mostly_one_word([name for name in names if "@" not in name])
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
