"""Read a text list: a table whose cells are parted by a separator, or else one name on each line."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass, field

from coremark_pipelines.recipients.entries import RecipientError, RecipientList, list_line, tidy
from coremark_pipelines.recipients.former import former_columns
from coremark_pipelines.recipients.lines import SEPARATORS, Line, SeveralColumnsError, read_lines
from coremark_pipelines.recipients.table import Row, find_header, header_rank, is_second_header, read_table

# Comments, the fence of text pasted from a chat, and the rule under the header of a Markdown table.
_NOT_DATA = re.compile(r"(?m)^(#( .*)?|```\w*|(?=.*---)[-|:+ ]+)$")


@dataclass
class _Split:
    """A text as it reads with one separator."""

    separator: str
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # the line on which each row begins
    header: int | None = None
    fault: str = ""  # why this cannot be the right reading

    @property
    def rank(self) -> tuple[int, int]:
        """How well the text reads as a table with this separator."""
        if self.header is None:
            return 0, sum(len(row.cells) > 1 for row in self.rows)
        return 1 + header_rank(self.rows[self.header].cells), len(self.rows[self.header].cells)


def read_text(text: str, columns: str | None) -> RecipientList:
    """Return a text's entries in order. Empty rows, comments and titles above a header are left out."""
    separators = SEPARATORS
    if declared := re.match(r'"?sep=([^"\n ])"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own first line
        separators, text = declared[1], text[declared.end() - 1 :]
    text = _NOT_DATA.sub("", text)
    best = max((_split(text, each, columns) for each in separators), key=lambda split: split.rank)
    if best.header is None and not columns:
        try:
            lines = enumerate(text.split("\n"), start=1)
            return read_lines([Line(list_line(number), line) for number, line in lines])
        except SeveralColumnsError:
            if not best.rank[1]:
                raise
    if best.fault:
        raise RecipientError(best.fault)
    _refuse_long_rows(best)
    return read_table(best.rows, best.header, columns) if best.rows else RecipientList([])


def _split(text: str, separator: str, columns: str | None) -> _Split:
    split, line = _Split(separator), 1
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    odd_quotes = text.count('"') % 2
    try:
        for cells in reader:
            if odd_quotes and any("\n" in cell and separator in cell for cell in cells):
                split.fault = f"A quote that opens in {list_line(line)} is never closed. Close it."
            if any(tidied := list(map(tidy, cells))):
                split.rows.append(Row(list_line(line), tidied))
                split.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        split.fault = f"The text is not valid CSV in {list_line(line)} ({error}). Check its quotes."
    split.header = find_header(split.rows, columns)
    if split.header is not None and not columns and _is_a_name(text, split, split.header):
        split.header = None
    return split


def _is_a_name(text: str, split: _Split, header: int) -> bool:
    """Return whether a supposed header is rather a line such as "Jansen, Ad" or "Ford, Motor Company"."""
    cells = split.rows[header].cells
    spaced = split.separator == "," and ", " in text.split("\n")[split.lines[header] - 1]
    return spaced and header_rank(cells) < 3 and not former_columns(cells)


def _refuse_long_rows(split: _Split) -> None:
    if split.header is None:
        return
    width = len(split.rows[split.header].cells)
    for row in split.rows[split.header :]:
        if len(row.cells) > width and is_second_header(row.cells):
            width = len(row.cells)
        if any(row.cells[width:]):
            raise RecipientError(
                f"There are more cells in {row.place} than in the header. "
                f"Put quotes around text that holds {split.separator!r}."
            )
