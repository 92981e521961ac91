"""Write CSV that a spreadsheet opens without running or rewriting any name in it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import datetime

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
# A spreadsheet takes these for something other than text: a formula, or a number, date or truth value.
_FORMULA = re.compile(r"\s*['=+\-@＝＋－＠]|[\t\r]")
_VALUE = re.compile(rf"(?=.*\d)(?:[\d\s.,:/%()$€£¥e+\-]|{_MONTH}|[ap]m)+|\s*(?:true|false)\s*", re.IGNORECASE)


def csv_bytes(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a table as UTF-8 with a byte order mark, without which Excel garbles other scripts.

    A text that would not stay text gets an apostrophe in front. So does one that begins with an apostrophe,
    so that a program can always take one off.
    """
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(headings)
    writer.writerows(map(_cell, row) for row in rows)
    return file.getvalue().encode("utf-8-sig", "backslashreplace")


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
    if isinstance(value, str) and (_FORMULA.match(value) or _VALUE.fullmatch(value)):
        return f"'{value}"
    return value
