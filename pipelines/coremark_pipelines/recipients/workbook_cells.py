"""A program that reads a workbook from standard input, and prints the text of its visible sheets as JSON.

It runs in a process of its own, because the reader allocates a sheet's whole rectangle, and aborts its
process if it cannot: one stray cell in the far corner of a sheet is enough.
"""

from __future__ import annotations

import io
import json
import sys
from contextlib import suppress

_MEMORY_BYTES = 2 << 30


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def main() -> None:
    """Print each sheet's rows that have text, each with its number, under the sheet's name."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with suppress(ImportError, OSError, ValueError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {}
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
            rows = enumerate(book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False), start=1)
            sheets[sheet.name] = [(n, list(map(_text, row))) for n, row in rows if row.count("") < len(row)]
    json.dump(sheets, sys.stdout)


if __name__ == "__main__":
    main()
