"""Opening a catalog, and looking things up in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import datetime
from functools import cached_property

import pyarrow.compute as pc

from coremark_pipelines.catalog import schemas
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.tables import Table, TableFormat, TableReader

FORMAT = FolderFormat("catalog", version=1)


@dataclass(frozen=True)
class IssuedPage:
    """One page that went to one recipient."""

    page_id: str
    recipient: str
    mark_id: int
    source: str
    source_root: str
    page: int
    source_sha256: str
    output: str
    output_sha256: str
    strength: float
    time: datetime  # UTC


class Catalog:
    """A catalog's tables and references. It can be sent to workers, and read while a job writes to it."""

    def __init__(self, folder: Location) -> None:
        def table(form: TableFormat) -> Table:
            return Table(folder / form.name, form)

        self.folder = folder
        self.manifest = folder / MANIFEST
        self.staging = folder / ".staging"  # the encoded pages of long documents, until they are assembled
        self.pages, self.characters = table(schemas.PAGES), table(schemas.CHARACTERS)
        self.recipients, self.copies = table(schemas.RECIPIENTS), table(schemas.COPIES)
        self.issued, self.outputs = table(schemas.ISSUED), table(schemas.OUTPUTS)
        self.features = table(schemas.FEATURES)

    def __reduce__(self) -> tuple[type[Catalog], tuple[Location]]:
        return Catalog, (self.folder,)

    @classmethod
    def open(cls, folder: Location, key_id: str | None = None) -> Catalog:
        """Open a catalog for reading, without a lock. Refuse a different key or a newer format."""
        if FORMAT.check(folder, key_id) is None:
            raise CoreMarkError(f"There is no catalog at {folder}. `coremark embed` makes one.")
        return cls(folder)

    @classmethod
    @contextmanager
    def writing(cls, folder: Location, key_id: str | None) -> Iterator[tuple[Catalog, Check]]:
        """Open or make a catalog, and hold it against other jobs."""
        catalog = cls(folder)
        FORMAT.check(folder, key_id)
        with exclusive(folder) as check:
            if catalog.issued.files() and not catalog.manifest.exists():  # any key would pass for its own
                raise CoreMarkError(f"{catalog.manifest} is missing. Restore it from a backup.")
            FORMAT.claim(folder, key_id)
            catalog._tidy()
            yield catalog, check
            catalog._tidy()

    def reference_file(self, page_id: str) -> Location:
        """Return where a page's reference lies. It is written last, so it shows that the page is complete."""
        return self.folder / "references" / page_id[:2] / f"{page_id}.bin"

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference image and carriers. FileNotFoundError: no copy of it was ever written."""
        return self.reference_file(page_id).read()

    def issues(self, page_ids: Iterable[str]) -> list[IssuedPage]:
        """Return everyone who was ever given one of these pages, once for each distinct copy."""
        rows = self._issued.select(page_ids, [field.name for field in fields(IssuedPage)])
        return [IssuedPage(**row) for row in rows.to_pylist()]

    def sources(self, page_ids: Iterable[str]) -> list[dict[str, object]]:
        """Return the `pages` rows that show these pages now. This reads a column of the whole table."""
        wanted = pc.field("page_id").isin(list(page_ids))
        rows: list[dict[str, object]] = self.pages.reader().select(None, where=wanted).to_pylist()
        return rows

    def recipient_of_file(self, sha256: str) -> str | None:
        """Return whose marked copy has this hash, if anyone's."""
        names = self._outputs.select([sha256], ["recipient"])["recipient"].to_pylist()
        return str(names[0]) if names else None

    def recipient_with_id(self, mark_id: int) -> str | None:
        """Return who has this mark id, if anyone."""
        rows = self.recipients.reader().select(None, where=pc.field("mark_id") == mark_id)
        return str(rows["recipient"][0]) if len(rows) else None

    @cached_property
    def _issued(self) -> TableReader:
        return self.issued.reader()

    @cached_property
    def _outputs(self) -> TableReader:
        return self.outputs.reader()

    def _tidy(self) -> None:
        self.folder.sweep()
        self.staging.remove_tree()
