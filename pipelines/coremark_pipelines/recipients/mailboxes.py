"""Part a field of e-mail addresses, as people copy it from a mail program, into one text for each person.

Such text breaks the mail standard with semicolons and with commas in unquoted names, at which the standard
library's parser would lose people or invent them. So it is parted here, and that parser reads each piece.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from email.errors import MessageError
from email.header import decode_header, make_header

from coremark_pipelines.recipients.entries import RecipientError
from coremark_pipelines.recipients.identity import addresses_in, display_name

_TO = (
    "recipients?|an|kopie|à|a|cci|ccn|cco|copie|para|aan|till|til|kopia|do|dw|komu|kime|címzett|кому|копия|"
    "收件人|收件者|抄送|密送|副本|宛先|받는 사람|참조|required attendees|optional attendees|required|optional"
)
_FROM = (
    "from|subject|date|sent|reply-to|von|betreff|de|objet|asunto|assunto|da|oggetto|van|onderwerp|от|тема|"
    "发件人|主题|差出人|件名"
)
# "A: Audit" is a name, so a field in another language must also look like one.
RECIPIENT_FIELD = re.compile(rf"\s*((to|cc|bcc)\s?[:：]|({_TO})\s?[:：](?=.*[@;]|\s*$))", re.IGNORECASE)
MESSAGE_FIELD = re.compile(rf"\s*({_FROM})\s?[:：]", re.IGNORECASE)

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|<[^<>]*>|\([^()]*\)|[^"<(,;\t|，；、]+|.', re.DOTALL)
_GROUP_NAME = re.compile(r'^[^"<>@:(]+:')  # as in "Board: ann@example.org, bo@example.org;"
_LINK = re.compile(r"<mailto:[^<>]*>(?=\s*>)|(?<=[^\s<])<mailto:[^<>]*>|mailto:")
_ENCODED_WORDS = re.compile(r"=\?[\w-]+\?[bq]\?[^?\s]*\?=(\s+=\?[\w-]+\?[bq]\?[^?\s]*\?=)*", re.IGNORECASE)


def split_mailboxes(text: str, place: str) -> list[str]:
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
            if may_be_two_names(joined):
                raise _unclear(joined, place)
            yield joined
            waiting = []
        else:
            if len(waiting) > 1 and len(pieces) == len(waiting) and not may_be_two_names(text):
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


def may_be_two_names(text: str) -> bool:
    """Return whether commas part a text into what could be names, as they do not in "Acme Ltd, Inc."."""
    pieces = _split_at(text, ",")
    if (
        len(pieces) > 2 and "@" not in text and not text.endswith(".")
    ):  # "Ann, Bo, Cy", but not "Lee, Al, Jr."
        return True
    return len(pieces) > 1 and all(len(display_name(piece).split()) > 1 for piece in pieces)


def decode_words(text: str) -> str:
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
