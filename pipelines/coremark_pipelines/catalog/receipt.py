"""The receipt in OUTPUT, which says which catalog wrote there and how far that catalog had got.

A catalog that is restored from an old backup is whole, and cannot know that it is old. Its OUTPUT can.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc

from coremark_pipelines.catalog.catalog import Catalog
from coremark_pipelines.catalog.snapshot import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError, DamagedError, StorageError
from coremark_pipelines.storage.commits import NAME
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import table_time

VERSION = 1
PREFIX = ".coremark-receipt-"  # followed by the catalog's id, since several catalogs may share an OUTPUT
OUTPUT_FACT = "output "  # followed by a folder that the catalog has written to
WITNESSES = 32  # the latest of those folders are remembered


class OldCatalog(DamagedError):
    """A receipt shows that the catalog once had more than it has now."""


@dataclass(frozen=True)
class Receipt:
    """One catalog's receipt in one output folder. It can be sent to workers."""

    file: Location
    shared: bool  # the folder may hold copies that another catalog wrote

    @classmethod
    def open(cls, output: Location, catalog: CatalogSnapshot) -> Receipt:
        """Return the receipt of a job that is about to write there. Raises OldCatalog."""
        file, names = _receipt_file(output, catalog), output.names()
        stored = _verified(file, catalog) if file.name in names else None
        if any(name.startswith(PREFIX) and name != file.name for name in names):
            return cls(file, shared=True)
        if stored is not None:
            return cls(file, shared=bool(stored.get("shared")))
        # Earlier releases left no receipt.
        in_use = any(not name.startswith(".") for name in names)
        return cls(file, shared=in_use and not _has_written_to(catalog, output))

    @contextmanager
    def kept(self, catalog: Catalog) -> Iterator[None]:
        """Write copies inside this. It begins with a commit, which no backup from before the job has."""
        oldest = sorted(_outputs(catalog).items(), key=lambda item: item[1])[: 1 - WITNESSES]
        facts: dict[str, Any] = {f"{OUTPUT_FACT}{folder}": None for folder, _ in oldest}
        catalog.record(**facts | {f"{OUTPUT_FACT}{self.file.parent}": catalog.log.next_revision()})
        self._write(catalog)
        try:
            yield
        except BaseException:
            with suppress(CoreMarkError):
                self.update(catalog)
            raise
        self.update(catalog)

    def update(self, catalog: Catalog) -> None:
        """Say how far the catalog has got by now."""
        catalog.log.refresh()
        self._write(catalog)

    def is_foreign(self, catalog: CatalogSnapshot, file: Location, source: str, sha256: str) -> bool:
        """Tell whether a file may be another catalog's copy, before a copy of `source` takes its place."""
        if self.shared:
            with suppress(FileNotFoundError), file.open() as content:
                digest = hashlib.file_digest(content, "sha256").hexdigest()  # type: ignore[call-overload]
                own = catalog.readers["copies"].stored([source], ["source", "output_sha256"])["output_sha256"]
                return digest not in {sha256, *own.to_pylist()} and catalog.recipient_of_file(digest) is None
        return False

    def _write(self, catalog: CatalogSnapshot) -> None:
        stored = {
            "version": VERSION,
            "catalog": str(catalog.folder),
            "key_id": catalog.key_id,
            "commits": catalog.log.snapshot.heads,
            "time": table_time().isoformat(timespec="seconds"),
            "shared": self.shared,
        }
        self.file.write(json.dumps(stored, indent=2).encode() + b"\n", durable=True)


def refuse_if_old(catalog: CatalogSnapshot, *outputs: Location) -> None:
    """Raise OldCatalog if a receipt is ahead of the catalog, in these folders or in those that it remembers.

    A remembered folder is looked at only if it is local, or in the catalog's own bucket: a store is never
    reached just because a catalog has its address.
    """
    bucket = "/".join(str(catalog.folder).split("/")[:3]) + "/" if catalog.folder.url else None
    near = [it for it in _outputs(catalog) if "://" not in it or (bucket and it.startswith(bucket))]

    def look(output: Location) -> None:
        try:
            _verified(_receipt_file(output, catalog), catalog)
        except StorageError as error:
            if output in outputs or isinstance(error, DamagedError):
                raise

    catalog.log.side_by_side(
        look, {str(it): it for it in (*map(catalog.folder.recall, near), *outputs)}.values()
    )


def _outputs(catalog: CatalogSnapshot) -> dict[str, int]:
    facts = catalog.facts.items()
    return {name.removeprefix(OUTPUT_FACT): value for name, value in facts if name.startswith(OUTPUT_FACT)}


def _receipt_file(output: Location, catalog: CatalogSnapshot) -> Location:
    return output / f"{PREFIX}{catalog.catalog_id()}.json"


def _has_written_to(catalog: CatalogSnapshot, output: Location) -> bool:
    roots = (rows["output_root"] for rows in catalog.copies.batches(["output_root"]))
    return any(pc.any(pc.equal(each, str(output))).as_py() for each in roots)


def _verified(file: Location, catalog: CatalogSnapshot) -> dict[str, Any] | None:
    try:
        stored: dict[str, Any] = json.loads(file.read())
        if stored["version"] > VERSION:
            raise CoreMarkError(f"{file} has a newer format. Upgrade CoreMark.")
        commits, when = [name for name in stored["commits"] if NAME.fullmatch(name)], stored["time"]
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise DamagedError(
            f"{file} is damaged. If the catalog is its latest state, delete that file."
        ) from None
    if not all(map(catalog.log.descends_from, commits)):
        catalog.log.refresh()  # a job may have written both since the catalog was opened
        if not all(map(catalog.log.descends_from, commits)):
            raise OldCatalog(
                f"{catalog.folder} is an old state of its catalog: the receipt {file} shows that a job had "
                f"got further on {when} UTC. It could name the wrong person. Restore the latest backup. "
                'If there is none, see "After a restore" in docs/upkeep.md.'
            )
    return stored
