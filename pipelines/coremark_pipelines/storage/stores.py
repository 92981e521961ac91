"""What each kind of store needs in order to list afresh, to write whole files and to keep its secrets.

The methods take paths in the store's own terms, and raise what its library raises. `Location` retries them
and explains their failures.
"""

from __future__ import annotations

import base64
import errno
import io
import os
import secrets
import shutil
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import fsspec
from fsspec.registry import known_implementations

from coremark_pipelines.errors import without_secrets

SCRATCH = ".coremark-tmp"  # the folder, under a job's root, where files are written before they are renamed
_OBJECT_STORES = {
    "s3",
    "s3a",
    "gs",
    "gcs",
    "abfs",
    "abfss",
    "az",
    "oci",
    "oss",
    "cos",
    "cosn",
    "tos",
    "memory",
}
_VERSION_FIELDS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "modify", "created")

Info = dict[str, Any]  # as fsspec gives it: at least `type` and `size`
Content = bytes | IO[bytes]


class Store:
    """Any file system that fsspec knows. It is trusted to write a whole file in one request."""

    renames = False  # it writes a file under another name first

    def __init__(self, url: str) -> None:
        self.url, self.scheme = url, url.partition("://")[0]
        # A protocol that the user has registered is theirs to vouch for.
        known = self.scheme in known_implementations or "::" in self.scheme
        self.writes_whole_files = self.scheme in _OBJECT_STORES or not known

    @property
    def fs(self) -> Any:
        """The fsspec file system, with the cache of listings turned off for each protocol in a chain."""
        return self._resolve()[0]

    def given_path(self) -> str:
        """Return the path that the URL names."""
        return str(self._resolve()[1]).rstrip("/")

    def label(self, path: str) -> str:
        """Return the URL of a path, as tables and messages give it: with its host, and with no secret."""
        address = urlsplit(self.url)
        if "host" in self.fs._get_kwargs_from_urls(self.url) and path.startswith("/"):
            return f"{self.scheme}://{address.netloc.rpartition('@')[2]}{path}"
        return without_secrets(self.fs.unstrip_protocol(path))

    def info(self, path: str) -> Info:
        return dict(self.fs.info(path))

    def is_file(self, path: str) -> bool:
        return bool(self.info(path)["type"] == "file")

    def version(self, path: str) -> object:
        """Return a value that differs after the file has been written to."""
        return stamp(self.info(path))

    def children(self, path: str) -> dict[str, Info]:
        """Return what a folder holds, by name."""
        found = {
            info["name"].rstrip("/")[len(path) :].strip("/"): info for info in self.fs.ls(path, detail=True)
        }
        return {name: info for name, info in found.items() if name}

    def read(self, path: str, start: int | None, end: int | None) -> bytes:
        return bytes(self.fs.cat_file(path, start=start, end=end))

    def write(self, path: str, content: Content, root: str, durable: bool) -> None:
        self.make_folder(parent_of(path))
        if not isinstance(content, bytes) and not self.fs.async_impl:  # only the cloud stores upload in parts
            pour(content, whole := io.BytesIO())
            content = whole.getvalue()
        if isinstance(content, bytes):
            self.fs.pipe_file(path, content)
            return
        file = self.fs.open(path, "wb")
        try:
            pour(content, file)
        except BaseException:
            with suppress(Exception):
                file.discard()  # closing would publish the part that has been written
            file.closed = True
            raise
        file.close()

    def make_folder(self, path: str) -> None:
        self.fs.makedirs(path, exist_ok=True)

    def remove(self, path: str) -> None:
        self.fs.rm_file(path)

    def remove_folder(self, path: str) -> None:
        """Delete a folder that is empty, where there are folders."""

    def _resolve(self) -> tuple[Any, str]:
        protocols = [part.partition("://")[0] for part in self.url.split("::")]
        uncached = {"use_listings_cache": False}
        options = dict.fromkeys(protocols, uncached) if len(protocols) > 1 else uncached
        fs, path = fsspec.core.url_to_fs(self.url, **options)
        return fs, path


class HttpStore(Store):
    """A web server. A password or a signed query is sent with each request, and is no part of any path."""

    def _resolve(self) -> tuple[Any, str]:
        address, options = urlsplit(self.url), dict[str, Any](use_listings_cache=False)
        user, _, host = address.netloc.rpartition("@")
        if user:
            options["headers"] = {
                "Authorization": f"Basic {base64.b64encode(unquote(user).encode()).decode()}"
            }
        if address.query:
            options["params"] = address.query
        return fsspec.filesystem(self.scheme, **options), f"{self.scheme}://{host}{address.path}"

    def info(self, path: str) -> Info:
        info = super().info(path)
        return info | {"type": "directory"} if info.get("mimetype") == "text/html" else info

    def children(self, path: str) -> dict[str, Info]:
        found = super().children(path).items()  # a page of links gives no sizes
        return {name: self.info(info["name"]) if info["type"] == "file" else info for name, info in found}


class RenamingStore(Store):
    """A store of real folders, on which a file would be seen while it is half written."""

    renames = True

    def write(self, path: str, content: Content, root: str, durable: bool) -> None:
        try:
            self._write_through(f"{root}/{SCRATCH}" if root else parent_of(path), path, content, durable)
        except OSError as error:
            if error.errno not in {errno.EXDEV, errno.ENOENT}:
                raise
            # The scratch folder is on another disk, or another job has swept it.
            self._write_through(parent_of(path), path, content, durable)

    def _write_through(self, scratch: str, path: str, content: Content, durable: bool) -> None:
        temporary = f"{scratch}/.{secrets.token_hex(8)}.tmp"
        try:
            self._in_folder(scratch, lambda: self.create(temporary, content, durable))
            self._in_folder(parent_of(path), lambda: self.rename(temporary, path, durable))
        except BaseException:
            with suppress(Exception):
                self.remove(temporary)
            raise

    def _in_folder(self, folder: str, call: Callable[[], None]) -> None:
        try:
            call()
        except FileNotFoundError:
            self.make_folder(folder)
            call()

    def create(self, path: str, content: Content, durable: bool) -> None:
        raise NotImplementedError

    def rename(self, old: str, new: str, durable: bool) -> None:
        raise NotImplementedError


class LocalStore(RenamingStore):
    """A disk, or a share that is mounted as one."""

    def __init__(self) -> None:
        super().__init__("file://")
        self.writes_whole_files = True

    def label(self, path: str) -> str:
        return path

    def info(self, path: str) -> Info:
        return _local_info(os.stat(path))

    def version(self, path: str) -> object:
        status = os.stat(path)  # a program can put the modification time back, but not the change time
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino

    def children(self, path: str) -> dict[str, Info]:
        found = {}
        with os.scandir(path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):  # it has just been deleted, or is a broken link
                    found[entry.name] = _local_info(entry.stat())
        return found

    def read(self, path: str, start: int | None, end: int | None) -> bytes:
        with open(path, "rb") as file:
            return read_span(file, start, end)

    def create(self, path: str, content: Content, durable: bool) -> None:
        with open(path, "wb") as file:
            pour(content, file)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def rename(self, old: str, new: str, durable: bool) -> None:
        os.replace(old, new)
        if durable and os.name == "posix":
            descriptor = os.open(parent_of(new), os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def remove(self, path: str) -> None:
        os.unlink(path)


def stamp(info: Info) -> str:
    """Return a remote file's size, with its ETag or its time."""
    version = next(filter(None, map(info.get, _VERSION_FIELDS)), "")
    return f"{int(info.get('size') or 0)}:{version}".replace('"', "")


def parent_of(path: str) -> str:
    """Return a path's folder. On Windows, `C:` alone would be the current folder of that drive."""
    folder = path.rpartition("/")[0]
    return f"{folder}/" if not folder or (len(folder) == 2 and folder[1] == ":") else folder


def pour(content: Content, file: IO[bytes]) -> None:
    """Write bytes, or the whole of another file."""
    if isinstance(content, bytes):
        file.write(content)
    else:
        content.seek(0)
        shutil.copyfileobj(content, file, 8 << 20)


def read_span(file: IO[bytes], start: int | None, end: int | None) -> bytes:
    """Return a slice of a file's bytes. A negative bound counts from its end."""
    if not start and end is None:
        return file.read()
    first, last, _ = slice(start, end).indices(file.seek(0, io.SEEK_END))
    file.seek(first)
    return file.read(max(last - first, 0))


def _local_info(status: os.stat_result) -> Info:
    kind = (
        "directory" if stat.S_ISDIR(status.st_mode) else "file" if stat.S_ISREG(status.st_mode) else "other"
    )
    return {"type": kind, "size": status.st_size, "mtime": status.st_mtime}
