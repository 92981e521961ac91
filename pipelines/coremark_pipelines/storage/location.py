"""A file or folder on any store, with writes that appear whole or not at all."""

from __future__ import annotations

import io
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, BinaryIO, TypeVar

from coremark_pipelines.errors import CoreMarkError, StorageError, without_secrets
from coremark_pipelines.storage import failures
from coremark_pipelines.storage.failures import BadName, Changed, Denied
from coremark_pipelines.storage.file_objects import BlockReader
from coremark_pipelines.storage.s3 import PAGE_KEYS, S3Store
from coremark_pipelines.storage.stores import SCRATCH, Content, HttpStore, Info, LocalStore, Store, parent_of
from coremark_pipelines.storage.threads import concurrently

__all__ = [
    "SCRATCH",
    "WHOLE_READ_BYTES",
    "BadName",
    "Changed",
    "Denied",
    "Location",
    "keep_apart",
    "printable",
    "real_name",
]

WHOLE_READ_BYTES = 64 << 20  # up to here, one request beats the many small reads of a decoder
READINGS = 3  # of a file that is being written to, before it is given up
PATHS = os.path  # the rules of this system's paths
_LOCAL = LocalStore()

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Location:
    """A path or URL. It is small, can be sent to workers, and never treats a name as a glob.

    Reading what is not there raises FileNotFoundError. Any other failure is a StorageError.
    """

    path: str  # absolute, in the store's own terms, and with `/` between its parts on Windows too
    url: str = field(default="", repr=False)  # it selects the store, and may hold a password; "" if local
    root: str = ""  # the folder that this location was reached from with `/`

    @classmethod
    def parse(cls, text: str | os.PathLike[str] | Location) -> Location:
        """Return the location that a user means by a path or an fsspec URL."""
        if isinstance(text, Location):
            return text
        text = re.sub(r"^(file|local)://(/(?=[A-Za-z]:))?", "", os.fspath(text))
        if not text:
            raise CoreMarkError("A location is empty: give a path or a URL.")
        if "://" not in text:
            return cls(PATHS.expanduser(text)).resolved()
        try:
            return cls(_store_at(text, os.getpid()).given_path(), text)
        except (ImportError, ValueError, OSError) as error:
            scheme, _, rest = text.partition("://")
            if "@" in rest and "@" not in rest.partition("/")[0]:  # then the error may quote the password
                raise CoreMarkError(
                    f"Cannot use the {scheme}:// URL. Write a / in a password as %2F."
                ) from None
            raise CoreMarkError(without_secrets(f"Cannot use {text} ({error}).")) from None

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.path.rstrip('/')}/{name}", self.url, self.root or self.path.rstrip("/"))

    def __str__(self) -> str:
        return printable(self.store.label(self.path))

    @property
    def store(self) -> Store:
        return _store_at(self.url, os.getpid()) if self.url else _LOCAL

    @property
    def on_s3(self) -> bool:
        return isinstance(self.store, S3Store)

    @property
    def has_secret(self) -> bool:
        """Whether the URL holds a password or a token."""
        return without_secrets(self.url) != self.url

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        return replace(self, path=parent_of(self.path))

    def resolved(self) -> Location:
        """Follow links, so that two ways to one folder are one location. A linked file keeps its own name."""
        if self.url:
            return self
        folder, name = PATHS.split(self.path) if PATHS.isfile(self.path) else (self.path, "")
        real = PATHS.join(PATHS.realpath(folder), name) if name else PATHS.realpath(folder)
        return Location(real.replace(PATHS.sep, "/"))

    def recall(self, label: str) -> Location:
        """Return the location that a table names. If it is on this one's server, use the same password."""
        server = str(self).removesuffix(printable(self.path))
        if self.has_secret and server and label.startswith(f"{server}/"):
            return Location(label.removeprefix(server), self.url)
        return Location.parse(label)

    def holds(self, other: Location) -> bool:
        """Tell whether `other` is this location, or lies inside it."""
        inner, outer = (_comparable(location) for location in (other, self))
        return inner.startswith(outer)

    def require_whole_writes(self, role: str) -> None:
        """Refuse a store on which a catalog or results, as `role` says, could be left half written."""
        if not self.store.writes_whole_files:
            raise CoreMarkError(
                f"The {role} cannot be kept on {self.store.scheme}://, which does not promise that a file is "
                "written whole or not at all. Use a disk or a mounted share, s3://, gs://, abfs:// or sftp://."
            )

    def exists(self) -> bool:
        return self.info() is not None

    def is_file(self) -> bool:
        """Tell whether a file is here. On S3 this takes one request, where `exists` may take two."""
        with suppress(FileNotFoundError, BadName):
            return self.attempt("read", lambda: self.store.is_file(self.path))
        return False

    def info(self) -> Info | None:
        """Return the type, the size and other details of a file or folder, or None if nothing is there."""
        with suppress(FileNotFoundError, BadName):
            return self.attempt("read", lambda: self.store.info(self.path))
        return None

    def version(self) -> object:
        """Return a value that differs after the file has been written to."""
        return self.attempt("read", lambda: self.store.version(self.path))

    def children(self) -> dict[str, Info]:
        """Return the details of what a folder holds, by name, and nothing if the folder is missing."""
        if self.on_s3:
            return {
                name.rstrip("/"): {"type": "file", "size": item["Size"]} if item else {"type": "directory"}
                for name, item in self.list_s3(deep=False)
            }
        with suppress(FileNotFoundError):
            return self.attempt("list", lambda: self.store.children(self.path))
        return {}

    def names(self) -> list[str]:
        """Return the sorted names in a folder, and none if it is missing."""
        if self.url:
            return sorted(self.children())
        with suppress(FileNotFoundError):
            return sorted(self.attempt("list", lambda: os.listdir(self.path)))
        return []

    def sizes(self) -> dict[str, int]:
        """Return the size in bytes of each file in a folder, in name order, and none if it is missing."""
        children = self.children()
        return {name: children[name]["size"] for name in sorted(children) if children[name]["type"] == "file"}

    def size(self) -> int:
        """Return a file's size in bytes."""
        return int(self.attempt("read", lambda: self.store.info(self.path))["size"])

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """Return a file's bytes, or a range of them."""
        return self.attempt("read", lambda: self.store.read(self.path, start, end))

    def read_steadily(self) -> bytes:
        """Return one version of a file that another program may be writing to, or raise Changed."""
        if not self.store.renames:  # an object is replaced whole
            return self.read()
        version = self.version()
        for _ in range(READINGS):
            content, before, version = self.read(), version, self.version()
            if version == before:
                return content
        raise Changed(f"{self} changed each time that it was read.")

    def open(self, size: int | None = None) -> BinaryIO:
        """Open a file for reading and seeking. One that is known to be small is fetched whole."""
        if size == 0 and self.url:
            return io.BytesIO()
        if size is not None and size <= WHOLE_READ_BYTES:
            return io.BytesIO(self.read())
        if self.url:
            return io.BufferedReader(BlockReader(self.read, self.size()))
        return self.attempt("read", lambda: open(self.path, "rb"))

    def write(self, data: Content, *, durable: bool = False) -> None:
        """Publish bytes or an open file in one step. A durable file is on the disk when this returns."""
        try:
            self.attempt("write", lambda: self.store.write(self.path, data, self.root, durable))
        except FileNotFoundError as error:
            raise StorageError(without_secrets(f"Cannot write {self}: {error}")) from None

    def make_folder(self) -> None:
        """Create a folder, if it is missing. Object stores have none."""
        if self.store.renames:
            self.attempt("write", lambda: self.store.make_folder(self.path))

    def remove(self) -> None:
        """Delete a file, if it is there."""
        with suppress(FileNotFoundError, BadName):
            self.attempt("delete", lambda: self.store.remove(self.path))

    def remove_files(self, names: Sequence[str]) -> None:
        """Delete these files of a folder, if they are there."""
        store = self.store
        for start in range(0, len(names), PAGE_KEYS):
            files = [self / name for name in names[start : start + PAGE_KEYS]]
            paths = [file.path for file in files]
            if not self.url:
                for file in files:
                    file.remove()
            elif not (isinstance(store, S3Store) and len(files) > 1 and store.remove_many(paths)):
                concurrently(Location.remove, files)

    def remove_tree(self) -> None:
        """Delete a folder and all that is in it, if it is there."""
        if not self.url:
            shutil.rmtree(self.path, ignore_errors=True)
        elif self.on_s3:
            self.remove_files([name for name, _ in self.list_s3()])
        else:
            is_folder = {name: info["type"] == "directory" for name, info in self.children().items()}
            self.remove_files([name for name in is_folder if not is_folder[name]])
            for name in filter(is_folder.get, is_folder):
                (self / name).remove_tree()
            with suppress(OSError):
                self.store.remove_folder(self.path)

    def sweep(self) -> None:
        """Delete the half-written files that killed jobs left under this root."""
        if self.store.renames:
            (self / SCRATCH).remove_tree()

    def list_s3(self, after: str = "", *, deep: bool = True) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the name and details of all that is under a folder on S3. See `S3Store.keys`."""
        store = self.store
        assert isinstance(store, S3Store)
        with suppress(FileNotFoundError):  # the bucket is missing, which the first write reports
            yield from store.keys(self.path, partial(self.attempt, "list"), after, deep)

    def attempt(self, verb: str, call: Callable[[], _Value]) -> _Value:
        """Run a call to the store, try a remote one again while it may pass, and explain a failure."""
        return failures.attempt(call, self.url, lambda: f"{verb} {self}")


def keep_apart(inner: Location, inner_name: str, outer: Location, outer_name: str) -> None:
    """Raise if `inner` is `outer`, or lies inside it. The names are those that the user knows them by."""
    if outer.holds(inner):
        raise CoreMarkError(
            f"The {inner_name} ({inner}) is inside the {outer_name} ({outer}). Give it a place outside."
        )


def printable(name: str) -> str:
    """Return a file name as valid Unicode, for tables and messages: stray bytes become `\\xNN`."""
    if name.isascii():
        return name
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def real_name(label: str) -> str:
    """Undo `printable`, which spells out the bytes of a name that is not Unicode."""
    return os.fsdecode(re.sub(rb"\\x([89a-f][0-9a-f])", lambda hit: bytes([int(hit[1], 16)]), label.encode()))


def _comparable(location: Location) -> str:
    """Return a folder's name without what makes no difference: who logs in, and on Windows the case."""
    label = f"{str(location).rstrip('/')}/"
    return re.sub("://[^/]*@", "://", label, count=1) if location.url else PATHS.normcase(label)


@lru_cache(maxsize=256)
def _store_at(url: str, process: int) -> Store:
    """Return the store that a URL names. A forked process must not share its parent's connections."""
    scheme = url.partition("://")[0]
    if scheme in {"sftp", "ssh", "ftp"}:
        from coremark_pipelines.storage.file_servers import FtpStore, SftpStore

        return FtpStore(url) if scheme == "ftp" else SftpStore(url)
    return {"s3": S3Store, "s3a": S3Store, "http": HttpStore, "https": HttpStore}.get(scheme, Store)(url)
