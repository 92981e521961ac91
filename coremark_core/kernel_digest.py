"""A digest of all that a kernel's machine code is made from, so that stale code is never loaded."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import EnumType
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

_VERSIONED = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # their versions stand for their code


def kernel_digest(kernel: Any, argument_types: tuple[Any, ...]) -> str:
    """Return a digest of a kernel, the constants and kernels that it uses, its arguments and this machine.

    numba's own cache goes by the kernel's source file. That misses a change to a constant or a kernel in
    another file, and compiles everything in a file again when only a comment has changed.
    """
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
