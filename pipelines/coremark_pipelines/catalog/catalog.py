"""Opening a catalog, and looking things up in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import schemas
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.tables import Row, Table, TableFormat
from coremark_pipelines.storage.threads import concurrently

FORMAT = FolderFormat("catalog", version=2)
REFERENCE_CACHE_BYTES = 32 << 20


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
    colluders: int | None = None
    has_mark_id: bool | None = None
    identity: str | None = None

    @property
    def holder(self) -> Recipient:
        """The recipient, with all that the fingerprint of this copy was derived from."""
        return Recipient(self.recipient, self.mark_id, identity=self.identity).resisting(self.colluders)


class Catalog:
    """A catalog's tables and references. It can be sent to workers, and read while a job writes to it.

    A lookup takes many values at once, and sees its table as it was at the first lookup or at `pin`.
    """

    def __init__(self, folder: Location) -> None:
        self.tables: list[Table] = []

        def table(form: TableFormat) -> Table:
            self.tables.append(Table(folder / form.name, form))
            return self.tables[-1]

        self.folder = folder
        self.manifest = folder / MANIFEST
        self.staging = folder / ".staging"  # the encoded pages of long documents, until they are assembled
        self.forgetting = folder / "forgetting.json"  # it exists while `forget` is unfinished
        self.unsearched = folder / "unsearched"  # it exists while `may_lack_quotations` after an upgrade
        self.upgraded = True  # false: it is of version 1, so `page_sources` and `markings` are incomplete
        self.pages, self.page_sources = table(schemas.PAGES), table(schemas.PAGE_SOURCES)
        self.characters, self.features = table(schemas.CHARACTERS), table(schemas.FEATURES)
        self.quotations, self.annotations = table(schemas.QUOTATIONS), table(schemas.ANNOTATIONS)
        self.recipients, self.identifiers = table(schemas.RECIPIENTS), table(schemas.IDENTIFIERS)
        self.retired, self.markings = table(schemas.RETIRED), table(schemas.MARKINGS)
        self.copies, self.issued = table(schemas.COPIES), table(schemas.ISSUED)
        self.outputs, self.withdrawals = table(schemas.OUTPUTS), table(schemas.WITHDRAWALS)
        self.views, self.unreadable = table(schemas.VIEWS), table(schemas.UNREADABLE)
        self.compacted_tables = [each for each in self.tables if each is not self.features]  # see FEATURES
        self.readers = {each.format.name: each.reader() for each in self.tables}
        self._references: Cache[bytes] = Cache(REFERENCE_CACHE_BYTES, len)

    @classmethod
    def open(cls, folder: Location, key_id: str | None = None, *, forgetting: bool = False) -> Catalog:
        """Open a catalog for reading, without a lock. Refuse a different key or a newer format."""
        manifest = FORMAT.check(folder, key_id)
        if manifest is None:
            raise CoreMarkError(f"There is no catalog at {folder}. `coremark embed` makes one.")
        return cls(folder)._opened(manifest, forgetting)

    @classmethod
    @contextmanager
    def writing(
        cls, folder: Location, key_id: str | None, *, forgetting: bool = False
    ) -> Iterator[tuple[Catalog, Check]]:
        """Open or make a catalog, and hold it against other jobs. From then on, older releases refuse it."""
        catalog = cls(folder)
        found = FORMAT.check(folder, key_id)
        with exclusive(folder) as check:
            if not found and catalog.issued.files() and not catalog.manifest.exists():
                # Any key would pass for its own.
                raise CoreMarkError(f"{catalog.manifest} is missing. Restore it from a backup.")
            catalog._opened(FORMAT.claim(folder, key_id), forgetting)._tidy()
            yield catalog, check
            catalog._tidy()

    def pin(self, *tables: Table) -> None:
        """List these tables, or all that a scan looks in, so that no worker has to."""
        tables = tables or (self.issued, self.outputs, self.quotations, self.annotations)
        concurrently(lambda table: self.readers[table.format.name].pin(), tables)

    def state(self) -> list[list[str]]:
        """Return something that changes whenever the record of who was given what does."""
        names = (schemas.ISSUED.name, schemas.QUOTATIONS.name, schemas.ANNOTATIONS.name)
        return [[file.name for file in self.readers[name].pin() if file.rows != 0] for name in names]

    def reference_file(self, page_id: str) -> Location:
        """Return where a page's reference lies. It is written last, so it shows that the page is complete."""
        return self.folder / "references" / page_id[:2] / f"{page_id}.bin"

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference image and carriers. FileNotFoundError: no copy of it was ever written."""
        return self._references.get(page_id, self.reference_file(page_id).read)

    def references(self, page_ids: Iterable[str]) -> dict[str, bytes]:
        """Return the references of those of these pages that have one."""

        def fetch(page_id: str) -> tuple[str, bytes | None]:
            try:
                return page_id, self.reference(page_id)
            except FileNotFoundError:
                return page_id, None

        fetched = concurrently(fetch, dict.fromkeys(page_ids))
        return {page_id: reference for page_id, reference in fetched if reference is not None}

    def refuse_if_issued(self, page_id: str) -> None:
        """Call this for a page without a reference. Raises CoreMarkError if the reference has been lost.

        A killed job can leave such a page, but never with a copy. A lost one would pass for not ours.
        """
        if self.issues([page_id]):
            file = self.reference_file(page_id)
            raise CoreMarkError(
                f"The catalog has lost {file}, which traces a page. Restore it from a backup."
            )

    def issues(self, page_ids: Iterable[str]) -> list[IssuedPage]:
        """Return everyone who was ever given one of these pages, once for each distinct copy."""
        rows = self._select(self.issued, page_ids, [field.name for field in fields(IssuedPage)])
        return [IssuedPage(**row) for row in rows.to_pylist()]

    def holders(self, page_ids: Iterable[str]) -> pa.Table:
        """Return the distinct `page_id`, `recipient`, `mark_id`, `identity` and `colluders` of each page."""
        columns = ["page_id", "recipient", "mark_id", "identity", "colluders"]
        rows = self.readers[schemas.ISSUED.name].stored(page_ids, columns)
        return rows.group_by(columns, use_threads=False).aggregate([])

    def sources(self, page_ids: Iterable[str]) -> list[Row]:
        """Return the `pages` rows that show these pages now. Those of a blank page may be left out."""
        wanted = list(page_ids)
        names = self._select(self.page_sources, wanted)["source"].to_pylist() if self.upgraded else None
        shows = pc.field("page_id").isin(pa.array(wanted, pa.string()))
        # A file's first row is kept too, since it may be all that supersedes an older version's rows.
        rows = self._select(self.pages, names, where=shows | schemas.FIRST_PAGE)
        return list(rows.filter(shows).to_pylist())

    def quotations_of(self, page_keys: Iterable[str]) -> list[Row]:
        """Return the `quotations` rows of the quoted pages that have these keys."""
        return list(self._select(self.quotations, page_keys).to_pylist())

    def annotations_of(self, page_ids: Iterable[str]) -> list[Row]:
        """Return the `annotations` rows of these pages."""
        return list(self._select(self.annotations, page_ids).to_pylist())

    def copies_with_hash(self, sha256s: Iterable[str]) -> dict[str, str]:
        """Return the recipient of each marked copy that has one of these hashes."""
        rows = self._select(self.outputs, sha256s, ["output_sha256", "recipient"])
        return {row["output_sha256"]: row["recipient"] for row in rows.to_pylist()}

    def recipient_of_file(self, sha256: str) -> str | None:
        """Return whose marked copy has this hash, if anyone's."""
        return self.copies_with_hash([sha256]).get(sha256)

    def recipient_with_id(self, mark_id: int) -> str | None:
        """Return who has this mark id, if anyone."""
        rows = self._select(self.recipients, None, where=pc.field("mark_id") == mark_id)
        return str(rows["recipient"][0]) if len(rows) else None

    def may_lack_quotations(self) -> bool:
        """Tell whether some source that version 1 took in may not have been searched for what it quotes."""
        return not self.upgraded or self.unsearched.is_file()

    def _select(
        self, table: Table, keys: Iterable[str] | None, columns: list[str] | None = None, where: Any = None
    ) -> pa.Table:
        return self.readers[table.format.name].select(keys, columns, where)

    def _opened(self, manifest: dict[str, Any], forgetting: bool) -> Catalog:
        self.upgraded = FORMAT.is_current(manifest)
        if not forgetting and self.forgetting.is_file():
            raise CoreMarkError(
                f"A `coremark forget` on {self.folder} is running, or was interrupted. "
                "Wait for it to end, or run it again."
            )
        return self

    def _tidy(self) -> None:
        self.folder.sweep()
        self.staging.remove_tree()
