"""The decorator for kernels that add up many floats."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def sum_kernel(function: _Function) -> _Function:
    """Like `arrays.kernel`, but sums may be reordered, so that they use the processor's vector units."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is no folder in which to keep the machine code
        return cast(_Function, numba.njit(**options)(function))
