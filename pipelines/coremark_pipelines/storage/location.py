"""A file or folder on any fsspec file system, with writes that appear whole or not at all."""

from __future__ import annotations

import errno
import io
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, TypeVar, cast

import fsspec

from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.storage import failures, s3
from coremark_pipelines.storage.failures import BadName, Denied
from coremark_pipelines.storage.remote_file import RemoteFile
from coremark_pipelines.storage.threads import concurrently

__all__ = ["SCRATCH", "WHOLE_READ_BYTES", "BadName", "Denied", "Location", "printable"]

SCRATCH = ".coremark-tmp"  # the folder, under a job's root, where local files are written before renaming
WHOLE_READ_BYTES = 64 << 20  # up to here, one request beats the many small reads of a decoder

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Location:
    """A path or URL. It is small, can be sent to workers, and never treats a name as a glob.

    Reading what is not there raises FileNotFoundError. Any other failure is a StorageError.
    """

    path: str  # absolute, in the file system's own terms
    url: str = ""  # the URL that selects the file system; empty for a local path
    root: str = ""  # the folder that this location was reached from with `/`

    @classmethod
    def parse(cls, text: str | os.PathLike[str] | Location) -> Location:
        """Return the location that a user means by a path or an fsspec URL."""
        if isinstance(text, Location):
            return text
        text = os.fspath(text).removeprefix("file://")
        if not text:
            raise CoreMarkError("A location is empty: give a path or a URL.")
        if "://" not in text:
            return cls(_resolved(os.path.expanduser(text)))
        try:
            return cls(_file_system(text)[1].rstrip("/"), text)
        except (ImportError, ValueError) as error:
            raise CoreMarkError(f"Cannot use {text}: {error}") from None

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.path.rstrip('/')}/{name}", self.url, self.root or self.path)

    def __str__(self) -> str:
        return printable(self.fs.unstrip_protocol(self.path) if self.url else self.path)

    @property
    def fs(self) -> Any:
        """The fsspec file system, without its listing cache."""
        return _file_system(self.url)[0] if self.url else fsspec.filesystem("file")

    @property
    def on_s3(self) -> bool:
        return bool(self.url) and "s3" in self.fs.protocol

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        return replace(self, path=self.path.rpartition("/")[0] or "/")

    def holds(self, other: Location) -> bool:
        """Tell whether `other` is this location, or lies inside it."""
        return f"{str(other).rstrip('/')}/".startswith(f"{str(self).rstrip('/')}/")

    def exists(self) -> bool:
        return self.info() is not None

    def is_file(self) -> bool:
        """Tell whether a file is here. On S3 this takes one request, where `exists` may take two."""
        if not self.on_s3:
            return (self.info() or {}).get("type") == "file"
        try:
            return bool(self.attempt("read", partial(s3.head, self.fs, self.path)))
        except FileNotFoundError:
            return False

    def info(self) -> dict[str, Any] | None:
        """Return fsspec's details of a file or folder, or None if nothing is there."""
        try:
            return cast(dict[str, Any], self.attempt("read", lambda: self.fs.info(self.path)))
        except (FileNotFoundError, BadName):
            return None

    def names(self) -> list[str]:
        """Return the sorted names in a folder, and none if it is missing."""
        if self.on_s3:
            return sorted(name.rstrip("/") for name, _ in self.list_s3(deep=False))
        try:
            paths = self.attempt("list", lambda: self.fs.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        return sorted(name for path in paths if (name := path.rstrip("/")[len(self.path) :].strip("/")))

    def sizes(self) -> dict[str, int]:
        """Return the size in bytes of each file in a folder, in name order, and none if it is missing."""
        if self.on_s3:
            return {name: item["Size"] for name, item in self.list_s3(deep=False) if "Size" in item}
        try:
            return dict(sorted(self.attempt("list", self._remote_sizes if self.url else self._local_sizes)))
        except FileNotFoundError:
            return {}

    def size(self) -> int:
        """Return a file's size in bytes."""
        return int(self.attempt("read", lambda: self.fs.size(self.path)))

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """Return a file's bytes, or a range of them."""
        return bytes(self.attempt("read", lambda: self.fs.cat_file(self.path, start=start, end=end)))

    def open(self, size: int | None = None) -> BinaryIO:
        """Open a file for reading and seeking. One that is known to be small is fetched whole."""
        if size == 0 and self.url:
            return io.BytesIO()
        if size is not None and size <= WHOLE_READ_BYTES:
            return io.BytesIO(self.read())
        if not self.url:
            return self.attempt("read", lambda: open(self.path, "rb"))
        file = self.attempt("read", lambda: self.fs.open(self.path, "rb", cache_type="none"))

        def fetch(start: int, end: int) -> bytes:
            file.seek(start)
            return bytes(file.read(end - start))

        remote = RemoteFile(
            lambda *span: self.attempt("read", partial(fetch, *span)), file.seek(0, io.SEEK_END)
        )
        return io.BufferedReader(remote)

    def write(self, data: bytes, *, durable: bool = False) -> None:
        """Publish a whole file in one step. A durable one has reached the disk when this returns."""
        try:
            if self.url:
                self.attempt("write", lambda: self._put(data))
            else:
                self.attempt("write", lambda: self._replace(data, durable))
        except FileNotFoundError as error:
            raise StorageError(f"Cannot write {self}: {error}") from None

    def make_folder(self) -> None:
        """Create a local folder, if it is missing. Object stores have none."""
        if not self.url:
            self.attempt("write", lambda: os.makedirs(self.path, exist_ok=True))

    def remove(self) -> None:
        """Delete a file, if it is there."""
        with suppress(FileNotFoundError, BadName):
            self.attempt("delete", lambda: self.fs.rm_file(self.path))

    def remove_files(self, names: Sequence[str]) -> None:
        """Delete these files of a folder, if they are there."""
        for start in range(0, len(names), s3.PAGE_KEYS):
            files = [self / name for name in names[start : start + s3.PAGE_KEYS]]
            if not self.url:
                for file in files:
                    file.remove()
            elif not (self.on_s3 and len(files) > 1 and s3.delete(self.fs, [file.path for file in files])):
                concurrently(Location.remove, files)

    def remove_tree(self) -> None:
        """Delete a folder and all that is in it, if it is there."""
        if not self.url:
            shutil.rmtree(self.path, ignore_errors=True)
            return
        if self.on_s3:
            self.remove_files([name for name, _ in self.list_s3()])
            return
        with suppress(FileNotFoundError):
            paths = self.attempt("list", lambda: self.fs.find(self.path))
            self.remove_files([path[len(self.path) + 1 :] for path in paths])

    def sweep(self) -> None:
        """Delete the half-written files that killed jobs left under this root."""
        if not self.url:
            (self / SCRATCH).remove_tree()

    def list_s3(self, after: str = "", *, deep: bool = True) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the name and details of all that is under a folder on S3. See `s3.keys`."""
        with suppress(FileNotFoundError):  # the bucket is missing, which the first write reports
            yield from s3.keys(self.fs, self.path, partial(self.attempt, "list"), after, deep=deep)

    def attempt(self, verb: str, call: Callable[[], _Value]) -> _Value:
        """Run a file system call, try a remote one again while it may pass, and explain a failure."""
        return failures.attempt(call, self.url, lambda: f"{verb} {self}")

    def _local_sizes(self) -> list[tuple[str, int]]:
        while True:
            with os.scandir(self.path) as entries, suppress(FileNotFoundError):  # one was just replaced
                return [(each.name, each.stat().st_size) for each in entries if each.is_file()]

    def _remote_sizes(self) -> list[tuple[str, int]]:
        infos = self.fs.ls(self.path, detail=True)
        return [(each["name"].rpartition("/")[2], each["size"]) for each in infos if each["type"] == "file"]

    def _put(self, data: bytes) -> None:
        if not self.on_s3:  # S3 has no folders, and this would make a mistyped bucket
            self.fs.makedirs(self.parent.path, exist_ok=True)
        self.fs.pipe_file(self.path, data)

    def _replace(self, data: bytes, durable: bool) -> None:
        folder = self.parent.path
        try:
            self._write_through(f"{self.root}/{SCRATCH}" if self.root else folder, data, durable)
        except OSError as error:
            if error.errno not in {errno.EXDEV, errno.ENOENT}:
                raise
            self._write_through(folder, data, durable)  # another disk, or another job swept the scratch
        if durable and os.name == "posix":
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def _write_through(self, scratch: str, data: bytes, durable: bool) -> None:
        for folder in (scratch, self.parent.path):
            if not os.path.isdir(folder):
                os.makedirs(folder, exist_ok=True)
        temporary = f"{scratch}/.{secrets.token_hex(8)}.tmp"
        try:
            with open(temporary, "wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(temporary, self.path)
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise


def printable(name: str) -> str:
    """Return a file name as valid Unicode, for tables and messages: stray bytes become `\\xNN`."""
    if name.isascii():
        return name
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def _resolved(path: str) -> str:
    """Follow links, so that two ways to one folder are one location. A linked file keeps its own name."""
    if os.path.isfile(path):
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.realpath(path)


def _file_system(url: str) -> tuple[Any, str]:
    options = {"use_listings_cache": False} if url.startswith(("s3://", "s3a://", "gs://", "az://")) else {}
    if url.startswith(("s3://", "s3a://")):
        options |= s3.options()
    return cast(tuple[Any, str], fsspec.core.url_to_fs(url, **options))
