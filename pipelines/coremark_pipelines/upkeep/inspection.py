"""Read a whole catalog once, and find what is wrong with it. Nothing here writes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.index import verify_index
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.summaries import Inventory, summary_problems
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.upkeep import copies, problems
from coremark_pipelines.upkeep.comparison import HashComparison
from coremark_pipelines.upkeep.problems import CheckSummary, Problems
from coremark_pipelines.upkeep.reading import damaged_references, read_part
from coremark_pipelines.upkeep.rules import HAS_PAGES, HAS_REFERENCE, HAS_SOURCE, RULES
from coremark_pipelines.upkeep.sets import row_hashes
from coremark_pipelines.upkeep.tasks import batches, on_workers, page_id_of, parts_of, reference_names

_UNFINISHED = (
    "The last job on this catalog did not finish. That is no damage: run the same job again to complete it."
)


class Inspection:
    """One pass over a catalog. After `run`, its attributes tell `repair` what to mend."""

    def __init__(self, catalog: Catalog, runner: Runner, output: Location | None) -> None:
        self.catalog, self._runner = catalog, runner
        self.parts = parts_of(catalog.tables)
        self._unfinished = any(part.file.is_new for part in self.parts)
        waived = {HAS_SOURCE: not catalog.upgraded, HAS_PAGES: self._unfinished}
        self.comparisons = {
            rule: HashComparison(rule.children, [rule.parent]) for rule in RULES if not waived.get(rule)
        }
        self.unreadable: set[str] = set()  # the names of the tables that have a damaged file
        self.to_summarize: set[str] = set()  # and of those that lack a file, or have a damaged summary
        self.damaged_references: list[str] = []  # page ids
        self.damaged_features: list[Location] = []
        self._copy_check = output and copies.CopyCheck(output)
        self._problems = Problems()

    def run(self) -> CheckSummary:
        """Check everything. What depends on a damaged table is left out, since it would only repeat that."""
        notes = [_UNFINISHED] if self._unfinished else []
        for table in self.catalog.tables:
            self._check_listing(table, complete=self.catalog.upgraded and not self._unfinished)
        table_files, references, hashed = self._read_tables(), self._read_references(), 0
        for rule, comparison in self.comparisons.items():
            if rule.parent.table not in self.unreadable:
                examples = comparison.examples(self.parts, self._runner)
                self._problems.add(rule.problem, examples, len(comparison.missing))
        if not self.unreadable & {"recipients", "retired"}:
            self._problems.add(problems.SHARED_MARK_ID, _shared_mark_ids(self.catalog))
        if "features" not in self.unreadable:
            self._problems.add(problems.DAMAGED_INDEX, verify_index(self.catalog, self._runner))
        if self._copy_check and self.unreadable & copies.TABLES:
            notes.append("The copies were not checked, because a table that records them is damaged.")
        elif self._copy_check:
            hashed = self._copy_check.run(self.catalog, self.parts, self._runner, self._problems)
            notes += self._copy_check.notes
        return CheckSummary(table_files, references, hashed, self._problems.found(), notes=tuple(notes))

    def _check_listing(self, table: Table, *, complete: bool) -> None:
        """A `complete` catalog has a file for each table, even an empty one."""
        inventory = Inventory.take(table)
        lost = [str(table.folder / file.name) for file in inventory.lost]
        if complete and self.parts and not inventory.files and not lost:
            lost = [f"{table.folder} has no file"]
        damaged = [] if lost else summary_problems(table)
        self._problems.add(problems.MISSING_TABLE_FILE, lost)
        self._problems.add(problems.DAMAGED_SUMMARY, damaged)
        if lost or damaged:
            self.to_summarize.add(table.format.name)

    def _read_tables(self) -> int:
        comparisons = [
            *self.comparisons.values(),
            *(self._copy_check.comparisons if self._copy_check else ()),
        ]
        selections = frozenset(each for one in comparisons for each in (*one.children, *one.parents))
        owners = {table.key_table.folder: table.format.name for table in self.catalog.tables}
        parts = self.parts + parts_of(table.key_table for table in self.catalog.tables if table.format.bulky)
        unread = {part.location: part for part in parts}
        readings = on_workers(self._runner, read_part, selections, parts, self.catalog.folder, self._failed)
        for reading in readings:
            part = reading.part
            self._runner.progress.advance(1)
            if reading.damage is None:
                del unread[part.location]
                for comparison in comparisons:
                    comparison.take(reading.hashes)
            elif owner := owners.get(part.table.folder):
                self.to_summarize.add(owner)
                self._problems.add(problems.DAMAGED_SUMMARY, [f"{part}: {reading.damage}"])
            elif part.table == self.catalog.features:  # they can be made again from the references
                self.damaged_features.append(part.location)
                self._problems.add(problems.DAMAGED_INDEX, [f"{part}: {reading.damage}"])
            else:
                self._problems.add(problems.DAMAGED_TABLE, [f"{part}: {reading.damage}"])
        self.unreadable = {
            part.table.format.name for part in unread.values() if part.table.folder not in owners
        }
        self.parts = [part for part in self.parts if part.location not in unread]
        return len(parts)

    def _read_references(self) -> int:
        folder, count = self.catalog.folder / "references", 0

        def listed() -> Iterator[list[str]]:
            nonlocal count
            for names in batches(reference_names(self.catalog)):
                page_ids = pa.table({"page_id": [page_id_of(name) for name in names]})
                self.comparisons[HAS_REFERENCE].difference.subtract(row_hashes(page_ids))
                count += len(names)
                yield names

        results = on_workers(
            self._runner, damaged_references, folder, listed(), self.catalog.folder, self._failed
        )
        for checked, damage in results:
            self._runner.progress.advance(checked)
            self.damaged_references += map(page_id_of, damage)
            self._problems.add(
                problems.DAMAGED_REFERENCE, (f"{folder / name}: {damage[name]}" for name in damage)
            )
        return count

    def _failed(self, item: object, reason: str) -> None:
        names = item if isinstance(item, list) else [item]
        self._problems.add(problems.UNREAD, (f"{name}: {reason}" for name in names))


def _shared_mark_ids(catalog: Catalog) -> list[str]:
    people = catalog.recipients.read(["recipient", "mark_id"]).to_pylist()
    holders = Counter(row["mark_id"] for row in people)
    holders.update(int(each, 16) for each in catalog.retired.read()["mark_id_hex"].to_pylist())
    return [
        f"{row['recipient']}, with mark id {row['mark_id']}" for row in people if holders[row["mark_id"]] > 1
    ]
