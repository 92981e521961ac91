"""The decorator for kernels that add up many floats."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def sum_kernel(function: _Function) -> _Function:
    """Like `arrays.kernel`, but sums may be reordered, so that they use the processor's vector units."""
    compiler = numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
    return cast(_Function, compiler(function))
