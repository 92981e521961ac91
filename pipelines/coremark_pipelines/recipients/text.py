"""Turn a recipient list's bytes into text, without guessing at anyone's name."""

from __future__ import annotations

import codecs
import re

from coremark_pipelines.recipients.entries import RecipientError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF-", b"{\\rtf", b"\x1f\x8b")
# Letters that the Western and Central European Windows code pages and Latin-1 all spell alike.
_SHARED_LETTERS = frozenset("ÁÄÇÉÍÓÖÚÜßáâäçéëíîóôöúü")
_FIX = "save the list as UTF-8, or name its encoding with --recipients-encoding"


def decode_list(content: bytes, encoding: str | None = None) -> str:
    """Return the text of a list, with "\\n" line ends. A byte-order mark overrules `encoding`."""
    if content.startswith(_NOT_TEXT):
        raise RecipientError("the recipient list is not a text file: save it as CSV (UTF-8)")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    stated = marked or encoding or _wide_encoding(content)
    try:
        text = content.decode(stated or "utf-8")
    except LookupError:
        raise RecipientError(f"{encoding!r} is not a known encoding: try cp1252, cp1251 or gbk") from None
    except UnicodeError:
        if stated:
            raise RecipientError(f"the recipient list is not valid {stated}: {_FIX}") from None
        text = _from_code_page(content)
    if "\0" in text.rstrip("\0"):
        raise RecipientError(f"the recipient list holds binary data: {_FIX}")
    # DOS programs end a file with Ctrl-Z.
    return re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text.rstrip("\0\x1a"))


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero bytes of its ASCII characters."""
    even, odd = (content.rstrip(b"\0")[start::2].count(0) for start in (0, 1))
    if even == odd or len(content) % 2:
        return None
    encoding = "utf-16-be" if even > odd else "utf-16-le"
    # One stray zero in a UTF-8 file is not enough: the line ends must be wide too.
    wide = 3 * abs(even - odd) >= len(content) or re.search("[\r\n]", content.decode(encoding, "replace"))
    return encoding if wide else None


def _from_code_page(content: bytes) -> str:
    """Read a legacy file if the usual Latin code pages agree on it. Otherwise stop.

    A mark id is derived from the name, so "Dvoøák" for "Dvořák" would be another recipient.
    """
    for number, line in enumerate(content.splitlines(), start=1):
        words = re.findall(r"[A-Za-z\x80-\xff]+", line.decode("latin-1"))
        if not all(map(_is_plain_latin, words)):
            raise RecipientError(
                f"line {number} of the recipient list is not UTF-8, and its code page is uncertain "
                f"(as cp1252 it reads {line.decode('cp1252', 'replace')[:60]!r}): {_FIX}"
            )
    return content.decode("latin-1")


def _is_plain_latin(word: str) -> bool:
    """Cyrillic, Greek and East Asian bytes, misread as Latin, give words of accented letters alone."""
    accented = [letter for letter in word if not letter.isascii()]
    if not accented:
        return True
    cased_as_a_word = word[1:].islower() or word.isupper()
    return set(accented) <= _SHARED_LETTERS and 2 * len(accented) <= len(word) and cased_as_a_word
