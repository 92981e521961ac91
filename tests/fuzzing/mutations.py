"""Ways to damage a file. Blind changes mostly hit pixels, so most of these aim at sizes and structure."""

from __future__ import annotations

import re
import struct
import zlib
from random import Random

_EDGES = (
    0,
    1,
    2,
    3,
    7,
    8,
    15,
    16,
    17,
    127,
    128,
    255,
    256,
    4095,
    32767,
    32768,
    65535,
    2**31 - 1,
    2**31,
    -1,
    -16,
)
_HEADER_BYTES = 700  # at either end of a file
_TIFF_TAGS = (
    254,
    256,
    257,
    258,
    259,
    262,
    266,
    273,
    274,
    277,
    278,
    279,
    284,
    292,
    317,
    320,
    322,
    323,
    324,
    325,
)
_TIFF_TAGS += (338, 339, 347, 400, 513, 514, 515, 519, 530, 700, 34377, 34665)
_TIFF_VALUES = (4, 5, 6, 7, 8, 12, 32773, 34925, 50000)  # depths, colour spaces and compressions
_WORDS = (
    *(
        b"0",
        b"-1",
        b"1e9",
        b"99999999999999999999",
        b".",
        b"0.0000001",
        b"9" * 400,
        b"true",
        b"null",
        b"/None",
    ),
    *(
        b"(",
        b")",
        b"[",
        b"]",
        b"<<",
        b">>",
        b"<",
        b">",
        b"[[[[" * 200,
        b"q " * 500,
        b"Q",
        b"BT",
        b"ET",
        b"EI",
        b"EMC",
    ),
    *(
        b'"',
        b",",
        b";",
        b"\t",
        b"\n",
        b"\r",
        b"@",
        b":",
        b"=",
        b"\\",
        b"\0",
        b"\xff\xfe",
        b"=?utf-8?b?",
        b"\xed\xa0\x80",
    ),
)


def mutate_bytes(content: bytes, random: Random) -> bytes:
    """Return the file with one to three changes that know nothing of its format."""
    data = bytearray(content)
    for _ in range(random.randint(1, 3)):
        at, size, kind = _place(len(data), random), random.choice((1, 2, 4, 16, 300)), random.randrange(8)
        if kind < 3:
            size, order = random.choice((1, 2, 4)), random.choice(("big", "little"))
            near = int.from_bytes(data[at : at + size], order) + random.randint(-9, 9)
            data[at : at + size] = (random.choice((near, random.choice(_EDGES))) % 256**size).to_bytes(
                size, order
            )
        elif kind == 3:
            data[at : at + size] = random.randbytes(size)
        elif kind == 4:
            del data[at : at + size]
        elif kind == 5:
            data[at:at] = data[_place(len(data), random) :][:size]
        elif kind == 6:
            data[at : at + 1] = bytes(byte ^ 1 << random.randrange(8) for byte in data[at : at + 1])
        else:
            data[at:] = random.choice((b"", bytes(len(data) - at), data[-2:]))
    return bytes(data)


def mutate_tiff(content: bytes, random: Random) -> bytes:
    """Change the tag, the type, the count or the value of entries in the first directory."""
    if not content.startswith(b"II*") or random.random() < 0.4:
        return mutate_bytes(content, random)
    data = bytearray(content)
    (start,) = struct.unpack_from("<I", data, 4)
    for _ in range(random.randint(1, 3)):
        at = start + 2 + 12 * random.randrange(data[start])
        tag, kind, count, value = struct.unpack_from("<HHII", data, at)
        numbers = (
            random.choice(_EDGES),
            random.choice(_TIFF_VALUES),
            value + random.randint(-9, 9),
            value * 2,
        )
        choices = (
            random.choice(_TIFF_TAGS),
            random.randrange(19),
            random.choice(_EDGES),
            random.choice(numbers),
        )
        fields, chosen = [tag, kind, count, value], random.choice((0, 1, 2, 3, 3, 3))
        fields[chosen] = choices[chosen] % 2**32
        struct.pack_into("<HHII", data, at, *fields)
    return bytes(data)


def mutate_png(content: bytes, random: Random) -> bytes:
    """Put the checksums right afterwards, or no damage would get past them."""
    data, at = bytearray(mutate_bytes(content, random)), 8
    while (end := at + 8 + int.from_bytes(data[at : at + 4], "big")) + 4 <= len(data):
        struct.pack_into(">I", data, end, zlib.crc32(data[at + 4 : end]))
        at = end + 4
    return bytes(data)


def mutate_text(content: bytes, random: Random) -> bytes:
    """Drop, repeat, move and replace words and punctuation."""
    if random.random() < 0.2:
        return mutate_bytes(content, random)
    words = re.findall(rb"[\w/.-]+|.", content, re.DOTALL)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(words))
        words[at] = random.choice((b"", words[at] * 2, random.choice(words), random.choice(_WORDS)))
    return b"".join(words)


def _place(size: int, random: Random) -> int:
    near = min(int(_HEADER_BYTES * random.random() ** 2), max(size - 1, 0))
    return random.choice((near, near, max(size - 1 - near, 0), random.randrange(size or 1)))
