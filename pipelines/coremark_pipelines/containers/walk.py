"""Go through a file and the containers in it, and yield every document and all that was left unread."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO, cast

from coremark_pipelines.containers.formats import FILM, appendix_of, identify
from coremark_pipelines.containers.members import (
    HEAD_BYTES,
    MEMBER_BYTES,
    REPEAT_BYTES,
    Access,
    Budget,
    Container,
    Format,
    Member,
    Names,
    Unopened,
    check_memory,
    too_deep,
    too_large,
)
from coremark_pipelines.containers.streams import ChunkReader, chunks_of, damage_of
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.documents.model import Damaged
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.file_objects import temporary_file

SPOOL_BYTES = 32 << 20  # a larger member is unpacked to a temporary file, which has no name
_SMALL_BYTES = 32 << 20  # a file's own members up to this size are read even when its budget is spent
_READ_IN_PARTS = ("PDF", "TIFF")  # other pictures are read into memory whole


@dataclass(frozen=True)
class Position:
    """Where something lies within a file."""

    member: str | None = None  # None for the file itself
    depth: int = 0  # the containers around it
    damage: str | None = None  # of those containers

    def down(self, name: str | None, damage: str | None = None) -> Position:
        """Return the position of one of its members. Without a name, the path stays as it is."""
        path = "/".join(part for part in (self.member, name) if part) or None
        return Position(path, self.depth + 1, damage or self.damage)


@dataclass(frozen=True)
class Leaf:
    """A picture, a PDF or a film. Its file is valid until the walk goes on."""

    position: Position
    name: str
    kind: str  # as `documents.sniff` names it, or FILM
    file: BinaryIO
    sha256: str | None  # None for a file that was not unpacked


@dataclass(frozen=True)
class Refusal:
    """Something that holds nothing to scan, or that could not be read."""

    position: Position
    cause: NotADocument | DocumentError


Found = Leaf | Refusal


class Walker:
    """A walk through one file, within its budget."""

    def __init__(
        self,
        opening: OpenOptions,
        budget: Budget,
        toward: str | None = None,
        identify: Callable[[bytes, str], Format | str] = identify,
    ) -> None:
        """With `toward`, only the members are opened that may lead to the one with this path."""
        self._opening, self._budget, self._toward, self._kind_of = opening, budget, toward, identify
        self._opened: set[str] = set()  # the hashes of the containers so far

    def file(self, file: BinaryIO, name: str) -> Iterator[Found]:
        """Yield all that a file holds, or the file itself."""
        here = Position()
        try:
            kind = self._identify(file, name)
            if isinstance(kind, str):
                yield Leaf(here, name, kind, file, None)
                return
            if kind.access is Access.MEMORY:
                check_memory(self._budget.file_size, self._opening.limits)
            yield from self._container(kind, file, name, here)
        except (NotADocument, DocumentError) as cause:
            yield Refusal(here, cause)

    def listing(self, file: BinaryIO, name: str) -> Iterator[Member | Refusal]:
        """Yield a file's members if they can be unpacked apart from each other, and otherwise nothing."""
        try:
            kind = self._identify(file, name)
        except (NotADocument, DocumentError):
            return
        if isinstance(kind, Format) and kind.shared:
            yield from self._listed(kind, Container(file, name, self._opening), Position())

    def members(self, file: BinaryIO, name: str, members: Iterable[Member | Refusal]) -> Iterator[Found]:
        """Yield all that a part of a file's `listing` holds."""
        return self._members(Container(file, name, self._opening), members, Position())

    def appendix(self, leaf: Leaf) -> Iterator[Found]:
        """Yield what a document holds beside its pages, such as the attachments of a PDF."""
        if kind := appendix_of(leaf.kind, leaf.file):
            container = Container(leaf.file, leaf.name, self._opening)
            yield from self._members(container, self._listed(kind, container, leaf.position), leaf.position)

    def documents(self, walked: Iterable[Found]) -> Iterator[Leaf]:
        """Yield the documents of a walk, each followed by those in its appendix."""
        for found in walked:
            if isinstance(found, Leaf):
                yield found
                yield from self.documents(self.appendix(found))

    def has_appendix(self, leaf: Leaf) -> bool:
        """Tell whether `appendix` would find any member."""
        kind, container = appendix_of(leaf.kind, leaf.file), Container(leaf.file, leaf.name, self._opening)
        return kind is not None and any(self._listed(kind, container, leaf.position))

    def _identify(self, file: BinaryIO, name: str) -> Format | str:
        file.seek(0)
        head = file.read(HEAD_BYTES)
        try:
            return self._kind_of(head, name)
        except NotADocument:
            if kind := appendix_of(None, file):  # such as a self-extracting archive
                return kind
            raise

    def _container(self, kind: Format, file: BinaryIO, name: str, here: Position) -> Iterator[Found]:
        container, empty = Container(file, name, self._opening), True
        for found in self._members(container, self._listed(kind, container, here), here, kind.wrapper):
            empty = False
            yield found
        if empty:
            raise nothing_in(kind.label)

    def _listed(self, kind: Format, container: Container, here: Position) -> Iterator[Member | Refusal]:
        names = Names()
        try:
            if here.depth >= self._opening.limits.max_depth:
                raise too_deep(self._opening.limits)
            container.file.seek(0)
            for member in kind.members(container):
                heartbeat()
                yield replace(member, name=names.unique(member.name))
        except DocumentError as cause:
            yield Refusal(here, cause)
        except Exception as error:
            yield Refusal(here, _damaged(kind.label, damage_of(error)))

    def _members(
        self, container: Container, members: Iterable[Member | Refusal], here: Position, wrapped: bool = False
    ) -> Iterator[Found]:
        for member in members:
            if isinstance(member, Refusal):
                yield member
                continue
            if self._budget.spent and here.member is not None:
                yield Refusal(here, self._budget.too_much())
                return
            self._budget.unpacked += MEMBER_BYTES
            position = here.down(member.name, member.damage)
            if self._toward and not wrapped and not f"{self._toward}/".startswith(f"{position.member}/"):
                continue
            try:
                yield from self._member(container, member, here, wrapped)
            except NotADocument as cause:
                if not member.internal:
                    yield Refusal(here if wrapped else position, cause)
            except DocumentError as cause:
                yield Refusal(here if wrapped else position, cause)

    def _member(self, container: Container, member: Member, here: Position, wrapped: bool) -> Iterator[Found]:
        stream = ChunkReader(self._charged(container, member, here, wrapped))
        name = member.name.replace("\\", "/").rpartition("/")[2]
        try:
            kind = self._kind_of(stream.peek(HEAD_BYTES), name)
        except (NotADocument, DocumentError) as cause:
            if isinstance(cause, Unopened):
                raise
            if (member.size or 0) > (most := self._opening.limits.max_file_bytes):
                raise too_large(most, "--max-file-bytes") from None
            if member.encrypted:
                stream.seek(most)
            if stream.damage:  # what it is cannot be told from the little that is left
                raise _damaged("member", stream.damage) from None
            raise
        position = here.down(None if wrapped and isinstance(kind, Format) else member.name, member.damage)
        if isinstance(kind, Format) and kind.access is Access.STREAM:
            yield from self._streamed(kind, stream, name, position)
            return
        with self._unpacked(stream, member.size, kind) as (file, sha256):
            position = replace(position, damage=stream.damage or position.damage)
            if isinstance(kind, str):
                yield Leaf(position, name, kind, file, sha256)
            else:
                if sha256 in self._opened and kind.access is Access.RANDOM and here.member is not None:
                    self._budget.unpacked += REPEAT_BYTES
                self._opened.add(sha256)
                yield from self._container(kind, file, name, position)

    def _streamed(self, kind: Format, stream: ChunkReader, name: str, here: Position) -> Iterator[Found]:
        """Damage to the stream is reported once, and even if the format saw nothing wrong."""
        reported = False
        try:
            for found in self._container(kind, stream.file, name, here):
                reported |= isinstance(found, Refusal) and found.position == here
                yield found
        except NotADocument:
            if not stream.damage:
                raise
        if stream.damage and not reported:
            yield Refusal(here, _damaged(kind.label, stream.damage))

    def _charged(
        self, container: Container, member: Member, here: Position, wrapped: bool
    ) -> Iterator[bytes]:
        """Yield a member's bytes while the budget lasts. One member's excess must not hide its siblings."""
        exempt = 0 if here.member is not None else self._budget.allowed if wrapped else _SMALL_BYTES
        count = 0
        for chunk in member.content(container):
            heartbeat()
            count += len(chunk)
            self._budget.unpacked += len(chunk)
            if self._budget.spent and count > exempt:
                raise self._budget.too_much()
            yield chunk

    @contextmanager
    def _unpacked(
        self, stream: ChunkReader, stated: int | None, kind: Format | str
    ) -> Iterator[tuple[BinaryIO, str]]:
        """Give a member as a file that can seek, with its hash. Its stated size may be a lie."""
        most, option = self._size_limit(kind)
        if (stated or 0) > most:
            raise too_large(most, option)
        file, digest = cast(BinaryIO, io.BytesIO()), hashlib.sha256()
        try:
            for chunk in chunks_of(stream):
                if stream.tell() > most:
                    raise too_large(most, option)
                if stream.tell() > SPOOL_BYTES and isinstance(file, io.BytesIO):
                    start, file = file.getvalue(), temporary_file()
                    file.write(start)
                digest.update(chunk)
                file.write(chunk)
            file.seek(0)
            yield file, digest.hexdigest()
        finally:
            file.close()

    def _size_limit(self, kind: Format | str) -> tuple[int, str]:
        limits = self._opening.limits
        if kind in _READ_IN_PARTS:
            return limits.max_file_bytes, "--max-file-bytes"
        if kind == FILM or (isinstance(kind, Format) and kind.access is Access.RANDOM):
            return self._budget.allowed, "--max-expansion"
        return limits.max_member_bytes, "--max-member-bytes"


def nothing_in(label: str) -> NotADocument:
    """Return the reason for skipping a container that was read to its end."""
    return NotADocument(f"the {label} was opened, and holds no picture, film or PDF")


class _DamagedContainer(Unopened, Damaged):
    """A container or a member that is corrupt or cut short."""


def _damaged(label: str, damage: str) -> Unopened:
    return _DamagedContainer(
        f"the {label} is damaged ({damage}), so only the part before the damage was looked into: "
        "get a whole copy of it"
    )
