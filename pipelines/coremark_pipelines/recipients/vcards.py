"""Read the contacts that phones and mail programs export as vCard 2.1, 3.0 or 4.0 (RFC 2426, RFC 6350)."""

from __future__ import annotations

import quopri
import re
from collections import defaultdict
from collections.abc import Iterator

from coremark_pipelines.recipients.entries import (
    Identifier,
    Kind,
    ListEntry,
    RecipientError,
    RecipientList,
    addresses_in,
    extends,
    is_east_asian,
    is_one_word,
    join_name,
    list_line,
    make_entry,
    quoted,
    tidy,
)
from coremark_pipelines.recipients.list_encodings import decode_list

# An optional group, the property's name, its parameters, and its value.
_PROPERTY = re.compile(rb'(?:[\w-]+\.)?([\w-]+)((?:;(?:"[^"]*"|[^":;])*+)*+):(.*)', re.DOTALL)
_KINDS = ("KIND", "X-ADDRESSBOOKSERVER-KIND")
_WANTED = frozenset({"FN", "N", "ORG", "NICKNAME", "EMAIL", "TEL", "ADR", *_KINDS})

_Card = defaultdict[str, list[str]]  # each property's values, still escaped


def is_vcard(content: bytes) -> bool:
    """Return whether a file begins as a vCard does."""
    return bool(re.match(rb"\s*BEGIN:VCARD", content, re.IGNORECASE))


def read_vcards(content: bytes, encoding: str | None) -> RecipientList:
    """Return an entry for each card. A property that states its character set overrules `encoding`."""
    result, groups, nameless = RecipientList([], ["The list is read as vCards."]), list[str](), list[str]()
    for line, card in _cards(content, encoding):
        place = f"the card at {list_line(line)}"
        if any(value.strip().lower() == "group" for kind in _KINDS for value in card[kind]):
            groups.append(_first(card, "FN"))
        elif entry := _entry(card, place):
            result.entries.append(entry)
        else:
            nameless.append(place)
    result.warn_of_nameless(nameless)
    if groups:
        result.warnings.append(f"The cards of groups are left out: {quoted(groups)}.")
    return result


def _cards(content: bytes, encoding: str | None) -> Iterator[tuple[int, _Card]]:
    card: _Card = defaultdict(list)
    start = depth = 0  # a card of version 2.1 may hold the card of the person's agent
    previous = ""
    for line, text in _unfolded(content):
        if not (found := _PROPERTY.fullmatch(text)):
            continue  # such as a line of a photo
        name, parameters, value = found[1].decode().upper(), found[2].upper(), found[3]
        if name == "BEGIN":
            if depth and previous != "AGENT":
                break
            if not depth:
                card, start = defaultdict(list), line
            depth += 1
        elif name == "END" and depth:
            depth -= 1
            if not depth:
                yield start, card
        elif depth == 1 and name in _WANTED:
            card[name].append(_decoded(name, parameters, value, encoding, line))
        elif not depth and name in _WANTED:
            raise RecipientError(f"The card that holds {list_line(line)} has no beginning. Export it again.")
        previous = name
    if depth:
        raise RecipientError(f"The card at {list_line(start)} is cut short. Export the contacts again.")


def _unfolded(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each property on one line. This works on bytes, because a fold may fall inside a character."""
    start, pieces, printable = 0, list[bytes](), False
    for number, line in enumerate(re.split(rb"\r*\n|\r", content), start=1):
        line = line.removeprefix(b"\xef\xbb\xbf")  # where files were joined
        if printable and pieces[-1].endswith(b"=") and not line.upper().startswith(b"END:VCARD"):
            pieces[-1:] = [pieces[-1][:-1], line]
        elif pieces and any(pieces) and line[:1] in (b" ", b"\t"):
            pieces.append(line[1:])
        else:
            yield start, b"".join(pieces)
            start, pieces = number, [line.lstrip()]
            printable = b"QUOTED-PRINTABLE" in line.partition(b":")[0].upper()
    yield start, b"".join(pieces)


def _decoded(name: str, parameters: bytes, value: bytes, encoding: str | None, line: int) -> str:
    if b"QUOTED-PRINTABLE" in parameters:
        value = quopri.decodestring(value)
    stated = re.search(rb'CHARSET="?([\w-]+)', parameters)
    try:
        return decode_list(value, stated[1].decode() if stated else encoding, first_line=line)
    except RecipientError:
        if name in ("FN", "N", "ORG"):
            raise
        return ""  # an unreadable street is no reason to refuse the person


def _entry(card: _Card, place: str) -> ListEntry | None:
    company, department, *_ = [*_components(card, "ORG"), "", ""]
    addresses = [address for value in card["EMAIL"] for address in addresses_in(value)]
    identifiers = [
        *(Identifier(Kind.EMAIL, address) for address in addresses),
        *(Identifier(Kind.PHONE, _unescaped(value).removeprefix("tel:")) for value in card["TEL"]),
        Identifier(Kind.POSTAL_ADDRESS, join_name(_components(card, "ADR"))),
        Identifier(Kind.COMPANY, company),
        Identifier(Kind.DEPARTMENT, department),
    ]
    family, given, middle, _, suffix, *_ = [*_components(card, "N"), *[""] * 5]
    parts = join_name([given, middle, family, suffix])
    if is_east_asian(parts):
        parts = family + middle + given
    shown = _first(card, "FN")
    if is_one_word(shown) and extends(parts, shown):
        shown = parts
    name = shown or parts or company or _first(card, "NICKNAME") or join_name(addresses[:1])
    return make_entry(name, place, identifiers=identifiers) if name else None


def _first(card: _Card, name: str) -> str:
    return _unescaped(card[name][0]) if card[name] else ""


def _components(card: _Card, name: str) -> list[str]:
    """Return the parts of a structured value. Within a part of a name, a comma parts two names."""
    value = card[name][0] if card[name] else ""
    parts = re.findall(r"((?:\\.|[^;\\])*+);", f"{value} ;", re.DOTALL)
    return [_unescaped(re.sub(r"(?<!\\),", " ", part) if name == "N" else part) for part in parts]


def _unescaped(value: str) -> str:
    return tidy(re.sub(r"\\(.)", lambda escape: " " if escape[1] in "nN" else escape[1], value))
