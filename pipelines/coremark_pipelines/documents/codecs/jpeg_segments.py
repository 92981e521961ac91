"""The marker segments of a JPEG stream (ITU-T T.81, annex B), read without decoding any pixels."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import BinaryIO, NamedTuple

START, END = b"\xff\xd8", b"\xff\xd9"  # SOI and EOI
DHT, DAC, SOS, DQT, DNL, DRI = 0xC4, 0xCC, 0xDA, 0xDB, 0xDC, 0xDD
JFIF, ADOBE, COMMENT = 0xE0, 0xEE, 0xFE
FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {DHT, 0xC8, DAC}
_SEQUENTIAL, _PROGRESSIVE = (0xC0, 0xC1, 0xC9), (0xC2, 0xCA)
_BETWEEN_SCANS = frozenset({DHT, DAC, SOS, DQT, DNL, DRI, COMMENT, *range(JFIF, 0xF0)})
_WITHOUT_BODY = bytes([0, 1, *range(0xD0, 0xDA), 0xFF])  # stuffing, TEM, RSTn, SOI, EOI and padding
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")  # one that ends a scan's data
RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_COEFFICIENTS = 64


def segment(marker: int, body: bytes) -> bytes:
    """Return a marker segment."""
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2, "big") + body


NO_TRANSFORM = segment(ADOBE, b"Adobe\0\x64\0\0\0\0\0")  # says that three components are R, G and B


def read_segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield each marker before the first scan, with its body. The file is left after the scan's marker."""
    file.seek(len(START))
    before = b""
    while byte := file.read(1):
        if before == b"\xff" and byte not in _WITHOUT_BODY:
            if byte[0] == SOS:
                return
            size = max(int.from_bytes(file.read(2), "big") - 2, 0)
            if len(body := file.read(size)) < size:
                break
            yield byte[0], body
        before = byte
    raise EOFError


def header_segments(stream: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each marker before the first scan, with its body."""
    return read_segments(io.BytesIO(stream))


class FrameHeader(NamedTuple):
    """A frame header: the size of the picture, and how it is coded."""

    marker: int
    bits: int
    height: int  # 0, or too much, if the scanner wrote the header before it knew the length of the sheet
    width: int
    components: bytes  # their ids
    sampling: tuple[tuple[int, int], ...]  # of each, across and down

    @classmethod
    def of(cls, marker: int, body: bytes) -> FrameHeader:
        """Read the body of a frame's segment."""
        bits, height, width = struct.unpack_from(">BHH", body)
        sampling = tuple(divmod(both, 16) for both in body[7::3])
        if not 0 < len(sampling) <= 4 or not all(0 < factor <= 4 for pair in sampling for factor in pair):
            raise ValueError("a bad JPEG frame header")
        return cls(marker, bits, height, width, body[6::3], sampling)

    @property
    def is_ordinary(self) -> bool:
        """Whether it has 8 bits a sample, and is neither lossless nor hierarchical."""
        return self.bits == 8 and self.marker in _SEQUENTIAL + _PROGRESSIVE

    @property
    def is_progressive(self) -> bool:
        """Whether its scans go from coarse to fine."""
        return self.marker in _PROGRESSIVE

    @property
    def is_arithmetic(self) -> bool:
        """Whether it has arithmetic coding in place of Huffman's."""
        return bool(self.marker & 8)

    def count_units(self, components: bytes) -> int:
        """Return how many minimum coded units a scan of these components has."""
        across, down = 8 * max(x for x, _ in self.sampling), 8 * max(y for _, y in self.sampling)
        own = self.sampling[self.components.find(components)] if len(components) == 1 else (1, 1)
        return ceil(self.width * own[0] / across) * ceil(self.height * own[1] / down)


def read_frame(stream: bytes) -> FrameHeader:
    """Return a stream's frame header."""
    for marker, body in header_segments(stream):
        if marker in FRAME_MARKERS:
            return FrameHeader.of(marker, body)
    raise ValueError("no JPEG frame header")


class Scan(NamedTuple):
    """One pass over the picture, and where its coded data lies in the stream."""

    components: bytes  # their ids
    huffman: tuple[tuple[bytes | None, bytes | None], ...]  # each one's DC and AC table, if it is defined
    # In a progressive stream: the first and last coefficient, and the lowest bit before and in this scan.
    band: tuple[int, int, int, int]
    restart_interval: int  # in minimum coded units; 0 if there are no restarts
    start: int
    end: int

    @property
    def finished(self) -> range:
        """The coefficients whose last bit it holds, in a progressive stream."""
        first, last, _, lowest_bit = self.band
        return range(0) if lowest_bit else range(first, last + 1)


def _huffman_tables(body: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tables of a segment, each with the byte that gives its class and its number."""
    while body:
        end = 17 + sum(body[1:17])
        yield body[0], body[1:end]
        body = body[end:]


@dataclass(frozen=True)
class Structure:
    """Where the parts of a whole stream lie."""

    frame: FrameHeader
    height_at: int  # the offset of the frame's height
    scans: list[Scan]
    dnl: slice | None  # the segment that gives the height after the data
    closed: bool  # whether there is an end marker
    redefines_quantisation: bool  # between its scans

    @classmethod
    def of(cls, stream: bytes) -> Structure:
        """Follow a stream from its start to its end marker, or as far as it goes."""
        file, frame, height_at, interval = io.BytesIO(stream), None, 0, 0
        huffman: dict[int, bytes] = {}
        for marker, body in read_segments(file):
            if marker == DHT:
                huffman.update(_huffman_tables(body))
            elif marker in FRAME_MARKERS:
                if frame is not None:  # decoders differ on which of them counts
                    raise ValueError("two JPEG frame headers")
                frame, height_at = FrameHeader.of(marker, body), file.tell() - len(body) + 1
            elif marker == DRI:
                interval = int.from_bytes(body[:2], "big")
        if frame is None:
            raise ValueError("no JPEG frame header")
        scans, dnl, at, redefines = [], None, file.tell() - 2, False
        while at + 4 <= len(stream) and (marker := stream[at + 1]) in _BETWEEN_SCANS:
            after = at + 2 + int.from_bytes(stream[at + 2 : at + 4], "big")
            if after > len(stream):
                break
            body, following = stream[at + 4 : after], _MARKER.search(stream, after)
            end = following.start() if following else len(stream)
            if marker == SOS:
                if len(body) < 6:
                    raise ValueError("a bad JPEG scan header")
                tables = tuple((huffman.get(each >> 4), huffman.get(16 + each % 16)) for each in body[2:-3:2])
                band = (body[-3], body[-2], *divmod(body[-1], 16))
                scans.append(Scan(body[1:-3:2], tables, band, interval, after, end))
            elif marker == DHT:
                huffman.update(_huffman_tables(body))
            elif marker == DQT:
                redefines = True
            elif marker == DRI:
                interval = int.from_bytes(body[:2], "big")
            elif marker == DNL and len(body) == 2:
                dnl = slice(at, after)
            at = end
        if not scans:
            raise EOFError
        return cls(frame, height_at, scans, dnl, stream.startswith(END, at), redefines)

    @property
    def lacks_detail(self) -> bool:
        """Whether a progressive stream stops before every coefficient has its last bit."""
        if not self.frame.is_progressive:
            return False
        whole = {(name, k) for scan in self.scans for name in scan.components for k in scan.finished}
        return len(whole) < _COEFFICIENTS * len(set(self.frame.components))

    def check_scans(self, stream: bytes) -> None:
        """Raise EOFError if whole scans or restart intervals are missing, which libjpeg would show as grey.

        A progressive stream may leave out fine detail by design, but then it has its end marker.
        """
        frame = self.frame
        if sum(len(scan.components) for scan in self.scans) < len(frame.sampling):
            raise EOFError
        if self.lacks_detail and not self.closed:
            raise EOFError
        for scan in self.scans:
            if scan.restart_interval:
                intervals = 1 + sum(1 for _ in RESTART.finditer(stream, scan.start, scan.end))
                if intervals * scan.restart_interval < frame.count_units(scan.components):
                    raise EOFError
