"""Walk a file or folder in name order, without holding the whole listing."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import SCRATCH, Location, printable
from coremark_pipelines.storage.s3 import S3Store
from coremark_pipelines.storage.stores import stamp
from coremark_pipelines.storage.threads import streaming

_SINGLE_LOOKUPS = 3  # up to this many remote names are looked up one by one, and more by listing

_RECEIPT = re.compile(r"(^|/)\.coremark-receipt-[0-9a-f]{16}\.json$")  # `embed` leaves it in OUTPUT


@dataclass(frozen=True, slots=True)
class Entry:
    """One listed file."""

    name: str  # relative to the tree's folder, with `/` between parts
    size: int  # bytes
    stamp: str  # changes when the file does: its size, and its modification time or ETag
    refusal: tuple[Literal["skipped", "error"], str] | None = None  # status and reason: do not open it

    @property
    def label(self) -> str:
        """The name as tables and messages give it."""
        return printable(self.name)


@dataclass(frozen=True)
class Tree:
    """What a user pointed at: a folder, or one file in it. `folder / entry.name` is an entry's file."""

    folder: Location
    only: str | None = None

    @classmethod
    def at(cls, location: Location) -> Tree:
        """Return the tree at a location, or explain that nothing is there."""
        info = location.info()
        if info is None:
            raise CoreMarkError(f"{location} does not exist.")
        return cls(location) if info["type"] == "directory" else cls(location.parent, location.name)

    @property
    def location(self) -> Location:
        return self.folder / self.only if self.only else self.folder

    def __iter__(self) -> Iterator[Entry]:
        if self.only:
            entry = look_up(self.folder, self.only)
            return iter([entry] if entry else [])
        if self.folder.url:
            entries = _walk_remote(self.folder)
        else:
            entries = _walk_local(self.folder.path, "", self.folder.attempt("list", self._scan_top))
        return (entry for entry in entries if not _RECEIPT.search(entry.name))

    def _scan_top(self) -> list[os.DirEntry[str]]:
        return list(os.scandir(self.folder.path))


def look_up(folder: Location, name: str) -> Entry | None:
    """Return the entry of one file, or None if it is not there."""
    if not folder.url:
        try:
            return _local_entry(name, os.stat(f"{folder.path}/{name}"))
        except OSError:
            return None
    info = (folder / name).info()
    return _remote_entry(name, info) if info and info["type"] == "file" else None


def sizes(folder: Location, names: Collection[str]) -> dict[str, int]:
    """Return the size of each named file that exists. Names that sort near each other cost least."""
    store = folder.store
    if not (isinstance(store, S3Store) and store.is_sorted(folder.path)) or len(names) <= _SINGLE_LOOKUPS:
        entries = (streaming if folder.on_s3 else map)(partial(look_up, folder), names)
        return {entry.name: entry.size for entry in entries if entry and not entry.refusal}
    found, wanted, last = {}, set(names), max(names)
    for entry in _list_s3(folder, after=min(names)[:-1]):
        if entry.name > last:
            break
        if entry.name in wanted:
            found[entry.name] = entry.size
    return found


def _walk_local(folder: str, prefix: str, children: list[os.DirEntry[str]]) -> Iterator[Entry]:
    # With a slash after each folder's name, this is the order of the full names, as S3 lists them.
    names = sorted(child.name + "/" * child.is_dir(follow_symlinks=False) for child in children)
    children.clear()
    for name in names:
        path = f"{folder}/{name}"
        try:
            if not name.endswith("/"):
                yield _local_entry(prefix + name, os.stat(path))
            elif name != f"{SCRATCH}/":
                yield from _walk_local(path.rstrip("/"), prefix + name, list(os.scandir(path)))
        except OSError as error:
            yield Entry(prefix + name.rstrip("/"), 0, "", ("error", f"cannot be read: {error.strerror}"))


def _local_entry(name: str, status: os.stat_result) -> Entry:
    if stat.S_ISREG(status.st_mode):
        return Entry(name, status.st_size, f"{status.st_size}:{status.st_mtime_ns}")
    if stat.S_ISDIR(status.st_mode):
        return Entry(name, 0, "link", ("skipped", "a link to a folder, which is not followed"))
    return Entry(name, 0, "special", ("skipped", "not a regular file"))


def _walk_remote(folder: Location, prefix: str = "") -> Iterator[Entry]:
    if folder.on_s3:
        yield from _list_s3(folder)
        return
    children = folder.attempt("list", lambda: folder.store.children(folder.path))
    for name in sorted(children, key=lambda name: name + "/" * (children[name]["type"] == "directory")):
        if children[name]["type"] != "directory":
            yield _remote_entry(prefix + name, children[name])
        elif name != SCRATCH:
            yield from _walk_remote(folder / name, f"{prefix}{name}/")


def _list_s3(folder: Location, after: str = "") -> Iterator[Entry]:
    for name, item in folder.list_s3(after):
        # Consoles make keys that end in a slash, to show empty folders.
        if not name.endswith("/") and SCRATCH not in name.split("/"):
            yield _remote_entry(name, item | {"type": "file", "size": item["Size"]})


def _remote_entry(name: str, info: dict[str, Any]) -> Entry:
    size = int(info.get("size") or 0)
    if info["type"] != "file":
        return Entry(name, 0, "special", ("skipped", "not a regular file"))
    # Its copy could land outside the recipient's folder. On Windows, a backslash divides names too.
    if {"", ".", ".."} & set(name.split("/")) or ".." in re.split(r"[/\\]", name):
        return Entry(name, size, stamp(info), ("error", "its name has an empty, '.' or '..' part: rename it"))
    return Entry(name, size, stamp(info))
