"""Invisibly mark an archive for each recipient, and trace leaked pages back to a copy.

Names are imported when first used, so that the command line starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coremark.api.keygen import keygen
    from coremark_pipelines.errors import CoreMarkError
    from coremark_pipelines.options import Limits
    from coremark_pipelines.progress import Progress
    from coremark_pipelines.runner.execution import Execution

_HOMES = {
    "CoreMarkError": "coremark_pipelines.errors",
    "Execution": "coremark_pipelines.runner.execution",
    "Limits": "coremark_pipelines.options",
    "Progress": "coremark_pipelines.progress",
    "keygen": "coremark.api.keygen",
}

__all__ = [
    "CoreMarkError",
    "Execution",
    "Limits",
    "Progress",
    "keygen",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("coremark")
    if name not in _HOMES:
        raise AttributeError(f"module 'coremark' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
