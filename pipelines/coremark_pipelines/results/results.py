"""Open a results folder, keep its tables tidy, and check its seal.

A file's findings are written last, so they show that it is done. A finding id follows from the suspect,
the scan's basis and what was found: work that is done twice gives the same rows, which compaction drops.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import Key
from coremark_pipelines.errors import CoreMarkError, DamagedError, ExitCode
from coremark_pipelines.results import schemas
from coremark_pipelines.storage.commit_log import FOLDER, MISSING, CommitLog, damaged
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.compaction import compact_all, consolidate, fence, remove_rows
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lock import Check, exclusive
from coremark_pipelines.storage.manifest import MANIFEST, FolderFormat
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.seals import Sealer
from coremark_pipelines.storage.tables import REVISION, Rows, Table, TableFormat, append_together, log_format
from coremark_pipelines.storage.threads import concurrently

if TYPE_CHECKING:
    from coremark_pipelines.runner.runner import Runner

FORMAT = FolderFormat("results", version=2)
TABLES = tuple(each for each in vars(schemas).values() if isinstance(each, TableFormat))
_LOG_FORMAT = log_format(TABLES, shared=False)


class Results:
    """The tables of a results folder. Only committed rows count, since a scan can do the rest again."""

    def __init__(self, folder: Location, log: CommitLog | None = None) -> None:
        self.folder, self.manifest = folder, folder / MANIFEST
        self.staging = folder / ".staging"  # what one task leaves for another, until the scan has finished
        self.log = log or CommitLog(folder, _LOG_FORMAT, start=Commit())
        self.tables = {form.name: Table(self.log, form) for form in TABLES}
        self.findings, self.evidence = self.table(schemas.FINDINGS), self.table(schemas.EVIDENCE)
        self.measurements = self.table(schemas.MEASUREMENTS)

    @classmethod
    def open(cls, folder: Location, key: Key | None = None, *, lenient: bool = False) -> Results:
        """Open results for reading, without a lock."""
        if (manifest := FORMAT.check(folder, None)) is None:
            if (folder / FOLDER).exists() and (folder / schemas.FINDINGS.name).exists():
                raise damaged(folder / MANIFEST, MISSING)
            raise CoreMarkError(f"There are no results at {folder}. `coremark scan` makes them.")
        start = Commit() if FORMAT.earlier_version(manifest) else None
        sealer = Sealer.of(key) if key else None
        return cls(folder, CommitLog(folder, _LOG_FORMAT, sealer, start, lenient=lenient))

    @classmethod
    @contextmanager
    def writing(cls, folder: Location, key: Key) -> Iterator[tuple[Results, Check]]:
        """Open or make a results folder, and hold it against other jobs. What it gains is sealed."""
        folder.require_whole_writes("results")
        found = FORMAT.check(folder, key.key_id)
        with exclusive(folder) as check:
            start = Commit() if found is None or FORMAT.earlier_version(found) else None
            results = cls(folder, log := CommitLog(folder, _LOG_FORMAT, Sealer.of(key), start))
            log.lease = check
            results._make_ready(key.key_id)
            # While this commit stands, files that no commit lists are those of a scan that has not finished.
            log.commit(Commit(facts={"scanning": True}))
            begun = log.snapshot
            yield results, check
            if (
                log.snapshot.heads == begun.heads == log.refresh().heads
            ):  # nothing was done, so the folder stays as it was
                (folder / FOLDER).remove_files(begun.heads)

    def table(self, form: TableFormat) -> Table:
        """Return one of the tables in `schemas`."""
        return self.tables[form.name]

    def commit(self, rows: Mapping[str, Rows]) -> None:
        """Add rows, by table, in one commit."""
        append_together(self.log, [[(self.tables[name], each) for name, each in rows.items()]])

    def guard(self, check: Callable[[], None]) -> None:
        """Call something before each of this process's commits, so that it can raise and prevent them."""
        self.log.guards.append(check)

    def files(self) -> list[Location]:
        """Return every file that a copy of the folder needs for its seal to hold."""
        snapshot = self.log.snapshot
        commits = [f"{FOLDER}/{each.name}" for each in snapshot.in_order if each.name]
        parts = [*snapshot.committed, *(file.path for file in snapshot.pending)]
        return [self.folder / path for path in (MANIFEST, *commits, *self.log.archives(), *parts)]

    def consolidate(self, runner: Runner) -> None:
        """Merge the small files of evidence that workers have written so far. They may go on writing."""
        runner.holds_key = True
        self.log.refresh()
        consolidate([self.measurements, self.evidence, self.table(schemas.DISMISSED)], runner)
        self.log.checkpoint()

    def finish(self, runner: Runner) -> None:
        """Leave few files, and no row that is repeated or that belongs to a replaced finding."""
        runner.holds_key = True
        self.staging.remove_tree()  # first, because a journal in it may point to evidence that goes now
        self.log.clear_leftovers()
        snapshot = self.log.snapshot
        if len(snapshot.commits) > 1 or "scanning" in snapshot.checkpoint.facts or not snapshot.committed:
            findings = self.findings.read(["finding_id", "reader"])
            current = set(findings.filter(pc.is_valid(findings["reader"]))["finding_id"].to_pylist())
            for table in (self.measurements, self.evidence):
                if (
                    orphans := {key for keys in concurrently(table.keys, table.parts()) for key in keys}
                    - current
                ):
                    remove_rows(table, partial(_is_among, sorted(orphans)), runner, columns=["finding_id"])
            compact_all(self.tables.values(), runner)
            self.log.checkpoint(scanning=None)
        self.folder.sweep()

    def _make_ready(self, key_id: str) -> None:
        """Give the folder a sealed checkpoint. Rows that had no seal keep saying so, by their revision."""
        log = self.log
        log.clear_leftovers()
        snapshot = log.snapshot
        if not (snapshot.checkpoint.name or snapshot.pending or snapshot.commits):
            log.create({})
            FORMAT.create(self.folder, key_id)
            return
        manifest = FORMAT.claim(self.folder, key_id)
        if not log.snapshot.checkpoint.public_key:
            latest = pc.max(self.findings.read([REVISION])[REVISION]).as_py()
            fence(list(self.tables.values()), unsealed_until=latest)
        if FORMAT.earlier_version(manifest):
            FORMAT.finish_upgrade(self.folder)


@dataclass(frozen=True)
class SealCheck:
    """The outcome of `verify`: whether results are as a scan wrote them."""

    state: Literal["intact", "unsealed", "broken"]
    problems: tuple[str, ...] = ()  # why it is not intact
    digest: str | None = None  # of the whole state of the results
    public_key: str | None = None  # that they are sealed with
    key_checked: bool = False  # if not, somebody may have sealed them again with a key of their own
    finished: bool = True  # false if a scan is running, or was interrupted

    @property
    def exit_code(self) -> ExitCode:
        """The status that `verify` exits with."""
        return ExitCode.FINISHED if self.state == "intact" else ExitCode.SOME_FAILED


def check_seal(folder: Location, key: Key | None = None) -> SealCheck:
    """Read all of a results folder, and tell whether its seal holds. Damage is an answer, and no error."""
    try:
        results = Results.open(folder, key, lenient=True)
    except DamagedError as error:
        return SealCheck("broken", (str(error),), key_checked=key is not None)
    log = results.log
    survey, snapshot = log.survey(), log.snapshot
    finished, public_key = "scanning" not in snapshot.facts, snapshot.checkpoint.public_key
    faults = {each.path: f"{folder / each.path} {each.fault}." for each in log.damage}
    tables = {each.path: each for table in results.tables.values() for each in (table, table.key_table)}

    def read(file: TableFile) -> str | None:
        try:
            tables[file.table].open(file, whole=True)
        except FileNotFoundError:
            lost = file.path in log.refresh().committed  # or else a scan that is running has merged it
            return f"{folder / file.path} is missing." if lost else None
        except DamagedError as error:
            return str(error)
        return None

    unfinished = [] if finished else [it for it in survey.leftovers if it.path not in snapshot.removed]
    files = [it for it in (*snapshot.committed.values(), *unfinished) if it.path not in faults]
    problems = [*faults.values(), *filter(None, log.side_by_side(read, files))]
    if snapshot.checkpoint.name:
        added = [*survey.strangers, *(survey.leftovers if finished else ())]
        problems += [f"{folder / file.path} was not written by the scan." for file in added]
    known = (snapshot.digest if snapshot.checkpoint.name else None, public_key, key is not None, finished)
    if problems:
        return SealCheck("broken", tuple(problems), *known)
    if public_key is None:
        return SealCheck("unsealed", ("They have no seal, as those of earlier releases have none.",), *known)
    if until := snapshot.facts.get("unsealed_until"):
        revisions = results.findings.read([REVISION])[REVISION]
        if count := pc.sum(pc.less_equal(revisions, until)).as_py():
            return SealCheck("unsealed", (f"{count:,} of the findings were written without a seal.",), *known)
    return SealCheck("intact", (), *known)


def _is_among(ids: list[str], rows: pa.Table) -> pa.Array:
    return pc.is_in(rows["finding_id"], pa.array(ids, pa.string()))
