"""Fill in the templates. Everything that comes from a table is escaped, so a name can only ever be text."""

from __future__ import annotations

import base64
import hashlib
import importlib.metadata
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.resources import files
from itertools import groupby, islice
from typing import Any

import jinja2

# Control characters, and those that reorder text: with one of them, a path could read as another path.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
MOST_POWER = 30  # longer odds mean nothing in court, and would soon pass those of guessing the key
_POWERS = {3: "a thousand", 6: "a million", 9: "a billion", 12: "a trillion"}
PAGE_ROWS = 100  # on the screen, and on paper, at a time
MOST_ROWS = 250_000  # about 40 MB, which a browser still opens in seconds


@dataclass
class Listing:
    """A long table. Its first rows are HTML, and the browser pages through the rest and filters them.

    `total` also counts the rows that there was no room for.
    """

    headings: Sequence[str]
    numeric: Sequence[int] = ()  # the columns that are set flush right
    rows: list[list[str]] = field(default_factory=list)
    total: int = 0
    page_rows: int = PAGE_ROWS

    def extend(self, rows: Iterable[Sequence[object]], count: int) -> None:
        """Add `count` rows, and draw from `rows` only those that fit."""
        self.rows += ([visible(cell) for cell in row] for row in islice(rows, MOST_ROWS - len(self.rows)))
        self.total += count


def render(template: str, **values: object) -> str:
    """Return a whole report. It may load nothing, and may run no script but its own."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "visible": visible,
        "number": "{:,}".format,
        "moment": moment,
        "one_in": one_in,
        "share": share,
        "suspect": suspect_name,
        "position": position,
        "ranges": ranges,
        "css_text": lambda text: "".join(f"\\{ord(letter):06x}" for letter in visible(text)),
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    script = _asset("report.js")
    return environment.get_template(template).render(
        style=_asset("report.css"),
        script=script,
        most_power=MOST_POWER,
        script_hash=hashlib.sha256(script.encode()).digest(),
        version=importlib.metadata.version("coremark"),
        written=datetime.now(UTC),
        **values,
    )


def visible(value: object) -> str:
    """Return a name, a path or a reason, with the characters that cannot be seen spelled out."""
    return "" if value is None else _UNSEEN.sub(lambda found: ascii(found[0])[1:-1], str(value))


def suspect_name(finding: Mapping[str, Any]) -> str:
    """Return a suspect's path, followed by its path inside that file if it is a member of one."""
    return str(finding["path"]) if finding["member"] is None else f"{finding['path']} > {finding['member']}"


def position(finding: Mapping[str, Any]) -> str:
    """Return where in a suspect a finding is: "page 3", or "at 1:05" in a film."""
    if finding["seconds"] is None:
        return f"page {finding['page']}"
    return "at {}:{:02}".format(*divmod(int(finding["seconds"]), 60))


def moment(time: datetime) -> str:
    """Return a UTC time as "3 March 2031, 14:05 UTC"."""
    return f"{time.day} {time:%B %Y, %H:%M} UTC"


def ranges(numbers: Sequence[int]) -> str:
    """Return rising numbers as "1 to 4, 7"."""
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda it: it[1] - it[0]))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def one_in(log10_p: float) -> str:
    """Return N for a chance of 1 in N, in words or digits. It is rounded down, so a bound stays a bound."""
    power = min(math.floor(-log10_p + 1e-9), MOST_POWER)
    if power > max(_POWERS):
        return "10" + str(power).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    unit = 10 ** max(power - 1, 0)
    rounded = math.floor(10**-log10_p / unit + 1e-6) * unit
    return _POWERS[power] if power in _POWERS and rounded == 10**power else f"{rounded:,}"


def share(part: float, whole: float) -> str:
    """Return a percentage that reads 0% only for none, and 100% only for all."""
    if not 0 < part < whole:
        return "100%" if part else "0%"
    percent = 100 * part / whole
    if percent < 0.1:
        return "under 0.1%"
    return f"{percent:.0f}%" if 1 <= percent <= 99 else f"{min(percent, 99.9):.1f}%"


def _asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")
