"""Real file servers on 127.0.0.1, for as long as a test needs them."""

import getpass
import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from archives import wait_for

HOST = "127.0.0.1"
PASSWORD = "hunter2-s3cret"


@contextmanager
def openssh(home: Path):
    """Yield the start of a URL for OpenSSH's server, and the fsspec options that log in to it with a key."""
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not sshd:
        pytest.skip("OpenSSH's server is not installed")
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / name], check=True)
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    settings = {
        "ListenAddress": f"{HOST}:{port}",
        "HostKey": home / "host",
        "AuthorizedKeysFile": home / "user.pub",
        "PidFile": "none",
        "StrictModes": "no",
        "AuthenticationMethods": "publickey",
        "Subsystem": "sftp internal-sftp",
        "ForceCommand": "internal-sftp",
    }
    (home / "sshd_config").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    with subprocess.Popen([sshd, "-D", "-f", home / "sshd_config", "-E", home / "log"]) as server:
        try:
            wait_for(lambda: server.poll() is not None or _accepts(port))
            assert server.poll() is None, (home / "log").read_text()
            options = {"key_filename": str(home / "user"), "look_for_keys": False, "allow_agent": False}
            yield f"sftp://{getpass.getuser()}:{PASSWORD}@{HOST}:{port}", options
        finally:
            server.terminate()


@contextmanager
def pyftpdlib(root: Path):
    """Yield the start of a URL for an FTP server of a folder."""
    from pyftpdlib import authorizers, handlers, servers

    class Handler(handlers.FTPHandler):
        authorizer, auth_failed_timeout = authorizers.DummyAuthorizer(), 0

    Handler.authorizer.add_user("ann", PASSWORD, str(root), perm="elradfmw")
    server, stop = servers.FTPServer((HOST, 0), Handler), threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_forever(timeout=0.01, blocking=False, handle_exit=False)
        server.close_all()

    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield f"ftp://ann:{PASSWORD}@{HOST}:{server.address[1]}"
    finally:
        stop.set()
        thread.join()


@contextmanager
def serving(server):
    """Run a server of the standard library in a thread, and yield its host and port."""
    with server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{HOST}:{server.server_port}"
        finally:
            server.shutdown()


def _accepts(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port)):
        return True
    return False
