"""Web archives (WARC), as crawlers and evidence-capture tools write them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from email.message import Message
from email.parser import BytesHeaderParser
from functools import partial

from coremark_pipelines.containers.formats.mail import url_name
from coremark_pipelines.containers.model import CHUNK_BYTES, Access, Container, Format, Member, Range
from coremark_pipelines.containers.streams import ChunkReader, chunks_of

_HEADER_BYTES = 1 << 16


def _members(container: Container) -> Iterator[Member]:
    stream = ChunkReader(chunks_of(container.file))
    while stream.peek(8).strip():
        record = _headers(stream)
        block = Range(stream.tell(), int(str(record["Content-Length"])))
        if record["WARC-Type"] in ("response", "resource"):
            name = url_name(str(record.get("WARC-Target-URI", "")).strip("<>"))
            yield Member(name, partial(_body, stream, block), internal=True)
        if stream.seek(block.start + block.size) < block.start + block.size:
            raise EOFError


def _headers(stream: ChunkReader) -> Message:
    """Read a first line, and the headers that follow it."""
    block = re.match(rb"\s*[^\n]*\n(.*?\n)?\r?\n", stream.peek(_HEADER_BYTES), re.DOTALL)
    if block is None:
        raise EOFError
    stream.read(block.end())
    return BytesHeaderParser().parsebytes(block[1] or b"")


def _body(archive: ChunkReader, block: Range, container: Container) -> Iterator[bytes]:
    """Yield what a server sent. A compressed body is opened as any compressed file is."""
    stream = ChunkReader(block(Container(archive.file, container.name, container.opening)))
    if stream.peek(5) != b"HTTP/" or "chunked" not in str(_headers(stream)["Transfer-Encoding"]).lower():
        yield from chunks_of(stream)
        return
    while (line := re.match(rb"\s*([0-9A-Fa-f]+)[^\n]*\n", stream.peek(256))) and (left := int(line[1], 16)):
        stream.read(line.end())
        while left and (chunk := stream.read1(min(left, CHUNK_BYTES))):
            left -= len(chunk)
            yield chunk


FORMAT = Format("WARC file", lambda head, _: re.match(rb"WARC/\d\.\d+\r?\n", head), _members, Access.STREAM)
