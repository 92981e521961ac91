"""Array types, tables of columns, and the decorators for compiled kernels."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import chdir, nullcontext
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

# OpenCV and numba do not carry dtypes through their signatures, so the aliases name the intent.
Grey = NDArray[Any]  # (height, width) uint8: 0 is black, 255 is white
Mask = NDArray[Any]  # bool
Ints = NDArray[Any]
Floats = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def import_numba() -> Any:
    """Import numba without the settings file that it looks for in the current folder.

    That may be a folder of suspects, and the file could name a cache from which machine code is loaded.
    """
    planted = "numba" not in sys.modules and os.path.lexists(".numba_config.yaml")
    with chdir(os.path.dirname(__file__)) if planted else nullcontext():
        import numba

        numba.core.config._config_fname = ""  # it looks again at each compilation
    return numba


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a hot loop on first use, and keep the machine code on disk."""
    numba = import_numba()  # here, so that a process that only needs the types starts without it
    from coremark_core.kernels import KernelCache

    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        KernelCache.attach(compiled)
    return cast(_Function, compiled)


def sum_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered, so that they use the processor's vector units."""
    return kernel(function, fastmath={"reassoc", "contract"}, error_model="numpy")


@dataclass(frozen=True)
class Columns:
    """A small table: every field is an array with one entry for each row."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Ints | Mask) -> Self:
        """Return the rows chosen by an index array or a mask."""
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def join(cls, *tables: Self) -> Self:
        """Return the rows of several tables, in order."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in names})
