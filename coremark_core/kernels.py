"""Keep compiled kernels on disk, so that each is compiled once for an installation.

numba's own cache lets every process that starts at the same time compile for itself, and ignores the
kernels in a folder that it cannot write to.
"""

from __future__ import annotations

import logging
import os
import pickle
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from coremark_core.kernel_digest import kernel_digest

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 180.0  # a process that takes longer over one kernel is taken to be stuck
_POLL_SECONDS = 0.05
_COMPILING = (
    "Compiling CoreMark's image routines for this machine. This can take a minute or two, and later runs "
    "do not repeat it."
)
_NOT_KEPT = (
    "CoreMark cannot save its compiled image routines, so every run spends a minute or two on compiling "
    "them. Set NUMBA_CACHE_DIR to a folder that it can write to."
)


class KernelCache(NullCache):  # type: ignore[misc]
    """The cache of one kernel. It has a file for each set of argument types, named by `kernel_digest`."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._compile = kernel, kernel.compile

    @classmethod
    def attach(cls, kernel: Any) -> None:
        """Make a numba dispatcher use such a cache."""
        kernel._cache = cls(kernel)
        kernel.compile = kernel._cache.compile

    def compile(self, signature: Any) -> Any:
        """Load the kernel, or compile it, or wait for the process that is compiling it."""
        with (
            global_compiler_lock,
            ExitStack() as stack,
        ):  # numba's lock comes first, or threads could deadlock
            if tuple(normalize_signature(signature)[0]) not in self._kernel.overloads:
                paths, target = self._paths(signature)
                if not any(map(os.path.exists, paths)):
                    _tell(logging.INFO, _COMPILING, os.getpid())
                    if target:
                        stack.enter_context(_turn_to_write(target))
            return self._compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel's machine code, or None if it has to be compiled. numba calls this."""
        context.refresh()
        for path in self._paths(signature)[0]:
            with suppress(Exception), open(path, "rb") as file:  # a damaged file is replaced
                return CompileResult._rebuild(context, *pickle.load(file))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the kernel's machine code. numba calls this."""
        if compiled.library.has_dynamic_globals:  # it holds addresses that mean nothing to another process
            log.warning("The kernel %s uses a global that cannot be cached.", self._kernel.__name__)
            return
        target = self._paths(signature)[1]
        if not (target and _write(target, dumps(compiled._reduce()))):
            _tell(logging.WARNING, _NOT_KEPT, os.getpid())

    def _paths(self, signature: Any) -> tuple[list[str], str | None]:
        """Return the files that may hold this kernel, and the one that can be written."""
        digest = kernel_digest(self._kernel, tuple(normalize_signature(signature)[0]))
        name = f"{self._kernel.__name__}-{digest}.kernel"
        readable, writable = _folders()
        return [os.path.join(folder, name) for folder in readable], writable and os.path.join(writable, name)


def warm_up() -> None:
    """Load numba's own tables, which the first kernel that a process calls would spend half a second on."""
    cpu_target.target_context.refresh()


@cache
def _folders() -> tuple[list[str], str | None]:
    """Return the folders to look in, and the last of them if it can be written to."""
    readable = []
    for folder in _candidate_folders():
        readable.append(folder)
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return readable, folder
    return readable, None


def _candidate_folders() -> Iterator[str]:
    if numba.config.CACHE_DIR:
        yield os.path.join(numba.config.CACHE_DIR, "coremark")
    yield os.path.join(os.path.dirname(__file__), "__pycache__", "kernels")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(user_cache):
        yield os.path.join(user_cache, "coremark", "kernels")
    if sys.platform != "win32":
        # A kernel is code, so a folder in a shared place will do only if nobody else can write to it.
        private = os.path.join(os.environ.get("TMPDIR") or "/tmp", f"coremark-kernels-{os.getuid()}")
        try:
            os.makedirs(private, mode=0o700, exist_ok=True)
            found = os.lstat(private)
        except OSError:
            return
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            yield private


@contextmanager
def _turn_to_write(path: str) -> Iterator[None]:
    """Wait while another process is making this file. The lock of a process that dies is freed with it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            deadline = time.monotonic() + PATIENCE_SECONDS
            with suppress(OSError):  # on a file system without locks, each process compiles for itself
                lock = stack.enter_context(open(f"{path}.lock", "ab"))
                while not os.path.exists(path) and time.monotonic() < deadline:
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    except BlockingIOError:
                        time.sleep(_POLL_SECONDS)
        yield
        with suppress(OSError):
            os.unlink(f"{path}.lock")


def _write(path: str, content: bytes) -> bool:
    """Publish a whole file in one step, and tell whether that worked."""
    temporary = f"{path}.{secrets.token_hex(8)}.tmp"
    try:
        with open(temporary, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    except OSError:
        with suppress(OSError):
            os.unlink(temporary)
        return False
    return True


@cache
def _tell(level: int, message: str, process: int) -> None:
    """Log a message once in each process, even in one that was forked after its parent had logged it."""
    log.log(level, message)
