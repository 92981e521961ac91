"""Mailboxes that are one file of many messages: mbox, as Thunderbird and Gmail export it, and MMDF."""

from __future__ import annotations

import re
from collections.abc import Iterator

from coremark_pipelines.containers.model import Access, Container, Format, Member, Range
from coremark_pipelines.containers.streams import chunks_of

# A body may have a line that begins with "From" too, but that has no time in it and no header after it.
_SEPARATOR = re.compile(rb"\nFrom (?:[^\n]{0,300}\d:\d\d[^\n]{0,60}|-?[ \r]{0,2})\n(?=[!-9;-~]{1,100}:)")
_OVERLAP = 512  # bytes; a separator may lie across two chunks
_LEAD = b"\xef\xbb\xbf\x01\r\n"  # a byte-order mark, MMDF's own separator, or blank lines


def _members(container: Container) -> Iterator[Member]:
    """Messages are numbered from 1. In a stream they must be held, since it cannot be read again."""
    most = 0 if container.file.seekable() else container.opening.limits.max_member_bytes
    for number, (start, size, chunks) in enumerate(_messages(container, most), 1):
        content = (lambda _, held=chunks: held) if most else Range(start, size)
        yield Member(f"{number}.eml", content, size, internal=True)


def _messages(container: Container, most: int) -> Iterator[tuple[int, int, list[bytes]]]:
    """Yield the start and size of each message, and about its first `most` bytes."""
    start, size = None, 0
    kept: list[bytes] = []
    for offset, text in _texts(container):
        if text is None:
            if start is not None:
                yield start, size, kept
            start, size, kept = offset, 0, []
        else:
            kept += [text] if size < most else []
            size += len(text)
    if start is not None:
        yield start, size, kept


def _texts(container: Container) -> Iterator[tuple[int, bytes | None]]:
    """Yield the text between separators in pieces, and None where a message begins, each with its offset."""
    rest, offset = b"", 0
    for chunk in chunks_of(container.file):
        position = container.file.tell()
        if not rest and not offset:
            rest = b"\n" + chunk.lstrip(_LEAD)
            offset = len(chunk) - len(rest)
        else:
            rest += chunk
        used = 0
        for separator in _SEPARATOR.finditer(rest):
            yield offset + used, rest[used : separator.start() + 1]
            used = separator.end()
            yield offset + used, None
        end = max(used, len(rest) - _OVERLAP)
        yield offset + used, rest[used:end]
        rest, offset = rest[end:], offset + end
        container.file.seek(position)  # messages have been read from the file meanwhile
    yield offset, rest


FORMAT = Format(
    "mailbox",
    lambda head, _: _SEPARATOR.match(b"\n" + head.lstrip(_LEAD)),
    _members,
    Access.STREAM,
    shared=True,
)
