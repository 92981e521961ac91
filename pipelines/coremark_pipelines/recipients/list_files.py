"""The first step: read a list of any kind from its bytes, whether it is text, a workbook or vCards."""

from __future__ import annotations

import csv
import io
import json
import re
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from coremark_pipelines.compat.recipient_lists import former_columns, was_single_heading
from coremark_pipelines.recipients import workbook_cells
from coremark_pipelines.recipients.columns import (
    TITLE_ROWS,
    Row,
    find_header,
    header_rank,
    is_second_header,
    read_table,
)
from coremark_pipelines.recipients.entries import (
    ListOptions,
    RecipientError,
    RecipientList,
    list_line,
    make_entry,
    quoted,
    tidy,
)
from coremark_pipelines.recipients.list_encodings import (
    UncertainCodePageError,
    code_page_of_headings,
    decode_list,
    is_plain_latin,
    is_well_spelled,
    unicode_encoding,
)
from coremark_pipelines.recipients.name_lines import SEPARATORS, Line, SeveralColumnsError, read_lines
from coremark_pipelines.recipients.vcards import is_vcard, read_vcards

# PDF, RTF, gzip, an Outlook data file, LDIF, XML, HTML and JSON. Read as text, each line would be a name.
_OTHER_FORMATS = re.compile(
    rb"%PDF-|\{\\rtf|\x1f\x8b|!BDN"
    rb'|\s*(?:(?:version: 1\s+)?dn::? |<(?:\?xml|!doctype|html|table)\b|\[\s*["{]|\{\s*")',
    re.IGNORECASE,
)
# Comments, the fence of text pasted from a chat, and the rule under the header of a Markdown table.
_NOT_DATA = re.compile(r"(?m)^(#( .*)?|```\w*|(?=.*---)[-|:+ ]+)$")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the containers of .xlsx, .xlsb and .ods, and of .xls
_WORKBOOK_SECONDS = 120

_Sheet = list[tuple[int, list[str]]]  # the rows that have text, each with its number


def read_entries(
    names: Iterable[str], content: bytes | None, options: ListOptions | None = None
) -> RecipientList:
    """Return the recipients in `names`, and then those in `content`, the bytes of a list file."""
    result = RecipientList([]) if content is None else read_list(content, options)
    result.entries[:0] = [make_entry(name, f"--recipient number {n}") for n, name in enumerate(names, 1)]
    return result


def read_list(content: bytes, options: ListOptions | None = None) -> RecipientList:
    """Return the entries of a text file, a table, a workbook or a file of vCards, or raise RecipientError."""
    result = _read(content, options or ListOptions())
    if not result.entries:
        raise RecipientError("The recipient list holds no names. Write one name on each line.")
    result.entries = [replace(entry, from_file=True) for entry in result.entries]
    return result


def _read(content: bytes, options: ListOptions) -> RecipientList:
    if content.startswith(_WORKBOOKS):
        return _read_workbook(content, options)
    if options.sheet is not None:
        raise RecipientError("The recipient list is not a workbook, so it has no sheet to choose.")
    encoding = options.encoding
    if unicode_encoding(content):
        content, encoding = decode_list(content, encoding).encode(errors="replace"), "utf-8"
    if is_vcard(content):
        return read_vcards(content, encoding)
    if _OTHER_FORMATS.match(content):
        raise RecipientError(
            "The recipient list is in a format that cannot be read. Save it as CSV (UTF-8), as a workbook "
            "or as vCards."
        )
    try:
        return _read_text(decode_list(content, encoding), options.columns)
    except UncertainCodePageError:
        if result := _read_legacy(content, options.columns):
            return result
        raise


def _read_legacy(content: bytes, columns: str | None) -> RecipientList | None:
    """Read a list if its headings give its code page away, or if the code page changes no name."""
    if page := code_page_of_headings(content):
        result = _read_text(decode_list(content, page), columns)
        if all(is_well_spelled(entry.name) for entry in result.entries):
            result.warnings.append(
                f"The list is not UTF-8. It is read as {page}, which goes with the language of its headings. "
                "If a name is misspelled, give the right encoding with --recipients-encoding."
            )
            return result
    with suppress(RecipientError):
        result = _read_text(decode_list(content.decode("cp1252", "replace").encode()), columns)
        if not result.warnings and all(is_plain_latin(entry.name) for entry in result.entries):
            return result
    return None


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


def _read_text(text: str, columns: str | None) -> RecipientList:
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


def _read_workbook(content: bytes, options: ListOptions) -> RecipientList:
    """Return the entries on the sheet that the user chose, or on the only sheet that has text."""
    sheets = _sheets(content)
    if not sheets:
        return RecipientList([])
    name = _choose(sheets, options.sheet)
    rows = [Row(f"row {number} of the sheet {name!r}", cells) for number, cells in sheets[name]]
    filled = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    if len(filled) == 1 and not options.columns:
        lines, previous = list[Line](), 0
        for (number, cells), row in zip(sheets[name], rows, strict=True):
            lines += [Line(row.place, "")] * (number > previous + 1) + [Line(row.place, "".join(cells))]
            previous = number
        result = read_lines(lines, cells=True)
    else:
        result = read_table(rows, find_header(rows, options.columns), options.columns)
    result.notes.insert(0, f"The list is the sheet {name!r}, with any rows that are hidden or filtered out.")
    if options.sheet is None and len(sheets) > 1:
        others = quoted(other for other in sheets if other != name)
        result.warnings.append(f"Only the sheet {name!r} is read, and not {others}. See --recipients-sheet.")
    return result


def _sheets(content: bytes) -> dict[str, _Sheet]:
    # -P keeps the program's own folder off the import path, where its neighbours could hide other modules.
    command = [sys.executable, "-P", workbook_cells.__file__]
    try:
        done = subprocess.run(
            command, input=content, capture_output=True, check=True, timeout=_WORKBOOK_SECONDS
        )
    except subprocess.SubprocessError:
        raise RecipientError(
            "The recipient list cannot be read as a workbook. It may be another kind of document, damaged, "
            "protected by a password, or too large. Copy the names to a new sheet, and save it as CSV "
            "(UTF-8)."
        ) from None
    sheets = {
        name: [(number, cells) for number, row in rows if any(cells := list(map(tidy, row)))]
        for name, rows in json.loads(done.stdout).items()
    }
    return {name: rows for name, rows in sheets.items() if rows}


def _choose(sheets: dict[str, _Sheet], wanted: str | None) -> str:
    if wanted is not None:
        names = [name for name in sheets if tidy(name).casefold() == tidy(wanted).casefold()]
        problem = f"The workbook has no visible sheet {wanted!r} with text."
    else:
        names = [name for name, rows in sheets.items() if len(sheets) == 1 or _has_header(rows)]
        problem = "It is not clear which sheet of the workbook holds the recipients."
    if len(names) == 1:
        return names[0]
    starts = [f"  {name!r} begins with {quoted(filter(None, rows[0][1]))}" for name, rows in sheets.items()]
    raise RecipientError("\n".join([problem, *starts, "Choose one with --recipients-sheet NAME."]))


def _has_header(sheet: _Sheet) -> bool:
    rows = [Row("", cells) for _, cells in sheet]
    single = any(was_single_heading("".join(row.cells)) for row in rows[: TITLE_ROWS + 1])
    return single or find_header(rows) is not None
