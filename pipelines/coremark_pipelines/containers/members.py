"""The interface between a container format and the code that walks through it, and the walk's limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import BinaryIO

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.options import Limits, OpenOptions

HEAD_BYTES = 4096  # of a file, to tell its format
CHUNK_BYTES = 1 << 20
_LONGEST_NAME = 1_000  # characters

LEAST_COUNTED_BYTES = 50_000_000  # a smaller file may unpack to as much as one of this size
MEMBER_BYTES = 64_000  # what opening a member is charged, so that millions of empty ones are not free
REPEAT_BYTES = 4_000_000  # and opening the same nested archive again, which a ZIP bomb consists of


class Unopened(DocumentError):
    """A container or a member that cannot be looked into. The message gives the cause and the fix."""


@dataclass(frozen=True)
class Container:
    """An open file that holds others."""

    file: BinaryIO
    name: str  # the last part of its path
    opening: OpenOptions


Content = Callable[[Container], Iterable[bytes]]


@dataclass(frozen=True, slots=True)
class Member:
    """One file in a container.

    `content` yields its bytes in chunks. It is called at most once, and not after the next member has been
    asked for, unless the format is `shared`. If it fails midway, the bytes that it gave are still used.
    """

    name: str  # only ever text: nothing is written under it
    content: Content
    size: int | None = None  # unpacked bytes, if the container states them
    internal: bool = False  # a part of the container's own structure: no row, unless it holds a picture
    damage: str | None = None  # what is known to be wrong with its container
    encrypted: bool = False  # a wrong password may then show only at its end


class Access(Enum):
    """How a format reads its file. This decides how a container is handed over that lies in another."""

    STREAM = auto()  # from start to end, seeking only forward
    RANDOM = auto()  # anywhere, so it is unpacked to a temporary file first
    MEMORY = auto()  # all at once, so its size is limited


@dataclass(frozen=True)
class Format:
    """A kind of container.

    `members` may raise Unopened. Any other exception means that the rest of the file is damaged.
    """

    label: str  # as a message names it, such as "ZIP archive"
    matches: Callable[[bytes, str], object]  # is given a file's head and name
    members: Callable[[Container], Iterator[Member]]
    access: Access
    # In a file that can seek, its members can be pickled, and their content can be read from any handle of
    # that file. They are then shared among workers.
    shared: bool = False
    wrapper: bool = False  # it holds one file, whose name is left out of paths if that is a container too


@dataclass(frozen=True, slots=True)
class Range:
    """The content of a member that is stored as it is."""

    start: int
    size: int

    def __call__(self, container: Container) -> Iterator[bytes]:
        done = 0
        while done < self.size:
            container.file.seek(self.start + done)
            # The first chunk is small, because most members that are no pictures are read no further.
            chunk = container.file.read(min(self.size - done, CHUNK_BYTES if done else CHUNK_BYTES // 16))
            if not chunk:
                raise EOFError
            done += len(chunk)
            yield chunk


def held(name: str, data: bytes, *, internal: bool = False) -> Member:
    """Return a member whose bytes are in memory."""
    return Member(name, lambda _: [data], len(data), internal=internal)


@dataclass(frozen=True, slots=True)
class Refused:
    """The content of a member that cannot be unpacked."""

    reason: str

    def __call__(self, container: Container) -> Iterator[bytes]:
        raise Unopened(self.reason)


def encrypted(what: str, fix: str) -> str:
    """Return the reason for something that was not opened because it is encrypted."""
    return f"the {what} is encrypted, and was not looked into: {fix}"


def password_fix(opening: OpenOptions) -> str:
    """Return what to do about an archive that needs a password."""
    if opening.password:
        return "the password does not open it, so give the right one with --password"
    return "give its password with --password or COREMARK_PASSWORD"


class Names:
    """The names of one container's members, made valid Unicode and told apart where they repeat."""

    def __init__(self) -> None:
        self._seen: Counter[str] = Counter()

    def unique(self, name: str) -> str:
        """Return `name`, or "name (2)" and so on if an earlier member has it."""
        if not name.isascii():
            name = name.encode("utf-8", "backslashreplace").decode()
        first = name = name[:_LONGEST_NAME] or "unnamed"
        while name in self._seen:
            self._seen[first] += 1
            name = f"{first} ({self._seen[first]})"
        self._seen[name] = 1
        return name


@dataclass
class Budget:
    """What a file may unpack to, and how much of that it has used."""

    limits: Limits
    file_size: int
    unpacked: int = 0  # bytes

    @property
    def allowed(self) -> int:
        """The bytes that may be unpacked."""
        return self.limits.max_expansion * max(self.file_size, LEAST_COUNTED_BYTES)

    @property
    def spent(self) -> bool:
        """Whether more has been unpacked than is allowed."""
        return self.unpacked > self.allowed

    def too_much(self) -> Unopened:
        """Return the error for what is left once the budget is spent."""
        return Unopened(
            f"the file unpacks to more than the limit of {self.allowed:,} bytes in all, so this was not "
            "read to its end: unpack it yourself, or raise --max-expansion"
        )


def too_many(limits: Limits) -> Unopened:
    """Return the error for the members past the limit on their number."""
    return Unopened(
        f"the file has more than the limit of {limits.max_members:,} members, and the rest were not looked "
        "into: split it, or raise --max-members"
    )


def too_deep(limits: Limits) -> Unopened:
    """Return the error for a container that lies inside too many others."""
    return Unopened(
        f"containers are nested deeper here than the limit of {limits.max_depth}: "
        "unpack the outer ones, or raise --max-depth"
    )


def too_large(most: int, option: str) -> Unopened:
    """Return the error for a member of more than `most` bytes."""
    return Unopened(f"it is larger than the limit of {most:,} bytes, and was not read: raise {option}")


def check_memory(size: int, limits: Limits) -> None:
    """Refuse to hold more bytes in memory than the limit."""
    if size > limits.max_member_bytes:
        raise too_large(limits.max_member_bytes, "--max-member-bytes")
