"""Read a recipient list from a workbook of Excel (.xlsx, .xlsm, .xlsb, .xls) or LibreOffice (.ods)."""

from __future__ import annotations

import json
import subprocess
import sys

from coremark_pipelines.recipients import workbook_cells
from coremark_pipelines.recipients.entries import ListOptions, RecipientError, RecipientList, quoted, tidy
from coremark_pipelines.recipients.former import was_single_heading
from coremark_pipelines.recipients.lines import Line, read_lines
from coremark_pipelines.recipients.table import TITLE_ROWS, Row, find_header, read_table

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TIMEOUT_SECONDS = 120

_Sheet = list[tuple[int, list[str]]]  # the rows that have text, each with its number


def is_workbook(content: bytes) -> bool:
    """Return whether a file is in one of the two containers that workbooks use."""
    return content.startswith(_SIGNATURES)


def read_workbook(content: bytes, options: ListOptions) -> RecipientList:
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
            command, input=content, capture_output=True, check=True, timeout=_TIMEOUT_SECONDS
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
