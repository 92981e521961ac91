"""CoreMark's algorithms: arrays in, arrays out.

The public names are those of the scheme as the paper publishes it. They load on first use, so that
importing one submodule does not import the others.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coremark_core.keys import Key
    from coremark_core.published.parameters import CapacityError, Parameters
    from coremark_core.published.scheme import embed_bits, extract_bits

__all__ = ["CapacityError", "Key", "Parameters", "embed_bits", "extract_bits"]

_MODULES = {
    "CapacityError": "published.parameters",
    "Key": "keys",
    "Parameters": "published.parameters",
    "embed_bits": "published.scheme",
    "extract_bits": "published.scheme",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
