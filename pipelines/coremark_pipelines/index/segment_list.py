"""The list of an index's segments. Writing it is the one step that makes a change to the index count."""

from __future__ import annotations

import json
import zlib
from dataclasses import asdict, dataclass, field

from coremark_core.matching.versions import INDEX_VERSION, Segment
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import concurrently

FOLDER = "index"  # in a catalog
MANIFEST = "segments.json"


class DamagedIndex(CoreMarkError):
    """A file of the index is missing or cannot be read. The index can always be built again."""

    def __init__(self, file: Location, cause: object) -> None:
        super().__init__(
            f"Cannot use the index file {file}: {cause}. `coremark check --repair` builds the index again."
        )
        self.fault = f"The index file {file} cannot be used: {cause}."

    def __reduce__(self) -> tuple[type[CoreMarkError], tuple[object, ...]]:
        return CoreMarkError, self.args


@dataclass
class IndexManifest:
    """An index's segments, and which of the catalog's features they hold.

    The features table is compacted only after its new files are indexed. So once the index is `caught_up`,
    it holds every compacted part, and only the new files that are not `done` are missing.
    """

    folder: Location
    segments: list[Segment] = field(default_factory=list)
    done: set[str] = field(default_factory=set)
    caught_up: bool = False
    revision: int = 0  # the catalog records it before it compacts the features that are indexed

    @classmethod
    def read(cls, folder: Location) -> IndexManifest:
        """Return a folder's manifest. It is empty if the index was deleted, or is of an earlier version."""
        try:
            stored = json.loads((folder / MANIFEST).read())
            if stored["version"] > INDEX_VERSION:
                raise CoreMarkError(
                    f"{folder} has the newer format {stored['version']}, and this release reads up to "
                    f"{INDEX_VERSION}. Upgrade CoreMark."
                )
            if (checksum := stored.pop("crc32", None)) not in {None, _crc32(stored)}:
                raise ValueError(checksum)
            segments = [Segment(**each) for each in stored["segments"]]
            return cls(folder, segments, set(stored["done"]), stored["caught_up"], stored.get("revision", 0))
        except FileNotFoundError:
            return cls(folder)
        except (ValueError, KeyError, TypeError):
            raise DamagedIndex(folder / MANIFEST, "it is damaged") from None

    @classmethod
    def of(cls, catalog: CatalogSnapshot) -> IndexManifest:
        """Return the manifest of a catalog's index. One from an older backup lacks pages, and is void."""
        least, manifest = catalog.facts.get("index", 0), cls.read(catalog.folder / FOLDER)
        return manifest if manifest.revision >= least else cls(manifest.folder, revision=least)

    def write(self) -> None:
        stored = {
            "version": INDEX_VERSION,
            "caught_up": self.caught_up,
            "segments": [asdict(each) for each in self.segments],
            "done": sorted(self.done),
            "revision": self.revision,
        }
        stored["crc32"] = _crc32(stored)
        (self.folder / MANIFEST).write(json.dumps(stored, indent=1).encode(), durable=True)

    def sweep(self) -> None:
        """Delete the files that it does not list: merged segments, and what a killed job left."""
        listed = {MANIFEST, *(name for each in self.segments for name in each.files)}
        concurrently(
            Location.remove, [self.folder / name for name in self.folder.names() if name not in listed]
        )


def _crc32(stored: object) -> int:
    return zlib.crc32(json.dumps(stored).encode())
