"""A catalog as its commits describe it, and the lookups in it."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import schemas
from coremark_pipelines.compat.earlier_folders import earlier_state
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.commit_log import MISSING, CommitLog, damaged
from coremark_pipelines.storage.commits import Commit, Snapshot
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.tables import Row, Table, TableFormat, log_format
from coremark_pipelines.storage.threads import concurrently

FORMAT = FolderFormat("catalog", version=3)
TABLES = tuple(each for each in vars(schemas).values() if isinstance(each, TableFormat))
LOG_FORMAT = log_format(TABLES, facts=["index"])
REFERENCES = "references"
REFERENCE_CACHE_BYTES = 32 << 20
_UNFINISHED = {"forgetting": "forget", "repairing": "check --repair"}  # a fact, and the job that clears it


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


class Place(NamedTuple):
    """Where the catalog keeps a file that is no table, such as a page's reference."""

    key: str  # the page id, or the digest of the source, with which the file is forgotten
    path: str  # inside the catalog


@dataclass(frozen=True)
class KeptFile:
    """A row of the table `files`."""

    key: str
    path: str
    size: int
    sha256: str

    @classmethod
    def of(cls, place: Place, content: bytes) -> Self:
        return cls(*place, len(content), hashlib.sha256(content).hexdigest())


class CatalogSnapshot:
    """A catalog's tables and files. It can be sent to workers, and read while others write.

    A lookup takes many values at once. It sees its table as it was at the first lookup, or at `pin`, until
    the next `refresh`. Whatever it reads is verified against the commits, and DamagedError is raised if
    something is lost or changed.
    """

    def __init__(self, folder: Location, log: CommitLog | None = None) -> None:
        self.folder, self.manifest = folder, folder / MANIFEST
        self.log = log or CommitLog(folder, LOG_FORMAT, start=Commit())
        self.key_id: str | None = None
        self.tables = [Table(self.log, form) for form in TABLES]
        self.readers = {each.format.name: each.reader() for each in self.tables}
        table = self.table
        self.pages, self.page_sources = table(schemas.PAGES), table(schemas.PAGE_SOURCES)
        self.characters, self.features = table(schemas.CHARACTERS), table(schemas.FEATURES)
        self.quotations, self.annotations = table(schemas.QUOTATIONS), table(schemas.ANNOTATIONS)
        self.recipients, self.identifiers = table(schemas.RECIPIENTS), table(schemas.IDENTIFIERS)
        self.retired, self.markings = table(schemas.RETIRED), table(schemas.MARKINGS)
        self.copies, self.issued = table(schemas.COPIES), table(schemas.ISSUED)
        self.outputs, self.withdrawals = table(schemas.OUTPUTS), table(schemas.WITHDRAWALS)
        self.views, self.unreadable = table(schemas.VIEWS), table(schemas.UNREADABLE)
        self.files, self.holds = table(schemas.FILES), table(schemas.HOLDS)
        self.compacted_tables = [each for each in self.tables if each is not self.features]  # see FEATURES
        self._references: Cache[bytes] = Cache(REFERENCE_CACHE_BYTES, len)
        self._refreshed = Snapshot()

    def __getstate__(self) -> tuple[dict[str, Any], Snapshot]:
        return vars(self) | {"_refreshed": None}, self.log.snapshot  # which a log alone leaves behind

    def __setstate__(self, state: tuple[dict[str, Any], Snapshot]) -> None:
        vars(self).update(state[0], _refreshed=state[1])
        self.log.snapshot = state[1]

    @classmethod
    def open(
        cls,
        folder: Location,
        key: Key | None = None,
        *,
        unfinished: bool = False,
        lenient: bool = False,
    ) -> Self:
        """Open a catalog without a lock. With the key, its seal is checked against that.

        It is refused in the middle of a `forget` or a repair, unless it may be `unfinished`. A `lenient`
        catalog opens in spite of damage, which it notes in `log.damage`.
        """
        manifest = cls.manifest_at(folder, key)
        earlier = FORMAT.earlier_version(manifest)
        start = earlier_state(folder, earlier) if earlier else None
        sealer = Sealer.of(key) if key else None
        catalog = cls(folder, CommitLog(folder, LOG_FORMAT, sealer, start, lenient=lenient))
        catalog.key_id, catalog._refreshed = manifest.get("key_id"), catalog.log.snapshot
        for fact, command in () if unfinished else _UNFINISHED.items():
            if fact in catalog.facts:
                raise CoreMarkError(
                    f"A `coremark {command}` on {folder} is running, or was interrupted. "
                    "Wait for it to end, or run it again."
                )
        return catalog

    @staticmethod
    def manifest_at(folder: Location, key: Key | None) -> dict[str, Any]:
        """Return a catalog's manifest. Refuse any other folder, a different key and a newer format."""
        if (manifest := FORMAT.check(folder, key.key_id if key else None)) is None:
            raise CoreMarkError(f"There is no catalog at {folder}. `coremark embed` makes one.")
        return manifest

    def table(self, form: TableFormat) -> Table:
        """Return one of the tables in `schemas`."""
        return next(each for each in self.tables if each.format is form)

    @property
    def digest(self) -> str:
        """One digest of the catalog's whole state."""
        return self.log.snapshot.digest

    @property
    def sealed(self) -> bool:
        """Whether its commits are signed. They are from the first job on that has the key."""
        return self.log.snapshot.checkpoint.public_key is not None

    @property
    def facts(self) -> Mapping[str, Any]:
        """The small values that the commits hold beside the tables."""
        return self.log.snapshot.facts

    @property
    def upgraded(self) -> bool:
        """False for a catalog of version 0.1.0, whose `page_sources` and `markings` are incomplete."""
        return self.facts.get("upgrading") != 1

    @property
    def incomplete_until(self) -> datetime | None:
        """When a repair accepted the loss of rows that may have withheld a name, if one ever did."""
        return datetime.fromisoformat(text) if (text := self.facts.get("incomplete_until")) else None

    def catalog_id(self) -> str:
        """Return what tells this catalog from others, and is the same in all of its backups."""
        if "id" in self.facts:
            return str(self.facts["id"])
        first = pc.min(self.recipients.read(["time"])["time"]).as_py()  # it has not been upgraded yet
        return hashlib.sha256(f"{self.key_id} {first or secrets.token_hex()}".encode()).hexdigest()[:16]

    def check_epoch(self) -> None:
        """Raise Fenced if a `forget` has begun since the catalog was opened."""
        self.log.check_epoch()

    def refresh(self) -> set[str]:
        """Let the lookups see all that has been committed, and return the tables that have changed."""
        before, now = self._refreshed, self.log.refresh()
        self._refreshed = now
        for reader in self.readers.values():
            reader.release()
        return (
            set() if now is before else {it for it in self.readers if now.files_of(it) != before.files_of(it)}
        )

    def pin(self, *tables: Table) -> None:
        """Fix the files that lookups see in these tables, or in all."""
        for table in tables or self.tables:
            self.readers[table.format.name].pin()

    def kept_files(self, key: str) -> list[KeptFile]:
        """Return the files that are kept for a page or a source, in the order of their commits."""
        rows = self._select(self.files, [key]).sort_by([("revision", "ascending"), ("path", "ascending")])
        return [KeptFile(row["key"], row["path"], row["size"], row["sha256"]) for row in rows.to_pylist()]

    def read_kept(self, file: KeptFile | Place) -> bytes:
        """Return a file's content. FileNotFoundError: it is not there, and was never committed."""
        location = self.folder / file.path
        try:
            content = location.read()
        except FileNotFoundError:
            if not self._digests(file):
                raise
            self.check_epoch()
            raise damaged(location, MISSING) from None
        digest = hashlib.sha256(content).hexdigest()
        if (known := self._digests(file)) and digest not in known:
            self.readers[schemas.FILES.name].refresh()  # two writers may have added one page at once
            if digest not in self._digests(file):
                raise damaged(location, "is damaged: it does not have the digest that the catalog records")
        return content

    def reference_place(self, page_id: str) -> Place:
        """Return where a page's reference is kept."""
        return Place(page_id, f"{REFERENCES}/{page_id[:2]}/{page_id}.bin")

    def reference_file(self, page_id: str) -> Location:
        """Return the location of a page's reference."""
        return self.folder / self.reference_place(page_id).path

    def known_pages(self, page_ids: Iterable[str]) -> set[str]:
        """Return those of these pages whose reference, features and characters have been committed."""
        return set(self.readers[schemas.FILES.name].stored(page_ids, ["key"])["key"].to_pylist())

    def reference(self, page_id: str) -> bytes:
        """Return a page's reference image and carriers. FileNotFoundError: no copy of it was ever written."""
        return self._references.get(page_id, lambda: self.read_kept(self.reference_place(page_id)))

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
        """Call this for a page without a reference, which only an earlier release can have lost unnoticed."""
        if self.issues([page_id]):
            raise damaged(self.reference_file(page_id), MISSING)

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
        """Tell whether a source that an earlier release took in has not been searched as it would be now."""
        return "unsearched" in self.facts

    def _digests(self, file: KeptFile | Place) -> set[str]:
        rows = self.readers[schemas.FILES.name].stored([file.key], ["key", "path", "sha256"])
        return {row["sha256"] for row in rows.to_pylist() if row["path"] == file.path}

    def _select(
        self, table: Table, keys: Iterable[str] | None, columns: list[str] | None = None, where: Any = None
    ) -> pa.Table:
        return self.readers[table.format.name].select(keys, columns, where)
