"""Keep compiled kernels on disk, so that each is compiled once for an installation.

numba's own `cache=True` will not do. It goes on loading stale code after a change to a kernel or a constant
in another file. Every process that starts at the same time compiles for itself. And it ignores the kernels in
a read-only installation, and fails on import if it finds no folder to write to.
"""

from __future__ import annotations

import hashlib
import inspect
import logging
import os
import pickle
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import EnumType
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 180.0  # a process that takes longer over one kernel is taken to be stuck
_POLL_SECONDS = 0.05
_VERSIONED = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # their versions stand for their code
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
        self._digests: dict[tuple[Any, ...], str] = {}  # by the types of the arguments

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
        types = tuple(normalize_signature(signature)[0])
        if types not in self._digests:
            self._digests[types] = kernel_digest(self._kernel, types)
        name = f"{self._kernel.__name__}-{self._digests[types]}.kernel"
        readable, writable = _folders()
        return [os.path.join(folder, name) for folder in readable], writable and os.path.join(writable, name)


def warm_up() -> None:
    """Load numba's own tables, which the first kernel that a process calls would spend half a second on."""
    # Where SciPy is installed, numba would import its linear algebra for a quarter of a second more.
    # No kernel uses it, and None in this place makes an import fail.
    hidden = "scipy.linalg" not in sys.modules
    if hidden:
        sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
    try:
        cpu_target.target_context.refresh()
    finally:
        if hidden:
            del sys.modules["scipy.linalg"]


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


def kernel_digest(kernel: Any, argument_types: tuple[Any, ...]) -> str:
    """Return a digest of a kernel, the constants and kernels that it uses, its arguments and this machine."""
    versions = (sys.implementation.cache_tag, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
    machine = kernel.targetctx.codegen().magic_tuple()
    parts = _parts((versions, machine, argument_types, kernel), set())
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:32]


def _parts(value: Any, seen: set[object], names: tuple[str, ...] = ()) -> Iterator[object]:
    """Yield plain values that describe `value`. Of a module, only the attributes in `names` count."""
    if is_jitted(value):
        yield from _parts((value.targetoptions, value.py_func), seen)
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, dict):
        yield from _parts(sorted(value.items()), seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list | numba.types.BaseTuple):
        yield type(value).__name__, len(value), getattr(value, "_fields", getattr(value, "fields", None))
        for each in value:
            yield from _parts(each, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in _VERSIONED and (value, names) not in seen:
            seen.add((value, names))
            yield from _named(vars(value), names, seen)
    elif isinstance(value, EnumType):
        yield repr(value.__members__)
    elif callable(value) and isinstance(function := inspect.unwrap(value), FunctionType):
        yield from _function_parts(function, seen)
    else:
        yield repr(value), getattr(value, "_fields", None)


def _function_parts(function: FunctionType, seen: set[object]) -> Iterator[object]:
    yield function.__module__, function.__qualname__
    if function not in seen and function.__module__.partition(".")[0] not in _VERSIONED:
        seen.add(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from _parts((function.__code__, function.__defaults__, cells), seen)
        yield from _named(function.__globals__, tuple(_names(function.__code__)), seen)


def _named(namespace: dict[str, Any], names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    for name in names:
        if name in namespace:
            yield name
            yield from _parts(namespace[name], seen, names)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that some code uses, with those of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
