"""Read a recipient list of any kind from its bytes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress

from coremark_pipelines.recipients.delimited import read_text
from coremark_pipelines.recipients.entries import ListOptions, RecipientError, RecipientList, make_entry
from coremark_pipelines.recipients.text import (
    UncertainCodePageError,
    code_page_of_headings,
    decode_list,
    is_plain_latin,
    is_well_spelled,
    unicode_encoding,
)
from coremark_pipelines.recipients.vcard import is_vcard, read_vcards
from coremark_pipelines.recipients.workbook import is_workbook, read_workbook

# PDF, RTF, gzip, an Outlook data file, LDIF, XML, HTML and JSON. Read as text, each line would be a name.
_OTHER_FORMATS = re.compile(
    rb"%PDF-|\{\\rtf|\x1f\x8b|!BDN"
    rb'|\s*(?:(?:version: 1\s+)?dn::? |<(?:\?xml|!doctype|html|table)\b|\[\s*["{]|\{\s*")',
    re.IGNORECASE,
)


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
    return result


def _read(content: bytes, options: ListOptions) -> RecipientList:
    if is_workbook(content):
        return read_workbook(content, options)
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
        return read_text(decode_list(content, encoding), options.columns)
    except UncertainCodePageError:
        if result := _read_legacy(content, options.columns):
            return result
        raise


def _read_legacy(content: bytes, columns: str | None) -> RecipientList | None:
    """Read a list if its headings give its code page away, or if the code page changes no name."""
    if page := code_page_of_headings(content):
        result = read_text(decode_list(content, page), columns)
        if all(is_well_spelled(entry.name) for entry in result.entries):
            result.warnings.append(
                f"The list is not UTF-8. It is read as {page}, which goes with the language of its headings. "
                "If a name is misspelled, give the right encoding with --recipients-encoding."
            )
            return result
    with suppress(RecipientError):
        result = read_text(decode_list(content.decode("cp1252", "replace").encode()), columns)
        if not result.warnings and all(is_plain_latin(entry.name) for entry in result.entries):
            return result
    return None
