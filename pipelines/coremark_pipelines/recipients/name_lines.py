"""Read a list that has no columns: one name on each line, or the addresses of an e-mail.

Addresses that are copied from a mail program break the mail standard with semicolons and with commas in
unquoted names, at which the standard library's parser would lose people or invent them. So they are parted
here, and that parser reads each piece.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from email.errors import MessageError
from email.header import decode_header, make_header

from coremark_pipelines.compat.recipient_lists import was_single_heading
from coremark_pipelines.recipients.entries import (
    FormerName,
    Kind,
    ListEntry,
    RecipientError,
    RecipientList,
    addresses_in,
    display_name,
    make_entry,
    quoted,
    tidy,
)
from coremark_pipelines.recipients.headings import NAMING, exact_meaning

SEPARATORS = "\t;,|"
_TITLE_LINES = 5  # lines with text that may stand above the heading
_COLUMNS = re.compile(r'[\t;|]|,\S|",|, *(\d+|\S+@\S+)$')  # "Acme, Inc." and "Lee, Ann" are names
_NAMES_WITH_SEMICOLONS = re.compile(r'([^\s;"]+( [^\s;"]+)++(; |$)){2,}')

_TO = (
    "recipients?|an|kopie|à|a|cci|ccn|cco|copie|para|aan|till|til|kopia|do|dw|komu|kime|címzett|кому|копия|"
    "收件人|收件者|抄送|密送|副本|宛先|받는 사람|참조|required attendees|optional attendees|required|optional"
)
_FROM = (
    "from|subject|date|sent|reply-to|von|betreff|de|objet|asunto|assunto|da|oggetto|van|onderwerp|от|тема|"
    "发件人|主题|差出人|件名"
)
# "A: Audit" is a name, so a field in another language must also look like one.
_RECIPIENT_FIELD = re.compile(rf"\s*((to|cc|bcc)\s?[:：]|({_TO})\s?[:：](?=.*[@;]|\s*$))", re.IGNORECASE)
_MESSAGE_FIELD = re.compile(rf"\s*({_FROM})\s?[:：]", re.IGNORECASE)

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|<[^<>]*>|\([^()]*\)|[^"<(,;\t|，；、]+|.', re.DOTALL)
_GROUP_NAME = re.compile(r'^[^"<>@:(]+:')  # as in "Board: ann@example.org, bo@example.org;"
_LINK = re.compile(r"<mailto:[^<>]*>(?=\s*>)|(?<=[^\s<])<mailto:[^<>]*>|mailto:")
_ENCODED_WORDS = re.compile(r"=\?[\w-]+\?[bq]\?[^?\s]*\?=(\s+=\?[\w-]+\?[bq]\?[^?\s]*\?=)*", re.IGNORECASE)


class SeveralColumnsError(RecipientError):
    """An error that says that a line is not one name but a row of a table."""


@dataclass(frozen=True)
class Line:
    """A line of a text file, or a cell of a workbook with one column."""

    place: str
    text: str

    @property
    def bare(self) -> str:
        """The text without the separators with which a spreadsheet pads a single column."""
        return self.text.strip(SEPARATORS + " ")


def read_lines(lines: Sequence[Line], *, cells: bool = False) -> RecipientList:
    """Return the entries on some lines. `cells` says that they are a workbook's, and hold no separators."""
    result = RecipientList([])
    groups = list(_unfolded(_without_title(_without_message(lines, result), result)))
    for group in groups:
        text = "".join(line.text for line in group)
        field = _RECIPIENT_FIELD.match(text)
        # Outlook's "Ann Lee; Bo Ek" is likelier than a table of one row.
        pasted = len(groups) == 1 and not cells and bool(_NAMES_WITH_SEMICOLONS.fullmatch(text.strip("; ")))
        if field or pasted or len(addresses_in(text)) > 1:
            people = text[field.end() if field else 0 :]
            result.entries += _mailbox_entries(group, people, field=bool(field) or pasted)
        elif name := tidy(text if cells else _name(group[0].place, text.strip(SEPARATORS + " "))):
            former = FormerName(name, identifies=True)
            result.entries.append(make_entry(_decode_words(name), group[0].place, former=former))
            if _may_be_two_names(name) and not cells and not text.lstrip().startswith('"'):
                doubt = f"The text {name[:80]!r} in {group[0].place} may be one name or several."
                fix = "Put each name on a line of its own, or put quotes around a name that holds a comma."
                if len(groups) == 1 and "@" not in name:
                    raise RecipientError(f"{doubt} {fix}")
                result.warnings.append(f"{doubt} It is taken for one. {fix}")
    return result


def _without_message(lines: Sequence[Line], result: RecipientList) -> Sequence[Line]:
    """If the lines are an e-mail or the head of one, return only the fields that name its recipients."""
    if not all(any(field.match(line.text) for line in lines) for field in (_RECIPIENT_FIELD, _MESSAGE_FIELD)):
        return lines
    result.notes.append("The list is read as an e-mail: its sender and its text are left out.")
    kept, inside = list[Line](), False
    for line in lines:
        if kept and not line.text.strip():
            break
        continued = line.text[:1].isspace() or ":" not in line.text
        inside = bool(_RECIPIENT_FIELD.match(line.text)) or (inside and continued)
        if inside:
            kept.append(line)
    return kept


def _without_title(lines: Sequence[Line], result: RecipientList) -> list[Line]:
    """Return the lines with text that follow the heading, if there is one."""
    start, filled = 0, list[Line]()
    for line, before in zip(lines, [None, *lines], strict=False):
        if not tidy(line.bare):
            continue
        filled.append(line)
        # In the middle of a list, a word such as "Nimi" is someone's name.
        set_apart = len(filled) == 1 or (len(filled) == 2 and before is not None and not tidy(before.bare))
        heading = set_apart and exact_meaning(line.bare) in (*NAMING, Kind.COMPANY)
        if heading or (len(filled) <= _TITLE_LINES + 1 and was_single_heading(line.bare)):
            start = len(filled)
    if not start and _first_stands_apart(lines):
        start = int(filled[0].bare.endswith(":") or all("@" in line.text for line in filled[1:]))
        taken = "a title" if start else "a name. If it is a title, put a line with the word 'name' below it"
        result.warnings.append(f"The first line, {filled[0].bare[:80]!r}, is taken for {taken}.")
    elif start:
        result.notes.append(
            f"Left out as a title or a heading: {quoted(line.bare for line in filled[:start])}."
        )
    return filled[start:]


def _first_stands_apart(lines: Sequence[Line]) -> bool:
    """Return whether the first line, and no other, is followed by a gap. It may then be a title."""
    pattern = "".join("x" if tidy(line.bare) else " " for line in lines)
    first = next((line.text for line in lines if tidy(line.bare)), "")
    return bool(re.fullmatch(" *x +xx+ *", pattern)) and not ("@" in first or _RECIPIENT_FIELD.match(first))


def _unfolded(lines: Sequence[Line]) -> Iterator[list[Line]]:
    """Group each line with those that continue it, as a mail program folds a long field."""
    group: list[Line] = []
    for line in lines:
        if group and not _continues(group, line.text):
            yield group
            group = []
        group.append(Line(line.place, f" {line.text}") if group else line)
    if group:
        yield group


def _continues(group: Sequence[Line], text: str) -> bool:
    last = group[-1].text.rstrip()
    if _RECIPIENT_FIELD.match(text):
        return False
    folded = text[0].isspace() and "@" in text
    if _RECIPIENT_FIELD.match(group[0].text) and (folded or last.endswith((",", ";"))):
        return True
    if folded and text.lstrip().startswith("<"):  # the line broke between a name and its address
        return not last.endswith((">", ",", ";"))
    # Or it broke in the middle of a name, unlike "Ann <a@example.org>, Audit" above its like.
    return (
        (folded or last.count("<") > 1)
        and "<" in text
        and bool(re.search(r'>\s*[,;]([^@]*[^@\s,;]|\s*"[^"]*)$', last))
    )


def _mailbox_entries(group: Sequence[Line], text: str, *, field: bool) -> Iterator[ListEntry]:
    place = group[0].place
    whole = re.fullmatch(r'\s*"((?:[^"]|"")*+)"[\s,;]*', text)  # a spreadsheet's quotes around one cell
    mailboxes = _split_mailboxes(whole[1].replace('""', '"') if whole else text, place)
    if not field and sum("<" in each for each in mailboxes) < 2 and not all(map(addresses_in, mailboxes)):
        raise _several_columns(place, text)
    formers = [FormerName(tidy(line.bare), len(addresses_in(line.text)) == 1) for line in group]
    index = 0  # of the line on which a mailbox ends
    for mailbox in mailboxes:
        index = next((at for at in range(index, len(group)) if mailbox.split()[-1] in group[at].text), index)
        former = formers[index] if "@" in mailbox else None
        yield make_entry(_decode_words(mailbox), group[index].place, former=former)


def _name(place: str, text: str) -> str:
    if whole := re.fullmatch(r'"((?:[^"]|"")*)"', text):
        return whole[1].replace('""', '"')
    if text.startswith('"') and text.count('"') % 2:
        raise RecipientError(f"A quote that opens in {place} is not closed there. Write a name on one line.")
    if _COLUMNS.search(re.sub(r'^"[^"]*" *<', "<", text)):  # a quoted name before an address holds no columns
        raise _several_columns(place, text)
    return text


def _several_columns(place: str, text: str) -> SeveralColumnsError:
    return SeveralColumnsError(
        f"The text {text[:60]!r} in {place} has several columns, and none is headed as a name. "
        "Add a header row with a column called 'name', or put quotes around the name."
    )


def _split_mailboxes(text: str, place: str) -> list[str]:
    """Return each person's text as it was typed, such as `"Lee, Ann" <ann@example.org>`."""
    chunks = _split_at(_LINK.sub("", text), ";；\t|")
    mailboxes: list[str] = []
    for chunk in (_GROUP_NAME.sub("", chunk) for chunk in chunks):
        # Where semicolons part the people, as in Outlook, a comma belongs to a name.
        single = len(chunks) > 1 and len(addresses_in(chunk)) < 2
        mailboxes += [chunk] if single else _split_at_commas(chunk, place)
    pieces = (
        re.sub("^(and|&) ", "", piece.strip(", ").strip())
        for each in mailboxes
        for piece in _split_at_spaces(each)
    )
    return list(filter(None, pieces))


def _split_at(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside quotes and brackets."""
    pieces: list[list[str]] = [[]]
    for token in _TOKEN.findall(text):
        if len(token) == 1 and token in separators:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return [piece for piece in map("".join, pieces) if piece.strip()]


def _split_at_commas(text: str, place: str) -> Iterator[str]:
    pieces = _split_at(text, ",，、")
    waiting: list[str] = []  # pieces without an address: people, or the beginning of "Lee, Ann <...>"
    for piece in [*pieces, None]:
        if piece is not None and not addresses_in(piece):
            waiting.append(piece)
        elif waiting and piece is not None and "<" in piece and not piece.lstrip().startswith(('"', "<")):
            joined = ",".join([*waiting, piece])
            if _may_be_two_names(joined):
                raise _unclear(joined, place)
            yield joined
            waiting = []
        else:
            if len(waiting) > 1 and len(pieces) == len(waiting) and not _may_be_two_names(text):
                raise _unclear(text, place)
            yield from waiting
            yield piece or ""
            waiting = []


def _split_at_spaces(text: str) -> list[str]:
    """Part addresses that have nothing but spaces between them."""
    if len(addresses_in(text)) < 2:
        return [text]
    return re.split(r"(?<=>)(?=[^@]*@)", text) if "<" in text else _bare_addresses(text)


def _bare_addresses(text: str) -> list[str]:
    return text.split() if all("@" in word for word in text.split()) else [text]


def _may_be_two_names(text: str) -> bool:
    """Return whether commas part a text into what could be names, as they do not in "Acme Ltd, Inc."."""
    pieces = _split_at(text, ",")
    if (
        len(pieces) > 2 and "@" not in text and not text.endswith(".")
    ):  # "Ann, Bo, Cy", but not "Lee, Al, Jr."
        return True
    return len(pieces) > 1 and all(len(display_name(piece).split()) > 1 for piece in pieces)


def _decode_words(text: str) -> str:
    """Return a mailbox with its encoded words, such as `=?utf-8?q?Jos=C3=A9?=`, spelled out."""

    def decode(words: re.Match[str]) -> str:
        try:
            return str(make_header(decode_header(words[0])))
        except (MessageError, LookupError, ValueError):
            return words[0]

    return _ENCODED_WORDS.sub(decode, text)


def _unclear(text: str, place: str) -> RecipientError:
    return RecipientError(
        f"The text {text.strip()[:80]!r} in {place} may be one name or several. Part the people with "
        "semicolons, or put quotes around a name that holds a comma."
    )
