"""A folder that CoreMark owns, such as a catalog: its manifest says what it is, and under which key."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from coremark_pipelines.errors import CoreMarkError, DamagedError
from coremark_pipelines.storage.location import Location

MANIFEST = "coremark.json"
_UPGRADING = "upgrading_from"


def read_manifest(folder: Location) -> dict[str, Any] | None:
    """Return a folder's manifest (`kind`, `version`, `key_id`), or None if it has none."""
    try:
        manifest = json.loads((folder / MANIFEST).read())
    except FileNotFoundError:
        return None
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("version"), int):
        raise DamagedError(f"{folder / MANIFEST} is damaged. Restore it from a backup.")
    return manifest


@dataclass(frozen=True)
class FolderFormat:
    """A kind of folder, and the newest format of it that this release knows."""

    kind: str
    version: int

    def check(self, folder: Location, key_id: str | None) -> dict[str, Any] | None:
        """Return the manifest, if there is one. Refuse another kind, a newer format or a different key."""
        manifest = read_manifest(folder)
        if manifest is None:
            return None
        if manifest.get("kind") != self.kind:
            raise CoreMarkError(
                f"{folder} is a CoreMark {manifest.get('kind')} folder, not a {self.kind} folder. "
                "Give each a folder of its own."
            )
        if manifest["version"] > self.version:
            raise CoreMarkError(
                f"{folder} has the newer format {manifest['version']}, and this release reads up to "
                f"{self.version}. Upgrade CoreMark."
            )
        if key_id and manifest.get("key_id") not in {None, key_id}:
            raise CoreMarkError(
                f"Wrong key: {folder} was made with a different key (id {manifest['key_id']}; "
                f"this one has id {key_id}). Use that key, or another {self.kind} folder."
            )
        return manifest

    def create(self, folder: Location, key_id: str | None) -> None:
        """Write the manifest of a folder that has none. The caller holds the lock."""
        _write(folder, {"kind": self.kind, "version": self.version, "key_id": key_id})

    def claim(self, folder: Location, key_id: str | None) -> dict[str, Any]:
        """Check the folder, and return its manifest, with this version and the key's id written into it.

        The caller holds the lock. The manifest of an older folder says so until `finish_upgrade`.
        """
        found = self.check(folder, key_id)
        manifest = dict(found or {"kind": self.kind, "version": self.version})
        if manifest["version"] < self.version:
            manifest.setdefault(_UPGRADING, manifest["version"])
        manifest |= {"version": self.version, "key_id": manifest.get("key_id") or key_id}
        if manifest != found:
            _write(folder, manifest)
        return manifest

    def earlier_version(self, manifest: dict[str, Any]) -> int | None:
        """Return the format that a folder is still in, or None if that is this release's."""
        version = int(manifest.get(_UPGRADING, manifest["version"]))
        return version if version < self.version else None

    def finish_upgrade(self, folder: Location) -> None:
        """Record that a folder has its first checkpoint. The caller holds the lock."""
        _write(
            folder, {name: value for name, value in self.claim(folder, None).items() if name != _UPGRADING}
        )


def _write(folder: Location, manifest: dict[str, Any]) -> None:
    (folder / MANIFEST).write(json.dumps(manifest, indent=2).encode() + b"\n", durable=True)
