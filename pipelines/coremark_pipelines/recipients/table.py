"""Find the names in a recipient list: one a line, or a table with a header row."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from coremark_pipelines.recipients.entries import Entry, RecipientError, parse_entry, tidy

_SEPARATORS = "\t;,|"
_TITLE_ROWS = 5  # rows with text that may stand above the header

# Headings, as `_heading` spells them. The first that a table has is its name column.
_NAMES = ("recipient", "recipients", "recipientname", "fullname", "displayname", "name", "names")
# These could be recipients themselves, so they are headings only beside other columns.
_OTHER_NAMES = ("empfänger", "destinataire", "destinatario", "nom", "nombre", "nome", "naam", "姓名", "氏名")
_ADDRESSES = ("email", "emailaddress")
_FIRST_NAMES = ("firstname", "givenname", "forename", "vorname", "prénom")
_LAST_NAMES = ("lastname", "familyname", "surname", "nachname", "name", "nom")
_HEADINGS = _NAMES + _ADDRESSES  # of a single column
_MARK_ID = "markid"

_Row = tuple[int, list[str]]  # a line number, and the cells that begin on that line


@dataclass(frozen=True)
class _Header:
    separator: str
    line: int
    width: int
    name: tuple[int, ...]  # the columns that make up a name
    mark_id: int | None


def parse_list(text: str) -> list[Entry]:
    """Return a list's entries in order. Empty rows, comments and titles above a header are left out."""
    separators = _SEPARATORS
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own first line
        separators, text = declared[1], text[declared.end() - 1 :]
    text = re.sub(r"(?m)^(#( .*)?|```\w*)$", "", text)  # comments, and the fence of text pasted from a chat
    headers = [header for separator in separators if (header := _find_header(text, separator))]
    if headers:
        return list(_table_entries(text, max(headers, key=lambda header: header.width)))
    return list(_line_entries(text))


def _rows(text: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(map(tidy, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise RecipientError(f"{_place(line)} is not valid CSV ({error}): check its quotes") from None


def _find_header(text: str, separator: str) -> _Header | None:
    """Return the first row of several columns, one of which is headed as a name."""
    for _, (line, cells) in zip(range(_TITLE_ROWS + 1), _rows(text, separator), strict=False):
        headings = [_heading(cell) for cell in cells]
        if sum(map(bool, headings)) < 2 or not (name := _name_columns(headings)):
            continue
        for heading in (*(headings[column] for column in name), _MARK_ID):
            if headings.count(heading) > 1:
                raise RecipientError(f"{_place(line)} has two columns headed {heading!r}: rename one")
        mark_id = headings.index(_MARK_ID) if _MARK_ID in headings else None
        return _Header(separator, line, len(cells), name, mark_id)
    return None


def _name_columns(headings: list[str]) -> tuple[int, ...]:
    def find(choices: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(headings.index(choice) for choice in choices if choice in headings)[:1]

    whole, parts = find(_NAMES + _OTHER_NAMES), find(_FIRST_NAMES) + find(_LAST_NAMES)
    if len(parts) == 2 and whole in ((), parts[1:]):
        return parts
    return whole or find(_ADDRESSES)


def _table_entries(text: str, header: _Header) -> Iterator[Entry]:
    rows = _rows(text, header.separator)
    headings = next(list(map(_heading, cells)) for line, cells in rows if line == header.line)
    for line, cells in rows:
        if list(map(_heading, cells)) == headings:  # two lists pasted together
            continue
        if any(map(tidy, cells[header.width :])):
            raise RecipientError(
                f"{_place(line)} has more cells than the header: "
                f"put quotes around text that holds {header.separator!r}"
            )
        if any(cell.count("\n") and header.separator in cell for cell in cells) and text.count('"') % 2:
            raise RecipientError(f"{_place(line)} opens a quote that is never closed: close it")
        cells += [""] * (header.width - len(cells))
        name = " ".join(cells[column] for column in header.name)
        yield parse_entry(name, "" if header.mark_id is None else cells[header.mark_id], _place(line))


def _line_entries(text: str) -> Iterator[Entry]:
    # A spreadsheet pads a single column with separators when other cells were once used.
    lines = [(number, line.strip(_SEPARATORS + " ")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if tidy(line)]
    headed = [row for row, (_, line) in enumerate(lines[: _TITLE_ROWS + 1]) if _heading(line) in _HEADINGS]
    for number, line in lines[headed[-1] + 1 if headed else 0 :]:
        if quoted := re.fullmatch(r'"((?:[^"]|"")*)"', line):
            line = quoted[1].replace('""', '"')
        elif line.startswith('"') and line.count('"') % 2:
            raise RecipientError(
                f"{_place(number)} opens a quote that it does not close: write a name on one line"
            )
        elif re.search(r'[\t;|]|,\S|",|, *(\d+|\S+@\S+)$', line):  # "Acme, Inc." and "Lee, Ann" are names
            raise RecipientError(
                f"{_place(number)} ({line[:60]!r}) has several columns, and none is headed as a name: "
                "add a header row with a column called 'name', or put quotes around a name"
            )
        if tidy(line):
            yield parse_entry(line, "", _place(number))


def _heading(cell: str) -> str:
    return "".join(filter(str.isalnum, tidy(cell).casefold()))


def _place(line: int) -> str:
    return f"line {line} of the recipient list"
