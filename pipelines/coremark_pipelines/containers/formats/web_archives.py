"""Web archives: WARC, as crawlers and evidence-capture tools write it, and Safari's property lists.

warcio parses the records and joins chunks. Its decompressors are not used, because they unpack without a
bound and hand back the packed bytes when they fail.
"""

from __future__ import annotations

import mimetypes
import plistlib
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

from coremark_pipelines.containers.formats.mail import url_name
from coremark_pipelines.containers.formats.unix_archives import decompressed, inflated
from coremark_pipelines.containers.members import (
    Access,
    Container,
    Format,
    Member,
    Unopened,
    check_memory,
    held,
)
from coremark_pipelines.containers.streams import ChunkReader, chunks_of

_WITH_CONTENT = (
    "response",
    "resource",
    "conversion",
    "continuation",
    "request",
)  # a request may be an upload
_CODINGS = {"br": "brotli", "zstd": "zstd", "gzip": "gzip", "x-gzip": "gzip"}
# What a page is built from. Any other body gets a row, even if nothing can be made of it.
_PAGE_PARTS = re.compile(r"text/|font|icon|script|json|xml|wasm|urlencoded|multipart/")
_PLAIN = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|RIFF|%PDF-|PK\x03\x04|[ -~\t\r\n]{16}|\Z")


def _warc_members(container: Container) -> Iterator[Member]:
    from warcio.recordloader import ArcWarcRecordLoader

    stream, loader = ChunkReader(chunks_of(container.file)), ArcWarcRecordLoader(verify_http=False)
    while ahead := stream.peek(1):
        if ahead.isspace():
            stream.read(1)
            continue
        record = loader.parse_record_stream(stream, known_format="warc")
        if record.length is None:
            raise ValueError("a record does not state its length")
        end = stream.tell() + record.raw_stream.limit
        if record.rec_type in _WITH_CONTENT and record.raw_stream.limit:
            yield _member(record)
        if stream.seek(end) < end:
            raise EOFError


def _member(record: Any) -> Member:
    media_type = str(_header(record, "Content-Type") or record.content_type or "").partition(";")[0].lower()
    name = url_name(str(record.rec_headers.get_header("WARC-Target-URI", "")).strip("<>"))
    if "." not in name:
        name += mimetypes.guess_extension(media_type) or ""
    return Member(name, partial(_body, record), internal=bool(_PAGE_PARTS.search(media_type)))


def _header(record: Any, name: str) -> str:
    return str(record.http_headers.get_header(name, "")) if record.http_headers else ""


def _body(record: Any, container: Container) -> Iterator[bytes]:
    """Yield what was sent, with the codings of the transfer undone."""
    from warcio.bufferedreaders import ChunkedDataReader

    stated = ",".join(_header(record, name) for name in ("Content-Encoding", "Transfer-Encoding"))
    codings = [each for each in re.findall(r"[^\s,]+", stated.lower()) if each not in ("identity", "none")]
    raw = record.raw_stream
    if "chunked" in codings:
        check_memory(raw.limit, container.opening.limits)  # warcio holds a chunk whole
        codings.remove("chunked")
        raw = ChunkedDataReader(raw)
    chunks = chunks_of(raw)
    for coding in reversed(codings):
        chunks = _decoded(coding, ChunkReader(chunks))
    if (media_type := _header(record, "Content-Type")).lower().startswith("multipart/"):  # as a form uploads
        chunks = chain([f"Content-Type: {media_type}\r\n\r\n".encode()], chunks)
    return chunks


def _decoded(coding: str, packed: ChunkReader) -> Iterator[bytes]:
    head = packed.peek(16)
    if _PLAIN.match(head):  # some tools store what the browser had decoded, under the server's headers
        yield from chunks_of(packed)
    elif coding == "deflate":  # servers send it with zlib's header, as the standard says, or without
        wrapped = head[0] & 0x0F == zlib.DEFLATED and int.from_bytes(head[:2], "big") % 31 == 0
        yield from inflated(chunks_of(packed), zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
    elif coding in _CODINGS:
        yield from decompressed(_CODINGS[coding], packed.file)
    else:
        raise Unopened(f"the member is packed as {coding[:40]!r}, which is not read: save it from a replay")
    if packed.damage:
        raise ValueError(packed.damage)


WARC = Format(
    "WARC file", lambda head, _: re.match(rb"WARC/\d\.\d+\r?\n", head), _warc_members, Access.STREAM
)


def _safari_members(container: Container) -> Iterator[Member]:
    pages, seen = [plistlib.load(container.file)], set()
    while pages:
        page = pages.pop()
        if not isinstance(page, dict) or id(page) in seen:  # a property list can refer to itself
            continue
        seen.add(id(page))
        for resource in (page.get("WebMainResource", {}), *page.get("WebSubresources", ())):
            if data := resource.get("WebResourceData"):
                yield held(url_name(resource.get("WebResourceURL", "")), data, internal=True)
        pages += page.get("WebSubframeArchives", ())


def _is_safari(head: bytes, name: str) -> bool:
    named = name.lower().endswith(".webarchive")
    return head.startswith(b"bplist00") and (
        named or b"WebMainResource" in head or b"WebSubresources" in head
    )


SAFARI = Format("Safari web archive", _is_safari, _safari_members, Access.MEMORY)
