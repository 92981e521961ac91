"""Write to a catalog. Any number of jobs add to it at once, and one at a time removes or rewrites."""

from __future__ import annotations

import logging
import math
import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from typing import Any, Self

from coremark_core.keys import Key
from coremark_pipelines.catalog import schemas
from coremark_pipelines.catalog.snapshot import (
    FORMAT,
    LOG_FORMAT,
    REFERENCES,
    CatalogSnapshot,
    KeptFile,
    Place,
)
from coremark_pipelines.compat.earlier_folders import drop_markers, drop_summaries, fill_newer_tables
from coremark_pipelines.errors import CoreMarkError, Fenced, StorageError
from coremark_pipelines.storage.commit_log import FOLDER, MISSING, CommitLog, damaged
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.compaction import adopt, compact_all, fence
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import WAIT_SECONDS, Busy, Check, exclusive, has_ended, this_process
from coremark_pipelines.storage.manifest import MANIFEST
from coremark_pipelines.storage.parts import count_rows
from coremark_pipelines.storage.rewrites import Executor, Step, run_steps
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.tables import Rows, Table, append_together, table_time
from coremark_pipelines.storage.threads import streaming

log = logging.getLogger(__name__)

STAGING = ".staging"
UNTIDY_COMMITS = 100  # from so many on, opening the catalog and looking things up begin to cost
ABANDONED_SECONDS = 30 * 86_400  # after which the staged files of a job on another host are deleted
_REFERENCE_ROWS = 500  # hashing a reference takes about as long as merging so many rows

# The files of a commit that was killed still count, so they are written in an order in which each stage
# needs only those before it: what a page shows and quotes, then who has it, and last what says "done".
_FIRST = {"characters", "features", "bands", "annotations", "quotations", "unreadable"}
_LAST = {"pages", "copies"}


class Catalog(CatalogSnapshot):
    """A catalog that can be written. Open it with `adding`, or with `writing` to hold its lease too."""

    def __init__(self, folder: Location, log: CommitLog | None = None) -> None:
        super().__init__(folder, log)
        # What this job needs only while it runs, such as the encoded pages of long documents.
        self.staging = folder / STAGING / f"{this_process()}-{int(time.time())}-{secrets.token_hex(4)}"
        self._lease_thread = 0

    @classmethod
    @contextmanager
    def adding(cls, folder: Location, key: Key | None, executor: Executor | None = None) -> Iterator[Self]:
        """Open a catalog to add to it, beside any other jobs. Make, upgrade or seal it first if need be."""
        _prepare(folder, key, executor)
        catalog = cls.open(folder, key) if FORMAT.check(folder, key.key_id if key else None) else None
        if catalog is None or not catalog._is_ready():
            with exclusive(folder, math.inf) as check:
                catalog = cls.made_ready(folder, key, executor, check)
        with catalog._cleaning_up():
            yield catalog

    @classmethod
    @contextmanager
    def writing(
        cls,
        folder: Location,
        key: Key | None,
        executor: Executor | None = None,
        *,
        unfinished: bool = False,
    ) -> Iterator[tuple[Self, Check]]:
        """Open a catalog like `adding`, and hold its lease. What this also yields raises if that is lost."""
        _prepare(folder, key, executor)
        FORMAT.check(folder, key.key_id if key else None)
        with exclusive(folder, WAIT_SECONDS) as check:
            catalog = cls.made_ready(folder, key, executor, check, unfinished=unfinished)
            with catalog._cleaning_up(), catalog.holding(check):
                adopt(catalog.tables, executor)
                yield catalog, check

    def commit(self, rows: Mapping[str, Rows], files: Mapping[Place, bytes] | None = None) -> None:
        """Add rows, by table, and files, durably and in one commit.

        Raises Fenced if a `forget` has begun since the catalog was opened. Then no copy may be published.
        """
        files = files or {}
        rows = {**rows, schemas.FILES.name: [asdict(KeptFile.of(*each)) for each in files.items()]}
        tables = {table.format.name: table for table in self.tables}
        names = (rows.keys() & _FIRST, rows.keys() - _FIRST - _LAST, rows.keys() & _LAST)
        stages = [[(tables[name], rows[name]) for name in sorted(stage)] for stage in names]
        writes = [partial((self.folder / it.path).write, files[it], durable=True) for it in files]
        try:
            append_together(self.log, stages, writes)
        except Fenced:
            self._take_back(list(files))
            raise

    def record(self, **facts: Any) -> None:
        """Commit values for `facts`. None deletes one."""
        self.log.commit(Commit(facts=facts))

    @property
    def untidy(self) -> bool:
        """Whether so many commits have gathered that it is time to compact."""
        return len(self.log.snapshot.commits) >= UNTIDY_COMMITS

    @contextmanager
    def enrolling(self) -> Iterator[None]:
        """Take turns with the other writers that add recipients, and see all whom they have added."""
        with exclusive(self.folder, math.inf, "recipients") as check:
            self.refresh()
            yield
            check()

    @property
    def is_maintaining(self) -> bool:
        """Whether this thread holds the lease."""
        return self.log.lease is not None and self._lease_thread == threading.get_ident()

    @contextmanager
    def maintaining(self, executor: Executor | None = None, *, wait: bool = True) -> Iterator[bool]:
        """Hold the lease for compacting and indexing. Without `wait`, yield false if it is taken."""
        if self.is_maintaining:
            yield True
            return
        with ExitStack() as stack:
            try:
                check = stack.enter_context(exclusive(self.folder, math.inf if wait else None))
            except Busy:
                yield False
                return
            stack.enter_context(self.holding(check))
            adopt(self.tables, executor)
            yield True

    @contextmanager
    def holding(self, check: Check) -> Iterator[None]:
        """Have each commit that removes something make sure first that the lease is still held."""
        self.log.lease, self._lease_thread = check, threading.get_ident()
        try:
            yield
        finally:
            self.log.lease = None

    def sweep(self, *, everything: bool = False) -> None:
        """Delete the staged files of jobs that have ended or, once they are fenced off, of all."""
        for name in (self.folder / STAGING).names():
            words = name.split("-")
            known = len(words) == 5 and all(word.isdecimal() for word in words[1:4])
            if everything or not known or has_ended(name) or time.time() - int(words[3]) > ABANDONED_SECONDS:
                (self.folder / STAGING / name).remove_tree()
        self.folder.sweep()

    def fold(self) -> None:
        """Fold any commits into a checkpoint, if this job may. The caller holds the lease."""
        commits = self.log.snapshot.commits.values()
        if commits and self.log.has_key:
            if self.sealed and not all(commit.public_key for commit in commits):
                log.warning(
                    "Sealing the pages that were added to %s without the key, as `analyze` can.", self.folder
                )
            self.log.checkpoint()

    def without_summaries(self) -> Self:
        """Open a catalog that has no checkpoint again, with all the files that are there and no others."""
        FORMAT.claim(self.folder, self.key_id)
        drop_summaries(self.folder)
        commits = CommitLog(self.folder, LOG_FORMAT, self.log.sealer, Commit(), lenient=bool(self.log.damage))
        catalog = type(self)(self.folder, commits)
        catalog.key_id = self.key_id
        return catalog

    def _is_ready(self) -> bool:
        has_commits = bool(self.log.snapshot.checkpoint.name)
        return has_commits and "upgrading" not in self.facts and (self.sealed or not self.log.sealer)

    @classmethod
    def made_ready(
        cls,
        folder: Location,
        key: Key | None,
        executor: Executor | None,
        check: Check,
        *,
        unfinished: bool = False,
    ) -> Self:
        """Open a catalog that has commits, and a seal if there is a key. The caller holds the lease.

        From now on, earlier releases refuse it.
        """
        key_id = key.key_id if key else None
        if MANIFEST not in (names := folder.names()):
            if not {REFERENCES, *LOG_FORMAT.tables}.isdisjoint(names):
                raise damaged(folder / MANIFEST, MISSING)  # or any key would pass for its own
            if FOLDER in names:
                (folder / FOLDER).remove_tree()  # of a job that was killed just here
            catalog = cls(folder, CommitLog(folder, LOG_FORMAT, Sealer.of(key) if key else None))
            catalog.key_id = key_id
            catalog.log.create({"id": secrets.token_hex(8)})
            FORMAT.create(folder, key_id)
            return catalog
        catalog = cls.open(folder, key, unfinished=unfinished)  # so nothing that is listed is lost
        catalog.key_id = FORMAT.claim(folder, key_id)["key_id"]
        return catalog if catalog._is_ready() else catalog._upgraded(executor, check)

    def _upgraded(self, executor: Executor | None, check: Check) -> Self:
        """Give the catalog commits and a seal. After a kill, the next writer goes on from where this was."""
        catalog, facts = self, {**self.facts, "id": self.catalog_id()}
        if not self.log.snapshot.checkpoint.name:
            catalog = self.without_summaries()
        if not catalog.sealed and catalog.log.sealer and any(it.rows != 0 for it in catalog.issued.parts()):
            facts["unsealed_until"] = table_time().isoformat(timespec="seconds")
        with catalog.holding(check):
            if not catalog.log.snapshot.checkpoint.name or (catalog.log.sealer and not catalog.sealed):
                fence(catalog.tables, executor, **facts)
            if "upgrading" in facts and catalog.log.has_key:
                log.info("Upgrading %s.", self.folder)
                adopt(catalog.tables, executor)
                drop_markers(self.folder)
                FORMAT.finish_upgrade(self.folder)
                if not catalog.upgraded:
                    tables = {table.format.name: table for table in catalog.tables}
                    fill_newer_tables(tables, schemas.marking_row, executor)
                catalog.record_references(executor)
                catalog.refresh()
                compact_all(catalog.compacted_tables, executor)
                catalog.log.checkpoint(upgrading=None)
        catalog.refresh()
        return catalog

    def record_references(self, executor: Executor | None) -> None:
        """Enter every reference in the table `files`, as it is now."""
        folders = (self.folder / REFERENCES).names()
        rows = _REFERENCE_ROWS * count_rows(self.features.parts()) // max(len(folders), 1)
        steps = [Step(partial(_record_references, self.files, name), rows) for name in folders]
        run_steps(steps, self.files.format, executor)

    @contextmanager
    def _cleaning_up(self) -> Iterator[None]:
        try:
            yield
        except Fenced:
            self._take_back([])
            raise
        finally:
            with suppress(StorageError):
                self.staging.remove_tree()

    def _take_back(self, places: list[Place]) -> None:
        """Delete what came too late to count, since it may name what has been forgotten meanwhile.

        If the `forget` has not come far enough to tell, it deletes those files itself when it ends.
        """
        with suppress(CoreMarkError):
            now = CatalogSnapshot.open(self.folder, unfinished=True)
            now.log.clear_leftovers()
            recorded = {file.path for place in places for file in now.kept_files(place.key)}
            self.folder.remove_files([place.path for place in places if place.path not in recorded])


def _prepare(folder: Location, key: Key | None, executor: Executor | None) -> None:
    folder.require_whole_writes("catalog")
    if key and executor:
        executor.holds_key = True


def _record_references(files: Table, prefix: str) -> None:
    def row(name: str) -> dict[str, Any]:
        place = Place(name.removesuffix(".bin"), f"{REFERENCES}/{prefix}/{name}")
        return asdict(KeptFile.of(place, (files.log.folder / place.path).read()))

    names = (files.log.folder / REFERENCES / prefix).sizes()
    files.append(list(streaming(row, [name for name in names if name.endswith(".bin")])))
