"""Read a whole catalog once, and find what is wrong with it. Nothing here writes.

The commits say which files there must be, and what their digests are. That leaves only two questions: whether
each page has all that tracing needs, and whether two people share a mark id.
"""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from coremark_pipelines.catalog import Catalog, CatalogSnapshot, Place, refuse_if_old
from coremark_pipelines.errors import DamagedError
from coremark_pipelines.index import verify_index
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.commit_log import FOLDER, MISSING
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.threads import concurrently
from coremark_pipelines.upkeep import copy_check, problems
from coremark_pipelines.upkeep.passes import (
    PAGE_ID,
    Difference,
    Part,
    Values,
    batches,
    distinct,
    is_page_id,
    on_workers,
    stored_places,
)
from coremark_pipelines.upkeep.problems import EXAMPLES, CheckSummary, Problem, Problems

log = logging.getLogger(__name__)

_PATH = "S192"  # the type of an array of the paths of the files that are kept for sources
_WITH_PAGES = ("pages", "page_sources", "issued", "views", "files")
# A set of page ids that another must hold, like a foreign key. `_page_sets` gives their names.
_RULES = {
    problems.MISSING_REFERENCE: (_WITH_PAGES, "references"),
    problems.MISSING_FEATURES: (_WITH_PAGES, "features"),
    problems.MISSING_CHARACTERS: (("pages with text",), "characters"),
    problems.MISSING_ISSUED: (("marked copies",), "issued"),
}
_UNFINISHED = "A job is running on this catalog, or the last one did not finish. That is no damage."
_LEFTOVERS = "Some table files count no longer, but other tools would read them. `embed` deletes them."


@dataclass(frozen=True)
class _Reading:
    """What one file of a table holds, or why it is damaged."""

    file: TableFile
    page_ids: dict[str, Values] = field(default_factory=dict)
    source_files: list[str] = field(default_factory=list)
    damage: str | None = None
    keyless: bool = False  # it is in no commit, and was written without the key


class Inspection:
    """One pass over a catalog that was opened leniently. After `run`, it tells a repair what to mend."""

    def __init__(self, catalog: Catalog, runner: Runner, output: Location | None) -> None:
        self.catalog, self._runner, self._output = catalog, runner, output
        self.blocked = False  # something is damaged that only the user may throw away
        self.lost_commits = False
        self.lost_files: list[TableFile] = []
        self.spoiled_files: list[TableFile] = []  # damaged, and derived from the rest
        self.short_tables: set[str] = set()  # that lack rows, although no commit says so
        self.bad_references: list[str] = []  # page ids, like the next two
        self.lack_features: list[str] = []
        self.lack_characters: list[str] = []
        self.bad_source_files: list[str] = []  # paths
        self._unreadable: set[str] = set()  # the tables that have a damaged or lost file
        self._missing = {problem: Difference(PAGE_ID) for problem in _RULES}
        self._source_files = Difference(_PATH)
        self._problems, self._notes = Problems(), list[str]()

    def run(self) -> CheckSummary:
        """Check everything. What depends on a damaged table is left out, since it would only repeat that."""
        catalog, found = self.catalog, self._problems
        table_files = self._read_tables(self._survey())
        snapshot = catalog.log.snapshot
        self._check_seal()
        references, copies = self._read_kept_files(), 0
        self._check_pages()
        if not self._unreadable & {"recipients", "retired"}:
            found.add(problems.SHARED_MARK_ID, _shared_mark_ids(catalog))
            self._check_receipts()
        if "features" not in self._unreadable:
            found.add(problems.DAMAGED_INDEX, verify_index(catalog, self._runner))
        if self._output and self._unreadable & copy_check.TABLES:
            self._notes.append("The copies were not checked, because a table that records them is damaged.")
        elif self._output:
            copies = copy_check.check_copies(catalog, self._output, self._runner, found, self._notes)
        state = (
            (snapshot.digest, snapshot.checkpoint.public_key) if snapshot.checkpoint.name else (None, None)
        )
        return CheckSummary(table_files, references, copies, found.found(), (), tuple(self._notes), *state)

    def _survey(self) -> list[TableFile]:
        """Compare the listing with the commits, and return the files that are left to be read."""
        commits, folder = self.catalog.log, self.catalog.folder
        survey, snapshot = commits.survey(), commits.snapshot
        for path in commits.archives():
            commits.archived_names(path)
        for each in commits.damage:
            case = f"{folder / each.path} {each.fault}"
            if each.path in snapshot.committed:
                self._note_damage(snapshot.committed[each.path], case, missing=each.fault == MISSING)
            elif each.path.startswith(FOLDER):
                lost = each.fault.startswith(MISSING)
                self._problems.add(problems.MISSING_COMMIT if lost else problems.DAMAGED_COMMIT, [case])
                self.lost_commits, self.blocked = self.lost_commits or lost, self.blocked or not lost
        self._problems.add(problems.STRAY_FILE, (str(folder / file.path) for file in survey.strangers))
        if "repairing" in snapshot.facts:
            self._problems.add(problems.UNFINISHED_REPAIR, [], 1)
        if snapshot.pending if snapshot.checkpoint.name else any(file.is_new for file in snapshot.pending):
            self._notes.append(_UNFINISHED)
        if survey.leftovers:
            self._notes.append(_LEFTOVERS)
        late = [file for file in survey.leftovers if file.path not in snapshot.removed]
        damaged = {each.path for each in commits.damage}
        return [
            it for it in (*snapshot.committed.values(), *snapshot.pending, *late) if it.path not in damaged
        ]

    def _read_tables(self, files: list[TableFile]) -> int:
        catalog = self.catalog
        tables = {each.path: each for table in catalog.tables for each in (table, table.key_table)}
        counting = {file.path for table in tables.values() for file in table.parts()}
        parts = [Part(tables[file.table], file) for file in files if file.table in tables]

        def failed(part: Part, reason: str) -> None:
            self._problems.add(problems.UNREAD, [f"{part}: {reason}"])
            self._unreadable.add(part.file.table)
            self.blocked = True

        for reading in on_workers(self._runner, _read_part, None, parts, catalog.folder, failed):
            self._runner.progress.advance(1)
            if reading.file.path not in counting:
                self._problems.add(problems.STRAY_FILE, filter(None, [reading.damage]))
            elif reading.damage:
                self._note_damage(reading.file, reading.damage, missing=False)
            else:
                self._take(reading.page_ids)
                self._source_files.add(np.array(reading.source_files, _PATH))
                if reading.keyless:
                    self._problems.add(problems.UNSEALED, [str(catalog.folder / reading.file.path)])
        if not catalog.log.snapshot.checkpoint.name and any(it.rows != 0 for it in catalog.issued.parts()):
            self.short_tables = {
                it.format.name for it in (catalog.outputs, catalog.recipients) if not it.parts()
            }
            cases = (f"{catalog.folder / name} has no file" for name in self.short_tables)
            self._problems.add(problems.MISSING_TABLE_FILE, cases)
        return len(parts)

    def _note_damage(self, file: TableFile, case: str, *, missing: bool) -> None:
        derived = problems.DAMAGED_SUMMARY if "/" in file.table else None
        derived = problems.DAMAGED_INDEX if file.table == "features" and not missing else derived
        kind = derived or (problems.MISSING_TABLE_FILE if missing else problems.DAMAGED_TABLE)
        self._problems.add(kind, [case])
        self._unreadable.add(file.table)
        if missing or derived:
            (self.lost_files if missing else self.spoiled_files).append(file)
        else:
            self.blocked = True

    def _check_seal(self) -> None:
        catalog, snapshot = self.catalog, self.catalog.log.snapshot
        if catalog.log.sealer and not catalog.sealed and not self.lost_commits:
            self._problems.add(problems.UNSEALED, [str(catalog.folder)])
        elif catalog.log.sealer:
            keyless = (name for name, commit in snapshot.commits.items() if not commit.public_key)
            self._problems.add(problems.UNSEALED, (str(catalog.folder / FOLDER / name) for name in keyless))
        if catalog.sealed and (until := snapshot.facts.get("unsealed_until")):
            self._notes.append(
                f"It was sealed on {until} UTC. The seal cannot show changes made before that."
            )
        if until := catalog.incomplete_until:
            self._notes.append(
                f"A repair accepted a loss, so copies from before {until:%F %T} UTC name nobody."
            )

    def _check_receipts(self) -> None:
        try:
            refuse_if_old(self.catalog, *filter(None, [self._output]))
        except DamagedError as error:
            self._problems.add(problems.OLD_CATALOG, [str(error).partition(" It could")[0]])

    def _read_kept_files(self) -> int:
        count = 0

        def listed() -> Iterator[list[Place]]:
            nonlocal count
            for places in batches(stored_places(self.catalog)):
                page_ids = [place.key for place in places if is_page_id(place.key)]
                self._take({"references": np.array(page_ids, PAGE_ID)})
                self._source_files.subtract(
                    np.array([it.path for it in places if not is_page_id(it.key)], _PATH)
                )
                count += len(page_ids)
                yield places

        def failed(places: list[Place], reason: str) -> None:
            self._problems.add(problems.UNREAD, (f"{place.path}: {reason}" for place in places))

        context, folder = (self.catalog, "files" not in self._unreadable), self.catalog.folder
        for damage in on_workers(self._runner, _damaged_files, context, listed(), folder, failed):
            for place, case in damage.items():
                if is_page_id(place.key):
                    self.bad_references.append(place.key)
                else:
                    self.bad_source_files.append(place.path)
                self._problems.add(
                    problems.DAMAGED_REFERENCE if is_page_id(place.key) else problems.DAMAGED_SOURCE_FILE,
                    [case],
                )
        lost = self._source_files.result().astype(str).tolist()
        self.bad_source_files += lost
        self._problems.add(problems.DAMAGED_SOURCE_FILE, (f"{folder / path} {MISSING}" for path in lost))
        return count

    def _take(self, page_ids: dict[str, Values]) -> None:
        for problem, (children, parent) in _RULES.items():
            for name, values in page_ids.items():
                if name in children:
                    self._missing[problem].add(values)
                if name == parent:
                    self._missing[problem].subtract(values)

    def _check_pages(self) -> None:
        missing: dict[Problem, list[str]] = {
            it: self._missing[it].result().astype(str).tolist() for it in _RULES
        }
        spoiled = {file.table for file in self.spoiled_files}
        for problem, page_ids in missing.items():
            if _RULES[problem][1] not in (self._unreadable if self.blocked else spoiled):
                self._problems.add(problem, self._described(page_ids[:EXAMPLES]), len(page_ids))
        self.bad_references += missing[problems.MISSING_REFERENCE]
        self.lack_features = missing[problems.MISSING_FEATURES]
        self.lack_characters = missing[problems.MISSING_CHARACTERS]
        self.short_tables |= {"issued"} if missing[problems.MISSING_ISSUED] else set()

    def _described(self, page_ids: list[str]) -> list[str]:
        readable = page_ids and not self._unreadable & {"pages", "page_sources"}
        rows = self.catalog.sources(page_ids) if readable else []
        names = {row["page_id"]: f"{row['source']}, page {row['page']}" for row in rows}
        return [names.get(page_id, f"the page {page_id}") for page_id in page_ids]


def _read_part(_: None, part: Part) -> _Reading:
    """Verify all of a file. A fault of the storage stops the job, and is not taken for damage."""
    log.info("Checking %s", part)
    table, file = part.table, part.file
    sets, source_files = defaultdict(set), []
    try:
        parquet = table.open(file, whole=True)
        if file.rows not in {None, parquet.rows}:
            return _Reading(file, damage=f"{part} has {parquet.rows:,} rows, and its name says {file.rows:,}")
        wanted = [
            it
            for it in ("page_id", "characters", "readable", "key", "path")
            if it in table.format.schema.names
        ]
        columns = None if file.layout is None else wanted  # without a digest from its writer, decode it all
        for groups in parquet.stretches(parquet.groups) if columns != [] else ():
            heartbeat()
            rows = parquet.read(groups, columns)
            sets[file.table].update(distinct(rows, "page_id"))
            if file.table == "pages":
                sets["pages with text"].update(distinct(rows.filter(pc.field("characters") > 0), "page_id"))
            elif file.table == "copies":
                sets["marked copies"].update(
                    distinct(rows.filter(pc.field("readable").is_valid()), "page_id")
                )
            elif file.table == "files":
                sets["files"].update(filter(is_page_id, distinct(rows, "key")))
                source_files += [row["path"] for row in rows.to_pylist() if not is_page_id(row["key"])]
    except FileNotFoundError:  # its writer has taken it back
        return _Reading(file, damage=f"{part} {MISSING}" if file.sha256 else None)
    except DamagedError as error:
        return _Reading(file, damage=_fault(error))
    keyless = bool(table.log.sealer and not file.sha256 and file.is_tagged_by(None, parquet.footer_sha256))
    return _Reading(
        file, {name: np.array(list(ids), PAGE_ID) for name, ids in sets.items()}, source_files, None, keyless
    )


def _damaged_files(context: tuple[CatalogSnapshot, bool], places: list[Place]) -> dict[Place, str]:
    """Verify some kept files, and return the fault of each bad one."""
    from coremark_core.matching.reference import read_reference  # it loads the kernels
    from coremark_core.matching.serialization import FormatError

    catalog, has_digests = context

    def fault(place: Place) -> str | None:
        log.info("Checking %s", file := catalog.folder / place.path)
        try:
            content = catalog.read_kept(place) if has_digests else file.read()
            if is_page_id(place.key) and read_reference(content).page_id != place.key:
                return f"{file} is the reference of another page"
        except FileNotFoundError:  # its writer has taken it back
            return None
        except DamagedError as error:
            return _fault(error)
        except FormatError as error:
            return f"{file} is damaged: {error}"
        return None

    return {place: case for place, case in zip(places, concurrently(fault, places), strict=True) if case}


def _fault(error: DamagedError) -> str:
    return str(error).rpartition(". Restore")[0]


def _shared_mark_ids(catalog: CatalogSnapshot) -> list[str]:
    people = catalog.recipients.read(["recipient", "mark_id"]).to_pylist()
    holders = Counter(row["mark_id"] for row in people)
    holders.update(int(each, 16) for each in catalog.retired.read()["mark_id_hex"].to_pylist())
    return [
        f"{row['recipient']}, with mark id {row['mark_id']}" for row in people if holders[row["mark_id"]] > 1
    ]
