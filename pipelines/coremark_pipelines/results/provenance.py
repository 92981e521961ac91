"""What a scan records about itself, so that a report can say how to repeat it. It holds no secret."""

from __future__ import annotations

import importlib.metadata
import json
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

# The packages that decode, draw or measure a suspect, and so could change a score.
_PACKAGES = ("coremark", "numpy", "numba", "opencv-python-headless", "pillow", "pypdfium2")


def software_versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that a result depends on."""
    versions = {}
    for name in _PACKAGES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:  # OpenCV also comes under other names
            versions[name] = "unknown"
    return versions | {"python": platform.python_version()}


@dataclass(frozen=True)
class CatalogState:
    """A catalog as a scan saw it."""

    location: str
    key_id: str
    state: str | None  # the digest that `check` prints


@dataclass(frozen=True)
class ScanRecord:
    """The column `scan` of `findings`.

    `options` has the arguments of `coremark.scan` that can change a result, by their names there. `limits` is
    a mapping, and `password` only says whether one was given.
    """

    key_ids: tuple[str, ...]
    catalogs: tuple[CatalogState, ...]
    options: Mapping[str, Any]
    versions: Mapping[str, str] = field(default_factory=software_versions)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> ScanRecord:
        """Read a record, and pass over any field that a later release has added."""
        stored = json.loads(text)
        catalogs = (CatalogState(it["location"], it["key_id"], it["state"]) for it in stored["catalogs"])
        return cls(tuple(stored["key_ids"]), tuple(catalogs), stored["options"], stored["versions"])
