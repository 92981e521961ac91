"""SFTP and FTP servers.

fsspec's own classes for them write in place, and log in again for every thread.
"""

from __future__ import annotations

import errno
import ftplib
import io
import logging
import socket
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec.config

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.stores import Content, Info, RenamingStore, parent_of, pour

log = logging.getLogger(__name__)

CONNECTIONS = 4  # from one process; by default, OpenSSH drops logins when ten are under way
SILENCE_SECONDS = 60.0  # a server that says nothing for this long is connected to again

# paramiko's time for one read grows with the square of its size, so a file is asked for in rounds of pieces.
_PIECE_BYTES, _PIECES_AHEAD = 32 << 10, 64


class _FileServer(RenamingStore):
    """A server that is logged in to. A connection serves one thread at a time."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._address = address = urlsplit(url)
        given = {"port": address.port, "username": address.username, "password": address.password}
        self._options: dict[str, Any] = fsspec.config.conf.get(self.scheme, {}) | {
            name: unquote(value) if isinstance(value, str) else value
            for name, value in given.items()
            if value
        }
        self._idle: list[Any] = []
        self._room = threading.Semaphore(CONNECTIONS)

    def given_path(self) -> str:
        return "/" + self.url.partition("://")[2].partition("/")[2].strip("/")

    def label(self, path: str) -> str:
        user = f"{self._address.username}@" if self._address.username else ""
        return f"{self.scheme}://{user}{self._address.netloc.rpartition('@')[2]}{path}"

    def make_folder(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self.info(path)
            return
        self.make_folder(parent_of(path))
        try:
            self._make_one_folder(path)
        except OSError as error:
            try:
                self.info(path)  # another worker may have just made it
            except FileNotFoundError:
                raise error from None

    @contextmanager
    def _connection(self) -> Iterator[Any]:
        with self._room:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect()
            try:
                yield connection
            except (FileNotFoundError, PermissionError):  # an answer, so the connection is sound
                self._idle.append(connection)
                raise
            except BaseException:
                with suppress(Exception):
                    self._disconnect(connection)
                raise
            self._idle.append(connection)

    def _connect(self) -> Any:
        raise NotImplementedError

    def _disconnect(self, connection: Any) -> None:
        connection.close()

    def _make_one_folder(self, path: str) -> None:
        raise NotImplementedError


class SftpStore(_FileServer):
    """An SSH server. It must have OpenSSH's extension that renames a file over another."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.writes_whole_files, self._warned = True, False
        try:
            import paramiko
        except ImportError:
            raise CoreMarkError("SFTP needs paramiko: install CoreMark with its extra `sftp`.") from None
        self._paramiko = paramiko

    def info(self, path: str) -> Info:
        with self._connection() as sftp:
            return _sftp_info(sftp.stat(path))

    def children(self, path: str) -> dict[str, Info]:
        with self._connection() as sftp:
            found = {each.filename: _sftp_info(each) for each in sftp.listdir_attr(path)}
        for name in [name for name, info in found.items() if info["type"] == "link"]:
            with suppress(FileNotFoundError):
                if (target := self.info(f"{path}/{name}"))["type"] == "file":
                    found[name] = target
        return found

    def read(self, path: str, start: int | None, end: int | None) -> bytes:
        with self._connection() as sftp, sftp.open(path, "rb") as file:
            first, last, _ = slice(start, end).indices(file.stat().st_size)
            pieces = [(at, min(_PIECE_BYTES, last - at)) for at in range(first, last, _PIECE_BYTES)]
            rounds = (pieces[at : at + _PIECES_AHEAD] for at in range(0, len(pieces), _PIECES_AHEAD))
            return b"".join(piece for some in rounds for piece in file.readv(some))

    def create(self, path: str, content: Content, durable: bool) -> None:
        with self._connection() as sftp:
            with sftp.open(path, "wb") as file:
                file.set_pipelined()  # it then ignores the answers, so a full disk shows only in the size
                pour(content, file)
                file.flush()
                written, stored = file.tell(), file.stat().st_size
                if durable:
                    with suppress(OSError):  # only OpenSSH has this
                        sftp._request(self._paramiko.sftp.CMD_EXTENDED, "fsync@openssh.com", file.handle)
            if stored != written:
                raise OSError(errno.ENOSPC, f"the server stored {stored:,} of {written:,} bytes")

    def rename(self, old: str, new: str, durable: bool) -> None:
        with self._connection() as sftp:
            try:
                sftp.posix_rename(old, new)
            except OSError as error:
                if "unsupported" not in str(error).lower():  # paramiko drops the status code
                    raise
                raise CoreMarkError(
                    f"The SFTP server {self._address.hostname} cannot replace a file in one step, so it is "
                    "safe only for reading. Write to a disk, an object store or an OpenSSH server."
                ) from None

    def remove(self, path: str) -> None:
        with self._connection() as sftp:
            sftp.remove(path)

    def remove_folder(self, path: str) -> None:
        with self._connection() as sftp:
            sftp.rmdir(path)

    def missing_host_key(self, *_: object) -> None:
        """Accept an unknown host, as fsspec does. paramiko refuses one whose key has changed."""
        if not self._warned:
            self._warned = True
            log.warning("%s is not in ~/.ssh/known_hosts, so it may be an impostor.", self._address.hostname)

    def _make_one_folder(self, path: str) -> None:
        with self._connection() as sftp:
            sftp.mkdir(path)

    def _connect(self) -> Any:
        client, options = self._paramiko.SSHClient(), {"timeout": SILENCE_SECONDS} | self._options
        client.load_system_host_keys()
        if options.pop("host_key_policy", None) != "reject":  # which is paramiko's own default
            client.set_missing_host_key_policy(self)
        try:
            client.connect(self._address.hostname, **options)
            sftp = client.open_sftp()
        except BaseException as error:
            client.close()
            if isinstance(error, self._paramiko.BadHostKeyException):
                raise CoreMarkError(
                    f"The key of {self._address.hostname} is not the one in ~/.ssh/known_hosts."
                ) from None
            if isinstance(error, self._paramiko.AuthenticationException):
                raise PermissionError(errno.EACCES, "the server refused the login") from None
            raise
        sftp.get_channel().settimeout(SILENCE_SECONDS)
        if isinstance(
            link := client.get_transport().sock, socket.socket
        ):  # or each small request waits 40 ms
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sftp.ssh_client = client  # which closes when it is collected
        return sftp

    def _disconnect(self, connection: Any) -> None:
        connection.ssh_client.close()


class FtpStore(_FileServer):
    """An FTP server. It can hold documents but no catalog, since FTP cannot say why a request failed."""

    def info(self, path: str) -> Info:
        with self._commands() as ftp:
            facts = ftp.sendcmd(f"MLST {path}").splitlines()[1].strip().partition(" ")[0]
        return _ftp_info(dict(fact.lower().split("=", 1) for fact in facts.split(";") if fact))

    def children(self, path: str) -> dict[str, Info]:
        self.info(path)  # servers differ in how they refuse to list what is missing
        with self._commands() as ftp:
            listed = list(ftp.mlsd(path))
        return {name: _ftp_info(facts) for name, facts in listed if facts["type"] not in {"cdir", "pdir"}}

    def read(self, path: str, start: int | None, end: int | None) -> bytes:
        first, last, _ = slice(start, end).indices(size := self.info(path)["size"])
        if last <= first:
            return b""
        with self._commands() as ftp:
            ftp.voidcmd("TYPE I")
            with ftp.transfercmd(f"RETR {path}", first or None) as link, link.makefile("rb") as stream:
                content: bytes = stream.read(last - first if last < size else None)
            with suppress(*([ftplib.error_temp] if len(content) == last - first else [])):  # we hung up
                ftp.voidresp()
        return content

    def create(self, path: str, content: Content, durable: bool) -> None:
        file = io.BytesIO(content) if isinstance(content, bytes) else content
        file.seek(0)
        with self._commands() as ftp:
            ftp.storbinary(f"STOR {path}", file)

    def rename(self, old: str, new: str, durable: bool) -> None:
        with self._commands() as ftp:
            ftp.rename(old, new)

    def remove(self, path: str) -> None:
        with self._commands() as ftp:
            ftp.delete(path)

    def remove_folder(self, path: str) -> None:
        with self._commands() as ftp:
            ftp.rmd(path)

    def _make_one_folder(self, path: str) -> None:
        with self._commands() as ftp:
            ftp.mkd(path)

    @contextmanager
    def _commands(self) -> Iterator[Any]:
        with self._connection() as ftp:
            try:
                yield ftp
            except ftplib.error_perm as error:
                if str(error).startswith(("500", "502")):
                    raise CoreMarkError(
                        f"The FTP server {self._address.hostname} lacks the commands MLST and MLSD."
                    ) from None
                missing = str(error).startswith(("550", "553"))
                raise OSError(errno.ENOENT if missing else errno.EACCES, str(error)) from None

    def _connect(self) -> Any:
        options = self._options
        ftp = (ftplib.FTP_TLS if options.get("tls") else ftplib.FTP)(timeout=SILENCE_SECONDS)
        ftp.connect(self._address.hostname or "", options.get("port", ftplib.FTP_PORT))
        try:
            ftp.login(options.get("username", ""), options.get("password", ""))
        except ftplib.error_perm:
            ftp.close()
            raise PermissionError(errno.EACCES, "the server refused the login") from None
        if isinstance(ftp, ftplib.FTP_TLS):
            ftp.prot_p()
        return ftp


def _sftp_info(status: Any) -> Info:
    kinds = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "link"}
    kind = kinds.get(stat.S_IFMT(status.st_mode), "other")
    return {"type": kind, "size": status.st_size, "mtime": datetime.fromtimestamp(status.st_mtime, UTC)}


def _ftp_info(facts: dict[str, str]) -> Info:
    kind = {"file": "file", "dir": "directory", "cdir": "directory"}.get(facts["type"].lower(), "other")
    return {"type": kind, "size": int(facts.get("size", 0)), "modify": facts.get("modify")}
