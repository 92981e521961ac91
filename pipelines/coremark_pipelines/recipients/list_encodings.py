"""Turn a recipient list's bytes into text, without guessing at anyone's name."""

from __future__ import annotations

import codecs
import re
import unicodedata

from coremark_pipelines.recipients.entries import RecipientError, list_line
from coremark_pipelines.recipients.headings import LANGUAGES, languages_of

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Letters that the Western and Central European Windows code pages and Latin-1 all spell alike.
_SHARED_LETTERS = frozenset("ÁÄÇÉÍÓÖÚÜßáâäçéëíîóôöúü")
_HEADER_LINES = 6  # in which headings are looked for, to learn the code page
_FIX = "Save the list as UTF-8, or name its encoding with --recipients-encoding."


class UncertainCodePageError(RecipientError):
    """An error that says that a text is in a legacy code page, and that it matters which."""


def unicode_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    return _marked_encoding(content) or _wide_encoding(content)


def decode_list(content: bytes, encoding: str | None = None, *, first_line: int = 1) -> str:
    """Return the text of a list, with "\\n" line ends. A byte-order mark overrules `encoding`."""
    stated = _marked_encoding(content) or encoding or _wide_encoding(content)
    try:
        text = content.decode(stated or "utf-8")
    except LookupError:
        raise RecipientError(f"{encoding!r} is not a known encoding. Try cp1252, cp1251 or gbk.") from None
    except UnicodeError:
        if stated:
            raise RecipientError(f"The recipient list is not valid {stated}. {_FIX}") from None
        text = _from_code_page(content, first_line)
    if "\0" in text.rstrip("\0"):
        raise RecipientError(f"The recipient list holds binary data. {_FIX}")
    # DOS programs end a file with Ctrl-Z.
    return re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text.rstrip("\0\x1a"))


def _marked_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero bytes of its ASCII characters."""
    even, odd = (content.rstrip(b"\0")[start::2].count(0) for start in (0, 1))
    if even == odd or len(content) % 2:
        return None
    encoding = "utf-16-be" if even > odd else "utf-16-le"
    # One stray zero in a UTF-8 file is not enough: the line ends must be wide too.
    wide = 3 * abs(even - odd) >= len(content) or re.search("[\r\n]", content.decode(encoding, "replace"))
    return encoding if wide else None


def _from_code_page(content: bytes, first_line: int) -> str:
    """Read a legacy file if the usual Latin code pages agree on it. Otherwise stop.

    Marks are derived from the name, so "Dvoøák" for "Dvořák" would be another recipient.
    """
    for number, line in enumerate(content.splitlines(), start=first_line):
        if not is_plain_latin(line.decode("latin-1")):
            raise UncertainCodePageError(
                f"The text in {list_line(number)} is not UTF-8, and its code page is uncertain "
                f"(as cp1252 it reads {line.decode('cp1252', 'replace')[:60]!r}). {_FIX}"
            )
    return content.decode("latin-1")


def is_plain_latin(text: str) -> bool:
    """Return whether a text that was read as Latin-1 reads the same in the other usual Latin code pages."""
    return all(map(_is_plain_word, re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)))


def _is_plain_word(word: str) -> bool:
    """Cyrillic, Greek and East Asian bytes, misread as Latin, give words of accented letters alone."""
    accented = [letter for letter in word if not letter.isascii()]
    if not accented:
        return True
    cased_as_a_word = word[1:].islower() or word.isupper()
    return set(accented) <= _SHARED_LETTERS and 2 * len(accented) <= len(word) and cased_as_a_word


def code_page_of_headings(content: bytes) -> str | None:
    """Return the code page that goes with the language of a table's headings, if just one does.

    Outlook and Excel save CSV in the code page of the language in which they write the headings.
    """
    top, fitting = b"\n".join(content.splitlines()[:_HEADER_LINES]), []
    for page in {language.code_page for language in LANGUAGES.values()} - {""}:
        for cell in re.split(r'[\t;,|"\n]', top.decode(page, "replace")):
            pages = {language.code_page for language in languages_of(cell)}
            if "\ufffd" not in cell and (pages == {page} if cell.isascii() else page in pages):
                fitting.append(page)
    return fitting[0] if len(set(fitting)) == 1 else None


def is_well_spelled(name: str) -> bool:
    """Return false for the likes of "JosŽ" and "Jos‚", which a wrong code page makes of "José"."""
    for before, letter in zip(f" {name}", name, strict=False):
        if letter.isascii() or letter in "’・–":
            continue
        if unicodedata.category(letter)[0] not in "LM" or (before.islower() and letter.isupper()):
            return False
    # Another script, misread as Latin, gives words of accented letters alone.
    return not re.search("[\xc0-\u024f]{4}", name)
