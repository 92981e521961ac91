"""The boxes that JPEG 2000, AVIF and HEIC files are made of."""

from __future__ import annotations

from collections.abc import Iterator


def boxes(content: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the name and the body of each outermost box. Raises EOFError if the content ends inside one."""
    rest = memoryview(content)
    while len(rest) >= 8:
        size, name, head = int.from_bytes(rest[:4], "big") or len(rest), bytes(rest[4:8]), 8
        if size == 1:
            size, head = int.from_bytes(rest[8:16], "big"), 16
        if size < head or not name.replace(b" ", b"").replace(b"\0", b"").isalnum():
            return  # padding, or a maker's trailer
        if size > len(rest):
            raise EOFError
        yield name, rest[head:size]
        rest = rest[size:]


def box(name: bytes, body: bytes | memoryview) -> bytes:
    """Return a box."""
    return b"".join([(len(body) + 8).to_bytes(4, "big"), name, body])
